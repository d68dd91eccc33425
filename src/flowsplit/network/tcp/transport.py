"""Sessions in progress, advanced in fixed steps at the rates that `sharing` gives them."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.jit import kernel
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.forwarding import ForwardingTable
from flowsplit.network.tcp.sharing import SEGMENT, TcpSettings, share, trace

SESSION = np.dtype(
    [
        ("entry", np.int64),  # in the flattened table: its destination, bin and source
        ("left", np.float64),  # bits
        ("time", np.float64),  # when it reaches its full rate; once finished, when it ended
    ]
)


class StepTotals(NamedTuple):
    """Sums over one step. The last four are over the sessions in progress at its start."""

    delivered: float  # bits
    dropped: float
    sessions: float
    rates: float
    squared_rates: float
    round_trips: float


class Transport:
    def __init__(self, topology: Topology, table: ForwardingTable, settings: TcpSettings) -> None:
        self._topology = topology
        self._table = table
        self._settings = settings
        self._loss = np.zeros(len(topology.source))
        self._sessions = np.zeros(1024, SESSION)
        self._count = 0
        self._finished = self._sessions.copy()
        self.now = 0.0
        self.sent = np.zeros(table.size)  # bits from each entry, retransmissions included
        self._trace()

    def reroute(self) -> float:
        """Take up changes to the table. Sessions go on at once along their new paths.

        Returns the bits still on a slower old path that those on the new one overtake.
        """
        old = self._routes
        entries = self._trace()
        before = old.records[old.of_entry]
        after = self._routes.records[self._routes.of_entry]
        gain = np.maximum(_one_way(before) - _one_way(after), 0)
        moved = before["identity"] != after["identity"]
        return float(np.where(moved, gain * before["rate"], 0.0)[entries].sum())

    def _trace(self) -> Ints:
        """Find the table's routes and share the links out. Returns each running session's entry."""
        self._routes = trace(self._topology, self._table, self._settings)
        records = self._routes.records
        in_progress = self._sessions[: self._count]
        entries: Ints = in_progress["entry"][in_progress["time"] <= self.now]
        records["sessions"] = np.bincount(self._routes.of_entry[entries], minlength=len(records))
        self._share()
        return entries

    def open(self, entries: Ints, bits: Floats, starts: Floats) -> None:
        """Add sessions that start during the next step."""
        end = self._count + len(entries)
        if end > len(self._sessions):
            self._sessions = np.resize(self._sessions, 2 * end)
            self._finished = np.zeros(2 * end, SESSION)
        new = self._sessions[self._count : end]
        new["entry"] = entries
        new["left"] = bits
        new["time"] = starts + self._start_up(entries, bits)
        self._count = end

    def advance(self, seconds: float) -> tuple[StepTotals, Records]:
        """The step's sums, and the sessions that ended in it, valid until the next call."""
        records = self._routes.records
        sessions = records["sessions"].copy()
        rate = records["rate"]
        round_trip = records["base_round_trip"] + records["queueing"]
        sending = self._sessions[: self._count]
        ended, delivered, dropped = _advance(
            sending, self._finished, self._routes.of_entry, records, self.sent, self.now, seconds
        )
        sums = (sessions.sum(), sessions @ rate, sessions @ rate**2, sessions @ round_trip)
        self._count -= ended
        self.now += seconds
        self._share()
        return StepTotals(delivered, dropped, *sums), self._finished[:ended]

    def _share(self) -> None:
        share(self._routes, self._topology.capacity, self._loss, self._settings.buffer)

    def _start_up(self, entries: Ints, bits: Floats) -> Floats:
        """The time lost to the handshake and slow start, against sending at full rate at once."""
        routes = self._routes.records[self._routes.of_entry[entries]]
        round_trip = routes["base_round_trip"] + routes["queueing"]
        rate = routes["rate"]
        window = self._settings.first_window * SEGMENT
        doublings = np.log2(np.clip(rate * round_trip / window, 1, bits / window + 1))
        slow = doublings * round_trip - window * (2**doublings - 1) / rate
        round_trips_before_data = 1.5 if self._settings.handshake else 0.5
        lost: Floats = np.maximum(slow, 0) + round_trip * round_trips_before_data
        return lost


def _one_way(routes: Records) -> Floats:
    delay: Floats = routes["base_round_trip"] / 2 + routes["queueing"]
    return delay


@kernel
def _advance(
    sessions: Records,
    finished: Records,
    of_entry: Ints,
    routes: Records,
    sent: Floats,
    now: float,
    seconds: float,
) -> tuple[int, float, float]:
    """Move ended sessions to `finished`, close their gaps, and count the rest by route."""
    for route in routes:
        route.sessions = 0.0
    ended = 0
    delivered = 0.0
    dropped = 0.0
    for at in range(len(sessions) - 1, -1, -1):
        session = sessions[at]
        start = max(session.time, now)
        if start >= now + seconds:
            continue
        route = routes[of_entry[session.entry]]
        bits = min(session.left, route.rate * (now + seconds - start))
        again = bits * route.loss / max(1 - route.loss, 0.1)
        sent[session.entry] += bits + again
        delivered = delivered + bits
        dropped = dropped + again
        session.left -= bits
        if session.left > 0:
            route.sessions += 1
        else:
            session.time = start + bits / route.rate
            finished[ended] = session
            ended += 1
            sessions[at] = sessions[len(sessions) - ended]
    return ended, delivered, dropped
