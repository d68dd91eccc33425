"""Algorithm 1's four choices, which both `scheduler` and `streams` make through `choose`."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Record, Records
from flowsplit.core.jit import bare_kernel, part
from flowsplit.network.esb.fabric import precedence, router_id
from flowsplit.network.esb.options import WaypointOptions
from flowsplit.network.shortest import NO_LINK

# A stream from its first packet until it times out. Its waypoints are three links, of which the
# last two are NO_LINK if the first reaches the target, and all three if it is the source.
STREAM_SESSION = np.dtype(
    [
        *((name, np.int64) for name in ("stream", "source", "target", "router", "host")),
        ("ways_in", np.int64, 2),  # its range of the options' `approaches`
        ("block", np.int64),  # where its router's meters for its destination host begin
        *((name, np.int64) for name in ("first", "entry", "last")),
        ("meters", np.int64, 4),  # those that its packets count on
        ("bytes", np.float64),
    ]
)
# The bytes in the window at `tick`, which change by `slope` each tick from then on.
METER = np.dtype([("tick", np.int64), ("bytes", np.float64), ("slope", np.float64)])
UNUSED = 0  # the meter that is never read

_NONE = -1


class Moment(NamedTuple):
    tick: int
    seed: int
    round_robin: bool  # the meters count streams instead of bytes


def new_sessions(count: int, source: object, target: object, host: object) -> Records:
    """Sessions without waypoints. The ends are single values, or arrays of `count`."""
    sessions = np.zeros(count, STREAM_SESSION)
    sessions["source"] = source
    sessions["target"] = target
    sessions["host"] = host
    sessions["router"] = router_id(sessions["source"])
    sessions["first"] = sessions["entry"] = sessions["last"] = NO_LINK
    sessions["meters"] = UNUSED
    return sessions


@bare_kernel
def choose(
    options: WaypointOptions, sessions: Records, at: int, meters: Records, now: Moment
) -> None:
    """Give a session its waypoints, the paper's la, lb, da and db, if its target is reachable."""
    session = sessions[at]
    row = _least_used_bundle(options, session, meters, now)
    if row == _NONE:
        return
    bundle = options.bundles[row]
    first = options.exits[_least_used_exit(options, session, bundle, meters, now)]
    session.first = first.link
    session.meters[0] = bundle.meter
    session.meters[1] = first.meter
    if first.head != session.target:
        way_in = options.approaches[_least_used_approach(options, session, first.head, meters, now)]
        last = options.links[_least_used_last(options, session, way_in, meters, now)]
        session.entry = way_in.link
        session.last = last.link
        session.meters[2] = session.block + way_in.meter
        session.meters[3] = session.block + last.meter


@part
def _least_used_bundle(
    options: WaypointOptions, session: Record, meters: Records, now: Moment
) -> int:
    best = _NONE
    least = (np.inf, 0)
    starts = options.bundle_starts
    for row in range(starts[session.source], starts[session.source + 1]):
        bundle = options.bundles[row]
        use = _use(bundle, meters[bundle.meter], now, session.router, 0)
        if use < least:
            for link in range(bundle.first, bundle.last):
                if _leads_there(options, session, link):
                    best = row
                    least = use
                    break
    return best


@part
def _least_used_exit(
    options: WaypointOptions, session: Record, bundle: Record, meters: Records, now: Moment
) -> int:
    best = _NONE
    least = (np.inf, 0)
    for row in range(bundle.first, bundle.last):
        use = _use(options.exits[row], meters[options.exits[row].meter], now, session.router, 0)
        if use < least and _leads_there(options, session, row):
            best = row
            least = use
    return best


@part
def _least_used_approach(
    options: WaypointOptions, session: Record, start: int, meters: Records, now: Moment
) -> int:
    best = _NONE
    least = (np.inf, 0)
    only = _single_way_in(options, session, start)
    for row in range(session.ways_in[0], session.ways_in[1]):
        way_in = options.approaches[row]
        if only != NO_LINK and way_in.link != only:
            continue
        use = _use(way_in, meters[session.block + way_in.meter], now, session.router, session.host)
        if use < least and _is_open(options, session, start, way_in):
            best = row
            least = use
    return best


@part
def _single_way_in(options: WaypointOptions, session: Record, start: int) -> int:
    """The link by which a shortest path from `start` reaches the target's neighbour, if both edge
    routers have one link and so use a single path (section 4.1). Otherwise NO_LINK."""
    link = NO_LINK
    if options.single_exit[session.source] and options.single_entry[session.target]:
        neighbour = options.approaches[session.ways_in[0]].head
        while start != neighbour:
            link = options.next_link[neighbour, start]
            start = options.heads[link]
    return link


@part
def _least_used_last(
    options: WaypointOptions, session: Record, way_in: Record, meters: Records, now: Moment
) -> int:
    best = _NONE
    least = (np.inf, 0)
    for row in range(way_in.first, way_in.last):
        link = options.links[row]
        use = _use(link, meters[session.block + link.meter], now, session.router, session.host)
        if use < least:
            best = row
            least = use
    return best


@part
def _leads_there(options: WaypointOptions, session: Record, row: int) -> bool:
    """Whether the session's target can be reached over this one of the `exits`."""
    neighbour = options.exits[row].head
    if neighbour == session.target:
        return True
    if options.leads_on[row]:
        for way_in in range(session.ways_in[0], session.ways_in[1]):
            if _is_open(options, session, neighbour, options.approaches[way_in]):
                return True
    return False


@part
def _is_open(options: WaypointOptions, session: Record, start: int, way_in: Record) -> bool:
    """Whether a packet at `start` can take `way_in`, and it is not the source router's own."""
    if way_in.head == session.source:
        return False
    return start in (way_in.head, way_in.tail) or options.next_link[way_in.tail, start] != NO_LINK


@part
def _use(option: Record, meter: Record, now: Moment, router: int, host: int) -> tuple[float, int]:
    carried = meter.bytes + meter.slope * (now.tick - meter.tick)
    use = carried if now.round_robin else carried / option.capacity
    return use, precedence(now.seed, router, host, option.address)
