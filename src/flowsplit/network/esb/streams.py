"""Algorithm 1 for whole bursts of packets: the same choices as `scheduler`, without the packets.

Time is in ticks, and a burst sends one packet each tick. The bytes in a sliding window then
change at a steady slope between four events a burst: its start and its stop, and a window later
each. A router sees only its own hosts' packets, so nothing else in the network bears on a choice.

The algorithm is written twice for speed. `scheduler` works on Python objects, from what one
router has learnt, and cannot be compiled; studies need a compiled loop over all routers' streams.
The tests hold the two to the same choices.
"""

import math
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints, Record, Records
from flowsplit.core.jit import kernel
from flowsplit.network.esb.fabric import EsbSettings, precedence, router_id
from flowsplit.network.esb.options import Options
from flowsplit.network.shortest import NO_LINK


class Streams(NamedTuple):
    source: Ints  # the two edge routers, between which there must be a path
    target: Ints
    host: Ints  # the destination's address
    size: Floats  # bytes in each packet


class Bursts(NamedTuple):
    """In order of stream and then time. A stream's bursts do not overlap, and none is empty."""

    stream: Ints
    start: Ints  # the tick of the first packet
    stop: Ints  # the tick after the last


# A stream from its first packet until it times out. Its waypoints are three links, of which the
# last two are NO_LINK if the first reaches the target, and all three if it is the source.
STREAM_SESSION = np.dtype(
    [
        *((name, np.int64) for name in ("stream", "source", "target", "router", "host", "block")),
        *((name, np.int64) for name in ("first", "entry", "last")),
        ("meters", np.int64, 4),
        ("bytes", np.float64),
    ]
)
_METER = np.dtype([("tick", np.int64), ("bytes", np.float64), ("slope", np.float64)])
_UNUSED = -1  # the last meter, which is never read


class _Events(NamedTuple):
    tick: Ints
    session: Ints
    opens: Bools
    change: Floats  # in the bytes that the window gains each tick

    def take(self, rows: Ints) -> "_Events":
        return _Events(self.tick[rows], self.session[rows], self.opens[rows], self.change[rows])


def choose_paths(
    options: Options, streams: Streams, bursts: Bursts, settings: EsbSettings, tick: float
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
    events = _Events(bursts.start, session_of, opens, sizes)
    if settings.round_robin:
        events = events.take(np.flatnonzero(opens))
    else:
        events = _with_later_events(events, bursts.stop, math.ceil(settings.window / tick))
    meters = np.zeros(meter_count + 1, _METER)
    _play(options, _in_order(events), sessions, meters, settings.seed, settings.round_robin)
    return sessions


def _new_sessions(options: Options, streams: Streams, stream: Ints) -> tuple[Records, int]:
    """Sessions without waypoints, and how many meters they need.

    Each router keeps a `block` of meters for each destination host.
    """
    sessions = np.zeros(len(stream), STREAM_SESSION)
    sessions["stream"], sessions["host"] = stream, streams.host[stream]
    sessions["source"], sessions["target"] = streams.source[stream], streams.target[stream]
    sessions["router"] = router_id(sessions["source"])
    sessions["first"] = sessions["entry"] = sessions["last"] = NO_LINK
    sessions["meters"] = _UNUSED
    pairs = sessions["source"] << 32 | sessions["host"]
    _, examples, pair_of = np.unique(pairs, return_index=True, return_inverse=True)
    sizes = np.diff(options.link_starts + options.approach_starts)[sessions["target"][examples]]
    own = len(options.links) + len(options.bundles)
    sessions["block"] = (own + np.cumsum(sizes) - sizes)[pair_of]
    return sessions, own + int(sizes.sum())


def _with_later_events(starts: _Events, stop: Ints, window: int) -> _Events:
    """Each burst stops, its first packet leaves the window, and so does its last."""
    return _Events(
        np.concatenate((starts.tick, stop, starts.tick + window, stop + window)),
        np.tile(starts.session, 4),
        np.concatenate((starts.opens, np.zeros(3 * len(stop), np.bool_))),
        np.concatenate((starts.change, -starts.change, -starts.change, starts.change)),
    )


def _in_order(events: _Events) -> _Events:
    """Up to the last choice: what follows it cannot bear on any."""
    order = 2 * events.tick + events.opens
    wanted = np.flatnonzero(order <= order[events.opens].max(initial=-1))
    return events.take(wanted[np.argsort(order[wanted], kind="stable")])


class _Moment(NamedTuple):
    tick: int
    seed: int
    round_robin: bool  # the meters count streams instead of bytes


@kernel
def _play(
    options: Options, events: _Events, sessions: Records, meters: Records, seed: int, turns: bool
) -> None:
    for at in range(len(events.tick)):
        session, tick = sessions[events.session[at]], events.tick[at]
        if events.opens[at] and session.source != session.target:
            _choose(options, session, meters, _Moment(tick, seed, turns))
        for number in range(4):
            meter = meters[session.meters[number]]
            if turns:
                meter.bytes += 1
            else:
                meter.bytes += meter.slope * (tick - meter.tick) + events.change[at]
                meter.slope += events.change[at]
                meter.tick = tick


@kernel
def _choose(options: Options, session: Record, meters: Records, now: _Moment) -> None:
    """The paper's la, lb, da and db, in that order."""
    bundle = _least_used_bundle(options, session, meters, now)
    base = options.link_starts[bundle.head]
    link = _least_used_link(options.links, bundle, meters, base, now, (session.router, 0))
    session.first, session.meters[0], session.meters[1] = link.link, bundle.meter, base + link.meter
    if bundle.head != session.target:
        way_in, base = (
            _least_used_approach(options, session, bundle.head, meters, now),
            session.block,
        )
        owner = session.router, session.host
        link = _least_used_link(options.links, way_in, meters, base, now, owner)
        session.entry, session.last = way_in.link, link.link
        session.meters[2], session.meters[3] = base + way_in.meter, base + link.meter


@kernel
def _least_used_bundle(options: Options, session: Record, meters: Records, now: _Moment) -> Record:
    best, least = -1, (np.inf, 0)
    for row in range(
        options.bundle_starts[session.source], options.bundle_starts[session.source + 1]
    ):
        bundle = options.bundles[row]
        use = _use(bundle, meters[bundle.meter], now, session.router, 0)
        if use < least and (
            bundle.head == session.target
            or (options.leads_on[row] and _can_approach(options, session, bundle.head))
        ):
            best, least = row, use
    return options.bundles[best]


@kernel
def _least_used_approach(
    options: Options, session: Record, start: int, meters: Records, now: _Moment
) -> Record:
    best, least, starts = -1, (np.inf, 0), options.approach_starts
    for row in range(starts[session.target], starts[session.target + 1]):
        approach = options.approaches[row]
        use = _use(
            approach, meters[session.block + approach.meter], now, session.router, session.host
        )
        if use < least and _is_open(approach, session, start, options.next_link):
            best, least = row, use
    return options.approaches[best]


@kernel
def _can_approach(options: Options, session: Record, start: int) -> bool:
    starts = options.approach_starts
    for row in range(starts[session.target], starts[session.target + 1]):
        if _is_open(options.approaches[row], session, start, options.next_link):
            return True
    return False


@kernel
def _is_open(approach: Record, session: Record, start: int, next_link: Ints) -> bool:
    """Whether a packet at `start` can take `approach`, and it is not the source router's own."""
    if approach.head == session.source:
        return False
    return start in (approach.head, approach.tail) or next_link[approach.tail, start] != NO_LINK


@kernel
def _use(option: Record, meter: Record, now: _Moment, router: int, host: int) -> tuple[float, int]:
    carried = meter.bytes + meter.slope * (now.tick - meter.tick)
    use = carried if now.round_robin else carried / option.capacity
    return use, precedence(now.seed, router, host, option.address)


@kernel
def _least_used_link(
    links: Records, among: Record, meters: Records, base: int, now: _Moment, owner: tuple[int, int]
) -> Record:
    best, least = among.first, (np.inf, 0)
    for row in range(among.first, among.last):
        use = _use(links[row], meters[base + links[row].meter], now, owner[0], owner[1])
        if use < least:
            best, least = row, use
    return links[best]


@kernel
def carry(options: Options, sessions: Records, amounts: Floats) -> tuple[Floats, float]:
    """How much of the sessions' `amounts` each link carries, and how much passes a router twice."""
    tails, heads, next_link = options.tails, options.heads, options.next_link
    loads, doubled = np.zeros(len(heads)), 0.0
    visitor = np.full(len(next_link), -1)
    for number in range(len(sessions)):
        session, again = sessions[number], False
        node = session.source
        visitor[node] = number
        for goal in (session.first, session.entry, session.last):
            while goal != NO_LINK and node != heads[goal]:
                link = goal if node == tails[goal] else next_link[tails[goal], node]
                loads[link] += amounts[number]
                node = heads[link]
                again |= visitor[node] == number
                visitor[node] = number
        doubled += again * amounts[number]
    return loads, doubled
