"""A TCP receiver: what it has, in which order that came, and the acknowledgements that it sends.

A packet that has arrived becomes its own acknowledgement, at once or later.
"""

from flowsplit.core.arrays import Record
from flowsplit.core.hashes import scramble
from flowsplit.core.jit import part
from flowsplit.packetsim.events import ACK, HELD, allocate, release, schedule
from flowsplit.packetsim.state import NONE, RING, Net, flip, holds, record
from flowsplit.packetsim.tcp import Tcp

RECEIVER = record(
    wanted=int,  # the first segment that is missing
    highest=int,  # segment so far
    latest=int,  # the highest place in the order of sending so far
    held=RING,  # segments beyond `wanted`; empty again when a flow ends
)


_DELAY = 0.04  # Linux's TCP_DELACK_MIN
_QUICK = 16  # segments acknowledged at once when a flow starts: its TCP_MAX_QUICKACKS


@part
def accept(receiver: Record, segment: int) -> bool:
    """Take a segment in, and say whether it is new."""
    if segment < receiver.wanted or holds(receiver.held, segment):
        return False
    flip(receiver.held, segment)
    while holds(receiver.held, receiver.wanted):
        flip(receiver.held, receiver.wanted)
        receiver.wanted += 1
    return True


@part
def judge_order(receiver: Record, segment: int, order: int) -> tuple[bool, bool]:
    """Whether a data packet is out of order, and whether it was truly reordered.

    The first is so unless it extends the highest segment by one, and so includes the effects of
    loss, as in Chim and Yeung. The second is so if a packet sent later came first (RFC 4737).
    """
    verdict = segment != receiver.highest + 1, order < receiver.latest
    receiver.highest = max(receiver.highest, segment)
    receiver.latest = max(receiver.latest, order)
    return verdict


@part
def reply(net: Net, tcp: Tcp, index: int, in_order: bool) -> None:
    """Acknowledge a packet, at once or, if it is `in_order`, with the next (RFC 5681, 4.2).

    It is in order if it was the one wanted, with no gap before or after it.
    """
    control = net.control[0]
    packet = net.events[index]
    flow = net.flows[packet.slot]
    if tcp.delayed_acks:
        if flow.held == NONE and in_order and packet.segment > _QUICK:
            flow.held = index
            timer = allocate(control, net.events, HELD, packet.slot)
            net.events[timer].time = packet.time = control.now + _DELAY
            schedule(control, net.heap, net.events, timer, NONE)
            flow.events += 1
            return
        if flow.held != NONE and in_order and not tcp.cubic:  # Reno hears only the second
            release(control, net.events, flow.held)
            flow.events -= 1
        elif flow.held != NONE:  # SACK counts segments, so the two travel together
            _send_back(net, flow.held)
        flow.held = NONE
    _send_back(net, index)


@part
def stop_waiting(net: Net, slot: int) -> None:
    """Send the acknowledgement that the flow's receiver holds, if it has waited long enough."""
    flow = net.flows[slot]
    if flow.held != NONE and net.events[flow.held].time <= net.control[0].now:
        _send_back(net, flow.held)
        flow.held = NONE


@part
def _send_back(net: Net, index: int) -> None:
    """Send an acknowledgement. Its jitter keeps flows from locking in phase with a full buffer,
    where the same one would always lose (Floyd and Jacobson, 1992)."""
    control = net.control[0]
    event = net.events[index]
    flow = net.flows[event.slot]
    control.noise += 1
    jitter = control.jitter * (scramble(control.noise) & 0xFFFF) / 0x10000
    event.kind = ACK
    event.time = control.now + flow.way_back + jitter
    if flow.last_ack != NONE:
        event.time = max(event.time, net.events[flow.last_ack].time)
    schedule(control, net.heap, net.events, index, flow.last_ack)
    flow.last_ack = index
