"""`flowsplit lab --topology`: routing schemes on real routers, beside what `network` predicts."""

import math
import signal
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flowsplit.agent.config import agent_scheme
from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.limits import check_seed
from flowsplit.core.output import whole_file
from flowsplit.core.results import Progress, no_progress, one_of
from flowsplit.core.specs import join_spec, listed, split_spec
from flowsplit.core.units import parse_time, show_rate
from flowsplit.inputs.topology.demands import DemandsLike
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.reader import LinksLike, TopologyLike, read_topology
from flowsplit.inputs.traffic.pcap_writer import write_header, write_pcap
from flowsplit.lab.backbone.agents import BackboneAgents
from flowsplit.lab.backbone.esb import EsbOverlay
from flowsplit.lab.backbone.network import Backbone
from flowsplit.lab.backbone.plan import buildable, lab_scheme, links_named, parse_faults
from flowsplit.lab.backbone.result import (
    BackboneFault,
    BackboneLab,
    BackboneLink,
    BackboneRun,
    BackboneSettings,
)
from flowsplit.lab.backbone.traffic import MatrixDownloads, MatrixStreams
from flowsplit.lab.frr import frr_daemon
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.lab.traffic.driver import Driver
from flowsplit.linux.system import require_linux, require_programs
from flowsplit.network.esb.scheme import EdgeStreamBalance
from flowsplit.network.estimation import demands_for
from flowsplit.network.offer import Offer
from flowsplit.network.registry import check_limits, make_scheme, scheme_kind, scheme_name
from flowsplit.network.shortest import reachable
from flowsplit.network.weights.scheme import TunedWeights

# The total demand, in bit/s, that leaves one core time to spare. ESB's routers are Python.
_MOST_DEMAND = 100e6
_MOST_ESB_DEMAND = 12e6
_THINNEST_LINK = 200e3  # bit/s; under this, one frame holds the link for over 60 ms
_STREAM_RATE = 200e3  # bit/s: enough packets for TCP to repair a loss without a timeout
_LEAST_STREAMS = 100  # one for each of DMLB's bins, on average
_MOST_STREAMS = 5000
_WARMUP = 25  # intervals: DMLB can move all of its bins in 20
_DURATION = 15.0
_TICK = 0.01  # seconds between sends, a tenth of a link's queue
_DRAIN = 0.5  # seconds between reads of the streams, which fill a tenth of a socket meanwhile
_STALL = 0.1  # seconds without a send, after which the streams' burst overflows a queue
_MOST_STALLED = 0.1  # of a run, beyond which its figures say more of the machine than of the scheme
_WIND_DOWN = 60  # intervals to wait for the detours to go: twice what all the bins would need


def run_backbone_lab(
    topology: TopologyLike = None,
    *,
    demands: DemandsLike = None,
    total: str | float | None = None,
    capacity: str | float | None = None,
    weights: str | None = None,
    links: LinksLike = None,
    area: str | None = None,
    process: str | None = None,
    schemes: str | Sequence[str] = (),
    scale: float | None = None,
    flows: int | None = None,
    warmup: str | float | None = None,
    duration: str | float | None = None,
    cut: str | Sequence[str] = (),
    kill: str | Sequence[str] = (),
    pause: str | Sequence[str] = (),
    wind_down: bool = False,
    seed: int = 0,
    progress: Progress = no_progress,
) -> BackboneLab:
    """Build `topology` from namespaces and FRR, and send `demands` as TCP under each scheme.

    The first eight arguments are those of `route_network`; `schemes` default to `ecmp` and `dmlb`.
    All rates are multiplied by `scale`, which by default fits them to one machine. The demand
    starts at once, in about so many `flows`, and is measured for `duration` after `warmup`.
    `cut` takes a link down, as in `A-B@20s`; `kill` and `pause` stop a router's agent, as in
    `A@20s`. With `wind_down`, it also times how long DMLB's detours outlast the traffic.
    """
    require_linux("flowsplit lab")
    check_seed(seed)
    specs = {scheme_name(spec): lab_scheme(spec) for spec in listed(schemes) or ("ecmp", "dmlb")}
    kinds = {scheme_kind(spec) for spec in specs}
    given = read_topology(
        topology, capacity=capacity, weights=weights, links=links, area=area, process=process
    )
    whole = buildable(given)
    wanted, _ = demands_for(demands, given)
    offer = Offer(whole, wanted, total, whole)
    check_limits({spec: make_scheme(spec) for spec in specs.values()}, whole, offer.matrices)
    if scale is None:
        most = _MOST_ESB_DEMAND if kinds & {"esb", "rr"} else _MOST_DEMAND
        scale = min(1, most / offer.total)
    within("scale", scale, 1e-9, 1e3)
    network = replace(whole, capacity=whole.capacity * scale)
    _check_rates(network)
    demand = scale * max(offer.matrices, key=lambda matrix: matrix.sum())
    if flows is None:
        flows = min(max(round(demand.sum() / _STREAM_RATE), _LEAST_STREAMS), _MOST_STREAMS)
    within("flows", flows, 1, _MOST_STREAMS)
    before, measured = _times(list(specs.values()), warmup, duration)
    faults = parse_faults(
        network, before + measured, cut=listed(cut), kill=listed(kill), pause=listed(pause)
    )
    if "dmlb" not in kinds and (kill or pause or wind_down):
        cause = "--kill, --pause and --wind-down are for DMLB's agents"
        raise InputError(cause, fix="Add --scheme dmlb.")
    require_programs("unshare", "nsenter", "setpriv", "ip", "tc", "nft")
    frr_daemon("ospfd")
    settings = BackboneSettings(
        topology=network.name,
        routers=len(network.nodes),
        demands=offer.name,
        total_demand=float(demand.sum()),
        scale=scale,
        streams=flows,
        warmup=before,
        duration=measured,
        wind_down=wind_down,
        faults=faults,
        seed=seed,
    )
    runs = [
        _SchemeRun(network, demand, settings, spec).run(name, one_of(progress, number, len(specs)))
        for number, (name, spec) in enumerate(specs.items())
    ]
    assumptions = (*whole.notes_on("links", "capacity", "weight"), *offer.assumptions)
    return BackboneLab(settings, tuple(runs), assumptions, tuple(_warnings(network, offer, runs)))


def _times(
    specs: list[str], warmup: str | float | None, duration: str | float | None
) -> tuple[int, int]:
    """In whole seconds, since the links are read once a second."""
    intervals = [agent_scheme(spec).interval for spec in specs if scheme_kind(spec) == "dmlb"]
    before = _WARMUP * max(intervals, default=1) if warmup is None else parse_time(warmup)
    measured = _DURATION if duration is None else parse_time(duration)
    within("the warmup in seconds", before, 0, 86_400)
    within("the duration in seconds", measured, 1, 86_400)
    return math.ceil(before), math.ceil(measured)


def _check_rates(network: Topology) -> None:
    """Under a kilobit, one of OSPF's hellos would outlast the time between two."""
    if (thinnest := network.capacity.min()) < 10e3:
        cause = f"scaled down, the slowest link has {show_rate(thinnest)}, too little for OSPF"
        raise InputError(cause, file=network.name, fix="Give a larger --scale, or less demand.")


def _warnings(network: Topology, offer: Offer, runs: list[BackboneRun]) -> list[str]:
    warnings = list(network.warnings)
    if len(offer.times) > 1:
        warnings.append("The lab sends the largest of the demands' snapshots, and no other.")
    if (thinnest := network.capacity.min()) < _THINNEST_LINK:
        warnings.append(
            f"Scaled down, the slowest link has {show_rate(thinnest)}, on which TCP and OSPF"
            " behave unlike on a real one. A larger --scale needs a faster machine."
        )
    for run in runs:
        if run.stalled > _MOST_STALLED:
            warnings.append(
                f"This machine fell behind for {run.stalled:.0%} of the run of {run.name}, so its"
                " figures are too low. Give a smaller --scale, or stop other work."
            )
    return warnings


class _Checkpoint(NamedTuple):
    """Totals since the start."""

    time: float
    offered: int
    received: int
    sent_bytes: Floats


@dataclass
class _SchemeRun:
    """One scheme, on a network of its own."""

    topology: Topology
    demand: Floats
    settings: BackboneSettings
    spec: str
    agents: BackboneAgents | None = None
    overlay: EsbOverlay | None = None
    stalled: float = 0.0  # seconds

    def run(self, name: str, progress: Progress) -> BackboneRun:
        settings = self.settings
        if isinstance(scheme := make_scheme(self.spec), TunedWeights):
            plan = scheme.tune(self.topology, self.demand[np.newaxis], settings.seed)
            self.topology = buildable(replace(self.topology, weight=plan.weight))
            self.spec = "ecmp"
        predicted = self._predict() / self.topology.capacity
        with Sandbox() as sandbox, ExitStack() as stack:
            backbone = Backbone(sandbox, self.topology)
            self._start_scheme(backbone, stack)
            rng = np.random.default_rng(settings.seed)
            stream_rate = settings.total_demand / settings.streams
            with closing(Driver()) as driver:
                streams = driver.add(MatrixStreams(self.demand, stream_rate, rng))
                downloads = driver.add(MatrixDownloads(driver, backbone.hosts, self.demand, rng))
                streams.connect(backbone.hosts)
                samples = self._send(backbone, driver, streams, progress)
                broken = streams.broken() + sum(one.broken for one in downloads.transfers)
            detoured = self._detoured_bins() if self.agents else None
            gone_after = self._await_calm() if self.agents and settings.wind_down else None
            expired = backbone.expired_ttls()
        first = samples[int(settings.warmup)]
        last = samples[-1]
        seconds = last.time - first.time
        timed = [download for download in downloads.transfers if download.start >= first.time]
        # One that broke, or was still under way, counts with the time until the end.
        completions = [last.time - d.start if d.broken else d.took for d in timed] or [math.nan]
        links = self._links(samples, predicted)
        return BackboneRun(
            name=name,
            delivered=_delivered(first, last),
            offered=8 * (last.offered - first.offered) / seconds,
            goodput=8 * (last.received - first.received) / seconds,
            completion_mean=float(np.mean(completions)),
            completion_p95=float(np.quantile(completions, 0.95)),
            downloads=len(timed),
            unfinished=sum(download.broken for download in timed),
            broken=broken,
            ttl_expired=expired,
            stalled=self.stalled / last.time,
            max_utilisation=max(link.utilisation for link in links),
            predicted_utilisation=float(predicted.max()),
            detoured_bins=detoured,
            detours_gone_after=gone_after,
            history=tuple(map(_delivered, samples, samples[1:])),
            links=links,
        )

    def _predict(self) -> Floats:
        """Each link's load by `network`, once the links that will be cut are gone."""
        up = np.ones(len(self.topology.source), np.bool_)
        for fault in self.settings.faults:
            if fault.kind == "cut":
                up[links_named(self.topology, fault.subject)] = False
        left = self.topology.only(up)
        kind, options = split_spec(self.spec)
        for option in ("pcap", "source", "target"):  # the lab's own capture is the one to keep
            options.pop(option, None)
        scheme = make_scheme(join_spec(kind, options))
        load = np.zeros(len(up))
        if (demand := np.where(reachable(left), self.demand, 0.0)).any():
            load[up] = scheme.route(left, demand, self.settings.seed).load
        return load

    def _start_scheme(self, backbone: Backbone, stack: ExitStack) -> None:
        scheme = make_scheme(self.spec)
        if scheme_kind(self.spec) == "dmlb":
            self.agents = BackboneAgents(backbone, self.spec)
            self.agents.start(range(len(backbone.routers)))
            self.agents.await_peers(agent_scheme(self.spec).interval)
            return
        backbone.favour_ospf()
        if isinstance(scheme, EdgeStreamBalance):
            self.overlay = EsbOverlay(backbone, replace(scheme.settings, seed=self.settings.seed))
            if scheme.pcap:
                stack.callback(_write_capture, scheme.pcap, self.overlay.captured)
            stack.callback(self.overlay.close)

    def _send(
        self, backbone: Backbone, driver: Driver, streams: MatrixStreams, progress: Progress
    ) -> list[_Checkpoint]:
        """Returns a sample for the start and for each second."""
        seconds = self.settings.warmup + self.settings.duration
        faults = list(self.settings.faults)
        samples = [_Checkpoint(0.0, 0, 0, backbone.sent_bytes())]
        now = drained = 0.0
        while len(samples) <= seconds:
            before = now
            next_tick = driver.advance() + _TICK
            while (now := driver.now) < next_tick:
                driver.wait(next_tick - now)
            if now - before > _STALL:
                self.stalled += now - before
            while faults and faults[0].time <= now:
                self._cause(faults.pop(0), backbone)
            if now >= len(samples):
                sent_bytes = backbone.sent_bytes()
                streams.drain()
                samples.append(_Checkpoint(now, streams.offered, streams.received, sent_bytes))
                progress(min(now / seconds, 1))
            elif now - drained > _DRAIN:
                drained = now
                streams.drain()
        return samples

    def _cause(self, fault: BackboneFault, backbone: Backbone) -> None:
        if fault.kind == "cut":
            backbone.cut(links_named(self.topology, fault.subject))
            if self.overlay:
                self.overlay.reroute()
        elif self.agents and (
            agent := self.agents.processes.pop(self.topology.index(fault.subject), None)
        ):
            agent.send_signal(signal.SIGKILL if fault.kind == "kill" else signal.SIGSTOP)

    def _detoured_bins(self) -> int:
        """Those of all destinations that the live agents have ordered, each at its advertiser."""
        assert self.agents
        statuses = map(self.agents.status, self.agents.processes)
        return sum(d.bins for s in statuses for d in s.detours if d.advertiser == s.router)

    def _await_calm(self) -> float:
        dmlb = agent_scheme(self.spec)
        start = time.monotonic()
        patience = dmlb.hold + _WIND_DOWN * dmlb.interval
        gone = comes_true(lambda: not self._detoured_bins(), patience, dmlb.interval / 2)
        return time.monotonic() - start if gone else math.inf

    def _links(self, samples: list[_Checkpoint], predicted: Floats) -> tuple[BackboneLink, ...]:
        capacity = self.topology.capacity

        def utilisation(first: _Checkpoint, last: _Checkpoint) -> Floats:
            return 8 * (last.sent_bytes - first.sent_bytes) / (last.time - first.time) / capacity

        measured = utilisation(samples[int(self.settings.warmup)], samples[-1])
        history = np.array(list(map(utilisation, samples, samples[1:])))
        return tuple(
            BackboneLink(
                *self.topology.ends(link),
                capacity=capacity.item(link),
                utilisation=measured.item(link),
                predicted=predicted.item(link),
                history=tuple(history[:, link].tolist()),
            )
            for link in range(len(capacity))
        )


def _delivered(first: _Checkpoint, last: _Checkpoint) -> float:
    offered = last.offered - first.offered
    return (last.received - first.received) / offered if offered else math.nan


def _write_capture(path: str, captured: list[tuple[float, bytes]]) -> None:
    with whole_file(path) as stream:
        write_header(stream)
        write_pcap(stream, [when for when, _ in captured], [data for _, data in captured])
