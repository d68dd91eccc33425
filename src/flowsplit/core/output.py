"""Output: files written whole or not at all, and text that is safe to print."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from flowsplit.core.errors import InputError


def check_writable(path: str | Path, *inputs: object) -> None:
    """Refuse, before any long work, a file that cannot be made or is one of the `inputs`."""
    path = Path(path)
    folder = path.absolute().parent
    if path.is_dir():
        raise InputError("this is a directory", file=path, fix="Name a file.")
    if not folder.is_dir():
        raise InputError(f"there is no directory {folder}", file=path, fix="Create it first.")
    if not os.access(path if is_stream(path) else folder, os.W_OK):
        raise InputError("permission denied", file=path, fix="Choose another directory.")
    for other in inputs:
        if isinstance(other, str | Path) and Path(other).resolve() == path.resolve():
            raise InputError("this would overwrite the input", file=path, fix="Use another name.")


@contextmanager
def whole_file(path: str | Path) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once the block has ended without an error."""
    check_writable(path)
    try:
        if is_stream(Path(path)):
            with Path(path).open("wb") as stream:
                yield stream
            return
        target = Path(path).resolve()
        draft = target.with_name(f".flowsplit-{os.urandom(8).hex()}")
        try:
            with draft.open("xb") as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write: {error.strerror}", file=path, fix="Choose another place."
        ) from None


def is_stream(path: Path) -> bool:
    """Whether this is a pipe or a device, which renaming a file over it would destroy."""
    return path.exists() and not path.is_file()


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
