"""Algorithm 1 for whole bursts of packets: the same choices as `scheduler`, without the packets.

Time is in ticks, and a burst sends one packet each tick. The bytes in a sliding window then
change at a steady slope between four events a burst: its start and its stop, and a window later
each. In the paper a router sees only its own hosts' packets, so nothing else in the network bears
on a choice. With our `transit` it also sees what others send its way, as if none of that were lost.
"""

import math
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints, Record, Records
from flowsplit.core.jit import kernel, part
from flowsplit.network.esb.choice import METER, Moment, choose, new_sessions
from flowsplit.network.esb.fabric import EsbSettings
from flowsplit.network.esb.options import WaypointOptions
from flowsplit.network.shortest import NO_LINK

# The defaults of ns-2's Application/Traffic/Pareto, which the paper ran on.
_MEAN_ON = _MEAN_OFF = 0.5
_SHAPE = 1.5


class Streams(NamedTuple):
    source: Ints  # the two edge routers, between which there must be a path
    target: Ints
    host: Ints  # the destination's address
    size: Floats  # bytes in each packet


class StreamBursts(NamedTuple):
    """Bursts in order of stream and then time. A stream's do not overlap, and none is empty."""

    stream: Ints
    start: Ints  # the tick of the first packet
    stop: Ints  # the tick after the last


class _SessionChanges(NamedTuple):
    tick: Ints
    session: Ints
    opens: Bools
    change: Floats  # in the bytes that the window gains each tick

    def take(self, rows: Ints) -> "_SessionChanges":
        return _SessionChanges(
            self.tick[rows], self.session[rows], self.opens[rows], self.change[rows]
        )


def choose_paths(
    options: WaypointOptions,
    streams: Streams,
    bursts: StreamBursts,
    settings: EsbSettings,
    tick: float,
) -> Records:
    """The sessions of all streams, in order of stream and then time; `tick` is in seconds.

    Within a tick, streams that already have waypoints send first.
    """
    silence = (bursts.start - np.roll(bursts.stop, 1) + 1) * tick
    opens = (np.diff(bursts.stream, prepend=-1) != 0) | (silence > settings.timeout)
    session_of = np.cumsum(opens) - 1
    sessions, meter_count = _new_sessions(options, streams, bursts.stream[opens])
    sizes = streams.size[bursts.stream]
    sessions["bytes"] = np.bincount(session_of, sizes * (bursts.stop - bursts.start), len(sessions))
    events = _SessionChanges(bursts.start, session_of, opens, sizes)
    if settings.round_robin:
        events = events.take(np.flatnonzero(opens))
    else:
        events = _with_later_events(events, bursts.stop, math.ceil(settings.window / tick))
    meters = np.zeros(meter_count, METER)
    rules = Moment(0, settings.seed, settings.round_robin)
    _play(options, _in_order(events), sessions, meters, rules, settings.transit)
    return sessions


def _new_sessions(options: WaypointOptions, streams: Streams, stream: Ints) -> tuple[Records, int]:
    """Sessions without waypoints, and how many meters they need.

    Each router keeps a `block` of meters for each destination host.
    """
    target = streams.target[stream]
    sessions = new_sessions(len(stream), streams.source[stream], target, streams.host[stream])
    sessions["stream"] = stream
    sessions["ways_in"] = options.approach_starts[target[:, None] + np.arange(2)]
    pairs = sessions["source"] << 32 | sessions["host"]
    _, examples, pair_of = np.unique(pairs, return_index=True, return_inverse=True)
    sizes = options.host_meters[target[examples]]
    own = options.own_meters
    sessions["block"] = (own + np.cumsum(sizes) - sizes)[pair_of]
    return sessions, own + int(sizes.sum())


def _with_later_events(starts: _SessionChanges, stop: Ints, window: int) -> _SessionChanges:
    """The starts, with each burst's stop and the times when its ends leave the window."""
    return _SessionChanges(
        np.concatenate((starts.tick, stop, starts.tick + window, stop + window)),
        np.tile(starts.session, 4),
        np.concatenate((starts.opens, np.zeros(3 * len(stop), np.bool_))),
        np.concatenate((starts.change, -starts.change, -starts.change, starts.change)),
    )


def _in_order(events: _SessionChanges) -> _SessionChanges:
    """The events in order of time, up to the last choice: what follows cannot bear on any."""
    order = 2 * events.tick + np.where(events.opens, 1, 0)
    wanted = np.flatnonzero(order <= order[events.opens].max(initial=-1))
    return events.take(wanted[np.argsort(order[wanted], kind="stable")])


@kernel
def _play(
    options: WaypointOptions,
    events: _SessionChanges,
    sessions: Records,
    meters: Records,
    rules: Moment,
    transit: bool,
) -> None:
    _, seed, turns = rules
    for at in range(len(events.tick)):
        session = sessions[events.session[at]]
        tick = events.tick[at]
        if events.opens[at] and session.source != session.target:
            choose(options, sessions, events.session[at], meters, Moment(tick, seed, turns))
        for number in range(4):
            meter = meters[session.meters[number]]
            if turns:
                meter.bytes += 1
            else:
                _change_slope(meter, tick, events.change[at])
        if transit and session.first != NO_LINK:
            _count_in_transit(options, session, meters, tick, events.change[at])


@part
def _change_slope(meter: Record, tick: int, change: float) -> None:
    meter.bytes += meter.slope * (tick - meter.tick) + change
    meter.slope += change
    meter.tick = tick


@part
def _count_in_transit(
    options: WaypointOptions, session: Record, meters: Records, tick: int, change: float
) -> None:
    """Count a session on the interfaces by which it leaves each router after the first."""
    node = options.heads[session.first]
    for goal in (session.entry, session.last):
        while goal != NO_LINK and node != options.heads[goal]:
            tail = options.tails[goal]
            link = goal if node == tail else options.next_link[tail, node]
            _change_slope(meters[options.link_meters[link, 0]], tick, change)
            _change_slope(meters[options.link_meters[link, 1]], tick, change)
            node = options.heads[link]


@kernel
def carry(options: WaypointOptions, sessions: Records, amounts: Floats) -> tuple[Floats, float]:
    """How much of the sessions' `amounts` each link carries, and how much passes a router twice."""
    tails = options.tails
    heads = options.heads
    next_link = options.next_link
    loads = np.zeros(len(heads))
    doubled = 0.0
    visitor = np.full(len(next_link), -1)
    for number in range(len(sessions)):
        session = sessions[number]
        again = False
        node = session.source
        visitor[node] = number
        for goal in (session.first, session.entry, session.last):
            while goal != NO_LINK and node != heads[goal]:
                link = goal if node == tails[goal] else next_link[tails[goal], node]
                loads[link] += amounts[number]
                node = heads[link]
                again |= visitor[node] == number
                visitor[node] = number
        doubled += amounts[number] if again else 0.0
    return loads, doubled


def constant_bursts(starts: Ints, end: int) -> StreamBursts:
    """One burst for each stream, from its start until `end`. Times are ticks."""
    return StreamBursts(np.arange(len(starts)), starts, np.full(len(starts), end))


def pareto_bursts(starts: Ints, end: int, tick: float, rng: np.random.Generator) -> StreamBursts:
    """Like `constant_bursts`, but on and off for Pareto times; `tick` is in seconds."""
    least = np.array([_MEAN_ON, _MEAN_OFF]) * (_SHAPE - 1) / _SHAPE / tick
    stream = np.arange(len(starts))
    start = starts
    rounds = [np.empty((3, 0), np.int64)]
    while len(stream):
        lengths = least * (1 + rng.pareto(_SHAPE, (len(stream), 2)))
        on, off = np.clip(np.rint(lengths), 1, end).astype(np.int64).T
        rounds.append(np.stack((stream, start, np.minimum(start + on, end))))
        start = start + on + off
        stream = stream[start < end]
        start = start[start < end]
    columns = np.hstack(rounds)
    return StreamBursts(*columns[:, np.argsort(columns[0], kind="stable")])
