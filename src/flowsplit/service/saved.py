"""Files that a daemon keeps for itself. A full or read-only disk never stops it working."""

import errno
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.service.warnings import DaemonWarning

T = TypeVar("T")


class DamagedFile(InputError):
    """A file that no release of flowsplit would have written."""


@dataclass(frozen=True)
class FileNotSaved(DaemonWarning):
    code = "file-not-saved"
    text = "{file} cannot be written ({cause}), so {effect}"

    file: Path
    cause: str
    effect: str


class SavedFile:
    """A file whose failure to be written is a warning. `effect` says what is then lost."""

    def __init__(self, path: Path, effect: str, mode: int = 0o644) -> None:
        self.path = path
        self.warning: FileNotSaved | None = None
        self._effect = effect
        self._mode = mode
        self._written: bytes | None = None

    def write(self, data: bytes) -> None:
        """Replace it whole, unless it has these contents already."""
        if data != self._written:
            self._written = data if self._attempt(lambda: self._replace(data)) else None

    def append(self, data: bytes) -> None:
        """Add to its end. The kernel gathers such writes for half a minute before it writes them
        out, which spares a flash disk, and they outlive a daemon that is killed."""
        self._written = None
        self._attempt(lambda: self._extend(data))

    def _replace(self, data: bytes) -> None:
        self.path.parent.mkdir(exist_ok=True)
        if os.statvfs(self.path.parent).f_flag & os.ST_RDONLY:  # or it would pass for a permission
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        with whole_file(self.path) as stream:
            os.fchmod(stream.fileno(), self._mode)
            give_to_folders_owner(stream.fileno(), self.path.parent)
            stream.write(data)

    def _extend(self, data: bytes) -> None:
        with os.fdopen(os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW), "ab") as file:
            file.write(data)

    def _attempt(self, write: Callable[[], None]) -> bool:
        try:
            write()
        except OSError as error:
            self.warning = FileNotSaved(self.path, str(error.strerror), self._effect)
        except InputError as error:
            cause = error.cause.removeprefix("cannot write: ")
            self.warning = FileNotSaved(self.path, cause, self._effect)
        else:
            self.warning = None
        return self.warning is None


def read_saved(path: Path) -> bytes | None:
    """The file's contents, or None if there is no such file."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        fix = "Use sudo." if isinstance(error, PermissionError) else ""
        raise InputError(f"cannot read: {error.strerror}", file=path, fix=fix) from None


def parse_saved(data: bytes, parse: Callable[[bytes], T], path: Path, kind: str) -> T:
    """What `parse` makes of a JSON document of version 1. `kind` names it in errors, as "state".

    One from a later release is refused. A damaged one raises `DamagedFile`.
    """
    try:
        if (version := json.loads(data)["version"]) == 1:
            return parse(data)
    except (ValueError, KeyError, TypeError, RecursionError):  # pydantic raises a ValueError too
        fix = "Delete it: the daemon writes it anew."
        raise DamagedFile(f"this is not flowsplit's {kind}", file=path, fix=fix) from None
    fix = "Use the flowsplit that wrote it."
    raise InputError(f"the {kind} has version {version!r}", file=path, fix=fix)


def give_to_folders_owner(descriptor: int, folder: Path) -> None:
    """Let the service's user open a private file that root leaves in the service's folder."""
    with suppress(OSError):
        os.fchown(descriptor, folder.stat().st_uid, -1)
