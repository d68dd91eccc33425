"""What a connection policy is, and what it gets to see."""

import itertools
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.core.errors import InputError
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.policies.base import Policy

MAX_TURNS = 128  # the most connections that are placed ahead at once


class Load(NamedTuple):
    """One direction of every path."""

    capacities: Floats  # bit/s, as learnt so far
    rates: Floats  # bit/s in the last interval
    busy: Floats  # connections that take all that they can get; a light one counts as a fraction
    queues: Floats  # seconds that a packet waits while this direction is full
    known: Bools | None = None  # where a capacity rests on more than the other paths'


class Typical(NamedTuple):
    """Means over recent connections. The defaults stand for downloads of a megabyte."""

    size: float = 1e6  # bytes, in both directions
    round_trips: float = 6.0  # that the handshake and slow start take
    transfers: float = 1.0  # the part that outgrows a first window, and so keeps a path busy
    uploads: float = 0.0  # the part of those that send rather than receive


@dataclass(slots=True)
class ConnectionView:
    """The router as the next connections will find it. Every array has one entry for each path."""

    time: float  # seconds since the start
    interval: float  # seconds since the last view
    targets: Floats  # shares by the stated weights; zero means do not use it
    allowed: Floats  # the part of its capacity to count on: below 1 during a gradual return
    received: Load
    sent: Load
    round_trips: Floats  # seconds, with empty queues; zero where unknown
    opened: Floats  # connections placed since the last view
    doubtful: Bools  # it may be failing, so do not take its silence for room
    typical: Typical
    rng: np.random.Generator  # seeded from the run's seed


class ConnectionPolicy(Policy):
    """Chooses the path of each new connection. Override `place`.

    A connection cannot wait for an answer, so the policy is asked ahead of time, every `every`
    seconds, and each answer replaces what is left of the last. Connections beyond the answer are
    dealt by weighted round robin, for which the inherited table of bins gives the order.
    """

    bins = 240  # divides evenly among up to six paths
    stateless = True

    every = 0.04  # seconds between answers, at least; a busy router takes longer
    ahead = 8  # how many connections an answer covers, at least; more when they come quickly
    gap = FLOW_TIMEOUT  # without NAT, a flow that pauses this long is placed anew

    def place(self, view: ConnectionView) -> Iterable[int]:
        """The paths of the next connections, in order. It may go on for ever."""
        return ()

    @property
    def places(self) -> bool:
        """Whether it ever departs from round robin, so that engines need to ask it."""
        return type(self).place is not ConnectionPolicy.place


def next_turns(policy: ConnectionPolicy, view: ConnectionView, most: int = MAX_TURNS) -> list[int]:
    """The paths of the next connections: as much of the policy's answer as may be needed."""
    count = min(policy.ahead + 2 * int(view.opened.sum()), MAX_TURNS, most)
    answer = policy.place(view)
    name = type(policy).__name__
    turns = []
    if not isinstance(answer, Iterable):
        raise InputError(f"{name}.place returned {answer!r}", fix="Yield paths, or return a list.")
    usable = {path for path, target in enumerate(view.targets.tolist()) if target}
    for path in itertools.islice(answer, count):
        if not isinstance(path, int | np.integer) or path not in usable:
            fix = "Give the numbers, from 0, of paths whose target is above zero."
            raise InputError(f"{name} placed a connection on path {path!r}", fix=fix)
        turns.append(operator.index(path))
    return turns
