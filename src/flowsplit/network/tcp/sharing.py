"""The rates at which TCP sessions share links.

A session's rate follows from its round trip and loss by Padhye, Firoiu, Towsley and Kurose's
formula for Reno, up to its access limit. A link drops just enough to keep the sum of the rates
within its capacity. Sessions on one route get one rate, so the work grows with the routes.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Record, Records
from flowsplit.core.jit import kernel
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.forwarding import ForwardingTable
from flowsplit.network.shortest import NO_LINK

SEGMENT = 1500 * 8  # bits, with the headers: all rates here are those on the wire
_LEAST_TIMEOUT = 0.2  # Linux's
# A drop-tail queue under Reno swings between nearly empty and full, and lingers at the top.
_MEAN_FILL = 2 / 3
# The loss rate is found by bisection between these, on a log scale. Around `_HALF_FULL_AT` the
# queue is still building, so a link that sessions only just fill adds little delay.
_LEAST_LOSS = 1e-12
_MOST_LOSS = 0.9
_HALVINGS = 18
_HALF_FULL_AT = 1e-8

ROUTE = np.dtype(
    [
        ("identity", np.int64),  # the same for the same links, in any table
        ("base_round_trip", np.float64),
        ("limit", np.float64),  # the access rate, or the slowest link's
        ("sessions", np.float64),
        ("loss", np.float64),  # the sum over its links, as is `queueing`
        ("queueing", np.float64),
        ("rate", np.float64),  # each session's goodput
    ]
)


@dataclass(frozen=True)
class TcpSettings:
    """What the sessions' ends and the routers' queues are like."""

    access: float  # bit/s
    access_round_trip: float = 0.02  # what both ends' access networks add
    buffer: float = 0.05  # seconds of each link's capacity: about one round trip
    first_window: int = 10  # segments (RFC 6928)
    handshake: bool = True


class TracedRoutes(NamedTuple):
    """The distinct paths in a table. The routes over link l are `users[first[l]:first[l + 1]]`."""

    of_entry: Ints  # for the flattened table
    records: Records
    first: Ints
    users: Ints


def trace(topology: Topology, table: ForwardingTable, settings: TcpSettings) -> TracedRoutes:
    """Follow every entry of `table` to its destination. Replies take as long as the way out."""
    size = len(topology.nodes)
    links = len(topology.source)
    flat = table.ravel()
    at = np.arange(table.size)
    walking = at.copy()
    route = np.zeros(table.size, np.int64)
    hops: list[tuple[Ints, Ints]] = []
    while (going := flat[at] != NO_LINK).any():
        if len(hops) == size:
            raise RuntimeError("the routes hold a loop")
        walking = walking[going]
        at = at[going]
        link = flat[at]
        hops.append((walking, link))
        _, renumbered = np.unique(route[walking] * links + link, return_inverse=True)
        route[walking] = route.max() + 1 + renumbered
        at = at - at % size + topology.target[link]
    _, examples, of_entry = np.unique(route, return_index=True, return_inverse=True)
    entries, crossed = (np.concatenate(part) for part in zip(*hops, strict=True))
    once = examples[of_entry[entries]] == entries
    users = of_entry[entries[once]]
    crossed = crossed[once]
    records = np.zeros(len(examples), ROUTE)
    one_way = np.bincount(users, topology.delay[crossed], len(records))
    records["base_round_trip"] = 2 * one_way + settings.access_round_trip
    marks = np.random.default_rng(0).integers(1 << 63, size=links)
    np.bitwise_xor.at(records["identity"], users, marks[crossed])
    records["limit"] = settings.access
    np.minimum.at(records["limit"], users, topology.capacity[crossed])
    order = np.argsort(crossed, kind="stable")
    first = np.searchsorted(crossed[order], np.arange(links + 1))
    return TracedRoutes(of_entry, records, first, users[order])


@kernel
def _queueing(loss: float, buffer: float) -> float:
    return _MEAN_FILL * buffer * loss / (loss + _HALF_FULL_AT)


@kernel
def _rate(route: Record, more_loss: float, more_queueing: float) -> float:
    loss = min(max(route.loss + more_loss, 0.0), _MOST_LOSS)
    round_trip = route.base_round_trip + route.queueing + more_queueing
    timeouts = min(1.0, 3 * math.sqrt(3 * loss / 8)) * loss * (1 + 32 * loss * loss)
    timeout = max(_LEAST_TIMEOUT, 2 * round_trip)
    per_segment = round_trip * math.sqrt(2 * loss / 3) + timeout * timeouts
    return float(min(route.limit, SEGMENT * (1 - loss) / per_segment))


@kernel
def _offered(records: Records, users: Ints, more_loss: float, more_queueing: float) -> float:
    total = 0.0
    for user in users:
        if records[user].sessions:
            total += records[user].sessions * _rate(records[user], more_loss, more_queueing)
    return total


@kernel
def _charge(records: Records, users: Ints, loss: float, queueing: float) -> None:
    for user in users:
        records[user].loss += loss
        records[user].queueing += queueing


@kernel
def share(routes: TracedRoutes, capacity: Floats, loss: Floats, buffer: float) -> None:
    """One Gauss-Seidel sweep from the last `loss` of each link, which sets it and every rate."""
    records = routes.records
    for route in records:
        route.loss = route.queueing = 0.0
    for link in range(len(loss)):
        if loss[link]:
            users = routes.users[routes.first[link] : routes.first[link + 1]]
            _charge(records, users, loss[link], _queueing(loss[link], buffer))
    for link in range(len(loss)):
        users = routes.users[routes.first[link] : routes.first[link + 1]]
        old = loss[link]
        new = 0.0
        queued = _queueing(old, buffer)
        if _offered(records, users, -old, -queued) > capacity[link]:
            low = _LEAST_LOSS
            new = _MOST_LOSS
            for _ in range(_HALVINGS):
                middle = math.sqrt(low * new)
                more = _queueing(middle, buffer) - queued
                if _offered(records, users, middle - old, more) > capacity[link]:
                    low = middle
                else:
                    new = middle
        if new != old:
            loss[link] = new
            _charge(records, users, new - old, _queueing(new, buffer) - queued)
    for route in records:
        route.rate = _rate(route, 0.0, 0.0)
