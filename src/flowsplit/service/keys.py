"""Files that hold a key."""

import base64
import stat
from dataclasses import dataclass
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import read_text
from flowsplit.service.warnings import DaemonWarning

_SHORTEST_KEY = 16  # bytes: 128 bits cannot be guessed
_LONGEST_FILE = 4096  # bytes; anything longer is the wrong file
_MAKE_KEY = "Make one with `head -c 32 /dev/urandom | base64`, and copy it to every router."


@dataclass(frozen=True)
class KeyExposed(DaemonWarning):
    code = "key-exposed"
    text = (
        "anyone on this machine can read or change the key in {file}."
        " Run `sudo chgrp flowsplit {file} && sudo chmod 640 {file}`"
    )

    file: Path


def key_exposure(file: Path) -> KeyExposed | None:
    """The warning for a file with a key, if users beyond its owner and group may open it."""
    try:
        mode = file.stat().st_mode
    except OSError:
        return None
    is_open = stat.S_ISREG(mode) and mode & (stat.S_IROTH | stat.S_IWOTH)
    return KeyExposed(file) if is_open else None


def read_shared_key(file: Path) -> bytes:
    """The secret in a file of base64, which all daemons that sign datagrams to each other have."""
    if not file.exists():
        raise InputError("there is no such key file", file=file, fix=_MAKE_KEY)
    text = read_text(file, _LONGEST_FILE)
    try:
        key = base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise InputError("the key is not in base64", file=file, fix=_MAKE_KEY) from None
    if len(key) < _SHORTEST_KEY:
        cause = f"the key has {len(key)} bytes, and needs at least {_SHORTEST_KEY}"
        raise InputError(cause, file=file, fix=_MAKE_KEY)
    return key
