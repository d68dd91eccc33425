"""What outlasts the process: `Memory` in the state file, and the quotas' use on disk."""

import json
import logging
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, TypeAdapter, ValidationError

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.live.decide.memory import Memory
from flowsplit.live.decide.quotas import Usage
from flowsplit.live.status.state import SavedMemory

log = logging.getLogger("flowsplit")

_MEMORY = TypeAdapter(Memory)
_MEMORY_VERSION = 1  # raise it when a field changes its meaning
_SAVE_EVERY = 30.0  # seconds: what a power cut may lose, against the wear of a memory card


def save_memory(memory: Memory) -> SavedMemory:
    # Older versions of pydantic do not know what to do with an address in a named tuple.
    return SavedMemory(_MEMORY_VERSION, _MEMORY.dump_json(memory, fallback=str).decode())


def load_memory(saved: SavedMemory | None) -> Memory | None:
    """None if there is none that this release can read."""
    with suppress(ValidationError):
        if saved and saved.version == _MEMORY_VERSION:
            return _MEMORY.validate_json(saved.text)
    return None


class _UsageDocument(BaseModel):
    version: Literal[1] = 1
    paths: dict[str, Usage] = {}


class UsageFile:
    """It is written from a thread, since a memory card can take a second over that."""

    def __init__(self, path: Path) -> None:
        self.problem = ""
        self._path = path
        self._written = ""
        self._next_save = 0.0
        self._writer: threading.Thread | None = None

    def read(self) -> dict[str, Usage]:
        """A file from a later release is refused, and left as it is."""
        try:
            text = self._path.read_bytes()
            if (version := json.loads(text).get("version", 1)) == 1:
                return _UsageDocument.model_validate_json(text).paths
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise InputError(f"cannot read: {error.strerror}", file=self._path) from None
        except (ValidationError, json.JSONDecodeError, UnicodeError, AttributeError):
            kept = self._path.replace(self._path.with_suffix(".damaged"))
            log.warning(f"warning: quotas start from zero, since {kept} could not be read")
            return {}
        fix = "Use the flowsplit that wrote it."
        raise InputError(f"the usage has version {version!r}", file=self._path, fix=fix)

    def save_soon(self, now: float, usage: dict[str, Usage]) -> None:
        if usage and now >= self._next_save and not (self._writer and self._writer.is_alive()):
            self._next_save = now + _SAVE_EVERY
            text = _UsageDocument(paths=usage).model_dump_json()
            self._writer = threading.Thread(target=self._write, args=(text,))
            self._writer.start()

    def save(self, usage: dict[str, Usage]) -> None:
        if self._writer:
            self._writer.join()
        if usage:
            self._write(_UsageDocument(paths=usage).model_dump_json())

    def _write(self, text: str) -> None:
        if text == self._written:
            return
        with suppress(OSError):
            self._path.parent.mkdir(exist_ok=True)
        try:
            with whole_file(self._path) as stream:
                stream.write(text.encode())
        except InputError as error:
            self.problem = f"quotas will not outlast a restart: {error}"
        else:
            self._written = text
            self.problem = ""
