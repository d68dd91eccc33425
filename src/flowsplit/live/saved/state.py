"""What the daemon publishes about itself, for `status` and for its own next start.

The table of bins here is for display: a restart reads the kernel's, which is never behind.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, model_validator

from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.decide.desired import Move
from flowsplit.live.decide.steering.memory import Condition
from flowsplit.service.events import Event
from flowsplit.service.instance import Instance
from flowsplit.service.saved import parse_saved, read_saved

# Seconds between writings of the state, at most. The usual `interval` sets a quicker pace.
HEARTBEAT = 1.5
STALE_AFTER = 4.0  # seconds: longer than a reload of the largest config holds the loop up


@dataclass(frozen=True)
class RouterEvent:
    """A path, or the relay, has become what `state` says."""

    time: float  # seconds since the epoch
    path: str
    state: str
    reason: str

    @classmethod
    def of(cls, event: Event) -> Self:
        return cls(event.time, event.subject, event.state, event.reason)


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
class ShaperState:
    queue: str  # cake, htb+fq_codel or htb+pfifo
    # The bit/s that it allows. None is no limit, as when the line has not been found full.
    download: float | None
    upload: float | None
    loaded_delay: float | None  # seconds that a round trip took longer, when it was last full
    probe: str = ""  # the kind and address of the target whose delay it follows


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
    bonded: float | None = None  # bit/s to and from the relay, if it is in the bond
    shaper: ShaperState | None = None  # while it is shaped


@dataclass(frozen=True)
class TunnelState:
    path: str
    state: Literal["carrying", "ready", "silent"]  # one that is ready answers, and is not needed
    round_trip: float | None
    rate: float  # bit/s on its line, in both directions


@dataclass(frozen=True)
class Dropouts:
    """Moments in which a path in use delivered nothing, as its tunnel showed."""

    count: int = 0
    hidden: int = 0  # from calls, since another tunnel delivered
    backup_bytes: int = 0  # that paths of a higher tier carried meanwhile

    @classmethod
    def among(cls, events: Iterable[Event]) -> Self:
        found = [event.figures for event in events if "hidden" in event.figures]
        hidden, used = (sum(each[key] for each in found) for key in ("hidden", "backup_bytes"))
        return cls(len(found), round(hidden), round(used))


@dataclass(frozen=True)
class BondState:
    address: str  # the relay's
    state: Literal["bonding", "ready", "down"]  # when ready, going directly would be quicker
    reason: str  # why it is down
    connections: int
    calls: int
    detour: float | None  # seconds that it adds to a round trip
    # In bit/s, while long transfers are slower by the relay than directly:
    bonded_rate: float | None = None
    direct_rate: float | None = None
    bottleneck: float | None = None  # bit/s of a link that all paths share, if that leaves no gain
    slow_paths: tuple[str, ...] = ()  # left out, since they cost more than they add
    unreachable: tuple[str, ...] = ()  # services that answer the router, but not the relay
    tunnels: tuple[TunnelState, ...] = ()
    tunnel_reason: str = ""  # why they take no new flow, if so
    calls_twice: bool = False  # each packet of a tunnelled call goes by two paths
    dropouts: Dropouts = Dropouts()  # since the daemon started


@dataclass(frozen=True)
class SavedMemory:
    """What the daemon remembers, for its next start alone: see memory.py."""

    version: int
    text: str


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
    events: tuple[RouterEvent, ...] = ()
    rules: tuple[RuleState, ...] = ()
    preferences: tuple[PreferenceState, ...] = ()
    placing: bool = False  # the policy places connections, so no bin decides a flow's path
    relay: BondState | None = None
    clock: float | None = None  # as `updated`, but by the clock that never steps
    problems: tuple[str, ...] = ()
    config_file: str = ""
    reloads: int = 0  # that have been tried
    reload_error: str = ""  # of the last
    memory: SavedMemory | None = None

    def age(self) -> float:
        """Seconds since it was written."""
        if self.clock is None or self.clock > time.monotonic():
            return max(time.time() - self.updated, 0)
        return time.monotonic() - self.clock

    def is_stale(self) -> bool:
        """Whether a daemon that works would have written it again by now."""
        beat = self.interval if self.clock is None else 0  # release 0.1 has no heartbeat
        return self.age() > STALE_AFTER + beat

    @model_validator(mode="after")
    def _check(self) -> Self:
        tables = (self.table, *self.spares.values())
        if not all(table and 0 <= min(table) <= max(table) < len(self.paths) for table in tables):
            raise ValueError("a bin has no path")
        return self


def read_state(path: Path) -> State | None:
    """The state in the file at `path`, or None if there is no such file."""
    return _parse(read_saved(path), path)


def latest_state(instance: Instance) -> State | None:
    """The state as the daemon has it if that answers, and else as it was last saved."""
    return _parse(instance.state(), instance.state_file)


def _parse(data: bytes | None, path: Path) -> State | None:
    return None if data is None else parse_saved(data, State.model_validate_json, path, "state")
