"""The files that make up one input, as rotated logs and captures come."""

import os
import re
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import natural_order
from flowsplit.inputs.traffic.model import Sources

MAX_FILES = 100_000  # about a year of files that rotate every five minutes

# Hidden files, and the one that nfcapd is still writing.
_PASSED_OVER = re.compile(r"\.|nfcapd\.current")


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
