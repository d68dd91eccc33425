"""The kinds of TCP and their options. Windows are counted in segments."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from flowsplit.core.errors import within
from flowsplit.core.specs import from_spec
from flowsplit.core.units import Seconds
from flowsplit.inputs.text import located

HEADER = 40  # bytes of IP and TCP in each packet
MAX_WINDOW = 4096  # about Linux's largest receive buffer by default, 6 MiB
MAX_RTO = 60.0  # RFC 6298, 2.5

_LARGEST_SEGMENT = 9000  # bytes: a jumbo frame
_CLOCK_TICK = 0.01  # seconds: that of ns-2's timers


class Tcp(NamedTuple):
    cubic: bool  # CUBIC with SACK, or else Reno
    segment: int  # bytes of payload in a full packet
    window: int  # the receiver's
    initial: int  # the congestion window after the handshake
    min_rto: float
    margin: float  # the least by which the timeout exceeds the smoothed round trip
    delayed_acks: bool = False
    rack: bool = False


def reno(
    segment: int = 1000,
    window: int = 20,
    initial: int = 2,
    min_rto: Seconds = 0.2,
    delayed_acks: bool = False,
) -> Tcp:
    """Reno, with the defaults of ns-2, which Chim and Yeung used."""
    return Tcp(False, segment, window, initial, min_rto, _CLOCK_TICK, delayed_acks)


def cubic(
    segment: int = 1460,
    window: int = MAX_WINDOW,
    initial: int = 10,
    min_rto: Seconds = 0.2,
    delayed_acks: bool = False,
    rack: bool = False,
) -> Tcp:
    """CUBIC, with the sizes and times of Linux, which adds its least timeout to the round trip."""
    return Tcp(True, segment, window, initial, min_rto, min_rto, delayed_acks, rack)


def parse_tcp(spec: str) -> Tcp:
    """`reno`, `cubic` or `linux`, with options as in `reno:window=64,segment=1460`."""
    linux = partial(cubic, delayed_acks=True, rack=True)
    kinds: dict[str, Callable[..., Tcp]] = {"reno": reno, "cubic": cubic, "linux": linux}
    with located("", "tcp"):
        tcp = from_spec("TCP", spec, kinds)
        within("segment", tcp.segment, 1, _LARGEST_SEGMENT)
        within("window", tcp.window, 1, MAX_WINDOW)
        within("initial", tcp.initial, 1, MAX_WINDOW)
        within("min_rto", tcp.min_rto, 1e-3, MAX_RTO)
    return tcp
