"""A collector for NetFlow v1, v5, v7 and v9, and for IPFIX.

Python walks the sets of each message and gathers the records of each template, which NumPy then
decodes together. The libraries on PyPI build an object for each field of each record.
"""

import itertools
import math
import struct
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.core.units import counted
from flowsplit.inputs.traffic.exports import elements
from flowsplit.inputs.traffic.exports.elements import Headers
from flowsplit.inputs.traffic.exports.options import ExportOptions
from flowsplit.inputs.traffic.exports.templates import (
    FIXED,
    Columns,
    Malformed,
    Template,
    read_templates,
)
from flowsplit.inputs.traffic.model import Flows
from flowsplit.inputs.traffic.totals import ReportingPoints, RunningTotals

MAX_TEMPLATES = 16_384  # of all exporters together
MAX_TEMPLATE_FIELDS = 1 << 20  # likewise
_BATCH = 2 << 20  # bytes of records decoded together
_MOST_HELD = 32 << 20  # bytes of records that may wait for their exporter's options
_MOST_PENDING = 1024  # each keeps its template alive, even one that has been replaced
_SET_OVERHEAD = 200  # bytes that Python needs to hold a set, besides its records

_OLD, _NINE, _IPFIX, _SET = map(struct.Struct, ("!2xHIII", "!4xII4xI", "!2xHI4xI", "!HH"))
_TEMPLATE_SETS = {9: (0, 1), 10: (2, 3)}  # ordinary, options
_NO_TEMPLATE = "sent before their template"


@dataclass
class _PendingRecords:
    """The records of one exporter and template that have not been decoded."""

    rows: list[bytes] = field(default_factory=list)
    headers: list[tuple[int, float, float]] = field(default_factory=list)


class Collector:
    """Takes messages, from any number of files, and gives flows when it is drained."""

    def __init__(self, sampling: float | None, skipped: Counter[str]) -> None:
        self.options = ExportOptions(sampling)
        self._skipped = skipped
        self._templates: dict[Hashable, Template] = {}
        self._known: dict[Hashable, list[tuple[int, Template]]] = {}  # template sets, as read
        self._pending: dict[tuple[Hashable, int, Template, int], _PendingRecords] = {}
        self._ready: list[Flows] = []
        self._size = self._held = self._fields = 0
        self.repeated = 0  # records of flows that another exporter or direction also reports
        self._vantages = ReportingPoints()
        self._totals = RunningTotals(skipped)
        self._assumed: dict[str, None] = {}  # warnings, each once

    def add(self, message: bytes, address: Hashable, port: int) -> None:
        """Take one message from that address and port. Raises `Malformed`."""
        try:
            if (version := message[1]) in FIXED:
                self._add_fixed(message, address, version)
            else:
                self._add_sets(message, address, port, version)
        except struct.error:
            raise Malformed from None

    @property
    def is_full(self) -> bool:
        crowded = len(self._pending) > _MOST_PENDING
        return self._size >= self._held + _BATCH or crowded or bool(self._ready)

    def drain(self, *, last: bool = False) -> Iterator[Flows]:
        has_room = self._size < _MOST_HELD and len(self._pending) <= _MOST_PENDING
        self._decode(may_wait=has_room and not last)
        ready = self._ready
        self._ready = []
        return itertools.chain(ready, self._totals.drain() if last else ())

    def warnings(self) -> Iterator[str]:
        if sets := self._skipped[_NO_TEMPLATE]:
            yield (
                f"{counted(sets, 'set')} of records could not be read, as no template came before. "
                "Capture for longer than the exporter's template interval."
            )
        if uncounted := self._skipped[elements.NO_COUNTER]:
            yield (
                f"{counted(uncounted, 'record')} had no byte counter that IANA defines, and a "
                "vendor's own cannot be read. Have the exporter send octetDeltaCount (element 1)."
            )
        yield from self._assumed
        yield from self.options.warnings()

    def _add_fixed(self, message: bytes, address: Hashable, version: int) -> None:
        header, template = FIXED[version]
        count, uptime, seconds, nanoseconds = _OLD.unpack_from(message)
        if len(message) < header + count * template.width:
            raise Malformed
        # The top two bits are the mode, which some exporters leave at zero when they sample.
        rate = int.from_bytes(message[22:24]) & 0x3FFF if version == 5 else 0
        rows = message[header : header + count * template.width]
        self._hold((address, -1, template, rate), rows, seconds + nanoseconds / 1e9 % 1, uptime)

    def _add_sets(self, message: bytes, address: Hashable, port: int, version: int) -> None:
        if version == 9:
            uptime, time, domain = _NINE.unpack_from(message)
            at = 20
            end = len(message)
        else:
            end, time, domain = _IPFIX.unpack_from(message)
            at = 16
            uptime = math.nan
        templates = self._templates
        while at + 4 <= end:
            number, size = _SET.unpack_from(message, at)
            if not number and not size:  # padding
                return
            if size < 4 or at + size > min(end, len(message)):
                raise Malformed
            body = message[at + 4 : at + size]
            at += size
            if number in _TEMPLATE_SETS[version]:
                self._define(body, (address, domain, version), port, bool(number % 2))
            elif number >= 256:
                # Templates belong to a session, but some exporters send them from another port.
                key = (address, domain, version), number
                template = templates.get((key, port)) or templates.get((key, None))
                if not template or not template.width:
                    self._skipped[_NO_TEMPLATE] += 1
                elif template.options:
                    self._configure(Columns(template, template.rows(body)), address, domain)
                else:
                    self._hold((address, domain, template, 0), template.rows(body), time, uptime)

    def _define(
        self, body: bytes, source: tuple[Hashable, int, int], port: int, options: bool
    ) -> None:
        address, _, version = source
        if (seen := (source, options, body)) not in self._known:
            if len(self._known) >= 256 or len(body) > 1500:
                self._known.clear()
            self._known[seen] = list(read_templates(body, version, options))
        for number, template in self._known[seen]:
            key = source, number
            former = self._templates.get((key, port))
            if former and (former.fields, former.scopes, former.options) == (
                template.fields,
                template.scopes,
                options,
            ):
                continue
            self._templates[key, port] = self._templates[key, None] = template
            self._fields += len(template.fields) - (len(former.fields) if former else 0)
            if len(self._templates) > 2 * MAX_TEMPLATES or self._fields > MAX_TEMPLATE_FIELDS:
                raise InputError(
                    f"it has more than {MAX_TEMPLATES:,} templates, "
                    f"or {MAX_TEMPLATE_FIELDS:,} fields in them",
                    fix="Capture fewer exporters at a time.",
                )
            if options:
                self.options.expect(template, address)

    def _configure(self, records: Columns, address: Hashable, domain: int) -> None:
        if self.options.would_change(records, address, domain):
            self._decode(may_wait=False)  # what came before keeps the former settings
        self.options.learn(records, address, domain)

    def _hold(
        self, key: tuple[Hashable, int, Template, int], rows: bytes, time: float, uptime: float
    ) -> None:
        if rows:
            held = self._pending.get(key) or self._pending.setdefault(key, _PendingRecords())
            held.rows.append(rows)
            held.headers.append((len(rows) // key[2].width, time, uptime))
            self._size += len(rows) + _SET_OVERHEAD

    def _decode(self, *, may_wait: bool) -> None:
        """Decode the pending records. If they `may_wait`, those that lack their options stay."""
        for address, *_ in self._pending:
            self._vantages.number((address, False))
        for key, held in list(self._pending.items()):
            address, domain, template, rate = key
            first = Columns(template, held.rows[0])
            has_uptime = not math.isnan(held.headers[0][2])
            if may_wait and self.options.are_awaited(first, address, domain, has_uptime):
                continue
            del self._pending[key]
            records = Columns(template, b"".join(held.rows))
            self._size -= records.count * template.width + len(held.rows) * _SET_OVERHEAD
            counts, times, uptimes = np.array(held.headers, np.float64).T
            headers = Headers(counts.astype(np.int64), times, uptimes)
            rates = self.options.rates(records, address, domain, rate)
            boot = self.options.boot_time(address, domain)
            flows, rows = elements.to_flows(records, headers, boot, rates, self._skipped)
            egress = (records.number(elements.DIRECTION) == elements.EGRESS)[rows]
            ways = [way for way in (False, True) if (egress == way).any()]
            numbers = np.array([self._vantages.number((address, way)) for way in ways])
            if len(self._vantages) > 1 and ways:
                places = np.where(egress, numbers[-1], numbers[0])
                self.repeated += int(self._vantages.repeats(flows.keys, places).sum())
            if len(rows):
                self._assumed |= dict.fromkeys(elements.omissions(records))
            if elements.are_repeated(records):
                reports = elements.as_reports(records, (address, domain))
                self._totals.hold(flows, reports[rows])
            else:
                self._ready.append(flows)
        self._held = self._size
