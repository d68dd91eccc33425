"""Loss recovery by selective acknowledgement (RFC 6675).

Acknowledgements are never lost here, so each need only name the segment that caused it.
"""

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part
from flowsplit.packetsim.state import NONE, flip, holds
from flowsplit.packetsim.tcp import Tcp


@part
def choose(sender: Record, tcp: Tcp) -> int:
    """A lost segment, or else a new one, if the packets in the network leave room for it."""
    pipe = sender.high - sender.unacked - sender.sacked - sender.missing
    if not (sender.urgent or pipe + 1 <= sender.cwnd):
        return NONE
    if sender.missing:
        while not holds(sender.lost, sender.next):
            sender.next += 1
        flip(sender.lost, sender.next)
        sender.missing -= 1
        return int(sender.next)
    return int(sender.high) if has_more(sender, tcp) else NONE


@part
def has_more(sender: Record, tcp: Tcp) -> bool:
    """Whether there is a new segment, and the receiver has room for it."""
    return bool(sender.high < min(sender.unacked + tcp.window, sender.end))


@part
def has_arrived(sender: Record, segment: int) -> bool:
    return bool(segment < sender.unacked or holds(sender.scoreboard, segment))


@part
def acknowledge(sender: Record, segment: int) -> bool:
    """Note that `segment` has arrived, and say whether that is news."""
    if has_arrived(sender, segment):
        return False
    flip(sender.scoreboard, segment)
    sender.sacked += 1
    if sender.missing and holds(sender.lost, segment):
        flip(sender.lost, segment)
        sender.missing -= 1
    while holds(sender.scoreboard, sender.unacked):
        flip(sender.scoreboard, sender.unacked)
        sender.sacked -= 1
        sender.unacked += 1
    sender.next = max(sender.next, sender.unacked)
    sender.recovering &= sender.unacked < sender.recover
    return True


@part
def mark_lost(sender: Record, segment: int) -> None:
    if not (has_arrived(sender, segment) or holds(sender.lost, segment)):
        flip(sender.lost, segment)
        sender.next = min(sender.next, segment) if sender.missing else segment
        sender.missing += 1


@part
def count_losses(sender: Record, segment: int) -> None:
    """Deem a segment lost once three above it have arrived; `segment` is the latest to do so."""
    sender.third = max(sender.third, min(sender.second, segment))
    sender.second = max(sender.second, min(sender.first, segment))
    sender.first = max(sender.first, segment)
    sender.edge = max(sender.edge, sender.unacked)
    while sender.edge < sender.third:
        mark_lost(sender, sender.edge)
        sender.edge += 1


@part
def give_up(sender: Record) -> None:
    """After a timeout, all that is outstanding is deemed lost."""
    for segment in range(sender.unacked, sender.high):
        mark_lost(sender, segment)
    sender.edge = sender.high
