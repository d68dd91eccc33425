"""One run of the lab: a site under one scheme, the traffic through it, and what came of it."""

import json
import selectors
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from flowsplit.core.measures import inaccuracy, mean_inaccuracy, shares
from flowsplit.core.results import Progress
from flowsplit.inputs.capacity import STEP
from flowsplit.inputs.lines import pooled
from flowsplit.lab import traffic
from flowsplit.lab.background_traffic import Calls, PacketOrder
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.relay import LabRelay
from flowsplit.lab.result import BONDED, KERNEL_ECMP, POOLED, QUANTILES, LabRun, LabSettings
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import LabSite, last_words, path_lines
from flowsplit.lab.transfers import Exchange, draw_transfers
from flowsplit.linux.system import KernelError
from flowsplit.packetsim.workload import parse_sizes

_TICK = 0.01  # seconds; a paced flow's bursts stay well within a queue
_QUEUES = {"paced": 0.05, "transfers": 0.1}  # seconds
_TIME_TO_FINISH = 60.0  # after the last transfer has started


def run_scheme(
    settings: LabSettings, name: str, progress: Progress, detour: float = 0.0
) -> tuple[LabRun, float]:
    """The run, and the longest time for which its traffic was not fed. `detour` is what any relay
    adds to a round trip."""
    lines = settings.lines
    weights = settings.paths.weights
    nat = settings.mode == "nat"
    if name == POOLED:
        steps = round((settings.warmup + settings.duration + _TIME_TO_FINISH) / STEP)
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
            config = site.write_config([*_config(settings, "quickest"), *relay.pair()])
            relay.start()
            daemon = site.start_daemon(config, log)
            relay.wait_for_bond()
        else:
            daemon = site.start_daemon(site.write_config(_config(settings, name)), log)
        measure = _paced if settings.workload == "paced" else _transfers
        clock = _Clock(settings, shaper, progress)
        run = measure(site, settings, name, clock)
        if daemon and daemon.poll() is not None:
            raise KernelError(f"the daemon stopped: {last_words(log)}")
        state = site.state()
    return replace(run, moved=state.moved if state else 0), clock.stall


def _config(settings: LabSettings, policy: str) -> list[str]:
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


class _Clock:
    """The run's time. It keeps the lines' traces going, and takes a reading every second."""

    def __init__(self, settings: LabSettings, shaper: Shaper, progress: Progress) -> None:
        self._settings = settings
        self._shaper = shaper
        self._progress = progress
        self.end = settings.warmup + settings.duration
        self.readings: list[traffic.Totals] = []
        self.stall = self._last = 0.0
        self._start: float | None = None

    @property
    def now(self) -> float:
        self._start = self._start or time.monotonic()
        return time.monotonic() - self._start

    @property
    def running(self) -> bool:
        return len(self.readings) <= self.end

    def tick(self, source: traffic.Generator | Exchange) -> float:
        now = self.now
        if now > self._settings.warmup:
            self.stall = max(self.stall, now - self._last)
        self._last = now
        self._shaper.advance(now)
        source.advance(now)
        if self.running and now >= len(self.readings):
            self.readings.append(source.reading(now))
            self._progress(min(now / self.end, 1.0))
        return now


def _paced(site: LabSite, settings: LabSettings, name: str, clock: _Clock) -> LabRun:
    rng = np.random.default_rng(settings.seed)
    total = settings.load * settings.capacity
    if settings.mode == "nat":
        demands = traffic.downloads(settings.flows, total, clock.end, rng)
    else:
        demands = traffic.lasting_flows(settings.flows, total, rng)
    with closing(traffic.Generator(site, demands, settings.download)) as generator:
        while clock.running:
            clock.tick(generator)
            time.sleep(_TICK - clock.now % _TICK)
    return _summary(settings, name, clock.readings)


def _transfers(site: LabSite, settings: LabSettings, name: str, clock: _Clock) -> LabRun:
    sizes = parse_sizes(str(settings.sizes))
    rate = settings.load * settings.capacity
    transfers = draw_transfers(sizes, rate, clock.end, settings.seed)
    site.send_single_packets()
    with selectors.DefaultSelector() as selector, ExitStack() as stack:
        exchange = Exchange(site, transfers, settings.download, selector)
        stack.callback(lambda: exchange.close(clock.now))
        calls = stack.enter_context(closing(Calls(site, selector)))
        order = (
            stack.enter_context(closing(PacketOrder(site))) if settings.mode == "routed" else None
        )
        while clock.running or (exchange.busy and clock.now < clock.end + _TIME_TO_FINISH):
            calls.advance(clock.tick(exchange))
            if order:
                order.advance()
            for key, _ in selector.select(min(exchange.due - clock.now, _TICK)):
                key.data(clock.now)
    measured = [transfer for transfer in transfers if transfer.start >= settings.warmup]
    times = np.array([transfer.took for transfer in measured] or [np.nan])
    heard = [took for sent, took in calls.round_trips if settings.warmup <= sent < clock.end]
    trips = np.array(heard or [np.nan])
    return replace(
        _summary(settings, name, clock.readings),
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


def _summary(settings: LabSettings, name: str, readings: list[traffic.Totals]) -> LabRun:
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
