"""What the daemon publishes about itself, for `status` and for its own next start.

The table of bins here is for display: a restart reads the kernel's, which is never behind.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ValidationError, model_validator

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.values import check_name

RUNTIME = Path("/run/flowsplit")
STATE_VERSION = 1

Condition: TypeAlias = Literal["up", "returning", "standby", "degraded", "drained", "spent", "down"]


@dataclass(frozen=True)
class Move:
    """Bins that went from one path to another for one reason."""

    time: float  # in the state file, seconds since the epoch
    source: str
    destination: str
    count: int
    bins: tuple[int, ...]  # the busiest few
    rate: float  # what they carried
    reason: str
    routine: bool  # no flow changed path: the bins were idle, or their connections are pinned


@dataclass(frozen=True)
class Event:
    """A path has become what `state` says."""

    time: float  # seconds since the epoch
    path: str
    state: str
    reason: str


@dataclass(frozen=True)
class RuleState:
    name: str
    conditions: dict[str, tuple[Any, ...]]  # as `RuleConfig` gives them
    versions: tuple[int, ...]
    preference: int  # an index into the state's `preferences`


@dataclass(frozen=True)
class PreferenceState:
    refuses: bool
    paths: tuple[tuple[str, ...], ...]  # that new flows take now, for IPv4 and for IPv6


@dataclass(frozen=True)
class LinkState:
    """One IP version of a path."""

    version: int
    up: bool
    active: bool  # new traffic may use it
    reason: str  # why it is down or degraded
    gateway: str | None
    round_trip: float | None
    loss: float | None = None  # of the last hundred probes
    delay: float | None = None  # their round trip, smoothed
    jitter: float | None = None

    @property
    def degraded(self) -> bool:
        return self.up and bool(self.reason)


@dataclass(frozen=True)
class PathState:
    name: str
    interface: str
    state: Condition
    slot: int
    weight: float  # zero for a backup
    regained: float  # of its weight: below 1 during a gradual return
    target: float
    share: float
    sent: float
    received: float
    bins: int
    failures: int
    sources: tuple[str, ...]
    links: tuple[LinkState, ...]
    tier: int | None = None
    drained: bool = False
    quota: float | None = None  # bytes a month
    quota_used: int | None = None
    stated: float | None = None  # the capacity in the config
    # As a policy that places connections sees it:
    capacity: float | None = None
    upload: float | None = None
    busy_receiving: float | None = None
    busy_sending: float | None = None


class State(BaseModel):
    version: Literal[1]
    name: str
    process: str | None  # from `process_identity`; None once the daemon has stopped
    updated: float
    mode: str
    policy: str
    interval: float
    seed: int
    fields: str
    direction: str
    translates: bool
    sticky: float
    destinations: tuple[str, ...]
    kernel: KernelConfig
    paths: tuple[PathState, ...]
    table: list[int]  # per bin: an index into `paths`
    spares: dict[int, list[int]]  # per IP version: the table for bins whose path lacks it
    inaccuracy: float | None
    moved: int
    repairs: int
    moves: tuple[Move, ...]
    events: tuple[Event, ...] = ()
    rules: tuple[RuleState, ...] = ()
    preferences: tuple[PreferenceState, ...] = ()
    placing: bool = False  # the policy places connections, so no bin decides a flow's path

    @model_validator(mode="after")
    def _check(self) -> Self:
        tables = (self.table, *self.spares.values())
        if not all(table and 0 <= min(table) <= max(table) < len(self.paths) for table in tables):
            raise ValueError("a bin has no path")
        return self


def state_file(name: str) -> Path:
    return RUNTIME / f"{check_name(name)}.json"


def write_state(state: State) -> None:
    with whole_file(state_file(state.name)) as stream:
        stream.write(state.model_dump_json().encode())


def read_state(path: Path) -> State | None:
    """The state at `path`, or None if there is no such file."""
    fix = "Delete it: the daemon writes it anew."
    try:
        text = path.read_bytes()
        if (version := json.loads(text)["version"]) != STATE_VERSION:
            fix = "Use the flowsplit that wrote it."
            raise InputError(f"the state has version {version!r}", file=path, fix=fix)
        return State.model_validate_json(text)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror}", file=path, fix="Use sudo.") from None
    except (ValidationError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise InputError("this is not flowsplit's state", file=path, fix=fix) from None


def process_identity(pid: int) -> str | None:
    """`PID:START` of a live process, which no later process with that number shares."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if fields[0] == "Z" else f"{pid}:{fields[19]}"  # proc(5): state and starttime


@contextmanager
def sole_instance(name: str) -> Iterator[None]:
    """Hold the instance's lock, which the kernel releases however the process ends."""
    import fcntl  # not on Windows, where a state file can still be read

    path = state_file(name).with_suffix(".lock")
    try:
        RUNTIME.mkdir(exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        fix = "Run as root, or with the systemd unit."
        raise InputError(f"cannot write: {error.strerror}", file=RUNTIME, fix=fix) from None
    with os.fdopen(descriptor, "r+") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                raise FileNotFoundError  # its last holder has just deleted it
        except OSError:
            raise InputError(
                f"flowsplit is already running, as process {lock.read() or 'unknown'}",
                fix="Stop it first, or send it SIGHUP to reload its config.",
            ) from None
        lock.truncate()
        lock.write(str(os.getpid()))
        lock.flush()
        try:
            yield
        finally:
            path.unlink(missing_ok=True)
            with suppress(OSError):  # stays while it holds any state
                RUNTIME.rmdir()
