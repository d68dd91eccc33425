"""`compare`: how each policy would split some traffic at one router."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from flowsplit.compare.advice import Recommendation, recommend
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.replay.engine import TopFlow, replay
from flowsplit.compare.setup import RouterSetup, parse_outages
from flowsplit.core.errors import InputError, refuse_unused, within
from flowsplit.core.hashes import Hasher
from flowsplit.core.limits import (
    DEFAULT_BINS,
    DEFAULT_INTERVAL,
    MAX_SEED,
    check_interval,
)
from flowsplit.core.paths import Paths, PathsLike, TimesLike, parse_delays, parse_paths
from flowsplit.core.results import INLINE, Progress, Result, no_progress, one_of
from flowsplit.core.units import parse_time
from flowsplit.inputs.traffic.model import Sources, Traffic
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import (
    REASSIGNMENTS,
    PolicyLike,
    make_policy,
    named_policies,
)

MAX_TRIALS = 1000

_STATIC = ("direct", "table", "hrw")
_PER_PACKET = ("packet", "fast-switching", "flowlet")
_DYNAMIC = ("thr", *REASSIGNMENTS, "ovs", "libteam", "steady", "steady:moves=idle")
# The recommendation is measured against this, whether or not it is shown.
_BASELINE: dict[str, PolicyLike] = {"table": "table"}
_AVERAGED = (
    *("inaccuracy", "inaccuracy_p95", "deviation", "peak", "peak_rate", "overflow"),
    *("reassignments", "reassignment_rate", "reordered"),
)


@dataclass(frozen=True)
class ComparedTraffic:
    name: str
    format: str
    synthetic: bool
    packets: int  # IP packets used; zero if the input does not count them
    bytes: int  # on the wire
    flows: int  # each direction counts as one
    seconds: float  # in intervals that had traffic
    skipped: int = 0  # frames or records that were not used
    skipped_by_reason: Mapping[str, int] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)  # a flow table's headers, by field


@dataclass(frozen=True)
class CompareSettings:
    paths: Paths
    bins: int
    interval: float
    hash: str
    fields: str
    seed: int
    trials: int


@dataclass(frozen=True)
class Comparison(Result):
    ROWS = "policies"

    input: ComparedTraffic
    settings: CompareSettings = field(metadata=INLINE)
    policies: tuple[SplitOutcome, ...]
    recommendation: Recommendation
    floor: float | None  # the least inaccuracy possible without splitting a flow; None for a model
    oversize_flows: int  # flows that, in some interval, were more than any path's target
    top_flows: tuple[TopFlow, ...]
    warnings: tuple[str, ...]


def compare(
    source: Sources | None = None,
    *,
    model: str | None = None,
    paths: PathsLike = 4,
    policies: PolicyLike | Sequence[PolicyLike] | None = None,
    bins: int = DEFAULT_BINS,
    interval: float | str | None = None,
    seed: int = 0,
    trials: int = 1,
    hash: str = "jhash",
    fields: str = "5-tuple",
    delays: TimesLike | None = None,
    outages: str | Sequence[str] = (),
    src: str | Sequence[str] = (),
    dst: str | Sequence[str] = (),
    columns: Mapping[str, str] | Sequence[str] | None = None,
    sampling: float | None = None,
    read_as: str | None = None,
    progress: Progress = no_progress,
) -> Comparison:
    """Split traffic over `paths` under each policy, and recommend one.

    The traffic is a capture or flow export at `source` (`-` is standard input; several files or a
    folder are read as one, and `read_as` is as for `open_traffic`), flows drawn from
    a `model` such as `poisson:erlangs=100`, or else a synthetic office uplink. Without
    `policies`, all that suit it run. `trials` repeats the run with the next hash seeds.
    `interval` is 1 s unless flow records span so long a time that a longer one is needed.
    `delays` are the paths' one-way delays, for counting reordered packets; `outages` read like
    `lte=10s-30s`; `src` and `dst` keep only traffic from or to those prefixes.
    """
    split = parse_paths(paths)
    period = DEFAULT_INTERVAL if interval is None else parse_time(interval)
    check_interval(period)
    within("the number of trials", trials, 1, MAX_TRIALS)
    router = RouterSetup(
        split, Hasher(hash, fields, seed), bins, period, parse_outages(outages, split)
    )
    seeds = [(seed + trial) % (MAX_SEED + 1) for trial in range(trials)]
    latencies = None if delays is None else parse_delays(delays, split)
    chosen = named_policies(policies or ())
    if source is None:
        refuse_unused("a traffic file", src=src, dst=dst, column=columns, sampling=sampling)
        refuse_unused("a capture", read_as=read_as)
    elif model:
        raise InputError("both a file and a model were given", fix="Leave one out.")
    if model:
        refuse_unused("packets, which a model lacks", delays=delays)

    if model:
        specs = chosen or named_policies([*_STATIC, *_DYNAMIC])
        found = _simulate(model, router, list((specs | _BASELINE).values()), seeds, progress)
    else:
        traffic = _open(
            source, seed, src=src, dst=dst, columns=columns, sampling=sampling, read_as=read_as
        )
        per_packet = _PER_PACKET if traffic.has_packets else ()
        specs = chosen or named_policies([*_STATIC, *per_packet, *_DYNAMIC])
        replayed = replay(
            traffic,
            router,
            list((specs | _BASELINE).values()),
            seeds=seeds,
            delays=latencies,
            may_lengthen_interval=interval is None,
            progress=progress,
        )
        period, skipped = replayed.interval, traffic.tally.skipped
        described = ComparedTraffic(
            name=traffic.name,
            format=traffic.format,
            synthetic=traffic.synthetic,
            packets=replayed.packets,
            bytes=replayed.bytes,
            flows=replayed.flows,
            seconds=replayed.seconds,
            skipped=skipped.total(),
            skipped_by_reason=dict(skipped),
            columns=traffic.tally.columns,
        )
        found = _Found(
            described,
            replayed.trials,
            replayed.floor,
            replayed.oversize_flows,
            replayed.top_flows,
            tuple(traffic.tally.warnings),
        )

    named = zip(specs | _BASELINE, found.trials, strict=True)
    outcomes = {name: _averaged(name, runs) for name, runs in named}
    movers = [outcomes[name] for name, spec in specs.items() if _moves_bins(spec)]
    return Comparison(
        input=found.input,
        settings=CompareSettings(split, bins, period, hash, fields, seed, trials),
        policies=tuple(outcomes[name] for name in specs),
        recommendation=recommend(outcomes["table"], movers),
        floor=found.floor,
        oversize_flows=found.oversize_flows,
        top_flows=found.top_flows,
        warnings=found.warnings,
    )


@dataclass(frozen=True)
class _Found:
    """What either engine reports."""

    input: ComparedTraffic
    trials: list[list[SplitOutcome]]
    floor: float | None = None
    oversize_flows: int = 0
    top_flows: tuple[TopFlow, ...] = ()
    warnings: tuple[str, ...] = ()


def _open(source: Sources | None, seed: int, **options: object) -> Traffic:
    if source is None:
        from flowsplit.inputs.traffic.synthetic import synthetic_traffic

        return synthetic_traffic(seed)
    from flowsplit.inputs.traffic.reader import open_traffic

    return open_traffic(source, **options)  # type: ignore[arg-type]


def _simulate(
    spec: str, router: RouterSetup, policies: list[PolicyLike], seeds: list[int], progress: Progress
) -> _Found:
    from flowsplit.compare.flowsim.model import parse_model
    from flowsplit.compare.flowsim.simulation import simulate_flows

    model, runs = parse_model(spec), []
    for trial, seed in enumerate(seeds):
        seeded = dataclasses.replace(router, hasher=dataclasses.replace(router.hasher, seed=seed))
        runs.append(simulate_flows(model, seeded, policies, one_of(progress, trial, len(seeds))))
    size, flows = round(fmean(run.bits for run in runs) / 8), round(fmean(r.flows for r in runs))
    if not size:
        raise InputError("no flow was active", place="model", fix="Raise erlangs or seconds.")
    trials = [list(outcomes) for outcomes in zip(*(run.outcomes for run in runs), strict=True)]
    return _Found(ComparedTraffic(spec, "model", True, 0, size, flows, model.seconds), trials)


def _moves_bins(spec: PolicyLike) -> bool:
    policy = make_policy(spec)
    return isinstance(policy, Policy) and not policy.static


def _averaged(name: str, trials: list[SplitOutcome]) -> SplitOutcome:
    """The mean of each measure. Histograms and the timeline are the first trial's."""
    first = trials[0]
    measured = [key for key in _AVERAGED if getattr(first, key) is not None]
    return dataclasses.replace(
        first,
        name=name,
        inaccuracy_min=min(trial.inaccuracy for trial in trials),
        inaccuracy_max=max(trial.inaccuracy for trial in trials),
        shares=tuple(map(fmean, zip(*(trial.shares for trial in trials), strict=True))),
        **{key: fmean(getattr(trial, key) for trial in trials) for key in measured},  # type: ignore[arg-type]
    )
