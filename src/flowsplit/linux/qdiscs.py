"""Queueing disciplines: reading all of them, and making one that holds a device to a rate.

That is CAKE, if the kernel has it. Or else it is this tree, with fq_codel or a FIFO at each leaf:

    tbf, only to split merged packets ── HTB ─┬─ FIRST
                                              └─ the rest ─┬─ ACKNOWLEDGEMENTS
                                                           └─ HOSTS, which take turns

The numbers are those of linux/rtnetlink.h and linux/pkt_sched.h.
"""

import errno
import struct
from collections.abc import Container
from typing import TypeAlias

from flowsplit.linux import netlink
from flowsplit.linux.netlink import attribute
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import Qdisc

# The kinds of shaper, best first.
CAKE = "cake"
FQ_CODEL = "htb+fq_codel"
FIFO = "htb+pfifo"

# A packet whose priority is one of these goes to that tin of CAKE's, or to that class of HTB's.
# The handle is an odd one, so that it selects nothing in anyone else's queue.
_HANDLE = 0xF57 << 16
BEST_EFFORT = _HANDLE | 2  # in CAKE
FIRST = _HANDLE | 3  # in CAKE, the tin for voice
ACKNOWLEDGEMENTS = _HANDLE | 4
HOSTS = range(_HANDLE | 0x20, _HANDLE | 0x40)
_WHOLE = _HANDLE | 1
_REST = _HANDLE | 5
_SPLITTER = 0xF56 << 16

_NEW_QDISC = 36
_GET_QDISCS = 38
_NEW_CLASS = 40
_ROOT = 0xFFFFFFFF
_MESSAGE = struct.Struct("=4xiII4x")  # tcmsg: interface, handle, parent
_COUNTS = struct.Struct("=Q")  # the start of tc_stats: bytes sent

# TCA_*
_KIND = 1
_OPTIONS = 2
_STATS = 3
# TCA_CAKE_*, and the values of two of them.
_CAKE_RATE = 2
_CAKE_TINS = 3
_CAKE_FLOWS = 5
_CAKE_ROUND_TRIP = 7
_CAKE_TARGET = 8
_CAKE_NAT = 11
_THREE_TINS = 0
_BY_SOURCE_HOST = 5
_BY_DESTINATION_HOST = 6
# TCA_TBF_*, TCA_HTB_* and TCA_FQ_CODEL_*
_TBF_SETTINGS = 1
_TBF_BURST = 6
_HTB_CLASS = 1
_HTB_INIT = 2
_CODEL_TARGET = 1
_CODEL_LIMIT = 2
_CODEL_INTERVAL = 3
_HTB_VERSION = 3
_RATE = struct.Struct("=xB6xI")  # tc_ratespec: link layer, bytes a second
_ETHERNET = 1
_TICK = 64e-9  # seconds: the unit of HTB's bursts

MOST_RATE = 30e9  # bit/s: about what HTB's 32 bits hold, and more than one core can shape
_FRAME = 1514  # bytes
_BURST = 0.002  # seconds of sending that HTB may catch up on, after a late timer
_USUAL_ROUND_TRIP = 0.1  # seconds: what CoDel assumes (RFC 8289, 4.2)
_TARGET = 0.05  # of a round trip: the wait that CoDel accepts (4.3)
# Of a round trip: a plain queue that just keeps the line full when CUBIC backs off. No longer,
# since when a line slows, all that waited here lands in the modem.
_FIFO_TIME = 0.5
_LEAST_FIFO = 16  # packets: a new connection's first ten, and a few more
_CODEL_PACKETS = 2048  # for each leaf. Its own 10,240 would let a flood fill a small router.
_REFIT = 1.25  # times by which a rate or a round trip may change before the many leaves follow
_FIRST_PART = 0.75  # of the rate: a call fits on the slowest line, and cannot stop the rest
_TRICKLE = 1000  # bit/s: the least that HTB lets a class be sure of
_LINK_HEADERS = 64  # bytes beyond the MTU: Ethernet's, and any tags

_Place: TypeAlias = tuple[int, int]  # of a queue or a class: its handle, and its parent's


def read_qdiscs(interfaces: Container[int]) -> dict[int, Qdisc]:
    """By index, the topmost queue that someone has set up on each of these interfaces.
    Those that the kernel gives an interface by itself have no handle, and are left out. So is
    clsact, which only holds BPF programs and filters."""
    found = {}
    try:
        with netlink.Netlink(netlink.ROUTE) as kernel:
            replies = kernel.ask(_GET_QDISCS, bytes(_MESSAGE.size), netlink.DUMP)
    except OSError as error:
        raise KernelError(f"cannot list the queues: {error.strerror}") from None
    for reply in replies:
        index, handle, _ = _MESSAGE.unpack_from(reply)
        if handle and index in interfaces and index not in found:
            fields = netlink.attributes(reply[_MESSAGE.size :])
            counts = _COUNTS.unpack_from(fields.get(_STATS, bytes(_COUNTS.size)))
            if (kind := netlink.text(fields[_KIND])) != "clsact":
                found[index] = Qdisc(kind, *counts)
    return found


class RateLimit:
    """The best shaper that the kernel has, on an interface that has no queue of anyone's.
    `inbound` says that the LAN's hosts are the packets' destinations."""

    def __init__(self, index: int, inbound: bool, mtu: int) -> None:
        self.rate = MOST_RATE
        self.mtu = mtu
        self._round_trip = _USUAL_ROUND_TRIP  # that the queues are fitted to
        self._index = index
        self._leaves_rate = MOST_RATE  # that they were last fitted to
        try:
            with netlink.Netlink(netlink.ROUTE) as kernel:
                self.kind = self._add_cake(kernel, inbound) or self._add_htb(kernel)
        except OSError as error:
            raise KernelError(f"cannot add a CAKE or HTB queue: {error.strerror}") from None

    def set(self, rate: float, mtu: int, round_trip: float) -> None:
        """Hold it to so many bit/s, for packets of up to `mtu` bytes. A line with a long round
        trip, in seconds, gets a longer queue. What is waiting stays."""
        rate = min(rate, MOST_RATE)
        round_trip = max(round_trip, _USUAL_ROUND_TRIP)
        has_moved = _differ(round_trip, self._round_trip)
        if (rate, mtu) == (self.rate, self.mtu) and not has_moved:
            return
        if has_moved:
            self._round_trip = round_trip
        try:
            with netlink.Netlink(netlink.ROUTE) as kernel:
                if self.kind == CAKE:
                    self._put_qdisc(kernel, (_HANDLE, _ROOT), "cake", self._cake_line(rate))
                else:
                    self._change_htb(kernel, rate, mtu, has_moved)
        except OSError as error:
            raise KernelError(f"cannot change a queue's rate: {error.strerror}") from None
        self.rate, self.mtu = rate, mtu

    def _add_cake(self, kernel: netlink.Netlink, inbound: bool) -> str | None:
        options = (
            self._cake_line(self.rate)
            + attribute(_CAKE_TINS, _THREE_TINS)
            + attribute(_CAKE_FLOWS, _BY_DESTINATION_HOST if inbound else _BY_SOURCE_HOST)
            + attribute(_CAKE_NAT, 1)
        )
        try:
            self._put_qdisc(kernel, (_HANDLE, _ROOT), "cake", options)
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise
            return None
        return CAKE

    def _cake_line(self, rate: float) -> bytes:
        return (
            attribute(_CAKE_RATE, struct.pack("Q", round(rate / 8)))
            + attribute(_CAKE_ROUND_TRIP, _microseconds(self._round_trip))
            + attribute(_CAKE_TARGET, _microseconds(self._round_trip * _TARGET))
        )

    def _add_htb(self, kernel: netlink.Netlink) -> str:
        self._put_splitter(kernel, self.mtu)
        settings = struct.pack("=5I", _HTB_VERSION, 1, HOSTS[0] - _HANDLE, 0, 0)  # tc_htb_glob
        self._put_qdisc(kernel, (_HANDLE, _SPLITTER | 1), "htb", attribute(_HTB_INIT, settings))
        self._put_rates(kernel, self.rate)
        for leaf in (ACKNOWLEDGEMENTS, *HOSTS):
            self._put_class(kernel, (leaf, _REST), _TRICKLE, MOST_RATE)
        try:
            self._put_leaves(kernel, FQ_CODEL, self.rate)
        except OSError as error:
            if error.errno != errno.ENOENT:
                raise
            self._put_leaves(kernel, FIFO, self.rate)
            return FIFO
        return FQ_CODEL

    def _change_htb(self, kernel: netlink.Netlink, rate: float, mtu: int, has_moved: bool) -> None:
        self._put_rates(kernel, rate)
        if has_moved or _differ(rate, self._leaves_rate):
            self._put_leaves(kernel, self.kind, rate)
        if mtu != self.mtu:
            self._put_splitter(kernel, mtu)

    def _put_splitter(self, kernel: netlink.Netlink, mtu: int) -> None:
        """A network card merges packets into lumps of up to 64 kB, which HTB would send whole. A
        token bucket splits what is larger than its burst, and this one is too fast to do more."""
        settings = _rate(MOST_RATE) + bytes(_RATE.size + 12)  # tc_tbf_qopt
        burst = max(mtu + _LINK_HEADERS, 2 * _FRAME)
        options = attribute(_TBF_SETTINGS, settings) + attribute(_TBF_BURST, burst)
        self._put_qdisc(kernel, (_SPLITTER, _ROOT), "tbf", options)

    def _put_rates(self, kernel: netlink.Netlink, rate: float) -> None:
        """Each of the two classes is sure of its part, and may take all that is spare."""
        self._put_class(kernel, (_WHOLE, _HANDLE), rate, rate)
        self._put_class(kernel, (FIRST, _WHOLE), rate * _FIRST_PART, rate)
        self._put_class(kernel, (_REST, _WHOLE), rate * (1 - _FIRST_PART), rate)

    def _put_class(self, kernel: netlink.Netlink, place: _Place, sure: float, most: float) -> None:
        # A trickle has no burst, or each host's first packets would pass the whole rate by.
        bursts = (0 if r == _TRICKLE else _BURST + 8 * _FRAME / r for r in (sure, most))
        ticks = (max(round(seconds / _TICK), 1) for seconds in bursts)
        rank = 0 if place[0] == FIRST else 1
        settings = _rate(sure) + _rate(most) + struct.pack("=5I", *ticks, _FRAME, 0, rank)
        self._put(kernel, _NEW_CLASS, place, "htb", attribute(_HTB_CLASS, settings))  # tc_htb_opt

    def _put_leaves(self, kernel: netlink.Netlink, kind: str, rate: float) -> None:
        frame_time = 8 * _FRAME / rate
        if kind == FQ_CODEL:  # on a slow line, one waiting packet is no standing queue
            target = max(self._round_trip * _TARGET, 1.5 * frame_time)
            name = "fq_codel"
            options = (
                attribute(_CODEL_TARGET, _microseconds(target))
                + attribute(_CODEL_INTERVAL, _microseconds(self._round_trip))
                + attribute(_CODEL_LIMIT, _CODEL_PACKETS)
            )
        else:
            name = "pfifo"
            packets = round(self._round_trip * _FIFO_TIME / frame_time)
            options = struct.pack("I", max(packets, _LEAST_FIFO))
        for leaf in (FIRST, ACKNOWLEDGEMENTS, *HOSTS):
            self._put_qdisc(kernel, ((leaf - _HANDLE) << 16, leaf), name, options)
        self._leaves_rate = rate

    def _put_qdisc(self, kernel: netlink.Netlink, place: _Place, kind: str, options: bytes) -> None:
        self._put(kernel, _NEW_QDISC, place, kind, options)

    def _put(
        self, kernel: netlink.Netlink, what: int, place: _Place, kind: str, options: bytes
    ) -> None:
        """Make a queue or a class, or change the one that is there."""
        body = _MESSAGE.pack(self._index, *place) + attribute(_KIND, kind)
        flags = netlink.ACKNOWLEDGE | netlink.CREATE | netlink.REPLACE
        kernel.ask(what, body + attribute(_OPTIONS, options), flags)


def _rate(rate: float) -> bytes:
    return _RATE.pack(_ETHERNET, round(rate / 8))


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def _differ(one: float, other: float) -> bool:
    return not 1 / _REFIT < one / other < _REFIT
