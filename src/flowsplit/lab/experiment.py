"""`flowsplit lab`: the same TCP traffic under each policy and its peers."""

import math
from collections.abc import Sequence

from flowsplit.core.errors import InputError, known_name, refuse_unused, within
from flowsplit.core.limits import DEFAULT_BINS, DEFAULT_INTERVAL, check_seed
from flowsplit.core.paths import Paths, PathsLike, parse_paths
from flowsplit.core.results import Progress, no_progress, one_of
from flowsplit.core.units import parse_time, show_time
from flowsplit.inputs.lines import LEAST_RATE, MOST_RATE, parse_lines
from flowsplit.lab.cutting import cut_a_call
from flowsplit.lab.measuring import run_scheme
from flowsplit.lab.result import BONDED, KERNEL_ECMP, POOLED, Lab, LabSettings
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.system import require_linux, require_programs
from flowsplit.live.config.model import MAX_LIVE_BINS
from flowsplit.live.config.modes import MODES
from flowsplit.packetsim.workload import parse_sizes
from flowsplit.policies.registry import named_policies

# Paced flows at a time, and the part of the capacity that they ask for. Downloads come and go, so
# they need more headroom.
_PACED = {"routed": (24, 0.83), "nat": (100, 0.6)}
_TRANSFERS_LOAD = 0.7
_CAPACITIES = {"paced": 50e6, "transfers": 10e6}  # of the average path, if only weights are given
_WORST_STALL = 0.25
_FEW_TRANSFERS = 100

# One process sends and receives it all.
_MAX_PATHS = 16
_MAX_FLOWS = 200
_MAX_SECONDS = 1000.0
_MAX_ARRIVALS = 1000


def run_lab(
    *,
    paths: PathsLike = 4,
    policies: str | Sequence[str] = (),
    mode: str = "routed",
    workload: str | None = None,
    direction: str | None = None,
    sizes: str | None = None,
    lines: str | Sequence[str] = (),
    flows: int | None = None,
    load: float | None = None,
    warmup: float | str = 6.0,
    duration: float | str = 12.0,
    bins: int = DEFAULT_BINS,
    interval: float | str = DEFAULT_INTERVAL,
    baseline: bool = True,
    relay: bool = False,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Lab:
    """Send TCP through a router in throwaway namespaces, once for each policy.

    The `workload` "transfers" is greedy transfers of random `sizes`, and is the default in "nat"
    mode. "paced" is `flows` that each keep to a rate. Either offers `load` of the capacity.
    `lines`, such as "lte:capacity=5M,loss=1%", say how paths differ from what the balancer is
    told. With `baseline`, the peers run too, and with `relay` the paths bonded through one. Each
    run is measured for `duration`, after `warmup`; both are rounded up to whole seconds.
    """
    require_linux("the lab")
    settings = lab_settings(
        paths=paths,
        mode=mode,
        workload=workload,
        direction=direction,
        sizes=sizes,
        lines=lines,
        flows=flows,
        load=load,
        warmup=warmup,
        duration=duration,
        bins=bins,
        interval=interval,
        seed=seed,
    )
    paced = settings.workload == "paced"
    names = list(named_policies(policies or ("steady" if paced else "quickest")))
    _check(settings, names)
    if baseline:
        peers = [KERNEL_ECMP] if paced else [KERNEL_ECMP, "random", "round-robin"]
        names = list(dict.fromkeys([*peers, *names, *([] if paced else [POOLED])]))
    if relay and (paced or not MODES[settings.mode].pins):
        raise InputError(
            "--relay needs --mode nat and transfers", fix="Give that, or leave it out."
        )
    if relay:
        names.insert(len(names) - 1 if baseline else len(names), BONDED)
    runs = []
    warnings = []
    for number, name in enumerate(names):
        run, stall = run_scheme(settings, name, one_of(progress, number, len(names)))
        runs.append(run)
        if stall > _WORST_STALL:
            warnings.append(f"a busy machine held up {name}'s traffic for {show_time(stall)}")
    if not paced and runs[0].transfers < _FEW_TRANSFERS:
        warnings.append(f"only {runs[0].transfers} transfers were measured: raise the duration")
    ways = (False, True) if baseline else (True,)
    calls = [cut_a_call(settings, with_relay=way) for way in ways if relay]
    return Lab(settings, tuple(runs), tuple(warnings), tuple(calls))


def lab_settings(
    *,
    paths: PathsLike,
    mode: str,
    warmup: float | str,
    duration: float | str,
    seed: int,
    workload: str | None = None,
    direction: str | None = None,
    sizes: str | None = None,
    lines: str | Sequence[str] = (),
    flows: int | None = None,
    load: float | None = None,
    bins: int = DEFAULT_BINS,
    interval: float | str = DEFAULT_INTERVAL,
) -> LabSettings:
    """`run_lab`'s options, parsed and with their defaults filled in."""
    mode = known_name("mode", mode, _PACED)
    workload = known_name("workload", workload or default_workload(mode, flows), _CAPACITIES)
    paced = workload == "paced"
    told = parse_paths(paths)
    if paced:
        refuse_unused("--workload transfers", sizes=sizes)
    else:
        refuse_unused("--workload paced", flows=flows is not None)
    direction = direction or ("download" if mode == "nat" else "upload")
    real = _with_capacities(told, _CAPACITIES[workload])
    usual_flows, usual_load = _PACED[mode] if paced else (0, _TRANSFERS_LOAD)
    return LabSettings(
        mode=mode,
        paths=real if paced else told,
        flows=usual_flows if flows is None else flows,
        load=usual_load if load is None else load,
        warmup=math.ceil(parse_time(warmup)),
        duration=math.ceil(parse_time(duration)),
        bins=bins,
        interval=parse_time(interval),
        seed=seed,
        workload=workload,
        direction=known_name("direction", direction, ("download", "upload")),
        sizes=None if paced else sizes or "web",
        lines=parse_lines(lines, real),
    )


def default_workload(mode: str, flows: int | None) -> str:
    return "transfers" if mode.lower() == "nat" and flows is None else "paced"


def _with_capacities(paths: Paths, average: float) -> Paths:
    if paths.have_capacity:
        return paths
    return Paths(paths.names, tuple((paths.targets * len(paths) * average).tolist()), True)


def _check(settings: LabSettings, policies: list[str]) -> None:
    within("the number of paths", len(settings.paths), 2, _MAX_PATHS)
    within(
        "the least capacity", min(line.capacity for line in settings.lines), LEAST_RATE, MOST_RATE
    )
    within("the total capacity", settings.capacity, 0, MOST_RATE)
    within("the load", settings.load, 0.01, 2)
    if settings.sizes is None:
        within("the number of flows", settings.flows, 1, _MAX_FLOWS)
    elif (
        arrivals := settings.load * settings.capacity / 8 / parse_sizes(settings.sizes).mean
    ) > _MAX_ARRIVALS:
        fix = f"The lab can start {_MAX_ARRIVALS:,}. Scale the capacities down, or the sizes up."
        raise InputError(f"that is {arrivals:,.0f} transfers a second", fix=fix)
    if settings.mode == "routed" and settings.download:
        fix = "Use --mode nat, or send uploads."
        raise InputError("in routed mode the far end chooses the path of a download", fix=fix)
    within("the warmup in seconds", settings.warmup, 0, _MAX_SECONDS)
    within("the duration in seconds", settings.duration, 1, _MAX_SECONDS)
    within("the interval in seconds", settings.interval, 0.01, _MAX_SECONDS)
    within("the number of bins", settings.bins, 1, MAX_LIVE_BINS)
    check_seed(settings.seed)
    for policy in policies:
        MODES[settings.mode].make_policy(policy)
    require_programs("unshare", "nsenter", "setpriv", "mount", "env", "ip", "tc", "nft")
    Nftables().close()
