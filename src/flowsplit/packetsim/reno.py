"""Reno (RFC 5681) with limited transmit (RFC 3042).

As in ns-2, the first new acknowledgement ends fast recovery, and there is no second fast
retransmit within one window, so that a second loss there waits for the timer.
"""

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import Tcp

_DUPLICATES_FOR_LOSS = 3  # DupThresh, RFC 5681


@part
def choose(sender: Record, tcp: Tcp) -> int:
    if sender.urgent:
        return int(sender.unacked)
    inflated = sender.recovering or sender.duplicates < _DUPLICATES_FOR_LOSS
    window = min(int(sender.cwnd) + (sender.duplicates if inflated else 0), tcp.window)
    if sender.next >= min(sender.unacked + window, sender.end):
        return NONE
    sender.next += 1
    return int(sender.next - 1)


@part
def acknowledge(sender: Record, tcp: Tcp, ack: int) -> None:
    if ack > sender.unacked:
        if sender.cwnd < 2 * (sender.high - sender.unacked):  # a window that is not used stays
            step = 1.0 if sender.cwnd < sender.ssthresh else 1 / sender.cwnd
            sender.cwnd = min(sender.cwnd + step, tcp.window)
        sender.unacked = ack
        sender.next = max(sender.next, ack)
        sender.duplicates = 0
        sender.recovering = False
        sender.urgent = False
    elif ack < sender.high:
        sender.duplicates += 1
        if sender.duplicates == _DUPLICATES_FOR_LOSS and ack > sender.recover:
            halve(sender)
            sender.recover = sender.high
            sender.recovering = True
            sender.urgent = True


@part
def halve(sender: Record) -> None:
    sender.cwnd = max(min(sender.cwnd, sender.high - sender.unacked) / 2, 1.0)
    sender.ssthresh = max(int(sender.cwnd), 2)
