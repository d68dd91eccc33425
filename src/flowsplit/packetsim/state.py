"""Everything that a running simulation holds.

Flows and events live in pools that double when they run short, so memory follows the flows that
are active and the packets in flight. A flow's slot indexes `flows`, `senders` and `receivers`.
"""

from typing import Any, NamedTuple

import numpy as np

from flowsplit.core.arrays import Bytes, Ints, Records
from flowsplit.core.jit import part
from flowsplit.packetsim.tcp import MAX_WINDOW

NONE = -1


_BYTES = MAX_WINDOW // 8
RING = f"({_BYTES},)u1"


def record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


FLOW = record(
    number=int,  # its place among all flows, by start
    identity=int,  # from `flow_ids`
    bin=int,
    path=int,  # NONE, unless the flow is background traffic that bypasses the policy
    taken=int,  # the path of its last packet
    last_sent=float,
    size=int,  # bytes
    start=float,
    extra_rtt=float,
    rate=float,  # bit/s on the wire that the sender never exceeds
    ready=float,  # when that rate allows the next packet
    way_back=float,  # seconds that an acknowledgement takes
    last_ack=int,  # the tail of the queue of returning acknowledgements
    held=int,  # the packet whose acknowledgement the receiver is delaying, or NONE
    alarm=float,  # the time of the one alarm that counts
    events=int,  # references to the slot, which is free once there are none
    sent=int,  # packets
    delivered=int,  # bytes that arrived, each counted once
    measured=int,  # those of them that arrived after the warm-up
    completed=float,  # when the last missing byte arrived
    rtt_sum=float,  # after the warm-up
    rtt_count=int,
)

EVENT = record(
    time=float,
    kind=int,
    next=int,  # in its line, or among the free events
    slot=int,
    path=int,
    segment=int,  # 0 is the SYN
    ack=int,  # the first segment that the receiver lacks
    order=int,  # the flow's packets sent before this one
    sent=float,
    leaves=float,  # when its last bit leaves the buffer
)

DUE = record(time=float, event=int)

LINK = record(
    rate=float,
    delay=float,
    buffer=int,  # packets, counting the one being sent
    queued=int,
    serving=int,  # the oldest packet in the buffer
    last=int,  # the tail of the queue of packets in the buffer or on the wire
    idle_at=float,
    split_bytes=int,  # that the policy sent here in this interval
    onward=int,  # which of the `shared_links` split traffic takes next, or NONE
    opened=int,  # connections that a connection policy has placed here since it was last asked
)

# Counts since the warm-up, per path and class of traffic. Packets are data packets, not SYNs.
METER = record(
    offered_bytes=int,
    carried_bytes=int,
    useful_bytes=int,
    sent=int,
    dropped=int,
    arrived=int,
    out_of_order=int,
    reordered=int,
    retransmits=int,
    duplicates=int,
    delay_sum=float,
)
SPLIT, BACKGROUND = range(2)

BIN = record(bytes=float, packets=float, seen=float)

SIGHTING = record(time=float, number=int, segment=int, payload=int)

CONTROL = record(
    now=float,
    warmup=float,
    jitter=float,  # the most that an acknowledgement is held back at random
    noise=int,  # the state of that randomness
    due=int,  # entries of the heap
    free_event=int,  # the first of them
    free_events=int,
    free_slots=int,
    admitted=int,  # entries of `arrivals` used
    finished=int,  # entries of `finished` filled
    sighted=int,  # entries of `sightings` filled
    data_packets=int,  # sent in the whole run, by all flows
    timeouts=int,  # of split flows, since the warm-up
    per_packet=bool,  # a selector chooses the paths, not the table
    pinned=bool,  # a flow keeps its first path, as behind NAT
    gap=float,  # a flow that has paused this long is placed anew
    turn=int,  # entries of `turns` used
    round_robin_index=int,  # connections placed by round robin
)


class Net(NamedTuple):
    control: Records  # one record
    links: Records
    shared_links: Records  # those in which neighbouring paths merge; usually none
    meters: Records  # [SPLIT or BACKGROUND, path]
    delays: Ints  # a histogram of the split packets' delays
    table: Ints
    bins: Records  # what the policy is told
    turns: Ints  # the paths of the next connections
    buckets: Records  # [path, bucket]: what a connection policy is told; empty under any other
    heap: Records
    events: Records
    flows: Records
    senders: Records
    receivers: Records
    free_slots: Ints  # a stack
    arrivals: Records  # the next flows to start
    finished: Records  # flows that have given up their slots
    sightings: Records  # split packets as they arrived; empty if there is no capture


def with_more_events(net: Net, count: int) -> Net:
    control = net.control[0]
    old = len(net.events)
    events = _extended(net.events, count)
    events["next"][old:] = np.r_[old + 1 : old + count, control["free_event"]]
    control["free_event"] = old
    control["free_events"] += count
    return net._replace(events=events, heap=_extended(net.heap, count))


def with_more_slots(net: Net, count: int) -> Net:
    """The net with room for `count` more flows. Call this only when no slot is free."""
    old = len(net.flows)
    net.control["free_slots"] = count
    return net._replace(
        flows=_extended(net.flows, count),
        senders=_extended(net.senders, count),
        receivers=_extended(net.receivers, count),
        free_slots=np.arange(old + count)[::-1].copy(),
    )


def _extended(array: Records, count: int) -> Records:
    longer = np.zeros(len(array) + count, array.dtype)
    longer[: len(array)] = array
    return longer


@part
def holds(ring: Bytes, segment: int) -> bool:
    """Whether a ring, a set of segment numbers within one window at one bit each, has this one."""
    return bool(ring[(segment >> 3) % _BYTES] >> (segment & 7) & 1)


@part
def flip(ring: Bytes, segment: int) -> None:
    ring[(segment >> 3) % _BYTES] ^= 1 << (segment & 7)
