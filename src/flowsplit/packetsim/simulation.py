"""`simulate`: what each policy costs TCP in reordering, delay and goodput."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, known_name, within
from flowsplit.core.frames import check_table_name, write_table
from flowsplit.core.hashes import Hasher
from flowsplit.core.limits import DEFAULT_BINS, MIN_INTERVAL
from flowsplit.core.output import check_writable, whole_file
from flowsplit.core.parallel import run_in_threads
from flowsplit.core.paths import Paths, PathsLike, TimesLike, parse_paths
from flowsplit.core.results import Progress, Result, no_progress, one_of
from flowsplit.core.units import parse_time
from flowsplit.inputs.text import located
from flowsplit.inputs.traffic.model import Sources
from flowsplit.inputs.traffic.reader import ReadOptions, list_files, open_traffic
from flowsplit.packetsim import scenario
from flowsplit.packetsim.capture import Capture
from flowsplit.packetsim.model import MAX_DURATION, Setup
from flowsplit.packetsim.outcome import TcpOutcome, run_policy
from flowsplit.packetsim.recorded import Recording, read_recording, window_warnings
from flowsplit.packetsim.scenario import default_contenders
from flowsplit.packetsim.tcp import parse_tcp
from flowsplit.packetsim.workload import parse_sizes
from flowsplit.policies.registry import PolicyLike, make_policy, named_policies
from flowsplit.policies.selectors import Selector

# Chim and Yeung's 10,000 flows in 30 s load their paths to 78%. The background fills the rest.
DEFAULT_LOAD = 0.78
DEFAULT_BACKGROUND = 0.2

_DEFAULT_DURATION = 30.0  # seconds: hundreds of round trips, and little work
_TIME_TO_FINISH = 1.0  # left after the end of a short file
_LEAST_FITTED_RATE = 1e6  # on a slower path, the time to send one packet would swamp the delays


@dataclass(frozen=True)
class SimulatedTraffic:
    name: str  # the file's, or the distribution of sizes
    synthetic: bool


@dataclass(frozen=True)
class SimulatedPath:
    name: str
    capacity: float
    delay: float
    buffer: int
    target: float


@dataclass(frozen=True)
class Simulation(Result):
    ROWS = "policies"
    _REPORT = "simulation"

    input: SimulatedTraffic
    offered: float  # bit/s of payload to split
    background: float  # bit/s of payload on fixed paths
    mode: str
    tcp: str
    duration: float
    warmup: float
    bins: int
    interval: float
    seed: int
    rates_assumed: bool  # the paths came without capacities
    paths: tuple[SimulatedPath, ...]
    policies: tuple[TcpOutcome, ...]
    warnings: tuple[str, ...]


def simulate(
    source: Sources | None = None,
    *,
    paths: PathsLike = 8,
    policies: PolicyLike | Sequence[PolicyLike] | None = None,
    mode: str = "routed",
    delays: TimesLike | None = None,
    buffer: int | str = 220,
    targets: PathsLike | None = None,
    tcp: str = "reno",
    sizes: str = "mix",
    load: float | None = None,
    background: float | str | Sequence[float] | None = None,
    duration: float | str | None = None,
    warmup: float | str | None = None,
    bins: int = DEFAULT_BINS,
    interval: float | str = "80ms",
    hash: str = "jhash",
    fields: str = "5-tuple",
    seed: int = 0,
    src: str | Sequence[str] = (),
    dst: str | Sequence[str] = (),
    columns: Mapping[str, str] | Sequence[str] | None = None,
    sampling: float | None = None,
    read_as: str | None = None,
    pcap: str | Path | None = None,
    flow_times: str | Path | None = None,
    progress: Progress = no_progress,
) -> Simulation:
    """Send the same TCP flows over `paths` under each policy, packet by packet.

    The flows are those of `source`, which is read as in `compare`, or else arrive at random with
    `sizes` and offer `load` times the capacity of the paths in use. Each path also carries
    `background` times its rate. `targets` are the shares to aim at, if not those of the
    capacities. `pcap` gets the first policy's packets, and the table `flow_times` each flow's
    completion time. In `mode` "nat" a flow keeps its first path.
    The defaults follow Chim and Yeung.
    """
    specs = named_policies(policies or ())
    named = parse_paths(paths)
    kind = parse_tcp(tcp)
    pinned = _is_nat(mode, specs)
    shares = _targets(named, targets)
    distribution = parse_sizes(sizes)
    hasher = Hasher(hash, fields, seed)
    step = _time("interval", interval)
    seconds = _DEFAULT_DURATION if duration is None else _time("duration", duration)
    within("the duration in seconds", seconds, MIN_INTERVAL, MAX_DURATION)
    reading = ReadOptions(columns, sampling, src, dst, read_as)
    if source is None:
        reading.refuse_without_file()
    _check_load(source, named, load)
    load = DEFAULT_LOAD if load is None else load
    if background is None:
        background = DEFAULT_BACKGROUND if source is None else 0.0
    within("the load", load, 1e-6, scenario.MAX_LOAD)
    others = scenario.parse_background(background, named)
    if pcap is not None:
        check_writable(pcap, *_files(source))
    if flow_times is not None:
        check_table_name(flow_times, pcap, *_files(source))

    name = sizes
    recording = None
    rates = scenario.path_rates(named)
    if source is not None:
        traffic = open_traffic(source, reading)
        name = traffic.name
        recording = read_recording(traffic, kind, seconds)
        rates = scenario.path_rates(named, _fitting_total(recording, named, shares, load))
        if duration is None:
            seconds = min(seconds, recording.span + _TIME_TO_FINISH)
    unmeasured = (0.0 if recording else seconds / 3) if warmup is None else _time("warmup", warmup)
    links = scenario.make_links(named, rates, delays, buffer, kind)
    setup = Setup(links, shares, kind, seconds, unmeasured, bins, step, seed, hasher, pinned)
    offered = 0.0 if recording else load * float(rates[shares > 0].sum())
    workload = scenario.make_workload(name, setup, distribution, offered, others)
    warnings: list[str] = []
    if recording:
        workload = scenario.with_transfers(workload, recording.transfers, recording.rate)
        warnings = [*recording.warnings, *window_warnings(recording.transfers, setup)]
    scenario.check_effort(setup, workload)

    specs = specs or default_contenders([link.delay for link in links], pinned)
    progress(0.0)
    outcomes = _run_each(specs, setup, workload, pcap, flow_times is not None, progress)
    if flow_times is not None:
        _write_flow_times(outcomes, flow_times)
    return Simulation(
        input=SimulatedTraffic(name, synthetic=recording is None),
        offered=workload.offered,
        background=workload.background,
        mode=mode.lower(),
        tcp=tcp,
        duration=seconds,
        warmup=unmeasured,
        bins=bins,
        interval=step,
        seed=seed,
        rates_assumed=not named.have_capacity,
        paths=tuple(
            SimulatedPath(label, *link, target)
            for label, link, target in zip(named.names, links, shares.tolist(), strict=True)
        ),
        policies=outcomes,
        warnings=(*warnings, *_warnings(outcomes, pcap)),
    )


def _files(source: Sources | None) -> Sequence[object]:
    return () if source is None else list_files(source)[1]


def _write_flow_times(outcomes: Sequence[TcpOutcome], path: str | Path) -> None:
    import polars as pl

    frames = [
        pl.DataFrame(outcome.flows).insert_column(0, pl.lit(outcome.name).alias("policy"))
        for outcome in outcomes
    ]
    write_table(pl.concat(frames).fill_nan(None), path)


def _is_nat(mode: str, specs: Mapping[str, PolicyLike]) -> bool:
    is_nat = known_name("mode", mode, ("routed", "nat")) == "nat"
    for name, spec in specs.items() if is_nat else ():
        if isinstance(make_policy(spec), Selector):
            fix = "Use --mode routed, or a policy such as quickest."
            raise InputError(f"{name} moves running flows, which NAT would break", fix=fix)
    return is_nat


def _targets(paths: Paths, targets: PathsLike | None) -> Floats:
    if targets is None:
        return paths.targets
    try:
        given = parse_paths(targets)
    except InputError as error:
        raise InputError(error.cause, place="targets", fix="Write them like 2,2,1,0.") from None
    if len(given) != len(paths):
        raise InputError(f"{len(given)} targets for {len(paths)} paths", fix="Give one per path.")
    if given.names == parse_paths(len(paths)).names:
        return given.targets
    return given.targets[np.argsort([paths.index(name) for name in given.names])]


def _time(name: str, value: float | str) -> float:
    with located("", name):
        return parse_time(value)


def _check_load(source: object, paths: Paths, load: float | None) -> None:
    if source is not None and load is not None and paths.have_capacity:
        raise InputError(
            "the file and the paths' capacities already fix the load",
            fix="Leave out the load, or give the paths as a count or as weights.",
        )


def _fitting_total(recording: Recording, paths: Paths, targets: Floats, load: float) -> float:
    """The capacity of all paths together at which the file loads those in use to `load`."""
    used = paths.targets[(targets > 0) & (paths.targets > 0)]
    if not len(used):
        return 0.0
    return float(max(recording.rate / load / used.sum(), _LEAST_FITTED_RATE / used.min()))


def _run_each(
    specs: Mapping[str, PolicyLike],
    setup: Setup,
    workload: scenario.Workload,
    pcap: str | Path | None,
    keep_flows: bool,
    progress: Progress,
) -> tuple[TcpOutcome, ...]:
    policies = [make_policy(spec) for spec in specs.values()]
    with ExitStack() as files:
        capture = None
        if pcap is not None:
            capture = Capture(files.enter_context(whole_file(pcap)), setup.tcp.segment)
        jobs = [
            partial(
                run_policy,
                name,
                policy,
                setup,
                workload,
                None if number else capture,
                keep_flows=keep_flows,
            )
            for number, (name, policy) in enumerate(zip(specs, policies, strict=True))
        ]
        # A user's policy may keep state in its module, which threads would share.
        if all(type(policy).__module__.startswith("flowsplit.") for policy in policies):
            return tuple(run_in_threads(jobs, progress))
        return tuple(job(one_of(progress, number, len(jobs))) for number, job in enumerate(jobs))


def _warnings(outcomes: Sequence[TcpOutcome], pcap: object) -> list[str]:
    warnings = []
    if pcap is not None and len(outcomes) > 1:
        warnings.append(f"The capture holds only the first policy's run: {outcomes[0].name}.")
    if not any(outcome.goodput for outcome in outcomes):
        warnings.append("No split traffic arrived after the warm-up. Raise the load or duration.")
    return warnings
