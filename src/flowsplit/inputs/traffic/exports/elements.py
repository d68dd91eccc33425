"""What the information elements of NetFlow and IPFIX records say about flows.

The numbers are those of https://www.iana.org/assignments/ipfix. Where several can give a value,
the first that a record fills in is used.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints, Records
from flowsplit.core.keys import KEY, TCP, UDP
from flowsplit.inputs.traffic.exports.templates import FRAME_SECTIONS, IP_SECTION, REVERSE, Columns
from flowsplit.inputs.traffic.frames import ETHERNET, RAW_IP, decode_headers
from flowsplit.inputs.traffic.model import LATEST, MAX_DURATION, Flows, both_ways
from flowsplit.inputs.traffic.totals import DELTA, REPORT, TOTAL, UPDATE

# Deltas come first: at the IP layer, a firewall's for each end, and at layer 2. Then the totals.
_INITIATOR_BYTES = 231
_DELTAS = (1, _INITIATOR_BYTES, 352)
_REVERSE_DELTAS = (REVERSE + 1, 232, REVERSE + 352)
_TOTALS = (85, 353, 171, 420)  # the last two are as the traffic left the router
_REVERSE_TOTALS = (REVERSE + 85, REVERSE + 353)
_FRAME_SIZE = (312, 103, 224, 190)  # of one sampled packet: its frame's, or else its IP length
_BYTES = (*_DELTAS, *_TOTALS, *_FRAME_SIZE[:2])
_PACKETS = (2, 298, 86, 172)
_REVERSE_BYTES = (*_REVERSE_DELTAS, *_REVERSE_TOTALS)
_REVERSE_PACKETS = (REVERSE + 2, 299, REVERSE + 86)
_OUT_BYTES = 23
_OUT_PACKETS = 24
_ADDRESSES = {"src": (8, 27), "dst": (12, 28)}  # IPv4, IPv6
_PORTS = {"sport": (7, 180, 182), "dport": (11, 181, 183)}
_PROTOCOL = 4
_UNNAMED_PROTOCOL = 255
_FIREWALL_EVENT = (233, 40005)
_DELETED = 2
_DENIED = 3
_FLOW_ID = 148
_END_REASON = 136
_ENDED = (1, 3, 4)  # it was idle, it closed, or the exporter stopped
_FORWARDING_STATUS = 89
_DROPPED = 2  # in the top two of eight bits (RFC 7270, 4.12)
DIRECTION = 61
EGRESS = 1  # that direction
INGRESS_INTERFACE = 10

NO_COUNTER = "without a standard byte counter"

# A start in milli-, micro- and nanoseconds, and seconds. Each end has the next number.
_MILLI = 152
_MICRO = 154
_NANO = 156
_SECONDS = 150
_BEFORE_EXPORT = 158
_FIRST_UPTIME = 22
_LAST_UPTIME = 21
BOOT_TIME = 160
_OBSERVED = (323, 324, 325, 322)
_DURATION_MILLI = 161
_DURATION_MICRO = 162
_STARTS = (_MILLI, _MICRO, _NANO, _SECONDS, _BEFORE_EXPORT, _FIRST_UPTIME)
_ENDS = (*(start + 1 for start in _STARTS[:-1]), _LAST_UPTIME, *_OBSERVED)
_NTP_EPOCH = 2_208_988_800  # seconds from 1900 to 1970
_SAME_BOOT = 600_000  # ms by which estimates of one exporter's uptime may differ

_MIXER = 0x1E3779B97F4A7C15  # odd, with well-mixed bits, to make one number of several


class Headers(NamedTuple):
    """What each data set's message said."""

    counts: Ints  # of records in the set
    times: Floats  # of export
    uptimes: Floats  # ms; NaN in IPFIX


def needs_boot_time(records: Columns) -> bool:
    absolute = (_MILLI, _MICRO, _NANO, _SECONDS, BOOT_TIME)
    return records.has(_FIRST_UPTIME, _LAST_UPTIME) and not records.has(*absolute)


def omissions(records: Columns) -> Iterator[str]:
    """What had to be assumed, because the template leaves it out."""
    if _has_sections(records) or not _has_counter(records):
        return
    if not records.has(_PROTOCOL) and records.has(*_PORTS["sport"], *_PORTS["dport"]):
        yield "a template has no protocol, so its flows with ports were taken for TCP."
    if not _has_start(records) and not records.has(*_ENDS):
        yield "a template has no times, so each of its flows falls in the instant of its export."


def are_repeated(records: Columns) -> bool:
    """Whether one connection's records may overlap, so that they need `RunningTotals`."""
    return _is_firewall(records) or records.has(*_TOTALS, *_REVERSE_TOTALS)


def as_reports(records: Columns, source: Hashable) -> Records:
    """A `totals.REPORT` for each of these records from one `source`."""
    reports = np.empty(records.count, REPORT)
    reports["connection"] = hash(source)
    for element in (_FLOW_ID, DIRECTION, INGRESS_INTERFACE):
        reports["connection"] *= _MIXER
        reports["connection"] += records.number(element).view(np.int64)
    is_deleted = records.number(*_FIREWALL_EVENT) == _DELETED
    if _is_firewall(records):
        reports["kind"] = np.where(is_deleted, TOTAL, UPDATE)
    else:
        reports["kind"] = np.where(records.number(*_DELTAS, *_REVERSE_DELTAS), DELTA, TOTAL)
    reports["dated"] = _has_start(records)
    reports["last"] = is_deleted | np.isin(records.number(_END_REASON), _ENDED)
    return reports


def _is_firewall(records: Columns) -> bool:
    return records.has(*_FIREWALL_EVENT) and records.has(_INITIATOR_BYTES)


def to_flows(
    records: Columns, headers: Headers, boot: float, rates: Floats, skipped: Counter[str]
) -> tuple[Flows, Ints]:
    """Each direction that carried bytes, and the record that it came from."""
    if _has_sections(records):
        keys, addressed, counts = _sampled_packets(records)
    else:
        keys, addressed = _keys(records)
        counts = _counts(records)
    sizes, packets, sizes_back, packets_back = (count * rates for count in counts)
    # A firewall's record of a new connection has no counter, and needs none.
    is_uncounted = not (_has_counter(records) or records.has(*_FIREWALL_EVENT))
    wanted = np.ones(records.count, np.bool_)
    for unwanted, reason in (
        (~addressed, "not IP"),
        (records.number(*_FIREWALL_EVENT) == _DENIED, "denied or dropped"),
        (records.number(_FORWARDING_STATUS) >> np.uint64(6) == _DROPPED, "denied or dropped"),
        (sizes + sizes_back == 0, NO_COUNTER if is_uncounted else "no bytes"),
    ):
        if count := np.count_nonzero(unwanted & wanted):
            skipped[reason] += int(count)
            wanted &= ~unwanted
    starts, ends = _times(records, headers, boot)
    starts_back = _first(_instants(records, REVERSE), starts)
    ends_back = _first(_instants(records, REVERSE + 1), ends)
    forward = Flows(keys, starts, ends, np.where(wanted, sizes, 0.0), packets)
    sizes_back = np.where(wanted, sizes_back, 0.0)
    back = Flows(keys, *_span(starts_back, ends_back, ends), sizes_back, packets_back)
    return both_ways(forward, back)


def _has_counter(records: Columns) -> bool:
    return records.has(*_BYTES, *_REVERSE_BYTES, _OUT_BYTES) or _has_sections(records)


def _has_start(records: Columns) -> bool:
    return records.has(*_STARTS, _DURATION_MILLI, _DURATION_MICRO)


def _has_sections(records: Columns) -> bool:
    """Whether they are sampled packets. A flow record may also carry the start of its first."""
    is_flow = records.has(*_ADDRESSES["src"]) and records.has(*_DELTAS, *_TOTALS)
    return records.has(*FRAME_SECTIONS, IP_SECTION) and not is_flow


def _sampled_packets(records: Columns) -> tuple[Records, Bools, list[Floats]]:
    """The keys, which are IP, and the counts, of records that hold a packet's headers."""
    element = next(filter(records.has, (*FRAME_SECTIONS, IP_SECTION)))
    link = RAW_IP if element == IP_SECTION else ETHERNET
    sections = records.octets(element)
    lengths = np.full(records.count, sections.shape[1])
    keys, stated_sizes = decode_headers(sections.flatten(), lengths, link)
    sizes = records.number(*_DELTAS, *_FRAME_SIZE).astype(np.float64)
    packets = np.maximum(records.number(*_PACKETS), 1).astype(np.float64)
    none = np.zeros(records.count)
    return keys, keys["version"] > 0, [np.where(sizes, sizes, stated_sizes), packets, none, none]


def _keys(records: Columns) -> tuple[Records, Bools]:
    keys = np.zeros(records.count, KEY)
    short = {side: records.number(four) for side, (four, _) in _ADDRESSES.items()}
    long = {side: records.halves(six) for side, (_, six) in _ADDRESSES.items()}
    is_six = (long["src"][0] | long["src"][1] | long["dst"][0] | long["dst"][1]) != 0
    is_four = (short["src"] | short["dst"]) != 0
    for side, (high, low) in long.items():
        keys[f"{side}_high"] = high
        keys[f"{side}_low"] = np.where(is_six, low, short[side] & np.uint64(0xFFFFFFFF))
    keys["version"] = np.where(is_six, 6, 4)
    ports = {name: records.number(*elements) for name, elements in _PORTS.items()}
    has_ports = (ports["sport"] | ports["dport"]) != 0
    assumed = np.where(has_ports, TCP, _UNNAMED_PROTOCOL)
    keys["protocol"] = protocols = records.number(_PROTOCOL) if records.has(_PROTOCOL) else assumed
    keys["ported"] = ported = has_ports & ((protocols == TCP) | (protocols == UDP))
    for name, values in ports.items():
        keys[name] = np.where(ported, values, 0)
    return keys, is_four | is_six


def _counts(records: Columns) -> list[Floats]:
    """Bytes and packets, then the same for the reverse direction.

    The "out" counters are the same traffic as it left the router (IANA, FortiGate), or else the
    replies (nProbe). Only replies can be more packets than came in.
    """
    sizes = records.number(*_BYTES)
    packets = records.number(*_PACKETS)
    back = [records.number(*_REVERSE_BYTES), records.number(*_REVERSE_PACKETS)]
    if records.has(_OUT_BYTES) and not records.has(*_REVERSE_BYTES):
        out = [records.number(_OUT_BYTES), records.number(_OUT_PACKETS)]
        more = (out[1] > packets) & (packets > 0) | (out[0] > 2 * sizes) & (sizes > 0)
        records.template.has_out_as_reverse |= bool(more.any())
        if records.template.has_out_as_reverse:
            back = out
        else:
            packets = np.where(sizes, packets, out[1])
            sizes = np.where(sizes, sizes, out[0])
    return [count.astype(np.float64) for count in (sizes, packets, *back)]


def _times(records: Columns, headers: Headers, boot: float) -> tuple[Floats, Floats]:
    exported = np.repeat(headers.times, headers.counts)
    sides = [_instants(records, 0), _instants(records, 1)]
    uptimes = _uptimes(records, headers, boot)
    for side, element in enumerate((_FIRST_UPTIME, _LAST_UPTIME)):
        if records.has(_BEFORE_EXPORT + side):
            sides[side] = _first(
                sides[side], exported - records.number(_BEFORE_EXPORT + side) / 1e6
            )
        if records.has(element):
            ages = _wrapped(uptimes - records.number(element))
            sides[side] = _first(sides[side], exported - ages / 1000)
    starts, ends = sides
    if records.has(_DURATION_MILLI, _DURATION_MICRO):
        lives = records.number(_DURATION_MICRO) / 1e6
        lives = np.where(lives, lives, records.number(_DURATION_MILLI) / 1000)
        ends = _first(ends, starts + lives, _absolute(records, *_OBSERVED), exported)
        starts = _first(starts, ends - lives)
    return _span(starts, _first(ends, _absolute(records, *_OBSERVED)), _first(starts, exported))


def _span(starts: Floats, ends: Floats, otherwise: Floats) -> tuple[Floats, Floats]:
    """Valid starts and ends. A record whose start is absent or absurd begins at its end."""
    ends = _first(ends, otherwise)
    return np.where((starts <= ends) & (ends - starts <= MAX_DURATION), starts, ends), ends


def _uptimes(records: Columns, headers: Headers, boot: float) -> Floats:
    """The exporter's uptime when it sent each record, in ms."""
    if not np.isnan(headers.uptimes[0]) or not records.has(_FIRST_UPTIME, _LAST_UPTIME):
        return np.repeat(headers.uptimes, headers.counts)
    now = np.repeat(headers.times, headers.counts) * 1000
    if records.has(BOOT_TIME) or boot:
        own = records.number(BOOT_TIME).astype(np.float64)
        return now - np.where(own, own, boot)
    # IPFIX has no uptime in its header. Take the flow that was sent soonest to have just ended.
    leads = records.number(_LAST_UPTIME, _FIRST_UPTIME) - now
    leads = _wrapped(leads - leads[0]) + leads[0]
    each = np.maximum.reduceat(leads, np.cumsum(headers.counts) - headers.counts)
    shared = np.where(each.max() - each < _SAME_BOOT, each.max(), each)
    return now + np.repeat(shared, headers.counts)  # type: ignore[no-any-return]


def _wrapped(milliseconds: Floats) -> Floats:
    """A difference of uptimes, which are 32 bits wide and start again after 49.7 days."""
    return milliseconds - np.rint(milliseconds / 2.0**32) * 2.0**32


def _instants(records: Columns, offset: int) -> Floats:
    return _absolute(records, *(offset + n for n in (_MILLI, _MICRO, _NANO, _SECONDS)))


def _absolute(records: Columns, milli: int, micro: int, nano: int, seconds: int) -> Floats:
    """Seconds since 1970, or NaN. The finer two are NTP timestamps (RFC 7011, 6.1.9)."""
    times = np.full(records.count, np.nan)
    for element, ticks in ((milli, 1000), (micro, 2**32), (nano, 2**32), (seconds, 1)):
        if records.has(element):
            raw = records.number(element)
            found = (raw / ticks - _NTP_EPOCH) % 2**32 if ticks == 2**32 else raw / ticks
            times = _first(times, np.where((raw > 0) & (found < LATEST), found, np.nan))
    return times


def _first(times: Floats, *others: Floats) -> Floats:
    for other in others:
        times = np.where(np.isnan(times), other, times)
    return times
