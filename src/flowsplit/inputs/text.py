"""Input files and pipes: unpacked and decoded by their content, never by their name.

zstandard's stream reader takes a truncated file for a complete one, so its decompressor is fed
by hand. The same loop serves zlib's, which leaves nothing for `gzip.GzipFile` to save.
"""

import codecs
import itertools
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Self

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_size

MAX_TEXT = 256_000_000  # bytes, once unpacked, of a file that is held in memory whole
BLOCK = 4 << 20  # bytes: large enough to keep Polars' threads busy, and small beside memory
HEAD = 1 << 16  # enough bytes to tell any format by

# Lines or records in a row that hold nothing of use. A spreadsheet saves no more blank rows.
MAX_USELESS = 1 << 20

_OTHER_PACKINGS = {
    rb"BZh[1-9]1AY": ("compressed with bzip2", "Unpack it first: bzip2 -dk FILE"),
    rb"\xfd7zXZ\x00": ("compressed with xz", "Unpack it first: xz -dk FILE"),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", "Unpack it first: lz4 -d FILE"),
    rb"PK\x03\x04": ("a zip archive or a workbook", "Unpack it, or save the sheet as CSV."),
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook", "Save the sheet as CSV."),
}
_ENCODINGS = {
    rb"\xff\xfe\x00\x00|\x00\x00\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"([\t-~]\x00){4}": "utf-16-le",
    rb"(\x00[\t-~]){4}": "utf-16-be",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
# Western words have at most two accented letters in a row, perhaps with a sign beside them.
# Longer runs are another code page.
_LONGEST_ACCENT_RUN = 2


class CutShort(InputError):
    """Compressed data ended early or is damaged. Everything before that has been delivered."""


class Input:
    """The unpacked bytes of a file or of standard input, read once from the start."""

    def __init__(self, stream: BinaryIO, name: str, *, owned: bool) -> None:
        self.name = name
        self._stream = stream
        self._owned = owned
        self._size = os.fstat(stream.fileno()).st_size if owned and stream.seekable() else 0
        self._consumed = 0
        self._pieces: Iterator[bytes] | None = None
        self._fault: CutShort | None = None
        head = self._read_stored(8)
        self._ahead = memoryview(head)
        if head.startswith(b"\x1f\x8b\x08"):
            self._unpack(head, "gzip", lambda: zlib.decompressobj(31), zlib.error, 32 << 10)
        elif re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
            from zstandard import ZstdDecompressor, ZstdError

            self._unpack(head, "zstd", ZstdDecompressor().decompressobj, ZstdError, 1 << 10)

    @property
    def done(self) -> float:
        """The fraction that has been read. Zero for a pipe."""
        return min(self._consumed / self._size, 1.0) if self._size else 0.0

    @property
    def is_plain_file(self) -> bool:
        """Whether a library that opens `name` itself would see the same bytes."""
        return bool(self._size) and self._pieces is None

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or as many as are left, which will be read again."""
        data = self.read(size)
        self._ahead = memoryview(data + self._ahead)
        return data

    def read(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        buffer = memoryview(bytearray(size))
        return bytes(buffer[: self.readinto(buffer)])

    def readinto(self, buffer: memoryview) -> int:
        """Fill `buffer`, unless the input ends first, and return the number of bytes."""
        filled = 0
        while filled < len(buffer) and (count := self._read_some(buffer[filled:])):
            filled += count
        if self._fault and not filled:
            raise self._fault
        return filled

    def close(self) -> None:
        if self._owned:
            self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read_some(self, buffer: memoryview) -> int:
        if not self._ahead and self._pieces is not None:
            self._ahead = memoryview(next(self._pieces, b""))
        elif not self._ahead:
            try:
                count: int = self._stream.readinto(buffer)  # type: ignore[attr-defined]
            except OSError as error:
                raise _unreadable(self.name, error) from None
            self._consumed += count
            return count
        count = min(len(buffer), len(self._ahead))
        buffer[:count] = self._ahead[:count]
        self._ahead = self._ahead[count:]
        return count

    def _read_stored(self, size: int) -> bytes:
        try:
            data = self._stream.read(size)
        except OSError as error:
            raise _unreadable(self.name, error) from None
        self._consumed += len(data)
        return data

    def _unpack(
        self, head: bytes, kind: str, start: Callable[[], Any], failure: type[Exception], step: int
    ) -> None:
        """Start to decompress. Feeding `step` bytes at a time keeps each piece under 34 MB."""

        def pieces(data: bytes) -> Iterator[bytes]:
            unpacker = start()
            cause = "ends early"
            try:
                while data := data or self._read_stored(step):
                    if unpacker.eof:
                        if not (data := data.lstrip(b"\0")):  # padding between or after members
                            continue
                        unpacker = start()
                    if piece := unpacker.decompress(data):
                        yield piece
                    data = unpacker.unused_data
            except failure:
                cause = "is damaged"
            if not unpacker.eof:
                fix = "Copy or compress the file again."
                self._fault = CutShort(f"the {kind} data {cause}", file=self.name, fix=fix)

        self._pieces = pieces(head)
        self._ahead = memoryview(b"")


def open_binary(source: str | Path) -> Input:
    """Open a path, or standard input for `-`. Gzip and zstd are unpacked as they are read."""
    if str(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped to standard input", fix="Name a file, or pipe one.")
        opened = Input(sys.stdin.buffer, "standard input", owned=False)
    else:
        try:
            opened = Input(Path(source).open("rb"), str(source), owned=True)  # noqa: SIM115
        except OSError as error:
            raise _unreadable(str(source), error) from None
    try:
        head = opened.peek(8)
        for magic, (what, fix) in _OTHER_PACKINGS.items():
            if re.match(magic, head):
                raise InputError(f"this is {what}", file=opened.name, fix=fix)
    except InputError:
        opened.close()
        raise
    return opened


def read_text(path: str | Path, limit: int = MAX_TEXT) -> str:
    """A whole text file, as `decode` gives it. More than `limit` bytes are refused."""
    with open_binary(path) as source:
        return "".join(decode(source, limit))


def blocks(source: Input, limit: float) -> Iterator[bytes]:
    """The rest of the bytes, in pieces. More than `limit` of them are refused."""
    size = 0
    while data := source.read(BLOCK):
        if (size := size + len(data)) > limit:
            cause = f"it holds more than {show_size(limit)}, the most that is read into memory"
            raise InputError(cause, file=source.name, fix="Check that this is the right file.")
        yield data


def decode(source: Input, limit: float = float("inf")) -> Iterator[str]:
    """The text in pieces, without a byte-order mark and with every line ending in `\\n`.

    UTF-8, UTF-16 and UTF-32 are read as such, and bytes that are not UTF-8 as Windows-1252.
    """
    encoding = _encoding(source.peek(8))
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    held = ""
    for data in itertools.chain(blocks(source, limit), [b""]):
        ended = not data
        try:
            text = held + decoder.decode(data, ended)
            text = text if text.isascii() else _NOT_UTF8.sub(_as_western, text)
        except UnicodeError:
            cause = "the text is not in UTF-8, UTF-16 or Windows-1252"
            raise InputError(cause, file=source.name, fix="Save it as UTF-8.") from None
        if "\0" in text:
            raise InputError("this is not text", file=source.name, fix="Check the file's format.")
        text, held = (text[:-1], "\r") if text.endswith("\r") and not ended else (text, "")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if text.count("\n") > MAX_USELESS:  # so they average under four bytes
            cause = "it has over a million lines in a row with next to nothing on them"
            raise InputError(cause, file=source.name, fix="Check that this is the right file.")
        if text:
            yield text


def preview(head: bytes) -> str:
    """The start of a file, roughly decoded, to tell its format by."""
    return head.decode(_encoding(head), "replace")


def natural_order(name: str | Path) -> str:
    """A key to sort files by, under which `log2` comes before `log10`."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))


def is_text(head: bytes) -> bool:
    return "\0" not in preview(head)


@contextmanager
def located(file: str, place: str = "") -> Iterator[None]:
    """Gives errors raised in the block this file and place, unless they have their own."""
    try:
        yield
    except InputError as error:
        raise error.at(file, place) from None


def _encoding(head: bytes) -> str:
    return next((name for mark, name in _ENCODINGS.items() if re.match(mark, head)), "utf-8-sig")


def _as_western(run: re.Match[str]) -> str:
    text = run[0].encode("utf-8", "surrogateescape").decode("cp1252")
    if (
        sum(map(str.isalpha, text)) > _LONGEST_ACCENT_RUN
        or len(set(text)) > _LONGEST_ACCENT_RUN + 1
    ):
        raise UnicodeError
    return text


def _unreadable(name: str, error: OSError) -> InputError:
    if isinstance(error, IsADirectoryError):
        return InputError("this is a directory", file=name, fix="Name a file.")
    if isinstance(error, FileNotFoundError):
        return InputError("there is no such file", file=name, fix="Check the name.")
    return InputError(f"cannot read: {error.strerror}", file=name, fix="Check the file's access.")
