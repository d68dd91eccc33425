"""The calendar: a binary heap, written by hand so that compiled code can use it.

Packets on one path, and one flow's acknowledgements, cannot overtake each other. They wait in a
line, and only the first of each line is in the heap.
"""

import numpy as np

from flowsplit.core.arrays import Record, Records
from flowsplit.core.jit import part
from flowsplit.packetsim.state import NONE

# MERGED is data on a link that several paths share.
# HELD ends the wait of a delayed acknowledgement. A TRANSMISSION is RACK's note, and never due.
DATA, ACK, ALARM, HELD, TRANSMISSION, MERGED = range(6)

_ONE = np.uint64(1)  # unsigned places in the heap spare each access the test for a negative one


@part
def allocate(control: Record, events: Records, kind: int, slot: int) -> int:
    index: int = control.free_event
    event = events[index]
    control.free_event = event.next
    control.free_events -= 1
    event.kind = kind
    event.slot = slot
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
    time = events[index].time
    at = np.uint64(control.due)
    control.due += 1
    while at and heap[(at - _ONE) >> _ONE].time > time:
        heap[at] = heap[(at - _ONE) >> _ONE]
        at = (at - _ONE) >> _ONE
    heap[at].time = time
    heap[at].event = index


@part
def take_first(control: Record, heap: Records, events: Records) -> int:
    """Remove the earliest event. The next in its line takes its place."""
    first: int = heap[0].event
    index = events[first].next
    if index == NONE:
        control.due -= 1
        index = heap[control.due].event
    time = events[index].time
    at = _ONE - _ONE
    child = _ONE
    size = np.uint64(control.due)
    while child < size:
        left = heap[child].time
        right = heap[min(child + _ONE, size - _ONE)].time
        child += np.uint64(1 if right < left else 0)
        if min(left, right) >= time:
            break
        heap[at] = heap[child]
        at = child
        child = child + child + _ONE
    heap[at].time = time
    heap[at].event = index
    return first
