"""Which policy to run, given how each one did."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from flowsplit.compare.outcome import SplitOutcome

# Moving bins needs a daemon and reorders packets. It has to remove this part of a static table's
# inaccuracy to be worth that; a smaller gain is also no more than a lucky hash seed can give.
WORTHWHILE_CUT = 1 / 4

# There is nothing left to fix if the inaccuracy is below this part of the average path's share.
GOOD_ENOUGH = 0.02

# The last quarter of the possible gain typically costs ten times the path changes of the rest.
MOST_OF_THE_GAIN = 3 / 4

# Path changes within this factor are a tie, which `steady` wins: it alone will not bounce a large
# flow about when the traffic changes, and can steer connections behind NAT.
TIE = 1.1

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


def recommend(static: SplitOutcome, candidates: Sequence[SplitOutcome]) -> Recommendation:
    """Of the `candidates` that get most of a worthwhile gain, the one that moves least."""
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
        good = (c for c in candidates if c.inaccuracy <= max(enough, best.inaccuracy))
        verdict, chosen = "move", min(good, key=_unrest)
    return Recommendation(
        policy=chosen.name,
        verdict=verdict,
        inaccuracy=chosen.inaccuracy,
        reassignments=chosen.reassignments,
        reassignment_rate=chosen.reassignment_rate,
        static_inaccuracy=static.inaccuracy,
        most_accurate=best.name,
    )


def _unrest(outcome: SplitOutcome) -> tuple[float, float]:
    ours = outcome.name.partition(":")[0] == "steady"
    return outcome.reassignments / (TIE if ours else 1), outcome.inaccuracy
