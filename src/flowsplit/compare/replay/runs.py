"""The replay of one policy, interval by interval."""

import numpy as np

from flowsplit.compare.meter import ShareMeter, new_meter, read_meter, record
from flowsplit.compare.outcome import SplitOutcome, Timeline
from flowsplit.compare.replay.binning import Binning
from flowsplit.compare.replay.flows import FlowIndex, with_room
from flowsplit.compare.replay.ledger import Entries
from flowsplit.compare.replay.pieces import Piece
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.arrays import Bools, Bytes, Floats, Ints, Words
from flowsplit.core.jit import bare_kernel, kernel
from flowsplit.core.measures import shares
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.selectors import Selector, SelectorState, select

_TIMELINE_POINTS = 1000  # beyond this many, every other interval is dropped from the timeline
_PARTIAL_SUMS = 8  # for each path, so that an addition need not wait for the one before


class PolicyReplay:
    """Accounts for the paths that a policy chooses. Subclasses do the choosing."""

    def __init__(
        self, name: str, router: RouterSetup, targets: Floats, delays: Floats | None
    ) -> None:
        self.name = name
        self.router = router
        self.targets = targets
        self.delays = delays
        self._meter = new_meter(router.paths)
        self._sizes = np.zeros(len(targets))  # bytes per path in this interval
        self._paths: Bytes = np.zeros(0, np.uint8)  # per flow: its last packet's path
        self._arrivals: Floats = np.zeros(0)  # per flow: when its slowest packet so far arrives
        self._reassignments = self._reordered = self._intervals = 0
        self._samples: list[tuple[float, Floats]] = []
        self._stride = 1

    def retarget(self, targets: Floats) -> None:
        raise NotImplementedError

    def add(self, piece: Piece, continued: Bools, index: FlowIndex) -> None:
        """See the packets of `piece`, if this run needs single packets."""
        raise NotImplementedError

    def close(self, entries: Entries, end: float) -> None:
        """End the interval at time `end`."""
        _record(self._meter, self._sizes, self.targets, self.router.interval)
        if self._intervals % self._stride == 0:
            self._samples.append((end - self.router.interval, self._sizes.copy()))
            if len(self._samples) > _TIMELINE_POINTS:
                self._samples = self._samples[::2]
                self._stride = 2 * self._stride
        self._intervals += 1
        self._sizes[:] = 0

    def outcome(self, flow_seconds: float, packets: int) -> SplitOutcome:
        times, sizes = map(np.array, zip(*self._samples, strict=True))
        busy = sizes.any(axis=1)
        timeline = Timeline(times[busy], shares(sizes[busy]))
        reordered = None if self.delays is None else self._reordered / packets
        changes = float(self._reassignments)
        return read_meter(self._meter, self.name, timeline, changes, flow_seconds, reordered)

    def _carry(self, flows: Ints, paths: Bytes, sizes: Floats, continued: Bools) -> None:
        self._reassignments += _carry(flows, paths, sizes, continued, self._paths, self._sizes)

    def make_room(self, index: FlowIndex) -> None:
        self._paths = with_room(self._paths, index.count)
        if self.delays is not None:
            self._arrivals = with_room(self._arrivals, index.count)

    def _count_reordering(self, piece: Piece, paths: Bytes) -> None:
        if self.delays is not None:
            self._reordered += _overtakers(piece, paths, self.delays, self._arrivals)


class TableRun(PolicyReplay):
    def __init__(
        self,
        name: str,
        router: RouterSetup,
        balancer: Balancer,
        binning: Binning,
        delays: Floats | None,
    ) -> None:
        super().__init__(name, router, balancer.targets, delays)
        self.balancer = balancer
        self.binning = binning
        balancer.view.pinned = router.pinned

    def retarget(self, targets: Floats) -> None:
        self.balancer.retarget(targets)

    def add(self, piece: Piece, continued: Bools, index: FlowIndex) -> None:
        if self.delays is not None:
            self._count_reordering(
                piece, _look_up(self.binning.of_flow.take(piece.flows), self.balancer.table)
            )

    def close(self, entries: Entries, end: float) -> None:
        binning = self.binning
        balancer = self.balancer
        carried = None
        if self.router.pinned:
            before = self._paths[entries.flows]
            stays = entries.continued & (self.targets[before] > 0)
            paths = np.where(stays, before, _look_up(binning.of_entry, balancer.table))
            self._carry(entries.flows, paths, entries.sizes, entries.continued)
            carried = self._sizes * (8 / self.router.interval)
        else:
            self._sizes += np.bincount(balancer.table, binning.sizes, len(self._sizes))
            if not balancer.policy.static or self.router.outages:
                self._reassignments += _follow(
                    entries, binning.of_entry, balancer.table, self._paths
                )
        super().close(entries, end)
        if not balancer.policy.static:
            balancer.step(
                end, binning.rates, binning.packets, idle=binning.idle, path_rates=carried
            )


class SelectorRun(PolicyReplay):
    def __init__(
        self, name: str, router: RouterSetup, policy: Selector, delays: Floats | None
    ) -> None:
        super().__init__(name, router, router.paths.targets, delays)
        self._state = policy.start(self.targets)

    def retarget(self, targets: Floats) -> None:
        self.targets[:] = targets / targets.sum()

    def add(self, piece: Piece, continued: Bools, index: FlowIndex) -> None:
        paths = np.empty(len(piece.flows), np.uint8)
        _select(self._state, piece, index.ids, paths)
        self._carry(piece.flows, paths, piece.sizes, continued)
        self._count_reordering(piece, paths)


@kernel
def _record(meter: ShareMeter, sizes: Floats, targets: Floats, interval: float) -> None:
    rates = np.empty(len(sizes))
    for path in range(len(sizes)):
        rates[path] = 8 * sizes[path] / interval
    record(meter, rates, targets, interval)


@kernel
def _look_up(bins: Words, table: Ints) -> Bytes:
    paths = np.empty(len(bins), np.uint8)
    for i in range(len(bins)):
        paths[i] = table[bins[i]]
    return paths


@bare_kernel
def _follow(entries: Entries, bins: Words, table: Ints, previous: Bytes) -> int:
    """Put each flow on its bin's path; return how many that were running changed path."""
    changes = 0
    for i in range(len(bins)):
        flow = np.uint64(entries.flows[i])
        path = table[bins[i]]
        changes += 1 if entries.continued[i] & (previous[flow] != path) else 0  # without a branch
        previous[flow] = path
    return changes


@bare_kernel
def _select(state: SelectorState, piece: Piece, ids: Ints, paths: Bytes) -> None:
    for i in range(len(paths)):
        paths[i] = select(state, ids[piece.flows[i]], piece.firsts[i], piece.sizes[i])


@kernel
def _carry(
    flows: Ints, paths: Bytes, sizes: Floats, continued: Bools, previous: Bytes, totals: Floats
) -> int:
    """Add `sizes` to the paths' `totals`; return how often a flow changed path."""
    changes = 0
    partial = np.zeros((_PARTIAL_SUMS, len(totals)))
    for i in range(len(flows)):
        partial[i & (_PARTIAL_SUMS - 1), paths[i]] += sizes[i]
    for row in partial:
        for path in range(len(totals)):
            totals[path] += row[path]
    for i in range(len(flows)):
        flow = np.uint64(flows[i])
        changes += 1 if continued[i] & (previous[flow] != paths[i]) else 0
        previous[flow] = paths[i]
    return changes


@kernel
def _overtakers(piece: Piece, paths: Bytes, delays: Floats, arrivals: Floats) -> int:
    """How many packets arrive before one that their flow sent earlier."""
    count = 0
    for i in range(len(paths)):
        flow = piece.flows[i]
        arrival = piece.firsts[i] + delays[paths[i]]
        if arrival < arrivals[flow]:
            count += 1
        arrivals[flow] = max(arrivals[flow], arrival)
    return count
