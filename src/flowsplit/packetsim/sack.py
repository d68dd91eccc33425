"""Loss recovery by selective acknowledgement (RFC 6675).

Acknowledgements are never lost here, so each need only name the segment that caused it.
"""

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part
from flowsplit.packetsim.ring import flip, holds
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import Tcp


@part
def choose(sender: Record, tcp: Tcp) -> int:
    """A lost segment, or else a new one, if the packets in the network leave room for it."""
    pipe = sender.high - sender.unacked - sender.sacked - sender.missing
    if sender.missing and (sender.urgent or pipe + 1 <= sender.cwnd):
        while holds(sender.scoreboard, sender.next):
            sender.next += 1
        sender.missing -= 1
        sender.next += 1
        return int(sender.next - 1)
    if pipe + 1 <= sender.cwnd and sender.high < min(sender.unacked + tcp.window, sender.end):
        return int(sender.high)
    return NONE


@part
def acknowledge(sender: Record, segment: int) -> bool:
    """Note that `segment` has arrived, and say whether that is news."""
    if segment < sender.unacked or holds(sender.scoreboard, segment):
        return False
    flip(sender.scoreboard, segment)
    sender.sacked += 1
    sender.missing -= sender.next <= segment < sender.edge
    while holds(sender.scoreboard, sender.unacked):
        flip(sender.scoreboard, sender.unacked)
        sender.sacked -= 1
        sender.unacked += 1
    sender.next = max(sender.next, sender.unacked)
    sender.recovering &= sender.unacked < sender.recover
    _find_losses(sender, segment)
    return True


@part
def _find_losses(sender: Record, segment: int) -> None:
    """A segment is deemed lost once three above it have arrived."""
    sender.third = max(sender.third, min(sender.second, segment))
    sender.second = max(sender.second, min(sender.first, segment))
    sender.first = max(sender.first, segment)
    sender.edge = max(sender.edge, sender.unacked)
    while sender.edge < sender.third:
        sender.missing += not holds(sender.scoreboard, sender.edge)
        sender.edge += 1
