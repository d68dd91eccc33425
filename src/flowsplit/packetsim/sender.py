"""A TCP sender: the handshake and the timer (RFC 6298), over either Reno or CUBIC with SACK."""

import numpy as np

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part
from flowsplit.packetsim import cubic, hystart, reno, sack
from flowsplit.packetsim.state import NONE, RING, record
from flowsplit.packetsim.tcp import MAX_RTO, Tcp

_FIRST_RTO = 1.0  # seconds (RFC 6298, 2.1)
_RTO_AFTER_LOST_SYN = 3.0  # RFC 6298, 5.7

SENDER = record(
    end=int,  # one past the flow's last segment
    unacked=int,  # the first segment not acknowledged
    high=int,  # the first segment never sent
    next=int,  # Reno: the next to send. SACK: where to look for the next to send again
    recover=int,  # `high` at the last reduction of the window
    recovering=bool,  # in fast recovery
    urgent=bool,  # a fast retransmit or a probe is due, whatever the window
    cwnd=float,
    ssthresh=float,
    srtt=float,  # zero before the first sample
    rttvar=float,
    rto=float,
    deadline=float,  # infinite while nothing is outstanding
    backed_off=bool,  # the timer has already sent `unacked` again
    timed=int,  # the segment being timed, or NONE
    timed_at=float,
    duplicates=int,  # Reno: duplicate acknowledgements in a row
    sacked=int,  # SACK: segments on the scoreboard
    missing=int,  # SACK: segments deemed lost and not yet sent again
    edge=int,  # SACK: the segments below this have been judged by counting
    first=int,  # SACK: the three highest segments acknowledged
    second=int,
    third=int,
    epoch=float,  # CUBIC: the start of congestion avoidance; NONE outside it
    grown_at=float,  # CUBIC: the last acknowledgement in congestion avoidance
    w_max=float,  # CUBIC: these four are named as in RFC 9438
    w_est=float,
    cwnd_prior=float,
    k=float,
    round_end=int,  # HyStart++: `high` when this round trip began
    samples=int,
    round_rtt=float,  # the least in this round
    last_round_rtt=float,
    careful_rounds=int,  # of conservative slow start, this one included; zero outside it
    baseline=float,  # `round_rtt` when that began
    oldest=int,  # RACK: the ends of the line of transmissions
    newest=int,
    rack_order=int,  # RACK: the place in the order of sending of the latest to arrive,
    rack_rtt=float,  # and its round trip
    min_rtt=float,
    reordering_seen=bool,
    widening=int,  # RACK: the reordering window, in quarters of `min_rtt`
    widened_until=int,  # `high` when it last grew
    persist=int,  # recoveries until it shrinks again
    check=float,  # RACK: when a segment will be late, or else, if `probe_due`, when to probe
    probe_due=bool,
    probe=int,  # the segment of the probe under way, or NONE
    probed_at=float,
    probe_resent=bool,  # it was no new segment
    undoable=bool,  # RACK: the last reduction, at `reduced_at`, may yet prove needless
    reduced_at=float,
    resent=int,  # retransmissions since then that are not known to be needless
    undo_from=int,  # these four: `unacked`, `cwnd`, `ssthresh` and `cwnd_prior` before it
    undo_cwnd=float,
    undo_ssthresh=float,
    undo_prior=float,
    lost=RING,  # SACK: the `missing` segments
    scoreboard=RING,  # SACK: segments acknowledged beyond `unacked`; empty again when a flow ends
)


@part
def connect(sender: Record, tcp: Tcp, size: int) -> None:
    sender.end = 1 + (size + tcp.segment - 1) // tcp.segment
    sender.unacked = sender.high = sender.next = sender.recover = sender.duplicates = 0
    sender.sacked = sender.missing = sender.edge = sender.first = sender.second = sender.third = 0
    sender.recovering = sender.urgent = sender.backed_off = False
    sender.check = np.inf
    sender.cwnd = 1.0
    sender.ssthresh = tcp.window
    sender.srtt = 0.0
    sender.rto = _FIRST_RTO
    sender.deadline = np.inf
    sender.timed = NONE
    sender.epoch = NONE
    sender.w_max = 0.0
    sender.cwnd_prior = 0.0
    hystart.begin(sender)


@part
def next_segment(sender: Record, tcp: Tcp, now: float) -> tuple[int, bool]:
    """The segment to send now, or NONE, and whether it has been sent before."""
    segment = sack.choose(sender, tcp) if tcp.cubic else reno.choose(sender, tcp)
    if segment == NONE:
        return segment, False
    if sender.urgent or sender.deadline == np.inf:
        sender.deadline = now + sender.rto
    sender.urgent = False
    if segment < sender.high:
        sender.timed = NONE  # Karn's rule
        sender.resent += 1
        return segment, True
    sender.high += 1
    if sender.timed == NONE:
        sender.timed = segment
        sender.timed_at = now
    return segment, False


@part
def acknowledge(sender: Record, tcp: Tcp, ack: int, segment: int, sent: float, now: float) -> None:
    """Take the acknowledgement of `segment`, `sent` at that time, which asks for segment `ack`."""
    before = sender.unacked
    if NONE < sender.timed < ack:
        sample(sender, tcp, now - sender.timed_at)
    if not tcp.cubic:
        reno.acknowledge(sender, tcp, ack)
    elif sack.acknowledge(sender, segment):
        sack.count_losses(sender, segment)
        if sender.missing and sender.unacked >= sender.recover:
            begin_recovery(sender)
        elif not sender.recovering:
            cubic.grow(sender, tcp, sender.high - before, now - sent, now)
    restart_timer(sender, tcp, before, now)


@part
def begin_recovery(sender: Record) -> None:
    cubic.reduce(sender)
    sender.recover = sender.high
    sender.recovering = True
    sender.urgent = True


@part
def restart_timer(sender: Record, tcp: Tcp, before: int, now: float) -> None:
    """Restart the timer, if an acknowledgement has moved `unacked` on from `before`."""
    if sender.unacked == before:
        return
    if before == 0 and sender.backed_off:  # RFC 5681, 3.1: one segment after a lost SYN
        sender.cwnd = 1
        sender.rto = _RTO_AFTER_LOST_SYN
    elif before == 0:
        sender.cwnd = min(tcp.initial, tcp.window)
    sender.backed_off = False
    sender.deadline = now + sender.rto if sender.unacked < sender.high else np.inf


@part
def time_out(sender: Record, tcp: Tcp, now: float) -> None:
    if sender.unacked and not sender.backed_off:  # RFC 5681, 3.1: later timeouts hold `ssthresh`
        if tcp.cubic:
            cubic.collapse(sender)
        else:
            reno.halve(sender)
    if tcp.cubic:
        sack.give_up(sender)
    sender.cwnd = 1.0
    sender.next = sender.unacked
    sender.recover = sender.high
    sender.recovering = False
    sender.urgent = False
    sender.duplicates = 0
    sender.rto = min(2 * sender.rto, MAX_RTO)
    sender.backed_off = True
    sender.deadline = now + sender.rto
    sender.timed = NONE


@part
def sample(sender: Record, tcp: Tcp, rtt: float) -> None:
    if sender.srtt:
        sender.rttvar += (abs(rtt - sender.srtt) - sender.rttvar) / 4
        sender.srtt += (rtt - sender.srtt) / 8
    else:
        sender.srtt = rtt
        sender.rttvar = rtt / 2
    rto = sender.srtt + max(4 * sender.rttvar, tcp.margin)
    sender.rto = min(max(rto, tcp.min_rto), MAX_RTO)
    sender.timed = NONE
