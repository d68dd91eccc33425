"""`flowsplit lab`: the same TCP flows under the kernel's ECMP and under each policy."""

import json
import math
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.limits import (
    DEFAULT_BINS,
    DEFAULT_INTERVAL,
    check_seed,
)
from flowsplit.core.measures import inaccuracy, mean_inaccuracy, shares
from flowsplit.core.paths import Paths, PathsLike, parse_paths
from flowsplit.core.results import INLINE, PLOT_ONLY, Progress, Result, no_progress, one_of
from flowsplit.core.units import parse_time, show_time
from flowsplit.lab import traffic
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.site import LabSite, last_words, path_lines
from flowsplit.live.config.model import MAX_LIVE_BINS
from flowsplit.live.kernel.nftables import Nftables
from flowsplit.live.kernel.system import KernelError, require_linux, require_programs
from flowsplit.policies.registry import make_table_policy, named_policies

KERNEL_ECMP = "kernel-ecmp"

# Flows at a time, and the part of the capacity that they ask for. Downloads come and go, so they
# need more headroom.
_WORKLOADS = {"routed": (24, 0.83), "nat": (100, 0.6)}
_CAPACITY = 50e6  # of the average path, if only weights are given
_TICK = 0.01
_WORST_STALL = 0.25

# One process sends and receives it all, with three sockets a flow.
_MAX_PATHS, _MAX_FLOWS, _MAX_TOTAL, _MAX_SECONDS = 16, 200, 10e9, 1000.0


@dataclass(frozen=True)
class LabRun:
    name: str
    inaccuracy: float
    goodput: float
    offered: float
    retransmits: int
    moved: int  # bins, since the daemon started
    shares: tuple[float, ...]
    history: tuple[float, ...] = field(metadata=PLOT_ONLY)  # each second's inaccuracy


@dataclass(frozen=True)
class LabSettings:
    mode: str
    paths: Paths
    flows: int
    load: float
    warmup: float
    duration: float
    bins: int
    interval: float
    seed: int


@dataclass(frozen=True)
class Lab(Result):
    ROWS = "runs"

    experiment: LabSettings = field(metadata=INLINE)
    runs: tuple[LabRun, ...]
    warnings: tuple[str, ...]


def run_lab(
    *,
    paths: PathsLike = 4,
    policies: str | Sequence[str] = ("steady",),
    mode: str = "routed",
    flows: int | None = None,
    load: float | None = None,
    warmup: float | str = 6.0,
    duration: float | str = 12.0,
    bins: int = DEFAULT_BINS,
    interval: float | str = DEFAULT_INTERVAL,
    baseline: bool = True,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Lab:
    """Send TCP through a router in throwaway namespaces, once for each policy.

    In "routed" mode `flows` lasting uploads ask for `load` of the capacity; in "nat" mode that
    many downloads do, which come and go. With `baseline`, the kernel's ECMP runs first. Each
    run is measured for `duration`, after `warmup`; both are rounded up to whole seconds.
    """
    require_linux("the lab")
    if mode not in _WORKLOADS:
        raise unknown("mode", mode, _WORKLOADS)
    experiment = LabSettings(
        mode=mode,
        paths=_with_capacities(parse_paths(paths)),
        flows=_WORKLOADS[mode][0] if flows is None else flows,
        load=_WORKLOADS[mode][1] if load is None else load,
        warmup=math.ceil(parse_time(warmup)),
        duration=math.ceil(parse_time(duration)),
        bins=bins,
        interval=parse_time(interval),
        seed=seed,
    )
    names = [KERNEL_ECMP] * baseline + list(named_policies(policies))
    _check(experiment, names[baseline:])
    runs, warnings = [], []
    for number, name in enumerate(names):
        run, stall = _run(experiment, name, one_of(progress, number, len(names)))
        runs.append(run)
        if stall > _WORST_STALL:
            warnings.append(f"a busy machine held up {name}'s traffic for {show_time(stall)}")
    return Lab(experiment, tuple(runs), tuple(warnings))


def _with_capacities(paths: Paths) -> Paths:
    if paths.have_capacity:
        return paths
    return Paths(paths.names, tuple((paths.targets * len(paths) * _CAPACITY).tolist()), True)


def _check(experiment: LabSettings, policies: list[str]) -> None:
    within("the number of paths", len(experiment.paths), 2, _MAX_PATHS)
    within("the least capacity", min(experiment.paths.weights), 1e5, _MAX_TOTAL)
    within("the total capacity", sum(experiment.paths.weights), 0, _MAX_TOTAL)
    within("the number of flows", experiment.flows, 1, _MAX_FLOWS)
    within("the load", experiment.load, 0.01, 2)
    within("the warmup in seconds", experiment.warmup, 0, _MAX_SECONDS)
    within("the duration in seconds", experiment.duration, 1, _MAX_SECONDS)
    within("the interval in seconds", experiment.interval, 0.01, _MAX_SECONDS)
    within("the number of bins", experiment.bins, 1, MAX_LIVE_BINS)
    check_seed(experiment.seed)
    if not policies:
        raise InputError("there is no policy to try", fix="Name one, such as steady.")
    for policy in policies:
        make_table_policy(policy, "and a router only reports counters")
    require_programs("unshare", "nsenter", "setpriv", "mount", "env", "ip", "tc", "nft")
    Nftables().close()


def _run(experiment: LabSettings, name: str, progress: Progress) -> tuple[LabRun, float]:
    """The run, and the longest time for which its traffic was not fed."""
    capacities, nat = experiment.paths.weights, experiment.mode == "nat"
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site, daemon = LabSite(sandbox, len(capacities), routed=not nat), None
        site.shape(capacities)
        if name == KERNEL_ECMP:
            site.use_kernel_ecmp(capacities, masquerade=nat)
        else:
            daemon = site.start_daemon(site.write_config(_config(experiment, name)), log)
        readings, stall = _measure(site, experiment, progress)
        if daemon and daemon.poll() is not None:
            raise KernelError(f"the daemon stopped: {last_words(log)}")
        state = site.state()
    return _summary(experiment, name, readings, state.moved if state else 0), stall


def _config(experiment: LabSettings, policy: str) -> list[str]:
    lines = [
        "version = 1",
        f'mode = "{experiment.mode}"',
        f"policy = {json.dumps(policy)}",
        f"bins = {experiment.bins}",
        f"interval = {experiment.interval}",
        f"seed = {experiment.seed}",
    ]
    for path, capacity in enumerate(experiment.paths.weights, 1):
        lines += path_lines(path, capacity=capacity)
    return lines


def _measure(
    site: LabSite, experiment: LabSettings, progress: Progress
) -> tuple[list[traffic.Reading], float]:
    rng, nat = np.random.default_rng(experiment.seed), experiment.mode == "nat"
    seconds, flows = experiment.warmup + experiment.duration, experiment.flows
    total = experiment.load * sum(experiment.paths.weights)
    if nat:
        demands = traffic.downloads(flows, total, seconds, rng)
    else:
        demands = traffic.lasting_flows(flows, total, rng)
    readings: list[traffic.Reading] = []
    start, now, stall = time.monotonic(), 0.0, 0.0
    with closing(traffic.Generator(site, demands, download=nat)) as generator:
        while len(readings) <= seconds:
            generator.advance(now)
            if now >= len(readings):
                readings.append(generator.reading(now))
                progress(min(now / seconds, 1.0))
            time.sleep(_TICK - (time.monotonic() - start) % _TICK)
            last, now = now, time.monotonic() - start
            stall = max(stall, now - last) if now > experiment.warmup else 0.0
    return readings, stall


def _summary(
    experiment: LabSettings, name: str, readings: list[traffic.Reading], moved: int
) -> LabRun:
    targets, skipped = experiment.paths.targets, int(experiment.warmup)
    loads = np.diff(np.array([reading.path_bytes for reading in readings], np.float64), axis=0)
    first, last = readings[skipped], readings[-1]
    to_rate = 8 / (last.time - first.time)
    return LabRun(
        name=name,
        inaccuracy=mean_inaccuracy(loads[skipped:], targets),
        goodput=(last.received - first.received) * to_rate,
        offered=(last.offered - first.offered) * to_rate,
        retransmits=last.retransmits - first.retransmits,
        moved=moved,
        shares=tuple(shares(loads[skipped:].sum(axis=0)).tolist()),
        history=tuple(inaccuracy(loads, targets).tolist()),
    )
