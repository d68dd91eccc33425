"""The event log: what has changed and when, kept through restarts and reboots.

The file has a JSON document on each line: `{"version": 1}`, and then the events, oldest first.
"""

import json
import time
from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.service.saved import SavedFile, read_saved

# Events that are kept: a night of a line that fails and returns each half minute, in about 400 kB.
# The file may hold twice as many, so that it is seldom written whole.
KEPT = 3000
_LONGEST_REASON = 300  # characters, which bounds the file whatever an error says
_RETRY = 30.0  # seconds between tries at a disk that is full or read-only
_HEADER = b'{"version": 1}\n'


@dataclass(frozen=True, slots=True)
class Event:
    """Something has become what `state` says. It reads as "SUBJECT is STATE: REASON"."""

    time: float  # seconds since the epoch
    subject: str
    state: str
    reason: str
    figures: Mapping[str, float] = field(default_factory=dict)  # that can be added up


class EventLog:
    """The latest events, and their file. `disk` writes that, so that no pass waits for it."""

    def __init__(self, path: Path, disk: Executor) -> None:
        self.file = SavedFile(path, "events will not outlast a restart")
        self._disk = disk
        self._events: deque[Event] = deque(maxlen=KEPT)
        self._appends_left = 0  # the first write is whole, which drops any line that was cut short
        self._is_ours = True
        self._next_retry = 0.0
        try:
            self._events.extend(read_events(path))
        except InputError:  # a later release's file is left as it is
            self._is_ours = False

    def add(self, subject: str, state: str, reason: str, **figures: float) -> None:
        event = Event(round(time.time(), 3), subject, state, reason[:_LONGEST_REASON], figures)
        self._events.append(event)
        if not self._is_ours:
            return
        if self.file.warning:
            self.retry()
        elif self._appends_left:
            self._appends_left -= 1
            self._disk.submit(self.file.append, _lines([event]))
        else:
            self._appends_left = KEPT
            self._disk.submit(self._rewrite, self.all())

    def retry(self) -> None:
        """Write the file again if that has failed."""
        if self.file.warning and time.monotonic() >= self._next_retry:
            self._next_retry = time.monotonic() + _RETRY
            self._disk.submit(self._rewrite, self.all())

    def all(self) -> tuple[Event, ...]:
        """The events, oldest first. Any thread may ask."""
        return tuple(self._events)

    def _rewrite(self, events: Iterable[Event]) -> None:
        self.file.write(_HEADER + _lines(events))


def read_events(path: Path) -> list[Event]:
    """The events in a log's file, if there is one. A line that a power cut damaged is skipped."""
    events = []
    for line in (read_saved(path) or b"").splitlines():
        fields = {}
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            fields = dict(json.loads(line))
            subject, state, reason = (str(fields[key]) for key in ("subject", "state", "reason"))
            figures = {key: float(value) for key, value in dict(fields.get("figures", {})).items()}
            events.append(Event(float(fields["time"]), subject, state, reason, figures))
        if (version := fields.get("version", 1)) != 1:
            fix = "Use the flowsplit that wrote it."
            raise InputError(f"the event log has version {version!r}", file=path, fix=fix)
    return events[-KEPT:]


def _lines(events: Iterable[Event]) -> bytes:
    documents = [{key: getattr(event, key) for key in Event.__slots__} for event in events]
    for document in documents:
        if not document["figures"]:
            del document["figures"]
    return "".join(f"{json.dumps(document)}\n" for document in documents).encode()
