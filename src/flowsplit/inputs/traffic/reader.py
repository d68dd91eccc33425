"""Opens any traffic file: its format is told by its content, never by its name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from flowsplit.core.errors import InputError, within
from flowsplit.inputs.text import HEAD, Input, open_binary
from flowsplit.inputs.traffic import containers
from flowsplit.inputs.traffic.capture import read_capture
from flowsplit.inputs.traffic.conversions import refuse_convertible
from flowsplit.inputs.traffic.model import MAX_SAMPLING, Flows, Packets, Sources, Tally, Traffic
from flowsplit.inputs.traffic.prefixes import Prefix, PrefixesLike, matches, parse_prefixes

C = TypeVar("C", Packets, Flows)
_Sides: TypeAlias = Mapping[Literal["src", "dst"], list[Prefix]]

_FILTERED = "outside the prefixes"


def open_traffic(
    source: Sources,
    *,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    sampling: float | None = None,
    src: PrefixesLike = (),
    dst: PrefixesLike = (),
    read_as: str | None = None,
) -> Traffic:
    """A capture or flow export from a path, or from standard input for `-`.

    `columns` says where a flow table keeps its fields, as a mapping or as `field=Header` items.
    `sampling` says that the input holds one packet in so many, and replaces any rate that a
    table states. With `src` or `dst`, only traffic from and to those prefixes is kept.
    """
    if sampling is not None:
        within("the sampling rate", sampling, 1, MAX_SAMPLING)
    sides: _Sides = {"src": parse_prefixes(src or ()), "dst": parse_prefixes(dst or ())}
    first, *others = [source] if isinstance(source, str | Path) else source
    if others or read_as not in (None, "packets"):
        raise InputError("only the packets or rows of one file can be read", fix="Name one.")
    opened, tally = open_binary(first), Tally()
    try:
        kind, has_packets, chunks = _recognised(opened, columns, sampling, tally)
    except BaseException:
        opened.close()
        raise
    return Traffic(opened.name, kind, has_packets, _kept(opened, chunks, sides, tally), tally)


def _recognised(
    source: Input,
    columns: Mapping[str, str] | Sequence[str] | None,
    sampling: float | None,
    tally: Tally,
) -> tuple[str, bool, Iterator[Any]]:
    head = source.peek(HEAD)
    if not head:
        raise InputError("it is empty", file=source.name, fix="Give a capture or a flow export.")
    if container := containers.recognise(head):
        if columns:
            fix = "Leave out the columns."
            raise InputError("a capture has no columns to name", file=source.name, fix=fix)
        packets = read_capture(source, container, tally)
        return container.format, True, _scaled(packets, sampling, tally)
    refuse_convertible(head, source.name)
    from flowsplit.inputs.traffic.records import read_records  # which imports Polars

    kind, flows = read_records(source, columns or {}, sampling, tally)
    return kind, False, flows


def _scaled(chunks: Iterator[Packets], sampling: float | None, tally: Tally) -> Iterator[Packets]:
    if sampling is None or sampling == 1:
        return chunks
    tally.warnings.append(
        f"Each packet stands for {sampling:g}: rates are scaled up, but flows, bursts and "
        "reordering are those of the sample."
    )
    return (c._replace(sizes=np.rint(c.sizes * float(sampling)).astype(np.int64)) for c in chunks)


def _kept(
    source: Input,
    chunks: Iterator[C],
    sides: _Sides,
    tally: Tally,
) -> Iterator[C]:
    """The chunks, filtered. Closes the source, and refuses to end without having given any."""
    given = False
    with source:
        for chunk in chunks:
            if any(sides.values()):
                chunk = _filtered(chunk, sides, tally)
            if len(chunk.keys):
                given = True
                yield chunk
    if not given:
        raise _nothing_to_use(source.name, tally)


def _filtered(chunk: C, sides: _Sides, tally: Tally) -> C:
    wanted = np.ones(len(chunk.keys), np.bool_)
    for side, prefixes in sides.items():
        if prefixes:
            wanted &= matches(chunk.keys, prefixes, side)
    if wanted.all():
        return chunk
    tally.skipped[_FILTERED] += int((~wanted).sum())
    if isinstance(chunk, Packets):
        tally.skipped_bytes += int(chunk.sizes[~wanted].sum())
    columns: tuple[Any, ...] = chunk
    return type(chunk)(*(np.compress(wanted, column) for column in columns))


def _nothing_to_use(name: str, tally: Tally) -> InputError:
    reasons = "; ".join(f"{count:,} skipped: {reason}" for reason, count in tally.skipped.items())
    details = [re.sub(f"^{re.escape(name)}: ", "", warning) for warning in tally.warnings]
    fix = " ".join(f"{text[0].upper()}{text[1:]}" for text in details)
    if _FILTERED in tally.skipped:
        fix = "Check the source and destination prefixes."
    return InputError(
        "there is no IP traffic to use" + (f" ({reasons})" if reasons else ""),
        file=name,
        fix=fix or "Give a capture or flow export of an interface that carries IP.",
    )
