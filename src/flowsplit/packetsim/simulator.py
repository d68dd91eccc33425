"""One policy's run: keeps the event loop supplied, and calls the policy between intervals."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from flowsplit.core.arrays import Floats, Records
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import flow_ids
from flowsplit.core.measures import inaccuracy
from flowsplit.core.results import Progress, no_progress
from flowsplit.packetsim import engine, state
from flowsplit.packetsim.histogram import BUCKETS
from flowsplit.packetsim.model import Setup, Transfers
from flowsplit.packetsim.placing import SimulatedPlacer
from flowsplit.packetsim.receiver import RECEIVER
from flowsplit.packetsim.sender import SENDER
from flowsplit.packetsim.state import NONE, Net
from flowsplit.packetsim.tcp import HEADER
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.connections import observer as connections
from flowsplit.policies.connections.base import ConnectionPolicy
from flowsplit.policies.selectors import PacketByPacket, Selector

MAX_ACTIVE_FLOWS = 1 << 19  # 2 kB each
MAX_IN_FLIGHT = 1 << 23  # 96 bytes each

_BATCH = 4096  # finished flows for each return to Python, which then costs little


class Simulator:
    """Runs `transfers`, which come in chunks in order of start, under one policy.

    `on_flows` gets each flow that started, once, in batches of FLOW records. `on_packets` gets
    SIGHTING records. Neither may keep the array that it is given.
    """

    def __init__(
        self,
        setup: Setup,
        policy: Policy | Selector,
        transfers: Iterable[Transfers],
        on_flows: Callable[[Records], None],
        on_packets: Callable[[Records], None] | None = None,
    ) -> None:
        self.setup = setup
        self._on_flows = on_flows
        self._on_packets = on_packets
        per_packet = isinstance(policy, Selector)
        self.balancer = Balancer(
            policy if isinstance(policy, Policy) else Policy(),
            setup.targets,
            bins=setup.bins,
            interval=setup.interval,
            seed=setup.seed,
        )
        selector = policy if isinstance(policy, Selector) else PacketByPacket()
        self._selector = selector.start(self.balancer.targets, setup.seed)
        self._arrivals = self._as_records(transfers)
        self.placer = (
            SimulatedPlacer(policy, setup) if isinstance(policy, ConnectionPolicy) else None
        )
        self.net = self._empty_net()
        self.net.control["pinned"] = self.balancer.view.pinned = setup.pinned
        if isinstance(policy, ConnectionPolicy):
            self.net.control["gap"] = (
                np.inf if setup.pinned else policy.gap + 2 * np.ptp(self.net.links["delay"])
            )
        self.net.control["per_packet"] = per_packet
        self.inaccuracies: list[tuple[float, float]] = []  # each busy interval's end, and its own
        self.moves = 0  # of bins that carried traffic in their last interval

    def run(self, progress: Progress = no_progress) -> None:
        setup = self.setup
        warm = False
        for number in range(1, math.ceil(setup.duration / setup.interval - 1e-9) + 1):
            end = min(number * setup.interval, setup.duration)
            if not warm and end > setup.warmup:
                self._advance(setup.warmup)
                self.net.meters[:] = 0
                self.net.control["timeouts"] = 0
                warm = True
            self._advance(end)
            self._end_interval(end, warm)
            progress(end / setup.duration)
        self._advance(setup.duration)
        self._empty()
        self._on_flows(self.net.flows[self.net.flows["events"] > 0])

    def _advance(self, until: float) -> None:
        while self.placer and self.placer.due <= until:
            self._run_events(self.placer.due)
            self.net = self.net._replace(turns=self.placer.ask(self.net))
        self._run_events(until)

    def _run_events(self, until: float) -> None:
        while need := engine.advance(self.net, self._selector, self.setup.tcp, float(until)):
            net = self.net
            if need == engine.NEEDS_ARRIVALS:
                self.net = net._replace(arrivals=next(self._arrivals))
                net.control["admitted"] = 0
            elif need == engine.NEEDS_EVENTS:
                more = _growth(len(net.events), MAX_IN_FLIGHT, "packets are in flight")
                self.net = state.with_more_events(net, more)
            elif need == engine.NEEDS_SLOTS:
                more = _growth(len(net.flows), MAX_ACTIVE_FLOWS, "flows are active")
                self.net = state.with_more_slots(net, more)
            else:
                self._empty()

    def _empty(self) -> None:
        control = self.net.control[0]
        self._on_flows(self.net.finished[: control["finished"]])
        if self._on_packets:
            self._on_packets(self.net.sightings[: control["sighted"]])
        control["finished"] = control["sighted"] = 0

    def _end_interval(self, now: float, measured: bool) -> None:
        links = self.net.links
        bins = self.net.bins
        to_rate = 8 / self.setup.interval
        path_rates: Floats = links["split_bytes"] * to_rate
        links["split_bytes"] = 0
        if measured and path_rates.any():
            self.inaccuracies.append((now, float(inaccuracy(path_rates, self.setup.targets))))
        if self.balancer.policy.static or now == self.setup.duration:
            return
        moves = self.balancer.step(
            now,
            bins["bytes"] * to_rate,
            bins["packets"],
            idle=now - bins["seen"],
            path_rates=path_rates,
            occupancy=links["queued"] / links["buffer"],
        )
        if measured:
            self.moves += int(np.count_nonzero(bins["packets"][moves[:, 0]]))
        bins["bytes"] = bins["packets"] = 0

    def _as_records(self, chunks: Iterable[Transfers]) -> Iterator[Records]:
        """The chunks as FLOW records, and then one flow that never starts."""
        count = 0
        bins = self.balancer.bins
        for chunk in chunks:
            flows = np.zeros(len(chunk.starts), state.FLOW)
            flows["number"] = count + np.arange(len(flows))
            flows["identity"] = flow_ids(chunk.keys)
            hashed = self.setup.hasher.bins(chunk.keys, bins)
            flows["bin"] = np.where(chunk.bins == NONE, hashed, chunk.bins % bins)
            flows["start"] = chunk.starts
            flows["size"] = chunk.sizes
            flows["path"] = chunk.paths
            flows["extra_rtt"] = chunk.extra_rtts
            flows["rate"] = chunk.rates
            flows["last_ack"] = NONE
            flows["alarm"] = np.inf
            flows["completed"] = np.nan
            count += len(flows)
            yield flows
        never = np.zeros(1, state.FLOW)
        never["start"] = np.inf
        yield never

    def _empty_net(self) -> Net:
        setup = self.setup
        links = np.zeros(len(setup.links), state.LINK)
        links["rate"], links["delay"], links["buffer"] = zip(*setup.links, strict=True)
        links["last"] = links["onward"] = NONE
        shared_links = links[:0].copy()
        if setup.merging > 1:
            shared_links = links[:: setup.merging].copy()
            shared_links["delay"] = 0
            links["onward"] = np.arange(len(links)) // setup.merging
        bins = np.zeros(self.balancer.bins, state.BIN)
        bins["seen"] = -np.inf
        buckets = np.zeros((len(links) if self.placer else 0, connections.BUCKETS), state.BIN)
        buckets["seen"] = -np.inf
        control = np.zeros(1, state.CONTROL)
        control["warmup"] = setup.warmup
        control["noise"] = setup.seed << 30
        control["jitter"] = 8 * (setup.tcp.segment + HEADER) / links["rate"].max()
        return Net(
            control=control,
            links=links,
            shared_links=shared_links,
            meters=np.zeros((2, len(links)), state.METER),
            delays=np.zeros(BUCKETS, np.int64),
            table=self.balancer.table,
            bins=bins,
            turns=np.zeros(0, np.int64),
            buckets=buckets,
            heap=np.zeros(0, state.DUE),
            events=np.zeros(0, state.EVENT),
            flows=np.zeros(0, state.FLOW),
            senders=np.zeros(0, SENDER),
            receivers=np.zeros(0, RECEIVER),
            free_slots=np.zeros(0, np.int64),
            arrivals=np.zeros(0, state.FLOW),
            finished=np.zeros(_BATCH, state.FLOW),
            sightings=np.zeros(_BATCH if self._on_packets else 0, state.SIGHTING),
        )


def _growth(size: int, limit: int, what: str) -> int:
    if size >= limit:
        raise InputError(
            f"more than {limit:,} {what} at once", fix="Lower the load or shorten the duration."
        )
    return max(size, 16)
