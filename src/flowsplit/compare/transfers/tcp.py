"""What TCP adds to a transfer's share of a path: round trips, made longer by the others' queue.

The figures are those of Linux's CUBIC. Loss and timeouts are left out.
"""

import math

from flowsplit.core.jit import part

_SEGMENT = 1514 * 8  # bits
FIRST_WINDOW = 10 * _SEGMENT  # RFC 6928

# RFC 9438: a window grows by this many segments times the cube of the seconds, and swings between
# 0.7 and 1 of what overflows the buffer.
_CUBIC = 0.4
MEAN_FILL = 0.85

# HyStart ends slow start when the round trip has grown by an eighth, within these bounds in
# seconds. It looks once a round, at eight acknowledgements, and hears of the queue a round late. By
# then the window is two to four times what made that queue.
_LEAST_RISE = 0.004
_MOST_RISE = 0.016
_SAMPLES = 8
_OVERSHOOT = 3


@part
def queue_of(count: int, delivered: float, capacity: float, round_trip: float) -> float:
    """The seconds of queue behind `count` transfers that have each delivered so many bits.

    It is what their windows hold beyond the wire. In slow start a window grows by what it delivers;
    afterwards by half a segment a round, and by the cubic term.
    """
    share = capacity / count
    rise = min(max(round_trip / 8, _LEAST_RISE), _MOST_RISE)
    left_at = _OVERSHOOT * (share * round_trip + capacity * rise) + _SAMPLES * _SEGMENT
    later = math.sqrt(left_at**2 + _SEGMENT * max(delivered, 0.0))
    later += _CUBIC * _SEGMENT * (delivered / share) ** 3
    return max(min(FIRST_WINDOW + delivered, later) / share - round_trip, 0.0)


@part
def stalls(
    bits: float, handshake: bool, share: float, capacity: float, round_trip: float, queue: float
) -> float:
    """The seconds for which a transfer waits, rather than sending at its `share`."""
    trip = round_trip + queue
    window = float(FIRST_WINDOW)
    wait = round_trip + trip if handshake else round_trip
    while window < bits and window < trip * share:
        wait += trip - window / share
        bits -= window
        window = 2 * window
    return wait + max(queue + bits / capacity - bits / share, 0.0)
