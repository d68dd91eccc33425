"""A TCP receiver: what it has, and in which order that came."""

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part
from flowsplit.packetsim.state import RING, flip, holds, record

RECEIVER = record(
    wanted=int,  # the first segment that is missing
    highest=int,  # segment so far
    latest=int,  # the highest place in the order of sending so far
    held=RING,  # segments beyond `wanted`; empty again when a flow ends
)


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
