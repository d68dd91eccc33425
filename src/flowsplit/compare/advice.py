"""Which policy to run, given how each one did."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from flowsplit.compare.outcome import SplitOutcome, averaged
from flowsplit.core.arrays import Floats
from flowsplit.core.results import PLOT_ONLY
from flowsplit.core.statistics import TIE, clearly_below, standard_error

Mode = Literal["nat", "routed"]
Measure = Literal["completion", "inaccuracy"]

POOLED = "pooled"  # one link as fast as all the paths together
TODAY: dict[Mode, str] = {"nat": "round-robin", "routed": "table"}  # the usual policies
_OURS = ("quickest", "steady")

# A page needs some ten transfers one after another, and people notice a tenth of a second.
NOTICEABLE = 0.01
NOTICEABLE_CUT = 0.01  # of the streams' bytes: calls are commonly planned for under 1% loss

# Moving bins needs a daemon and reorders packets. It has to remove this part of a static table's
# inaccuracy to be worth that; a smaller gain is also no more than a lucky hash seed can give.
WORTHWHILE_CUT = 1 / 4

# There is nothing left to fix if the inaccuracy is below this part of the average path's share.
GOOD_ENOUGH = 0.02

# The last quarter of the possible gain typically costs ten times the path changes of the rest.
MOST_OF_THE_GAIN = 3 / 4

Verdict = Literal["move", "little gain", "already even", "none tried"]


@dataclass(frozen=True)
class Recommendation:
    policy: str
    verdict: Verdict
    inaccuracy: float
    reassignments: float
    reassignment_rate: float
    static_inaccuracy: float  # of `table`, which is what routers do today
    most_accurate: str  # among the policies that a Linux router can run
    mode: Mode = "routed"


@dataclass(frozen=True)
class PolicyScore:
    """A policy's mean over trials in one direction and mode, by the measure that decides."""

    name: str
    trials: int
    error: float  # the standard error of that mean; zero for one trial
    reassignments: float
    inaccuracy: float | None = None
    completion_mean: float | None = None
    completion_p95: float | None = None
    completion_by_size: tuple[float, ...] = ()  # the mean in each of the direction's `sizes`
    rates: Floats | None = field(default=None, compare=False, repr=False, metadata=PLOT_ONLY)
    streams_cut: float | None = None  # the part of the streams' bytes that found no room
    # For a capture: the least and most that real TCP is likely to take, as parts of today's time.
    likely_ratio: tuple[float, float] | None = None

    @property
    def score(self) -> float:
        return self.completion_mean or self.inaccuracy or 0.0


@dataclass(frozen=True)
class Advice:
    mode: Mode
    measure: Measure
    verdict: Verdict
    policy: str
    today: str
    candidates: tuple[str, ...]  # those that could have been recommended instead
    ties: tuple[str, ...]  # those of them that do as well as `policy`
    standings: tuple[PolicyScore, ...]  # the best first

    def standing(self, name: str) -> PolicyScore:
        return next(standing for standing in self.standings if standing.name == name)


def recommend(static: SplitOutcome, candidates: Sequence[SplitOutcome]) -> Recommendation:
    """The one of the `candidates` that moves least, and still gets most of a worthwhile gain."""
    best = min([static, *candidates], key=lambda outcome: outcome.inaccuracy)
    gain = static.inaccuracy - best.inaccuracy
    chosen = static
    verdict: Verdict
    if static.inaccuracy * len(static.shares) < GOOD_ENOUGH:
        verdict = "already even"
    elif not candidates:
        verdict = "none tried"
    elif gain < WORTHWHILE_CUT * static.inaccuracy:
        verdict = "little gain"
    else:
        enough = static.inaccuracy - max(
            MOST_OF_THE_GAIN * gain, WORTHWHILE_CUT * static.inaccuracy
        )
        good = [c for c in candidates if c.inaccuracy <= max(enough, best.inaccuracy)]
        if ours := [c for c in good if _family(c.name) == "steady"]:
            good = [c for c in good if c.inaccuracy <= min(ours, key=_moves_then_error).inaccuracy]
        verdict = "move"
        chosen = min(good, key=_moves_then_error)
    return Recommendation(
        policy=chosen.name,
        verdict=verdict,
        inaccuracy=chosen.inaccuracy,
        reassignments=chosen.reassignments,
        reassignment_rate=chosen.reassignment_rate,
        static_inaccuracy=static.inaccuracy,
        most_accurate=best.name,
    )


def _moves_then_error(outcome: SplitOutcome) -> tuple[float, float]:
    """A key to sort by. `steady` wins a tie, as it alone does not bounce a large flow about."""
    if _family(outcome.name) == "steady":
        return outcome.reassignments / (1 + TIE), outcome.inaccuracy
    return outcome.reassignments, outcome.inaccuracy


def _family(name: str) -> str:
    return name.partition(":")[0]


def advise_on_shares(
    mode: Mode, trials: Mapping[str, Sequence[SplitOutcome]], movers: Collection[str]
) -> Advice:
    """The advice by evenness. `trials` holds `table` and the `movers`, and may hold others."""
    means = {name: averaged(name, runs) for name, runs in trials.items()}
    found = recommend(means["table"], [means[name] for name in movers])
    standings = {
        name: PolicyScore(
            name,
            len(trials[name]),
            standard_error([run.inaccuracy for run in trials[name]]),
            mean.reassignments,
            inaccuracy=mean.inaccuracy,
        )
        for name, mean in means.items()
    }
    verdict = found.verdict
    chosen = standings[found.policy]
    if verdict == "move" and not _beats(chosen, standings["table"]):
        verdict = "little gain"
        chosen = standings["table"]
    return _advice(mode, "inaccuracy", verdict, chosen, "table", standings, movers)


def advise_on_time(
    mode: Mode, standings: Mapping[str, PolicyScore], candidates: Collection[str]
) -> Advice:
    """The advice by completion time. Of the best `candidates` it prefers ours, then the calmest."""
    today = standings[TODAY[mode]]
    tried = [standings[name] for name in candidates]
    fair = [standing for standing in tried if not harms_streams(standing, today)]
    best = min(fair, key=lambda standing: standing.score, default=today)
    good = [s for s in fair if not _beats(best, s) and _improves(s, today)]
    verdict: Verdict
    if good:
        verdict = "move"
    elif not _beats(standings[POOLED], today, NOTICEABLE):
        verdict = "already even"
    else:
        verdict = "little gain" if tried else "none tried"
    chosen = min(good, key=_preference) if verdict == "move" else today
    return _advice(mode, "completion", verdict, chosen, today.name, standings, candidates)


def harms_streams(one: PolicyScore, other: PolicyScore) -> bool:
    """Whether `one` cuts clearly more of the streams' bytes, by crowding them onto a small path."""
    return clearly_below(
        other.streams_cut or 0.0, one.streams_cut or 0.0, noticeable=NOTICEABLE_CUT
    )


def _beats(one: PolicyScore, other: PolicyScore, noticeable: float = 0.0) -> bool:
    error = math.hypot(one.error, other.error)
    return clearly_below(one.score, other.score, error=error, noticeable=noticeable)


def _improves(one: PolicyScore, today: PolicyScore) -> bool:
    """Whether `one` is quicker than today's policy, or as quick and kinder to the streams."""
    as_quick = not _beats(today, one, NOTICEABLE)
    return _beats(one, today, NOTICEABLE) or (as_quick and harms_streams(today, one))


def _preference(standing: PolicyScore) -> tuple[int, float, float]:
    rank = (*_OURS, _family(standing.name)).index(_family(standing.name))
    return rank, standing.reassignments, standing.score


def _advice(
    mode: Mode,
    measure: Measure,
    verdict: Verdict,
    chosen: PolicyScore,
    today: str,
    standings: Mapping[str, PolicyScore],
    candidates: Collection[str],
) -> Advice:
    ranked = sorted(standings.values(), key=lambda standing: standing.score)
    rivals = [s for s in ranked if s.name in candidates and s is not chosen]
    rivals = [s for s in rivals if not harms_streams(s, chosen)]
    ties = tuple(s.name for s in rivals if not (_beats(s, chosen) or _beats(chosen, s)))
    return Advice(
        mode, measure, verdict, chosen.name, today, tuple(candidates), ties, tuple(ranked)
    )
