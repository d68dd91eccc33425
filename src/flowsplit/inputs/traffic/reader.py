"""Opens any traffic file: its format is told by its content, never by its name."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from flowsplit.core.errors import InputError, known_name, refuse_unused, within
from flowsplit.core.units import counted
from flowsplit.inputs.text import HEAD, Input, natural_order, open_binary
from flowsplit.inputs.traffic import containers, nfcapd
from flowsplit.inputs.traffic.capture import read_capture, read_frames
from flowsplit.inputs.traffic.conversions import is_nfcapd, refuse_convertible
from flowsplit.inputs.traffic.exports import datagrams
from flowsplit.inputs.traffic.exports.reader import Exports, kinds
from flowsplit.inputs.traffic.model import (
    MAX_SAMPLING,
    Chunk,
    Flows,
    Packets,
    ReadTally,
    Sources,
    Traffic,
    select,
)
from flowsplit.inputs.traffic.prefixes import Prefix, PrefixesLike, matches, parse_prefixes

_Sides: TypeAlias = Mapping[Literal["src", "dst"], list[Prefix]]

_FILTERED = "outside the prefixes"
_READINGS = ("packets", "export")
_MOSTLY = 0.8  # of the bytes: a collector's link also carries some management traffic

# Seconds since 1970. A clock that was never set counts from zero, and shows under a year.
_UNSET = 366 * 86_400
_MODERN = 20 * _UNSET  # no router exported flows before 1990


MAX_FILES = 100_000  # about a year of files that rotate every five minutes

# Hidden files, and the one that nfcapd is still writing.
_PASSED_OVER = re.compile(r"\.|nfcapd\.current")


@dataclass(frozen=True)
class ReadOptions:
    """How to read traffic files."""

    # Where a flow table keeps its fields, as a mapping or as `field=Header` items.
    columns: Mapping[str, str] | Sequence[str] | None = None
    # The input holds one packet in so many. This replaces any rate that it states.
    sampling: float | None = None
    src: PrefixesLike = ()  # keep only the traffic from these prefixes
    dst: PrefixesLike = ()  # and to these
    # A capture's own `packets`, or the flow `export` in them. By default it is the export, if the
    # capture starts with little else.
    read_as: str | None = None
    with_segments: bool = False  # fill in a capture's `Packets.segments`

    def refuse_without_file(self) -> None:
        refuse_unused(
            "a traffic file",
            src=self.src,
            dst=self.dst,
            column=self.columns,
            sampling=self.sampling,
        )
        refuse_unused("a capture", read_as=self.read_as)


def open_traffic(source: Sources, options: ReadOptions = ReadOptions()) -> Traffic:
    """Open captures or flow exports: a path, several, a folder, or `-` for standard input."""
    sampling = options.sampling
    if sampling is not None:
        within("the sampling rate", sampling, 1, MAX_SAMPLING)
    sides: _Sides = {
        "src": parse_prefixes(options.src or ()),
        "dst": parse_prefixes(options.dst or ()),
    }
    name, files = list_files(source)
    name = "standard input" if name == "-" else name
    reader = _Reader(name, options)
    chunks: Iterator[Any] = reader.chunks(files if len(files) == 1 else reader.ordered(files))
    first = next(chunks)
    if first.has_packets:
        chunks = _scaled(chunks, sampling, reader.tally)
    else:
        chunks = _with_clocks_set(name, chunks, reader.tally)
    kept: Iterator[Any] = _kept(name, chunks, sides, reader.tally)
    return Traffic(name, first.format, first.has_packets, kept, reader.tally)


class _OpenInput(NamedTuple):
    format: str
    has_packets: bool
    chunks: Iterator[Any]


class _Reader:
    def __init__(self, name: str, options: ReadOptions) -> None:
        self._name = name
        self._options = options
        self._read_as = options.read_as
        if self._read_as is not None:
            self._read_as = known_name("way to read a capture", self._read_as, _READINGS)
        self.tally = ReadTally()
        self._exports = Exports(options.sampling, self.tally)
        self._tables: Any = None

    def ordered(self, files: list[str]) -> list[str]:
        """The files that are not empty, with captures by time, since rotated names do not sort."""
        times: dict[str, float] = {}
        for file in files:
            if not Path(file).is_file() and Path(file).exists():  # a pipe can be read only once
                times[file] = 0.0
                continue
            with open_binary(file) as source:
                if not (head := source.peek(HEAD)):
                    self.tally.warnings.append(f"{file}: it is empty.")
                elif containers.recognise(head):
                    times[file] = datagrams.survey(source).time or np.inf
                else:
                    times[file] = 0.0
        return sorted(times, key=times.__getitem__) or files

    def chunks(self, files: list[str]) -> Iterator[Any]:
        """Yields the first file's `_OpenInput`, and then the chunks of all the files."""
        first = None
        for done, file in enumerate(files):
            with ExitStack() as stack:
                source = stack.enter_context(open_binary(file))
                opened = self._open(source, stack)
                if first is None:
                    yield (first := opened)
                elif opened.has_packets != first.has_packets:
                    cause = f"it is {opened.format}, but {files[0]} is {first.format}"
                    raise InputError(cause, file=file, fix="Give only packets, or only flows.")
                for chunk in opened.chunks:
                    if len(files) > 1:
                        self.tally.done = (done + source.done) / len(files)
                    yield chunk
        yield from self._exports.finish(self._name)
        yield from self._tables.finish(self._name) if self._tables else ()
        self.tally.done = 1.0

    def _open(self, source: Input, stack: ExitStack) -> _OpenInput:
        name = source.name
        head = source.peek(HEAD)
        tally = self.tally
        if not head:
            raise InputError("it is empty", file=name, fix="Give a capture or a flow export.")
        if container := containers.recognise(head):
            self._refuse_columns("a capture", name)
            return self._open_capture(source, container)
        if self._options.read_as and self._read_as == "packets":
            raise InputError("--read-as packets needs a capture", file=name, fix="Leave it out.")
        if datagrams.is_ipfix_file(head):
            self._refuse_columns("an IPFIX file", name)
            return _OpenInput(
                "IPFIX", False, self._exports.read(datagrams.stored(source, tally), name)
            )
        dumps = is_nfcapd(head) and nfcapd.can_dump(source)
        if not dumps:
            refuse_convertible(head, name)
        from flowsplit.inputs.traffic.records.reader import Tables  # which imports Polars

        self._tables = self._tables or Tables(
            self._options.columns or {}, self._options.sampling, tally
        )
        if dumps:
            self._refuse_columns("an nfcapd file", name)
            table = stack.enter_context(nfcapd.dumped(name, tally.warnings))
            is_empty = table.peek(2) in (b"", b"No")  # "No matching flows"
            flows = iter(()) if is_empty else self._tables.read(table, list(nfcapd.columns()))[1]
            return _OpenInput("nfcapd", False, flows)
        kind, flows = self._tables.read(source)
        return _OpenInput(kind, False, flows)

    def _open_capture(self, source: Input, container: containers.Container) -> _OpenInput:
        """Open a capture as packets or as export. The first one settles how all are read."""
        starts: set[bytes] = set()
        if self._read_as != "packets":
            _, share, starts = datagrams.survey(source)
            self._read_as = self._read_as or ("export" if share >= _MOSTLY else "packets")
        if self._read_as == "packets":
            packets = read_capture(
                source,
                container,
                self.tally,
                may_be_export=not self._options.read_as,
                with_segments=self._options.with_segments,
            )
            return _OpenInput(container.format, True, packets)
        found = datagrams.captured(read_frames(source, container, self.tally), self.tally)
        flows = self._exports.read(found, source.name)
        return _OpenInput(f"{kinds(starts)} in {container.format}", False, flows)

    def _refuse_columns(self, what: str, name: str) -> None:
        if self._options.columns:
            cause = f"{what} has no columns to name"
            raise InputError(cause, file=name, fix="Leave out the columns.")


def _scaled(
    chunks: Iterator[Packets], sampling: float | None, tally: ReadTally
) -> Iterator[Packets]:
    if sampling is None or sampling == 1:
        return chunks
    tally.warnings.append(
        f"Each packet stands for {sampling:g}: rates are scaled up, but flows, bursts and "
        "reordering are those of the sample."
    )
    return (c._replace(sizes=np.rint(c.sizes * float(sampling)).astype(np.int64)) for c in chunks)


def _with_clocks_set(name: str, chunks: Iterator[Flows], tally: ReadTally) -> Iterator[Flows]:
    """The chunks, where a record at time zero among modern ones gets its predecessor's time."""
    modern = None  # the start of a modern record
    early = moved = 0
    for chunk in chunks:
        is_modern = chunk.starts > _MODERN
        if is_modern.any():
            modern = chunk.starts[is_modern.argmax()]
        early += int(np.count_nonzero(chunk.starts < _UNSET))
        if modern is not None and len(unset := np.flatnonzero(chunk.starts == 0)):
            moved += len(unset)
            before = np.maximum.accumulate(np.where(is_modern, np.arange(len(is_modern)), -1))
            shifts = np.zeros(len(is_modern))
            shifts[unset] = np.where(before[unset] < 0, modern, chunk.starts[before[unset]])
            chunk = chunk._replace(starts=chunk.starts + shifts, ends=chunk.ends + shifts)
        yield chunk
    if early and modern is not None:
        outcome = (
            "Each got the time of the record before." if moved == early else "Check the clock."
        )
        tally.warnings.append(
            f"{name}: {counted(early, 'record')} had a time at or near 0, in 1970, unlike the "
            f"rest. {outcome}"
        )


def _kept(name: str, chunks: Iterator[Chunk], sides: _Sides, tally: ReadTally) -> Iterator[Chunk]:
    """The chunks, filtered. Refuses to end without having given any."""
    given = False
    for chunk in chunks:
        if any(sides.values()):
            chunk = _filtered(chunk, sides, tally)
        if len(chunk.keys):
            given = True
            yield chunk
    if not given:
        raise _nothing_to_use(name, tally)


def _filtered(chunk: Chunk, sides: _Sides, tally: ReadTally) -> Chunk:
    wanted = np.ones(len(chunk.keys), np.bool_)
    for side, prefixes in sides.items():
        if prefixes:
            wanted &= matches(chunk.keys, prefixes, side)
    if wanted.all():
        return chunk
    tally.skipped[_FILTERED] += int((~wanted).sum())
    if isinstance(chunk, Packets):
        tally.skipped_bytes += int(chunk.sizes[~wanted].sum())
    return select(chunk, np.flatnonzero(wanted))


def _nothing_to_use(name: str, tally: ReadTally) -> InputError:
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


def list_files(sources: Sources) -> tuple[str, list[str]]:
    """A name for the whole, and its files: a folder stands for all that are under it."""
    given = [str(sources)] if isinstance(sources, str | os.PathLike) else list(map(str, sources))
    if not given:
        raise InputError("no file was named", fix="Name a capture or a flow export.")
    files: dict[Path, str] = {}
    for source in given:
        for file in _under(source) if source != "-" and Path(source).is_dir() else [source]:
            if (real := Path(os.path.realpath(file))) in files and file == source:
                raise InputError("it is named twice", file=file, fix="Name each file once.")
            files.setdefault(real, file)
    if len(files) > 1 and "-" in given:
        raise InputError("standard input cannot be read with files", fix="Give one or the other.")
    name = given[0] if len(given) == 1 else f"{given[0]} and {len(given) - 1:,} more"
    return name, list(files.values())


def _under(folder: str) -> list[str]:
    found: list[str] = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not _PASSED_OVER.match(name)]
        paths = (Path(parent, name) for name in names if not _PASSED_OVER.match(name))
        found += [str(path) for path in paths if path.is_file()]
        if len(found) > MAX_FILES:
            cause = f"it holds more than {MAX_FILES:,} files"
            raise InputError(cause, file=folder, fix="Name a folder inside it.")
    if not found:
        raise InputError("this directory holds no files", file=folder, fix="Name a file.")
    return sorted(found, key=natural_order)
