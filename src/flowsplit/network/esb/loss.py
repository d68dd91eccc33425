"""What links deliver of streams that, like UDP, do not slow down when they lose packets.

A link whose buffer is full drops the same part of every stream, and what it drops loads no link
further on. Time passes in spans, within which rates are taken as steady and queueing takes no time.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.jit import kernel
from flowsplit.network.esb.options import WaypointOptions
from flowsplit.network.esb.streams import StreamBursts, Streams
from flowsplit.network.shortest import NO_LINK

# Links' losses depend on each other in circles, so each span takes rounds until they settle.
_MOST_ROUNDS = 50  # only a bound, for a span that never does
_SETTLED = 1e-3  # far below the model's own error, which is up to 10%


class Walks(NamedTuple):
    """The streams' routes: stream s crosses `links[starts[s]:starts[s + 1]]`, in that order."""

    starts: Ints
    links: Ints


class Delivery(NamedTuple):
    carried: Floats  # bytes that each link passed on
    lost: float  # the part of all bytes sent that some link dropped
    reached: Floats  # bytes that arrived at each link, whether it then dropped them or not


def shortest_walks(options: WaypointOptions, streams: Streams) -> Walks:
    return _walk(options, streams.source, streams.target, np.empty((len(streams.source), 0), int))


def chosen_walks(options: WaypointOptions, sessions: Records) -> Walks:
    goals = np.stack([sessions[name] for name in ("first", "entry", "last")], axis=1)
    return _walk(options, sessions["source"].copy(), sessions["target"].copy(), goals)


def bytes_by_span(bursts: StreamBursts, sizes: Floats, span: int) -> Floats:
    """The bytes sent, indexed `[span, stream]`. `sizes` are each stream's bytes a tick."""
    spans = int(bursts.stop.max(initial=0)) // span + 2
    size = sizes[bursts.stream]
    steps = np.zeros(spans * len(sizes))
    for ticks, change in ((bursts.start, size), (bursts.stop, -size)):
        whole, rest = np.divmod(ticks, span)
        at = whole * len(sizes) + bursts.stream
        steps += np.bincount(at, change * (span - rest), len(steps))
        steps += np.bincount(at + len(sizes), change * rest, len(steps))
    sent: Floats = steps.reshape(spans, -1).cumsum(axis=0)[:-1]
    return sent


def deliver(walks: Walks, sent: Floats, room: Floats, buffer: float) -> Delivery:
    """What the links deliver of `sent`, which comes from `bytes_by_span`. Each can send `room`
    bytes in a span, and queue `buffer` more."""
    carried, reached, arrived = _deliver(walks, sent, room, float(buffer))
    return Delivery(carried, 1 - arrived / sent.sum(), reached)


@kernel
def _walk(options: WaypointOptions, source: Ints, target: Ints, goals: Ints) -> Walks:
    """The shortest routes over each stream's links in `goals`, and on to its target."""
    tails = options.tails
    heads = options.heads
    next_link = options.next_link
    starts = np.zeros(len(source) + 1, np.int64)
    links = []
    for stream in range(len(source)):
        node = source[stream]
        for goal in goals[stream]:
            while goal != NO_LINK and node != heads[goal]:
                links.append(goal if node == tails[goal] else next_link[tails[goal], node])
                node = heads[links[-1]]
        while node != target[stream]:
            links.append(next_link[target[stream], node])
            node = heads[links[-1]]
        starts[stream + 1] = len(links)
    return Walks(starts, np.array(links, np.int64))


@kernel
def _deliver(
    walks: Walks, sent: Floats, room: Floats, buffer: float
) -> tuple[Floats, Floats, float]:
    starts, links = walks
    carried = np.zeros(len(room))
    reached = np.zeros(len(room))
    passed = np.ones(len(room))
    arrived = 0.0
    total = 0.0
    offered = np.zeros(len(room))
    queued = np.zeros(len(room))
    for span in sent:
        space = room + buffer - queued
        for round_ in range(_MOST_ROUNDS):
            offered[:] = 0.0
            arrived = 0.0
            for stream in range(len(span)):
                amount = span[stream]
                if amount > 0:
                    for hop in range(starts[stream], starts[stream + 1]):
                        offered[links[hop]] += amount
                        amount *= passed[links[hop]]
                    arrived += amount
            error = np.minimum(space / offered, 1.0) - passed
            if np.abs(error).max() < _SETTLED:
                break
            passed += error * (0.7 if round_ else 1.0)  # whole steps can swing for ever
        taken = np.minimum(offered, space)
        queued = np.maximum(queued + taken - room, 0.0)
        carried += taken
        reached += offered
        total += arrived
    return carried, reached, total
