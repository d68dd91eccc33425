"""Templates: where a NetFlow or IPFIX record keeps each information element.

The formats are those of RFC 3954 (NetFlow v9) and RFC 7011 (IPFIX); the numbers are IANA's.
"""

import struct
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from flowsplit.core.arrays import Bytes, Floats

MAX_FIELDS = 512  # in one template

REVERSE = 29305 << 16  # added to an element's number, for the other direction (RFC 5103)
SCOPE = -1 << 16  # likewise for NetFlow v9's scope fields, which have numbers of their own
_VARIABLE = 0xFFFF  # in place of a field's length

# Elements that hold the start of a sampled packet: from its Ethernet header (IPFIX, and NetFlow
# v9's older number), or from its IP header.
FRAME_SECTIONS = (315, 104)
IP_SECTION = 313
_KEPT = 128  # bytes of such a section, if its length varies: enough for its headers

_FIELD = struct.Struct("!HH")


class Malformed(Exception):
    """A message contradicts itself."""


class Template:
    """The layout of a kind of record, which `rows` turns into rows of one `width`.

    For that, fields of variable length are cut out. Of a packet's section the start is kept.
    """

    def __init__(
        self,
        fields: Sequence[tuple[int, int]],
        number: int = 0,
        scope_count: int = 0,
        *,
        options: bool = False,
    ) -> None:
        self.fields = tuple(fields)
        self.number = number
        self.options = options
        self.scopes = tuple(element for element, _ in fields[:scope_count])
        self.places: dict[int, list[slice]] = {}  # an element may come more than once
        self.width = 0
        self.has_out_as_reverse = False  # learnt from its records
        self._runs = [0]  # bytes before, between and after the variable fields
        self._kept: list[int] = []  # bytes of each variable field
        for element, size in fields:
            if size == _VARIABLE:
                size = _KEPT if element in (*FRAME_SECTIONS, IP_SECTION) else 0
                self._kept.append(size)
                self._runs.append(0)
            else:
                self._runs[-1] += size
            if size:
                self.places.setdefault(element, []).append(slice(self.width, self.width + size))
                self.width += size

    def rows(self, body: bytes) -> bytes:
        """The records of a data set, without its padding."""
        if len(self._runs) == 1:
            return body[: len(body) - len(body) % self.width]
        parts = []
        at = 0
        least = sum(self._runs) + len(self._kept)
        first, *others = self._runs
        while at + least <= len(body):
            parts.append(body[at : at + first])
            at += first
            for kept, run in zip(self._kept, others, strict=True):
                if at >= len(body):
                    raise Malformed
                size = body[at]
                at += 1
                if size == 255:  # RFC 7011, 7: the length is in the next two bytes
                    size = int.from_bytes(body[at : at + 2])
                    at += 2
                if kept:
                    parts.append(body[at : at + min(size, kept)].ljust(kept, b"\0"))
                parts.append(body[at + size : at + size + run])
                at += size + run
        if at > len(body):
            raise Malformed
        return b"".join(parts)


class Columns:
    """The records of one template, an element at a time."""

    def __init__(self, template: Template, rows: bytes) -> None:
        self.template = template
        self._rows: Bytes = np.frombuffer(rows, np.uint8).reshape(-1, template.width)
        self.count = len(self._rows)

    def has(self, *elements: int) -> bool:
        return any(element in self.template.places for element in elements)

    def number(self, *elements: int) -> NDArray[np.uint64]:
        """For each record, the first of these elements that is present and not zero."""
        values = np.zeros(self.count, np.uint64)
        for element in reversed(elements):
            place = self._place(element)
            if place and place.stop - place.start <= 8:
                found = self._unsigned(place.start, place.stop)
                values = np.where(found, found, values) if len(elements) > 1 else found
        return values

    def every(self, element: int) -> list[NDArray[np.uint64]]:
        """Each occurrence of an element that may be repeated."""
        places = self.template.places.get(element, [])
        return [self._unsigned(at.start, at.stop) for at in places if at.stop - at.start <= 8]

    def real(self, element: int) -> Floats:
        """A floating-point element, which may be sent in four bytes (RFC 7011, 6.2)."""
        bits = self.number(element)
        if self.octets(element).shape[1] == 4:
            return bits.astype(np.uint32).view(np.float32).astype(np.float64)
        return bits.view(np.float64)

    def octets(self, element: int) -> Bytes:
        """A row for each record; of no width if there is no such element."""
        return self._rows[:, self._place(element) or slice(0)]

    def halves(self, element: int) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
        """An IPv6 address; zeros if there is none."""
        place = self._place(element)
        if not place or place.stop - place.start != 16:
            return self.number(), self.number()
        middle = place.start + 8
        return self._unsigned(place.start, middle), self._unsigned(middle, place.stop)

    def _place(self, element: int) -> slice | None:
        places = self.template.places.get(element)
        return places[0] if places else None

    def _unsigned(self, start: int, stop: int) -> NDArray[np.uint64]:
        """The integers in these bytes, which may be fewer than their type has (RFC 7011, 6.2)."""
        cells = self._rows[:, start:stop]
        if stop - start not in (1, 2, 4, 8):
            cells = np.pad(cells, ((0, 0), (8 - stop + start, 0)))
        return cells.view(f">u{cells.shape[1]}")[:, 0].astype(np.uint64)


def read_templates(body: bytes, version: int, options: bool) -> Iterator[tuple[int, Template]]:
    """The templates of a set, by number. One of no width withdraws that number."""
    at = 0
    try:
        while at + 4 <= len(body) and any(body[at : at + 4]):  # zeros are padding
            number, count = _FIELD.unpack_from(body, at)
            at += 4
            scopes = 0
            if options and version == 9:  # which gives two lengths in bytes, not counts
                scopes = count // 4
                count = scopes + int.from_bytes(body[at : at + 2]) // 4
                at += 2
            elif options and count:
                scopes = int.from_bytes(body[at : at + 2])
                at += 2
            if count > MAX_FIELDS or (count and number < 256):
                raise Malformed
            fields = []
            for position in range(count):
                element, size = _FIELD.unpack_from(body, at)
                at += 4
                if version == 10 and element & 0x8000:
                    (enterprise,) = struct.unpack_from("!I", body, at)
                    element = enterprise << 16 | element & 0x7FFF
                    at += 4
                if version == 9 and position < scopes:
                    element += SCOPE
                fields.append((element, size))
            yield number, Template(fields, number, scopes, options=options)
    except struct.error:
        raise Malformed from None


def _fixed(tail: int) -> Template:
    """The template of versions 1, 5 and 7, which agree in all that we use. 210 is padding."""
    elements = (8, 12, 15, 10, 14, 2, 1, 22, 21, 7, 11, 210, 4, 210)
    return Template(list(zip(elements, (4, 4, 4, 2, 2, 4, 4, 4, 4, 2, 2, 2, 1, tail), strict=True)))


# By version: the size of the header, and the one kind of record.
FIXED = {1: (16, _fixed(9)), 5: (24, _fixed(9)), 7: (24, _fixed(13))}
