"""One direction's transfers under each policy, often enough to tell the policies apart."""

import dataclasses
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from flowsplit.compare.advice import (
    POOLED,
    TODAY,
    Advice,
    Mode,
    PolicyScore,
    advise_on_time,
)
from flowsplit.compare.contenders import VERDICT_TRIALS, Contenders, needs_capacity, verdict_seeds
from flowsplit.compare.meter import ShareMeter, new_meter, read_meter, record
from flowsplit.compare.outcome import SplitOutcome, Timeline
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers.demand import TransferDemand, offered
from flowsplit.compare.transfers.likelihood import likely_ratio
from flowsplit.compare.transfers.runs import TransferCase, timeline_shape
from flowsplit.compare.transfers.sending import send
from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError
from flowsplit.core.jit import kernel
from flowsplit.core.results import PLOT_ONLY, Progress
from flowsplit.core.statistics import StoppingRule, clearly_below, standard_error
from flowsplit.inputs.capacity import STEP
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy
from flowsplit.policies.registry import PolicyLike, make_policy

SIZES = (0.0, 1e4, 1e5, 1e6, 1e7)  # bytes: where each class of transfers begins
_MAX_STEPS = 1e9  # of a trace, in one run
_MAX_CELLS = 5e7  # intervals times paths, at some 40 bytes each

# A contender is given trials for about this much work. The unit is one job through the kernel, and
# a call of a policy in Python, or a path that it yields, costs so many of those.
_BUDGET = 2_500_000
_DECISION = 400
_TURN = 15
# It gets up to so many times those trials while its confidence interval reaches further than this
# part of its mean. Luck then explains at most about half the margin for a tie.
_MOST_EXTRA = 4
_PRECISE = 0.04
_FINALISTS = ("table", "steady", "random", "round-robin", "quickest")


@dataclass(frozen=True)
class RecordedTransfers:
    """What a capture itself shows of one direction's transfers."""

    completion_mean: float
    completion_p95: float
    round_trip: float | None  # the median; None if it has no handshakes
    under_way: int  # flows that began before it did
    cut: float  # the part of the bytes, streams aside, in flows that one of its edges cuts


@dataclass(frozen=True)
class OfferedLoad:
    """What one direction asks of the paths, after any scaling."""

    transfers: int
    streams: int
    stream_rate: float  # bit/s, like the next two a mean over the intervals with traffic
    rate: float
    capacity: float
    peak_rate: float  # in the busiest interval
    excess: float  # the part of the bytes that came above the capacity of all paths together
    sizes: tuple[float, ...]  # where each class of transfers begins, in bytes
    times: Floats = dataclasses.field(compare=False, repr=False, metadata=PLOT_ONLY)
    capacities: Floats = dataclasses.field(compare=False, repr=False, metadata=PLOT_ONLY)
    round_trips_given: bool = False  # for every path, so that the recording's own were not used
    recorded: RecordedTransfers | None = None  # for a capture


class Trials:
    def __init__(self, case: TransferCase, least: int) -> None:
        demand, router, conditions = case
        self.case = case
        self.demand, self.router, self.conditions = case
        self.least = least
        self._known: dict[tuple[str, bool, int], PolicyScore] = {}
        self._paths: dict[str, Ints | None] = {}  # of the policies that need capacities
        self._sizes = demand.per_transfer(demand.bursts.sizes)
        self._classes = np.searchsorted(SIZES, self._sizes, "right") - 1
        self._continued = bool((demand.jobs["previous"] >= 0).any())
        self._total = offered(
            demand.bursts, np.zeros(len(demand.jobs), np.int64), 1, router.interval
        )
        if len(self._total.starts) * len(router.paths) > _MAX_CELLS:
            fix = "Give a longer --interval."
            raise InputError(f"there are too many intervals for {len(router.paths)} paths", fix=fix)
        for trace in conditions.traces:
            if (
                len(trace) > 1
                and (demand.span + demand.jobs["bits"].sum() / trace.mean()) / STEP > _MAX_STEPS
            ):
                fix = "Give a shorter file, or leave out the trace."
                raise InputError("the traffic would follow the trace for years", fix=fix)

    def usage(self) -> OfferedLoad:
        jobs = self.demand.jobs
        _, seconds, rates, _ = self._total
        capacity = float(self.conditions.means.sum())
        bits = float(jobs["bits"].sum())
        # A capture that is shorter than an interval is judged by its own length.
        busy = min(float(seconds.sum()), self.demand.span or np.inf)
        columns, width = timeline_shape(self.demand, self.router.interval)
        edges = np.linspace(0, columns * width, columns + 1)
        return OfferedLoad(
            transfers=len(self._sizes),
            streams=int(self.demand.is_stream.sum()),
            stream_rate=float(jobs["bits"][self.demand.is_stream].sum()) / busy,
            rate=bits / busy,
            capacity=capacity,
            peak_rate=max(float(rates.max()), bits / busy),
            excess=float(np.maximum(rates[:, 0] - capacity, 0) @ seconds) / (bits or 1),
            sizes=tuple(SIZES[number] for number in np.unique(self._classes)),
            times=edges[:-1] + width / 2,
            capacities=np.array([_mean_between(trace, edges) for trace in self.conditions.traces]),
            round_trips_given=not np.isnan(self.conditions.round_trips).any(),
            recorded=_recorded(self.demand),
        )

    def advise(
        self, contenders: Contenders, mode: Mode, everything: bool, progress: Progress
    ) -> Advice:
        """The advice for one mode. Finalists get many trials; any other only if it then leads."""
        wanted = {
            n: s
            for n, s in contenders.specs.items()
            if everything or contenders.named or n in _FINALISTS
        }
        specs = wanted | {TODAY[mode]: TODAY[mode], POOLED: POOLED}
        standings = {}
        for number, (name, spec) in enumerate(specs.items()):
            if mode == "routed" or spec == POOLED or isinstance(make_policy(spec), Policy):
                many = contenders.named or name in _FINALISTS
                standings[name] = self._standing(name, spec, mode == "nat", many)
            progress(number / len(specs))
        candidates = [n for n in contenders.adaptive if n in standings and n != TODAY[mode]]
        others = [n for n in candidates if not (contenders.named or n in _FINALISTS)]
        candidates = [name for name in candidates if name not in others]
        best = min((standings[name].score for name in candidates), default=0.0)
        for name in others:
            if clearly_below(standings[name].score, best):
                standings[name] = self._standing(name, specs[name], mode == "nat", True)
                candidates.append(name)
        for name in candidates if self.demand.bursts.evidence is not None else ():
            likely = likely_ratio(standings[name], standings[TODAY[mode]])
            standings[name] = dataclasses.replace(standings[name], likely_ratio=likely)
        return advise_on_time(mode, standings, candidates)

    def split(self, name: str, standing: PolicyScore) -> SplitOutcome:
        """Replay's measures for a policy that only this engine runs, from its first trial."""
        router = self.router
        paths = self._paths[name]
        total = self._total
        load = (
            total
            if paths is None
            else offered(self.demand.bursts, paths, len(router.paths), router.interval)
        )
        targets = np.tile(router.paths.targets, (len(load.starts), 1))
        for path, start, end in router.outages:
            targets[(start <= load.starts + 1e-9) & (load.starts + 1e-9 < end), path] = 0
        targets /= targets.sum(axis=1, keepdims=True)
        meter = new_meter(router.paths)
        rates = load.rates * targets if paths is None else load.rates
        _record_all(meter, rates, targets, load.seconds)
        timeline = Timeline(np.zeros(0), np.zeros((0, len(router.paths))))
        return read_meter(meter, name, timeline, standing.reassignments, load.flow_seconds)

    def _standing(self, name: str, spec: PolicyLike, pinned: bool, many: bool) -> PolicyScore:
        policy = None if spec == POOLED else make_policy(spec)
        work = float(len(self.demand.jobs))
        placing = isinstance(policy, ConnectionPolicy)
        seconds = float(self._total.seconds.sum())
        hashed = isinstance(policy, Policy)
        if isinstance(policy, ConnectionPolicy) and policy.places:
            work += work * _TURN + min(work, seconds / policy.every) * _DECISION
        elif isinstance(policy, Policy):
            paths = len(self.router.paths)
            bins = policy.bin_count(self.router.bins, paths)
            if policy.static:
                work += bins * paths / 10
            else:
                work += seconds / self.router.interval * (_DECISION + bins / 10)
        seed = self.router.hasher.seed
        least = self.least if hashed else 1
        usual = len(verdict_seeds(seed, least, _BUDGET / work if many and hashed else 0))
        most = usual * (_MOST_EXTRA if many and usual > 1 else 1)
        # Pinning matters only where a connection comes back, or its bin can move.
        moves = (
            isinstance(policy, Policy)
            and not placing
            and (not policy.static or bool(self.router.outages))
        )
        key = name, pinned and (moves or (placing and self._continued)), most
        if key not in self._known:
            router = dataclasses.replace(self.router, pinned=pinned)
            seeds = verdict_seeds(seed, least, most, max(usual, _MOST_EXTRA * VERDICT_TRIALS))
            runs = (self._trial(name, spec, router.seeded(trial)) for trial in seeds)
            rule = StoppingRule(usual, most, _PRECISE)
            self._known[key] = _mean(rule.take(runs, lambda run: run.score))
        return self._known[key]

    def _trial(self, name: str, spec: PolicyLike, router: RouterSetup) -> PolicyScore:
        result = send(spec, TransferCase(self.demand, router, self.conditions))
        if needs_capacity(spec):
            self._paths.setdefault(name, result.paths)
        counts = np.bincount(self._classes)
        by_size = np.bincount(self._classes, result.waits)[counts > 0] / counts[counts > 0]
        return PolicyScore(
            name=name,
            trials=1,
            error=0.0,
            reassignments=result.changes,
            completion_mean=float(result.waits.mean()),
            completion_p95=float(np.quantile(result.waits, 0.95)),
            completion_by_size=tuple(by_size.tolist()),
            rates=result.rates,
            streams_cut=result.streams_cut,
        )


def _recorded(demand: TransferDemand) -> RecordedTransfers | None:
    evidence = demand.bursts.evidence
    if evidence is None or not len(times := demand.per_transfer(evidence["took"])):
        return None
    sizes = demand.bursts.sizes[~demand.is_stream]
    is_cut = (evidence["cut_at_start"] | evidence["cut_at_end"])[~demand.is_stream]
    return RecordedTransfers(
        completion_mean=float(times.mean()),
        completion_p95=float(np.quantile(times, 0.95)),
        round_trip=float(np.median(evidence["round_trip"])) or None,
        under_way=int(np.count_nonzero(evidence["cut_at_start"] & ~demand.is_stream)),
        cut=float(sizes[is_cut].sum() / sizes.sum()),
    )


def _mean(runs: list[PolicyScore]) -> PolicyScore:
    """The mean of the trials, with the timeline of the one nearest to it."""
    mean = fmean(run.score for run in runs)
    return dataclasses.replace(
        min(runs, key=lambda run: abs(run.score - mean)),
        trials=len(runs),
        error=standard_error([run.score for run in runs]),
        reassignments=fmean(run.reassignments for run in runs),
        completion_mean=mean,
        streams_cut=fmean(run.streams_cut or 0.0 for run in runs),
        completion_p95=fmean(run.completion_p95 or 0.0 for run in runs),
        completion_by_size=tuple(np.mean([run.completion_by_size for run in runs], 0).tolist()),
    )


def _mean_between(trace: Floats, edges: Floats) -> Floats:
    rounds, rest = np.divmod(edges / STEP, len(trace))
    bits = rounds * trace.sum() + np.interp(
        rest, np.arange(len(trace) + 1), np.r_[0, trace.cumsum()]
    )
    means: Floats = np.diff(bits) * STEP / np.diff(edges)
    return means


@kernel
def _record_all(meter: ShareMeter, rates: Floats, targets: Floats, seconds: Floats) -> None:
    for row in range(len(seconds)):
        record(meter, rates[row], targets[row], seconds[row])
