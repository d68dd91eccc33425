"""The file with what each path has used of its quota."""

import logging
from concurrent.futures import Executor, Future
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from flowsplit.live.decide.steering.quotas import Usage
from flowsplit.service.saved import DamagedFile, SavedFile, parse_saved, read_saved

log = logging.getLogger("flowsplit")

_SAVE_EVERY = 30.0  # seconds: what a power cut may lose, against the wear of a memory card


class _UsageDocument(BaseModel):
    version: Literal[1] = 1
    paths: dict[str, Usage] = {}


def read_usage(path: Path, *, set_aside: bool = True) -> dict[str, Usage]:
    """The usage by path's name. A file from a later release is refused. A damaged one counts
    as none, and with `set_aside` is renamed, so that the next save does not destroy it."""
    if (data := read_saved(path)) is None:
        return {}
    try:
        return parse_saved(data, _UsageDocument.model_validate_json, path, "usage").paths
    except DamagedFile:
        with suppress(OSError):
            path = path.replace(path.with_suffix(".damaged")) if set_aside else path
        log.warning(f"warning: quotas start from zero, since {path} could not be read")
        return {}


class UsageWriter:
    """Saves the usage by way of `disk`, so that no pass waits for a memory card."""

    def __init__(self, path: Path, disk: Executor) -> None:
        self.file = SavedFile(path, "quotas will not outlast a restart")
        self._disk = disk
        self._writing: Future[None] | None = None
        self._next_save = 0.0

    def save_if_due(self, now: float, usage: dict[str, Usage]) -> None:
        if not usage:
            self.file.warning = None
        elif now >= self._next_save and (not self._writing or self._writing.done()):
            self._next_save = now + _SAVE_EVERY
            self.save(usage)

    def save(self, usage: dict[str, Usage]) -> None:
        if usage:
            data = _UsageDocument(paths=usage).model_dump_json().encode()
            self._writing = self._disk.submit(self.file.write, data)
