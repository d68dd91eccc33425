"""How much of its monthly allowance each path has used, kept through restarts and reboots.

The interfaces' own counters are read, so headers, probes and what passes while the daemon is away
all count, as they do for the provider.
"""

import calendar
import datetime
import json
import logging
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel.system import interface_bytes

log = logging.getLogger("flowsplit")

_SAVE_EVERY = 30.0


class Usage(BaseModel):
    since: datetime.date
    used: int = 0
    interface: str  # its name and index, and the boot that it belongs to
    counter: int  # the interface's bytes when `used` was last brought up to date


class UsageFile(BaseModel):
    version: Literal[1] = 1
    paths: dict[str, Usage] = {}


def usage_file(name: str) -> Path:
    return Path(os.environ.get("STATE_DIRECTORY", "/var/lib/flowsplit"), f"{name}.usage.json")


def period_start(today: datetime.date, day: int) -> datetime.date:
    """A month that is too short for `day` starts its period on its last."""

    def in_month(date: datetime.date) -> datetime.date:
        return date.replace(day=min(day, calendar.monthrange(date.year, date.month)[1]))

    this_month = in_month(today)
    return (
        this_month
        if this_month <= today
        else in_month(today.replace(day=1) - datetime.timedelta(1))
    )


class Quotas:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, UsageFile()
        self._loaded, self._saved, self._next_save = False, "", 0.0
        self._writer: threading.Thread | None = None
        self.problem: InputError | None = None

    def load(self) -> None:
        """Read what was saved, once. A file from a later release is refused, and left as it is."""
        try:
            text = b"{}" if self._loaded else self._path.read_bytes()
            if (version := json.loads(text).get("version", 1)) != 1:
                fix = "Use the flowsplit that wrote it."
                raise InputError(f"the usage has version {version!r}", file=self._path, fix=fix)
            self._file = self._file if self._loaded else UsageFile.model_validate_json(text)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise InputError(f"cannot read: {error.strerror}", file=self._path) from None
        except (ValidationError, json.JSONDecodeError, UnicodeError, AttributeError):
            kept = self._path.replace(self._path.with_suffix(".damaged"))
            log.warning(f"warning: quotas start from zero, since {kept} could not be read")
        self._loaded = True

    def used(self, name: str) -> int:
        return usage.used if (usage := self._file.paths.get(name)) else 0

    def count(
        self, name: str, day: int, today: datetime.date, interface: str, counter: int
    ) -> None:
        """Take in the `counter` of the path `name`. `interface` changes when that starts again."""
        since, paths = period_start(today, day), self._file.paths
        if name not in paths:  # perhaps it was only renamed
            same = [key for key, usage in paths.items() if usage.interface == interface]
            paths[name] = (
                paths.pop(same[0])
                if same
                else Usage(since=since, interface=interface, counter=counter)
            )
        usage = paths[name]
        if since > usage.since:  # never back: a router without a clock boots into the past
            usage.since, usage.used = since, 0
        restarted = interface != usage.interface or counter < usage.counter
        usage.used += counter if restarted else counter - usage.counter
        usage.interface, usage.counter = interface, counter

    def update(self, now: float, plan: Plan, indices: dict[str, int]) -> None:
        """`indices` are the interfaces', by the paths' names."""
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        rows = interface_bytes()
        for path in plan.paths:
            if path.config.quota and (row := rows.get(path.interface)) and indices[path.name]:
                identity = f"{path.interface} {indices[path.name]} {boot}"
                total = sum(row)
                self.count(path.name, path.config.quota_day, datetime.date.today(), identity, total)
        if now >= self._next_save and not (self._writer and self._writer.is_alive()):
            self._next_save = now + _SAVE_EVERY  # a memory card can take a second over it
            self._writer = threading.Thread(
                target=self._write, args=(self._file.model_dump_json(),)
            )
            self._writer.start()

    def close(self) -> None:
        if self._writer:
            self._writer.join()
        if self._file.paths:
            self._write(self._file.model_dump_json())

    def _write(self, text: str) -> None:
        if text == self._saved:
            return
        with suppress(OSError):
            self._path.parent.mkdir(exist_ok=True)
        try:
            with whole_file(self._path) as stream:
                stream.write(text.encode())
            self._saved, self.problem = text, None
        except InputError as error:
            self.problem = error
