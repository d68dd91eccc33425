"""HyStart++ (RFC 9406): leave the first slow start when round trips grow, before much is lost."""

import numpy as np

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part

# The constants of section 4.3.
_MIN_RTT_THRESH = 0.004
_MAX_RTT_THRESH = 0.016
_MIN_RTT_DIVISOR = 8
_N_RTT_SAMPLE = 8
_CSS_GROWTH_DIVISOR = 4
_CSS_ROUNDS = 5


@part
def begin(sender: Record) -> None:
    sender.round_end = sender.samples = sender.careful_rounds = 0
    sender.round_rtt = sender.last_round_rtt = np.inf


@part
def grow(sender: Record, rtt: float) -> None:
    """Take one acknowledgement. Ends slow start by lowering `ssthresh`."""
    if sender.unacked > sender.round_end:
        sender.round_end = sender.high
        sender.samples = 0
        sender.last_round_rtt = sender.round_rtt
        sender.round_rtt = np.inf
        if sender.careful_rounds > 0:
            sender.careful_rounds += 1
        if sender.careful_rounds > _CSS_ROUNDS:
            sender.ssthresh = sender.cwnd_prior = sender.cwnd
            return
    sender.cwnd += 1 / _CSS_GROWTH_DIVISOR if sender.careful_rounds else 1.0
    sender.round_rtt = min(sender.round_rtt, rtt)
    sender.samples += 1
    if sender.samples < _N_RTT_SAMPLE:
        return
    rise = min(max(sender.last_round_rtt / _MIN_RTT_DIVISOR, _MIN_RTT_THRESH), _MAX_RTT_THRESH)
    if sender.careful_rounds and sender.round_rtt < sender.baseline:  # it was a false alarm
        sender.careful_rounds = 0
    elif not sender.careful_rounds and sender.round_rtt >= sender.last_round_rtt + rise:
        sender.careful_rounds = 1
        sender.baseline = sender.round_rtt
