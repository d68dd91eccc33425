"""RACK-TLP (RFC 8985), as Linux has it: a segment is lost once it is late, not merely overtaken.

Section numbers are the RFC's. Like Linux, it also undoes a reduction of the window that turns out
to have been needless (RFC 3708, RFC 3522). Each acknowledgement names the transmission that caused
it, which a real sender learns from timestamps.

A flow's transmissions wait in a line, oldest first, in records borrowed from the pool of events.
"""

import numpy as np

from flowsplit.core.arrays import Record, Records
from flowsplit.core.jit import part
from flowsplit.packetsim import cubic, sack
from flowsplit.packetsim.events import TRANSMISSION, allocate, release
from flowsplit.packetsim.sender import begin_recovery, restart_timer, sample
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import Tcp

_DUPLICATES_FOR_LOSS = 3  # DupThresh, RFC 5681
_PERSISTENCE = 16  # recoveries for which a widened reordering window lasts (6.2, step 4)
_PROBE_MARGIN = 0.002  # Linux's TCP_TIMEOUT_MIN_US


@part
def connect(sender: Record) -> None:
    sender.oldest = sender.newest = sender.probe = NONE
    sender.rack_order = 0
    sender.min_rtt = np.inf
    sender.reordering_seen = False
    sender.widening = 1
    sender.widened_until = 0
    sender.persist = 0
    sender.undoable = sender.probe_due = False


@part
def note(
    control: Record, events: Records, sender: Record, tcp: Tcp, segment: int, order: int
) -> None:
    """Remember a transmission; `order` is its place among the flow's."""
    index = allocate(control, events, TRANSMISSION, NONE)
    sent = events[index]
    sent.segment = segment
    sent.order = order
    sent.sent = control.now
    sent.next = NONE
    if sender.oldest == NONE:
        sender.oldest = index
    else:
        events[sender.newest].next = index
    sender.newest = index
    if sender.probe_due or sender.check == np.inf:
        _plan_probe(sender, tcp, control.now)


@part
def acknowledge(control: Record, events: Records, sender: Record, tcp: Tcp, ack: Record) -> None:
    before = sender.unacked
    was_recovering = sender.recovering
    now = control.now
    if not sack.acknowledge(sender, ack.segment):
        _take_duplicate(sender, ack.segment)
        return
    sample(sender, tcp, now - ack.sent)  # with timestamps, Karn's rule is needless
    sender.min_rtt = min(sender.min_rtt, now - ack.sent)
    if ack.order > sender.rack_order:  # 6.2, step 2
        sender.rack_order = ack.order
        sender.rack_rtt = now - ack.sent
    elif ack.segment < sender.first:  # step 3
        sender.reordering_seen = True
    sender.first = max(sender.first, ack.segment)
    if was_recovering and not sender.recovering:
        _end_recovery(sender, ack.sent)
    if NONE < sender.probe < sender.unacked:
        _end_probe(sender, ack)
    _find_losses(control, events, sender, tcp)
    if not sender.recovering:
        cubic.grow(sender, tcp, sender.high - before, now - ack.sent, now)
    restart_timer(sender, tcp, before, now)


@part
def on_timer(control: Record, events: Records, sender: Record, tcp: Tcp) -> None:
    """Act at the time in `sender.check`: a segment is late, or a tail loss probe is due."""
    if not sender.probe_due:
        _find_losses(control, events, sender, tcp)
        return
    if not sack.has_more(sender, tcp):  # 7.3
        sack.mark_lost(sender, sender.high - 1)
    sender.probe = sender.high - 1 if sender.missing > 0 else sender.high
    sender.probed_at = control.now
    sender.probe_resent = sender.missing > 0
    sender.urgent = True
    sender.probe_due = False
    sender.check = np.inf


@part
def forget(control: Record, events: Records, sender: Record) -> None:
    """Forget every transmission so far, since a timeout deems them all lost."""
    while sender.oldest != NONE:
        _drop_oldest(control, events, sender)
    sender.check = np.inf
    sender.probe = NONE
    sender.undoable = sender.probe_due = False


@part
def _drop_oldest(control: Record, events: Records, sender: Record) -> None:
    index = sender.oldest
    sender.oldest = events[index].next
    release(control, events, index)


@part
def _find_losses(control: Record, events: Records, sender: Record, tcp: Tcp) -> None:
    """Mark as lost the segments that are later than the reordering window (6.2, step 5)."""
    patience = sender.rack_rtt + _reordering_window(sender)
    sender.check = np.inf
    sender.probe_due = False
    while sender.oldest != NONE:
        oldest = events[sender.oldest]
        if not sack.has_arrived(sender, oldest.segment):
            if oldest.order > sender.rack_order:
                break
            if oldest.sent + patience > control.now:
                sender.check = oldest.sent + patience
                return _recover(sender, control.now)
            sack.mark_lost(sender, oldest.segment)
        _drop_oldest(control, events, sender)
    _recover(sender, control.now)
    return _plan_probe(sender, tcp, control.now)


@part
def _reordering_window(sender: Record) -> float:
    """The seconds for which an overtaken segment is still awaited (6.2, step 4)."""
    hurried = sender.unacked < sender.recover or sender.sacked >= _DUPLICATES_FOR_LOSS
    if hurried and not sender.reordering_seen:
        return 0.0
    return float(min(sender.widening * sender.min_rtt / 4, sender.srtt))


@part
def _recover(sender: Record, now: float) -> None:
    if sender.missing and sender.unacked >= sender.recover:
        sender.undoable = True
        sender.undo_from = sender.unacked
        sender.reduced_at = now
        sender.undo_cwnd = sender.cwnd
        sender.undo_ssthresh = sender.ssthresh
        sender.undo_prior = sender.cwnd_prior
        sender.resent = 0
        sender.probe = NONE
        begin_recovery(sender)


@part
def _end_recovery(sender: Record, sent: float) -> None:
    """End recovery, and undo it if the packet that filled the last gap was `sent` before it."""
    sender.persist -= 1
    if sender.persist <= 0:
        sender.widening = 1
    if sender.undoable and sent < sender.reduced_at:
        _undo(sender)


@part
def _take_duplicate(sender: Record, segment: int) -> None:
    """Take the receiver's report of a segment that it had already (RFC 2883)."""
    if sender.unacked >= sender.widened_until:  # once a round trip
        sender.widening += 1
        sender.widened_until = sender.high
        sender.persist = _PERSISTENCE
    if sender.undoable and sender.undo_from <= segment < sender.recover:
        sender.reordering_seen = True
        sender.resent -= 1
        if not (sender.resent or sender.missing):
            _undo(sender)


@part
def _undo(sender: Record) -> None:
    sender.cwnd = max(sender.cwnd, sender.undo_cwnd)
    sender.ssthresh = sender.undo_ssthresh
    sender.cwnd_prior = sender.undo_prior
    sender.recover = sender.unacked
    sender.undoable = sender.recovering = False


@part
def _plan_probe(sender: Record, tcp: Tcp, now: float) -> None:
    """Set the tail loss probe's timer (7.2). A lone segment gets longer, for a delayed ACK."""
    flying = sender.high - sender.unacked
    calm = sender.unacked >= sender.recover and not sender.sacked
    sender.probe_due = flying > 0 and calm and sender.probe == NONE
    wait = 2 * sender.srtt + (tcp.min_rto if flying == 1 else _PROBE_MARGIN)
    due = min(now + wait, sender.deadline)
    sender.check = due if sender.probe_due and sender.srtt else np.inf


@part
def _end_probe(sender: Record, ack: Record) -> None:
    """End the probe (7.4). If its copy was the first to arrive, it repaired a loss."""
    if sender.probe_resent and ack.segment == sender.probe and ack.sent >= sender.probed_at:
        cubic.reduce(sender)
    sender.probe = NONE
