"""The calendar: a binary heap, written by hand so that compiled code can use it.

Packets on one path, and one flow's acknowledgements, cannot overtake each other. They wait in a
line, and only the first of each line is in the heap.
"""

from flowsplit.core.arrays import Record, Records
from flowsplit.core.jit import part
from flowsplit.packetsim.state import NONE

# HELD ends the wait of a delayed acknowledgement. A TRANSMISSION is RACK's note, and never due.
DATA, ACK, ALARM, HELD, TRANSMISSION = range(5)


@part
def allocate(control: Record, events: Records, kind: int, slot: int) -> int:
    index: int = control.free_event
    event = events[index]
    control.free_event = event.next
    control.free_events -= 1
    event.kind, event.slot = kind, slot
    return index


@part
def release(control: Record, events: Records, index: int) -> None:
    events[index].next = control.free_event
    control.free_event = index
    control.free_events += 1


@part
def schedule(control: Record, heap: Records, events: Records, index: int, behind: int) -> None:
    """Queue an event `behind` another, or in the heap if that is NONE."""
    events[index].next = NONE
    if behind != NONE:
        events[behind].next = index
        return
    time, at = events[index].time, control.due
    control.due += 1
    while at and heap[(at - 1) >> 1].time > time:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at].time, heap[at].event = time, index


@part
def take_first(control: Record, heap: Records, events: Records) -> int:
    """Remove the earliest event. The next in its line takes its place."""
    first: int = heap[0].event
    index = events[first].next
    if index == NONE:
        control.due -= 1
        index = heap[control.due].event
    time, at, child = events[index].time, 0, 1
    while child < control.due:
        child += heap[min(child + 1, control.due - 1)].time < heap[child].time
        if heap[child].time >= time:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at].time, heap[at].event = time, index
    return first
