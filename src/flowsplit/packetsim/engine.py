"""The event loop.

    sender -> policy -+-> buffer -> path 0 -+-> receiver
       ^              +-> buffer -> path 1 -+      |
       +------------- acknowledgements ------------+

A packet costs two events: its arrival, and that of its acknowledgement. Only the way out is
split. The way back has no queue, and the delay of the path that the flow's SYN took.
"""

import numpy as np

from flowsplit.core.arrays import Record, Records
from flowsplit.core.jit import bare_kernel, part
from flowsplit.packetsim import rack
from flowsplit.packetsim.events import (
    ACK,
    ALARM,
    DATA,
    HELD,
    MERGED,
    allocate,
    release,
    schedule,
    take_first,
)
from flowsplit.packetsim.histogram import bucket
from flowsplit.packetsim.receiver import accept, judge_order, reply, stop_waiting
from flowsplit.packetsim.sender import acknowledge, connect, next_segment, time_out
from flowsplit.packetsim.state import BACKGROUND, NONE, SPLIT, Net
from flowsplit.packetsim.tcp import HEADER, Tcp
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, BUCKETS, LEAST_COUNTED
from flowsplit.policies.selectors import SelectorState, select

# Why `advance` returned.
REACHED, NEEDS_ARRIVALS, NEEDS_EVENTS, NEEDS_SLOTS, NEEDS_EMPTYING = range(5)


@bare_kernel
def advance(net: Net, selector: SelectorState, tcp: Tcp, until: float) -> int:
    """Run everything that happens before `until`, unless something is needed first."""
    control = net.control[0]
    while True:
        need = _need(net, tcp)
        if need != REACHED:
            return need
        start = net.arrivals[control.admitted].start
        due = net.heap[0].time if control.due else np.inf
        control.now = min(start, due, until)
        if control.now == until:
            for link in net.links:
                _drain(link, net.events, until)
            return REACHED
        if start < due and not control.free_slots:
            return NEEDS_SLOTS
        slot = _admit(net, tcp) if start < due else _handle_first(net, tcp)
        if slot != NONE:
            _send(net, selector, tcp, slot)
            _set_alarm(net, slot)


@part
def _need(net: Net, tcp: Tcp) -> int:
    control = net.control[0]
    if control.admitted == len(net.arrivals):
        return NEEDS_ARRIVALS
    events_per_segment = 2 if tcp.rack else 1
    if control.free_events < events_per_segment * tcp.window + 2:  # the most that one can cause
        return NEEDS_EVENTS
    if control.finished == len(net.finished) or 0 < len(net.sightings) == control.sighted:
        return NEEDS_EMPTYING
    return REACHED


@part
def _admit(net: Net, tcp: Tcp) -> int:
    control = net.control[0]
    control.free_slots -= 1
    slot: int = net.free_slots[control.free_slots]
    net.flows[slot] = net.arrivals[control.admitted]
    control.admitted += 1
    connect(net.senders[slot], tcp, net.flows[slot].size)
    rack.connect(net.senders[slot])
    net.flows[slot].held = NONE
    receiver = net.receivers[slot]
    receiver.wanted = receiver.highest = receiver.latest = 0
    return slot


@part
def _handle_first(net: Net, tcp: Tcp) -> int:
    """Handle the earliest event, and return the slot of the sender that it woke, or NONE."""
    control = net.control[0]
    index = take_first(control, net.heap, net.events)
    event = net.events[index]
    if event.kind == DATA or event.kind == MERGED:
        link = _link_of(net, event)
        _leave(link, net.events, event, control.now)
        if link.onward != NONE and net.flows[event.slot].path == NONE:
            return _merge(net, index, net.shared_links[link.onward], tcp)
        receiver = net.receivers[event.slot]
        in_order = receiver.highest < receiver.wanted == event.segment
        _arrive(net, tcp, event)
        reply(net, tcp, index, in_order)
        return NONE
    flow = net.flows[event.slot]
    sender = net.senders[event.slot]
    if event.kind == ACK:
        if event.next == NONE:
            flow.last_ack = NONE
        if control.now >= control.warmup:
            flow.rtt_sum += control.now - event.sent
            flow.rtt_count += 1
        if tcp.rack:
            rack.acknowledge(control, net.events, sender, tcp, event)
        else:
            acknowledge(sender, tcp, event.ack, event.segment, event.sent, control.now)
    elif event.kind == HELD:
        stop_waiting(net, event.slot)
    elif event.time == flow.alarm:
        flow.alarm = np.inf
        if sender.check <= control.now:
            rack.on_timer(control, net.events, sender, tcp)
        elif sender.deadline <= control.now:
            time_out(sender, tcp, control.now)
            rack.forget(control, net.events, sender)
            if flow.path == NONE:
                control.timeouts += 1
    flow.events -= 1
    release(control, net.events, index)
    return int(event.slot)


@part
def _send(net: Net, selector: SelectorState, tcp: Tcp, slot: int) -> None:
    """Send all that the flow's window and rate allow."""
    control = net.control[0]
    flow = net.flows[slot]
    while flow.ready <= control.now:
        segment, again = next_segment(net.senders[slot], tcp, control.now)
        if segment == NONE:
            return
        size = HEADER + _payload(flow, tcp, segment)
        path = _route(net, selector, flow, size) if flow.path == NONE else flow.path
        if flow.sent == 0:
            flow.way_back = net.links[path].delay + flow.extra_rtt
        flow.sent += 1
        flow.ready = control.now + 8 * size / flow.rate
        if tcp.rack and segment:
            rack.note(control, net.events, net.senders[slot], tcp, segment, flow.sent)
        taken = _enqueue(net, slot, path, segment, size)
        meter = _meter(net, flow, path)
        meter.offered_bytes += size
        if segment:
            control.data_packets += 1
            meter.sent += 1
            meter.retransmits += 1 if again else 0
            if not taken:
                meter.dropped += 1


@part
def _route(net: Net, selector: SelectorState, flow: Record, size: int) -> int:
    control = net.control[0]
    if control.per_packet:
        path = select(selector, flow.identity, control.now, float(size))
    elif len(net.buckets):
        lapsed = not flow.sent or control.now - flow.last_sent >= control.gap
        path = _place(net) if lapsed else flow.taken
        if not control.pinned:  # the router is the sender's, and counts ahead of the queue
            _count(net, flow, path, size)
    else:
        path = flow.taken if control.pinned and flow.sent else net.table[flow.bin]
        bin_ = net.bins[flow.bin]
        bin_.bytes += size
        bin_.packets += 1
        bin_.seen = control.now
    flow.taken = path
    flow.last_sent = control.now
    net.links[path].split_bytes += size
    return path


@part
def _place(net: Net) -> int:
    control = net.control[0]
    if control.turn < len(net.turns):
        path: int = net.turns[control.turn]
        control.turn += 1
    else:
        path = net.table[control.round_robin_index % len(net.table)]
        control.round_robin_index += 1
    net.links[path].opened += 1
    return path


@part
def _count(net: Net, flow: Record, path: int, size: int) -> None:
    if size >= LEAST_COUNTED:
        now = net.control[0].now
        bucket = net.buckets[path, flow.identity % BUCKETS]
        if now - bucket.seen >= BUCKET_TIMEOUT:
            bucket.bytes = 0
        bucket.bytes += size
        bucket.seen = now


@part
def _enqueue(net: Net, slot: int, path: int, segment: int, size: int) -> bool:
    """Put a packet in the path's buffer, if there is room."""
    control = net.control[0]
    link = net.links[path]
    flow = net.flows[slot]
    _drain(link, net.events, control.now)
    if link.queued == link.buffer:
        return False
    index = allocate(control, net.events, DATA, slot)
    packet = net.events[index]
    packet.path = path
    packet.segment = segment
    packet.order = flow.sent
    packet.sent = control.now
    _join(net, link, index, size)
    flow.events += 1
    return True


@part
def _join(net: Net, link: Record, index: int, size: int) -> None:
    """Put a packet at the end of the link's queue."""
    control = net.control[0]
    packet = net.events[index]
    link.idle_at = max(link.idle_at, control.now) + 8 * size / link.rate
    packet.leaves = link.idle_at
    packet.time = link.idle_at + link.delay
    schedule(control, net.heap, net.events, index, link.last)
    if not link.queued:
        link.serving = index
    link.last = index
    link.queued += 1


@part
def _link_of(net: Net, packet: Record) -> Record:
    if packet.kind == MERGED:
        return net.shared_links[net.links[packet.path].onward]
    return net.links[packet.path]


@part
def _leave(link: Record, events: Records, packet: Record, now: float) -> None:
    """Take a packet that has reached the link's far end out of its line."""
    _drain(link, events, now)
    if packet.next == NONE:
        link.last = NONE


@part
def _merge(net: Net, index: int, link: Record, tcp: Tcp) -> int:
    """Pass a packet on to a shared link. Returns NONE, or its flow's slot if it is dropped."""
    control = net.control[0]
    packet = net.events[index]
    flow = net.flows[packet.slot]
    _drain(link, net.events, control.now)
    if link.queued < link.buffer:
        packet.kind = MERGED
        _join(net, link, index, HEADER + _payload(flow, tcp, packet.segment))
        return NONE
    if packet.segment:
        net.meters[SPLIT, packet.path].dropped += 1
    flow.events -= 1
    release(control, net.events, index)
    return int(packet.slot)


@part
def _drain(link: Record, events: Records, now: float) -> None:
    """Bring the buffer's count up to date, which spares each packet an event for leaving it."""
    while link.queued and events[link.serving].leaves <= now:
        link.serving = events[link.serving].next
        link.queued -= 1


@part
def _set_alarm(net: Net, slot: int) -> None:
    """Set the flow's alarm, or give up its slot if all is over.

    A deadline that moves later, as it does with each acknowledgement, leaves the alarm alone: it
    fires early and is set again.
    """
    control = net.control[0]
    flow = net.flows[slot]
    sender = net.senders[slot]
    if sender.unacked < sender.end:
        ready = flow.ready if flow.ready > control.now else np.inf
        wake = min(sender.deadline, sender.check, ready)
        if wake < flow.alarm:
            index = allocate(control, net.events, ALARM, slot)
            net.events[index].time = flow.alarm = wake
            schedule(control, net.heap, net.events, index, NONE)
            flow.events += 1
    elif not flow.events:
        net.finished[control.finished] = flow
        control.finished += 1
        net.free_slots[control.free_slots] = slot
        control.free_slots += 1


@part
def _arrive(net: Net, tcp: Tcp, packet: Record) -> None:
    control = net.control[0]
    flow = net.flows[packet.slot]
    receiver = net.receivers[packet.slot]
    meter = _meter(net, flow, packet.path)
    payload = _payload(flow, tcp, packet.segment)
    meter.carried_bytes += HEADER + payload
    if control.pinned and len(net.buckets) and flow.path == NONE:  # a download, behind the queue
        _count(net, flow, packet.path, HEADER + payload)
    fresh = accept(receiver, packet.segment)
    packet.ack = receiver.wanted
    if flow.path == NONE and len(net.sightings):
        sighting = net.sightings[control.sighted]
        sighting.time = control.now
        sighting.number = flow.number
        sighting.segment = packet.segment
        sighting.payload = payload
        control.sighted += 1
    if not payload:
        return
    if fresh:
        meter.useful_bytes += payload
        flow.delivered += payload
        if control.now >= control.warmup:
            flow.measured += payload
        if receiver.wanted == net.senders[packet.slot].end:
            flow.completed = control.now
    out_of_order, reordered = judge_order(receiver, packet.segment, packet.order)
    meter.arrived += 1
    if not fresh:
        meter.duplicates += 1
    meter.out_of_order += 1 if out_of_order else 0
    meter.reordered += 1 if reordered else 0
    meter.delay_sum += control.now - packet.sent
    if flow.path == NONE and control.now >= control.warmup:
        net.delays[bucket(control.now - packet.sent)] += 1


@part
def _payload(flow: Record, tcp: Tcp, segment: int) -> int:
    return int(min(tcp.segment, flow.size - (segment - 1) * tcp.segment)) if segment else 0


@part
def _meter(net: Net, flow: Record, path: int) -> Record:
    return net.meters[SPLIT if flow.path == NONE else BACKGROUND, path]
