"""One run of the lab: a site under one scheme, the traffic through it, and what came of it."""

import json
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.measures import inaccuracy, mean_inaccuracy, shares
from flowsplit.core.results import Progress
from flowsplit.inputs.capacity import STEP
from flowsplit.inputs.lines import pooled
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.relay import LabRelay
from flowsplit.lab.result import BONDED, KERNEL_ECMP, POOLED, QUANTILES, LabRun, LabSettings
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import LabSite, last_words, path_lines
from flowsplit.lab.traffic import streams
from flowsplit.lab.traffic.driver import Driver
from flowsplit.lab.traffic.probes import Calls, PacketOrder
from flowsplit.lab.traffic.transfers import SiteTransfers, draw_transfers
from flowsplit.linux.system import KernelError
from flowsplit.packetsim.workload import parse_sizes

_TICK = 0.01  # seconds; a paced flow's bursts stay well within a queue
_QUEUES = {"paced": 0.05, "transfers": 0.1}  # seconds
_TIME_TO_FINISH = 60.0  # after the last transfer has started


def run_scheme(
    settings: LabSettings, name: str, progress: Progress, detour: float = 0.0
) -> tuple[LabRun, float]:
    """Run the traffic under the scheme `name`. Returns the run, and the longest time for which its
    traffic was not fed. `detour` is what any relay adds to a round trip."""
    lines = settings.lines
    weights = settings.paths.weights
    nat = settings.mode == "nat"
    if name == POOLED:
        steps = round((settings.end + _TIME_TO_FINISH) / STEP)
        lines = (pooled(lines, steps),)
        weights = (1.0,)
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site = LabSite(sandbox, len(lines), not nat, [line.delay for line in lines])
        daemon = None
        shaper = Shaper(site, lines, _QUEUES[settings.workload])
        if name in (KERNEL_ECMP, POOLED):
            site.use_kernel_ecmp(weights, masquerade=nat)
        elif name == BONDED:
            relay = LabRelay(sandbox, site, log, detour / 4)
            relay.send_single_packets()
            config = site.write_config([*router_config(settings, "quickest"), *relay.pair()])
            relay.start()
            daemon = site.start_daemon(config, log)
            relay.wait_for_bond()
        else:
            daemon = site.start_daemon(site.write_config(router_config(settings, name)), log)
        measure = _paced if settings.workload == "paced" else _transfers
        with closing(Driver()) as driver:
            driver.add(shaper)
            recorder = _Recorder(driver, site, settings, progress)
            run = measure(recorder, name)
        if daemon and daemon.poll() is not None:
            raise KernelError(f"the daemon stopped: {last_words(log)}")
        state = site.state()
    return replace(run, moved=state.moved if state else 0), recorder.stall


def router_config(settings: LabSettings, policy: str) -> list[str]:
    lines = [
        "version = 1",
        f'mode = "{settings.mode}"',
        f"policy = {json.dumps(policy)}",
        f"bins = {settings.bins}",
        f"interval = {settings.interval}",
        f"seed = {settings.seed}",
        *(['balance = "outbound"'] if settings.mode == "nat" and not settings.download else []),
    ]
    key = "capacity" if settings.paths.have_capacity else "weight"
    for path, size in enumerate(settings.paths.weights, 1):
        lines += path_lines(path, **{key: size})
    return lines


class _Totals(NamedTuple):
    """Totals since the start of a run."""

    time: float
    offered: int
    received: int
    retransmits: int
    path_bytes: tuple[int, ...]


@dataclass
class _Recorder:
    """Advances a run's traffic, and takes a reading of it every second."""

    driver: Driver
    site: LabSite
    settings: LabSettings
    progress: Progress
    readings: list[_Totals] = field(default_factory=list)
    stall: float = 0.0  # the longest time between two ticks, after the warm-up
    _last_tick: float = 0.0

    @property
    def running(self) -> bool:
        return len(self.readings) <= self.settings.end

    def tick(self, source: streams.PacedFlows | SiteTransfers) -> None:
        now = self.driver.advance()
        if now > self.settings.warmup:
            self.stall = max(self.stall, now - self._last_tick)
        self._last_tick = now
        if self.running and now >= len(self.readings):
            counters = self.site.router.interface_bytes()
            way = 0 if self.settings.download else 1
            carried = tuple(counters[f"wan{path}"][way] for path in self.site.paths)
            self.readings.append(
                _Totals(now, source.offered, source.received, source.retransmits(), carried)
            )
            self.progress(min(now / self.settings.end, 1.0))


def _paced(recorder: _Recorder, name: str) -> LabRun:
    settings = recorder.settings
    rng = np.random.default_rng(settings.seed)
    total = settings.load * settings.capacity
    if settings.mode == "nat":
        flows = streams.downloads(settings.flows, total, settings.end, rng)
    else:
        flows = streams.lasting_flows(settings.flows, total, rng)
    source = recorder.driver.add(streams.PacedFlows(recorder.site, flows, settings.download))
    while recorder.running:
        recorder.tick(source)
        time.sleep(_TICK - recorder.driver.now % _TICK)
    return _summary(settings, name, recorder.readings)


def _transfers(recorder: _Recorder, name: str) -> LabRun:
    settings = recorder.settings
    driver = recorder.driver
    site = recorder.site
    sizes = parse_sizes(str(settings.sizes))
    transfers = draw_transfers(
        sizes, settings.load * settings.capacity, settings.end, settings.seed
    )
    site.send_single_packets()
    exchange = driver.add(SiteTransfers(driver, site, transfers, settings.download))
    calls = driver.add(Calls(driver, site))
    order = driver.add(PacketOrder(site)) if settings.mode == "routed" else None
    while recorder.running or (exchange.busy and driver.now < settings.end + _TIME_TO_FINISH):
        recorder.tick(exchange)
        driver.wait(min(exchange.due - driver.now, _TICK))
    exchange.close()
    measured = [transfer for transfer in transfers if transfer.start >= settings.warmup]
    times = np.array([transfer.took for transfer in measured] or [np.nan])
    heard = [took for sent, took in calls.round_trips if settings.warmup <= sent < settings.end]
    trips = np.array(heard or [np.nan])
    return replace(
        _summary(settings, name, recorder.readings),
        transfers=len(measured),
        broken=sum(transfer.broken for transfer in measured),
        completion_mean=float(times.mean()),
        completion_p95=float(np.quantile(times, 0.95)),
        call_delay=float(trips.mean()),
        call_delay_p95=float(np.quantile(trips, 0.95)),
        reordered=order.late / order.arrived if order and order.arrived else np.nan,
        completions=tuple(np.quantile(times, QUANTILES).tolist()),
        timed=tuple(measured),
    )


def _summary(settings: LabSettings, name: str, readings: list[_Totals]) -> LabRun:
    targets = np.ones(1) if name == POOLED else settings.paths.targets
    loads = np.diff(np.array([reading.path_bytes for reading in readings], np.float64), axis=0)
    skipped = int(settings.warmup)
    first = readings[skipped]
    last = readings[-1]
    to_rate = 8 / (last.time - first.time)
    return LabRun(
        name=name,
        inaccuracy=mean_inaccuracy(loads[skipped:], targets),
        goodput=(last.received - first.received) * to_rate,
        offered=(last.offered - first.offered) * to_rate,
        retransmits=last.retransmits - first.retransmits,
        moved=0,
        shares=tuple(shares(loads[skipped:].sum(axis=0)).tolist()),
        history=tuple(inaccuracy(loads, targets).tolist()),
    )
