"""`quickest`: each new connection goes where it should finish soonest."""

from collections.abc import Iterator

from flowsplit.core.errors import within
from flowsplit.core.limits import MAX_INTERVAL
from flowsplit.core.units import Seconds
from flowsplit.policies.connections.base import MAX_TURNS, ConnectionPolicy, ConnectionView


class Quickest(ConnectionPolicy):
    """Estimate what a typical connection would take on each path, and choose the least.

    It takes some round trips, which are longer while either direction is full, and the time for
    its bytes. Among n busy connections, that is n + 1 times its time alone, and it holds up the n
    others by its time alone each. The sum, 2n + 1, is what it costs everyone.
    """

    def __init__(self, every: Seconds = 0.04, gap: Seconds = 0.05) -> None:
        within("every", every, 0.005, 0.5)
        within("gap", gap, 0.001, MAX_INTERVAL)
        self.every = every
        self.gap = gap

    def place(self, view: ConnectionView) -> Iterator[int]:
        paths = [_PathCost(view, path) for path, share in enumerate(view.targets.tolist()) if share]
        _handicap_doubtful(paths)
        # Beyond the longest answer, each turn will be taken several times over.
        each = view.typical.transfers * max(1.0, float(view.opened.sum()) / MAX_TURNS)
        while True:
            best = min(paths, key=lambda path: path.cost)
            yield best.path
            best.add(each)


class _PathCost:
    """What a new connection would cost on one path."""

    def __init__(self, view: ConnectionView, path: int) -> None:
        self.path = path
        self.doubtful = bool(view.doubtful[path])
        self._typical = view.typical
        loads = (view.received, view.sent)
        allowed = view.allowed.item(path)
        self._mix = (1 - view.typical.uploads, view.typical.uploads)
        self._busy = [load.busy.item(path) for load in loads]
        # Streams that leave room build no queue, however many they are.
        used = [load.rates.item(path) / load.capacities.item(path) for load in loads]
        self._queued = [
            min(b, 1, max(3 * u - 1.5, 0)) for b, u in zip(self._busy, used, strict=True)
        ]
        self._queues = [load.queues.item(path) for load in loads]
        self._alone = [
            8 * view.typical.size / (load.capacities.item(path) * allowed) for load in loads
        ]
        # A connection can queue no more than its own bytes, which on a fast line is little.
        self._filling = [
            min(alone / view.typical.transfers / queue, 1.0) if queue else 1.0
            for alone, queue in zip(self._alone, self._queues, strict=True)
        ]
        self._round_trip = view.round_trips.item(path)
        self.cost = 0.0
        self.add(0.0)

    def add(self, connections: float) -> None:
        wait = self._round_trip
        work = 0.0
        for way, part in enumerate(self._mix):
            self._busy[way] += part * connections
            self._queued[way] += part * connections * self._filling[way]
            wait += self._queues[way] * min(self._queued[way], 1.0)
            work += part * self._alone[way] * (2 * self._busy[way] + 1)
        self.cost = self._typical.round_trips * wait + work

    def raise_to(self, cost: float) -> None:
        self._round_trip += max(cost - self.cost, 0.0) / self._typical.round_trips
        self.add(0.0)


def _handicap_doubtful(paths: list[_PathCost]) -> None:
    """Raise a doubtful path's cost above every sound one's, since a failing path looks idle."""
    worst = max((path.cost for path in paths if not path.doubtful), default=0.0)
    for path in paths:
        if path.doubtful:
            path.raise_to(worst * 1.001)
