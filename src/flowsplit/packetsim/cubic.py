"""CUBIC's congestion window. Section numbers are those of RFC 9438."""

import numpy as np

from flowsplit.core.arrays import Record
from flowsplit.core.jit import part
from flowsplit.packetsim import hystart
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import Tcp

_C = 0.4  # RFC 9438, 5.1
_BETA = 0.7  # RFC 9438, 4.6
_ALPHA = 3 * (1 - _BETA) / (1 + _BETA)


@part
def grow(sender: Record, tcp: Tcp, outstanding: int, rtt: float, now: float) -> None:
    """Grow the window for one more of the `outstanding` segments that has arrived."""
    if sender.cwnd >= 2 * outstanding:  # 5.8: application-limited time does not count
        if sender.epoch != NONE:
            sender.epoch += now - sender.grown_at
    elif not sender.cwnd_prior:  # the first slow start
        hystart.grow(sender, rtt)
    elif sender.cwnd < sender.ssthresh:
        sender.cwnd += 1
    else:
        _avoid_congestion(sender, now)
    sender.cwnd = min(sender.cwnd, tcp.window)
    sender.grown_at = now


@part
def reduce(sender: Record) -> None:
    """Reduce the window after a loss (4.6), with the fast convergence of 4.7."""
    window = min(sender.cwnd, sender.high - sender.unacked)
    sender.w_max = window * (1 + _BETA) / 2 if window < sender.w_max else window
    sender.cwnd_prior = window
    sender.epoch = NONE
    sender.cwnd = sender.ssthresh = max(window * _BETA, 2.0)


@part
def collapse(sender: Record) -> None:
    """Handle a timeout (4.8): the curve starts flat from wherever slow start ends."""
    if sender.unacked >= sender.recover:  # else this loss has already lowered the threshold
        reduce(sender)
    sender.w_max = 0.0
    sender.epoch = NONE


@part
def _avoid_congestion(sender: Record, now: float) -> None:
    """Grow the window in congestion avoidance (4.2 to 4.5)."""
    if sender.epoch == NONE:
        sender.epoch = now
        sender.w_est = sender.cwnd
        sender.w_max = max(sender.w_max, sender.cwnd)
        sender.k = np.cbrt((sender.w_max - sender.cwnd) / _C)
    sender.w_est += (_ALPHA if sender.w_est < sender.cwnd_prior else 1.0) / sender.cwnd
    if _curve(sender, now) < sender.w_est:
        sender.cwnd = max(sender.cwnd, sender.w_est)
    else:
        target = min(max(_curve(sender, now + sender.srtt), sender.cwnd), 1.5 * sender.cwnd)
        sender.cwnd += (target - sender.cwnd) / sender.cwnd


@part
def _curve(sender: Record, time: float) -> float:
    offset: float = time - sender.epoch - sender.k
    return float(_C * offset * offset * offset + sender.w_max)
