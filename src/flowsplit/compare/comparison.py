"""`compare`: how each policy would split some traffic at one router."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from flowsplit.compare.advice import Advice, Mode, Recommendation, recommend
from flowsplit.compare.contenders import (
    Contenders,
    choose_contenders,
    parse_policies,
    verdict_seeds,
)
from flowsplit.compare.directions import Site
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.recorded import examine
from flowsplit.compare.replay.engine import TopFlow
from flowsplit.compare.setup import RouterSetup, parse_outages
from flowsplit.compare.transfers.times import write_flow_times
from flowsplit.compare.trust import model_mismatch, why_too_short
from flowsplit.compare.verdicts import (
    ComparedTraffic,
    CompareSettings,
    Direction,
    Question,
    TrafficFindings,
)
from flowsplit.core.errors import InputError, known_name, refuse_unused, within
from flowsplit.core.frames import check_table_name
from flowsplit.core.hashes import Hasher
from flowsplit.core.limits import DEFAULT_BINS, DEFAULT_INTERVAL, check_interval
from flowsplit.core.paths import Paths, PathsLike, TimesLike, parse_delays, parse_paths
from flowsplit.core.results import INLINE, Progress, Result, no_progress
from flowsplit.core.units import parse_delay, parse_time, show_time
from flowsplit.inputs.lines import Line, parse_lines
from flowsplit.inputs.traffic.model import Sources
from flowsplit.inputs.traffic.prefixes import parse_prefixes
from flowsplit.inputs.traffic.reader import ReadOptions, list_files, open_traffic
from flowsplit.inputs.traffic.synthetic import synthetic_traffic
from flowsplit.policies.registry import PolicyLike

MAX_TRIALS = 1000  # each holds its own tables, and more would sharpen nothing
MAX_SCALE = 1000  # beyond this the copies of a few flows say nothing of a real site
DEFAULT_BUFFER = 0.1  # seconds, as in the lab

_DRAWS = 3  # of the built-in workload
_MODES: dict[str, Mode] = {"nat": "nat", "routed": "routed"}


@dataclass(frozen=True)
class Comparison(Result):
    ROWS = "policies"
    _REPORT = "comparison_charts"

    input: ComparedTraffic
    settings: CompareSettings = field(metadata=INLINE)
    policies: tuple[SplitOutcome, ...]
    recommendation: Recommendation
    floor: float | None  # the least inaccuracy possible without splitting a flow; None for a model
    oversize_flows: int  # flows that, in some interval, were more than any path's target
    top_flows: tuple[TopFlow, ...]
    warnings: tuple[str, ...]
    site: Site | None  # None for a model, or for traffic that was chosen by its addresses
    directions: tuple[Direction, ...]  # the first has the most bytes, and decides
    too_short: str | None = None  # why the recording cannot be judged, if it cannot

    @property
    def advice(self) -> Advice:
        """What the recommendation rests on."""
        return self.directions[0].advice[0]


def compare(
    source: Sources | None = None,
    *,
    model: str | None = None,
    paths: PathsLike = 4,
    policies: PolicyLike | Sequence[PolicyLike] | None = None,
    mode: str | None = None,
    lines: str | Sequence[str] = (),
    buffer: float | str | None = None,
    scale: float = 1.0,
    bins: int = DEFAULT_BINS,
    interval: float | str | None = None,
    seed: int = 0,
    trials: int = 1,
    hash: str = "jhash",
    fields: str = "5-tuple",
    delays: TimesLike | None = None,
    outages: str | Sequence[str] = (),
    site: str | Sequence[str] = (),
    src: str | Sequence[str] = (),
    dst: str | Sequence[str] = (),
    columns: Mapping[str, str] | Sequence[str] | None = None,
    sampling: float | None = None,
    read_as: str | None = None,
    flow_times: str | Path | None = None,
    progress: Progress = no_progress,
) -> Comparison:
    """Split traffic over `paths` under each policy, and recommend one.

    The traffic is a capture or flow export at `source` (`-` is standard input; several files or a
    folder are read as one, and `read_as` is as for `open_traffic`), flows drawn from
    a `model` such as `poisson:erlangs=100`, or else a synthetic office uplink. Without
    `policies`, all that suit it run. `trials` repeats the run with the next hash seeds; the verdict
    adds trials of its own. `mode` is "nat", where a connection keeps its path, or "routed".
    `interval` is 1 s unless flow records span so long a time that a longer one is needed.
    `delays` are the paths' one-way delays, in place of a capture's own round trips. `outages` read
    like `lte=10s-30s`. `site` gives the site's own prefixes; `src` and `dst` keep only traffic
    from or to those prefixes.

    With capacities, policies are judged by how long transfers take. Then `lines`, such as
    "lte:trace=drive.csv", say how paths differ from their stated capacity, `buffer` is the length
    of their queues (100 ms), and `scale` multiplies the number of connections. The table
    `flow_times` gets each transfer's time in each policy's first trial.
    """
    split = parse_paths(paths)
    period = DEFAULT_INTERVAL if interval is None else parse_time(interval)
    check_interval(period)
    within("the number of trials", trials, 1, MAX_TRIALS)
    within("the scale", scale, 1 / MAX_SCALE, MAX_SCALE)
    wanted = None if mode is None else _MODES[known_name("mode", mode, _MODES)]
    failures = parse_outages(outages, split)
    router = RouterSetup(split, Hasher(hash, fields, seed), bins, period, failures, wanted == "nat")
    latencies = None if delays is None else parse_delays(delays, split)
    timed = split.have_capacity and not model
    chosen = parse_policies(policies or (), timed, wanted)
    reading = ReadOptions(columns, sampling, src, dst, read_as, with_segments=timed)
    if source is None:
        refuse_unused("a traffic file", site=site)
        reading.refuse_without_file()
    elif model:
        raise InputError("both a file and a model were given", fix="Leave one out.")
    if model:
        refuse_unused("packets, which a model lacks", delays=delays)
        if router.pinned:
            raise InputError(
                "a model has no connections to keep", fix="Use --mode routed, or a file."
            )
    if not timed:
        needed = "traffic other than a model" if model else "capacities in --paths"
        refuse_unused(needed, line=lines, buffer=buffer is not None, scale=scale != 1)
        refuse_unused(needed, flow_times=flow_times)
    if flow_times is not None:
        check_table_name(flow_times, *(() if source is None else list_files(source)[1]))
    queue = DEFAULT_BUFFER if buffer is None else parse_delay(buffer, "a buffer of")
    real = _lines(lines, split, None if latencies is None else latencies.tolist()) if timed else ()
    settings = CompareSettings(
        split, bins, period, hash, fields, seed, trials, wanted, scale, queue, real
    )

    if model:
        contenders = choose_contenders(chosen, per_packet=False, timed=False)
        from flowsplit.compare.modelled import examine_model

        found = examine_model(model, router, contenders, trials, progress)
    else:
        traffic = synthetic_traffic(seed) if source is None else open_traffic(source, reading)
        given = Site(tuple(map(str, parse_prefixes(site))), "given") if site else None
        question = Question(settings, router, latencies, given, bool(src or dst), interval is None)
        contenders = choose_contenders(chosen, traffic.has_packets and not router.pinned, timed)
        draws = []
        if source is None:  # its two minutes are as much a matter of luck as the hash is
            draws = [
                partial(synthetic_traffic, other) for other in verdict_seeds(seed, 1, _DRAWS)[1:]
            ]
        period, found = examine(traffic, draws, contenders, question, progress)

    warnings = [*found.warnings, *_late_outages(router, found.span)]
    if flow_times is not None and found.timed:
        write_flow_times(found.timed, found.directions[0].advice, contenders.specs, flow_times)
    elif flow_times is not None:
        warnings.append(f"No transfer was timed, so {flow_times} was not written.")
    too_short = None
    if source is not None:
        too_short = why_too_short(found.directions[0], found.span, period)
        is_as_recorded = scale == 1 and not failures
        if doubt := too_short or (is_as_recorded and model_mismatch(found.directions[0])):
            warnings.append(doubt)
    return Comparison(
        input=found.input,
        settings=dataclasses.replace(settings, interval=period),
        policies=tuple(found.outcomes[name] for name in contenders.specs if name in found.outcomes),
        recommendation=_recommendation(found, contenders),
        floor=found.floor,
        oversize_flows=found.oversize_flows,
        top_flows=found.top_flows,
        warnings=tuple(warnings),
        site=found.site,
        directions=found.directions,
        too_short=too_short,
    )


def _lines(
    specs: str | Sequence[str], paths: Paths, delays: list[float] | None
) -> tuple[Line, ...]:
    lines = parse_lines(specs, paths)
    if any(line.loss for line in lines):
        raise InputError("compare does not model loss", fix="Try that line in flowsplit lab.")
    if delays is None:
        return lines
    pairs = zip(lines, delays, strict=True)
    return tuple(dataclasses.replace(line, delay=line.delay or delay) for line, delay in pairs)


def _recommendation(found: TrafficFindings, contenders: Contenders) -> Recommendation:
    """The verdict's policy, with its figures as they stand in `policies`."""
    advice = found.directions[0].advice[0]
    outcomes = found.outcomes
    chosen = outcomes[advice.policy]
    return dataclasses.replace(
        recommend(outcomes["table"], [outcomes[name] for name in contenders.movers]),
        policy=advice.policy,
        verdict=advice.verdict,
        mode=advice.mode,
        inaccuracy=chosen.inaccuracy,
        reassignments=chosen.reassignments,
        reassignment_rate=chosen.reassignment_rate,
    )


def _late_outages(router: RouterSetup, span: float) -> list[str]:
    return [
        f"The outage of {router.paths.names[path]} starts at {show_time(start)}, but the traffic "
        f"ends after {show_time(span)}. Times count from its start."
        for path, start, _ in router.outages
        if start and start >= span
    ]
