"""The host's state, as `flowsplit status` and Prometheus get it."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from flowsplit.core.results import Result
from flowsplit.core.units import parse_time
from flowsplit.host.decide.decider import HostDecider
from flowsplit.host.decide.values import OWN_BIN
from flowsplit.linux.process import living_process
from flowsplit.service import prometheus
from flowsplit.service.events import Event
from flowsplit.service.instance import Instance, NoState
from flowsplit.service.saved import parse_saved

HOST_INSTANCE = Instance(Path("/run/flowsplit-host"), "host")
PUBLISH_EVERY = 5.0  # seconds, unless there is news

_STALE_AFTER = 3 * PUBLISH_EVERY
_DAY = 86400.0  # seconds


@dataclass(frozen=True)
class BorderStatus:
    address: str
    state: str  # up, backup, spent, drained, down, silent, unreachable or unused
    reason: str
    way: str  # an interface, "tunnel" or "this machine"
    load: float | None  # inbound bit/s, as last announced
    available: float | None
    cost: float
    share: float | None  # of the addresses behind this machine, if it forwards


@dataclass(frozen=True)
class HostStatus(Result):
    ROWS = "borders"

    version: Literal[1]
    process: str | None
    running: bool
    updated: float  # seconds since 1970
    policy: str
    choice: str | None  # the border of this machine's own new connections
    reason: str
    verdict: str  # on the last period
    moves: int  # by the policy, since the start
    borders: tuple[BorderStatus, ...]
    warnings: tuple[str, ...]
    events: tuple[Event, ...] = ()  # the last day's, unless `since` says otherwise
    since: float | None = None  # seconds


HOST_STATE = TypeAdapter(HostStatus)


def host_snapshot(
    decider: HostDecider, process: str | None, warnings: Sequence[object]
) -> HostStatus:
    chooser = decider.chooser
    behind = chooser.slots[OWN_BIN + 1 :].tolist()
    counts = Counter(behind)
    own = [border for border in decider.in_use if border.slot == chooser.slots[OWN_BIN]]
    reason = chooser.reason if own else "no border is usable"
    if decider.is_border:
        own = []
        reason = "a border's own traffic takes its own lines"
    borders = tuple(
        BorderStatus(
            address=str(border.address),
            state=border.state,
            reason=border.reason,
            way="this machine" if border.is_self else border.link or "tunnel",
            load=border.latest.load if border.latest and border.state != "silent" else None,
            available=border.latest.available or None if border.latest else None,
            cost=border.cost,
            share=counts[border.slot] / len(behind) if behind else None,
        )
        for _, border in sorted(decider.borders.items())
    )
    return HostStatus(
        version=1,
        process=process,
        running=process is not None,
        updated=time.time(),
        policy=decider.config.policy,
        choice=str(own[0].address) if own else None,
        reason=reason,
        verdict=chooser.verdict,
        moves=chooser.moves,
        borders=borders,
        warnings=tuple(map(str, warnings)),
    )


def host_status(file: str | Path | None = None, *, since: float | str | None = None) -> HostStatus:
    """What `flowsplit host` is doing on this machine, or what a copy of its state `file` says.

    With `since`, such as "12h", the result has all `events` of that last while, and not a day's.
    """
    instance = Instance.of_state_file(Path(file)) if file else HOST_INSTANCE
    if (state := instance.state()) is None:
        fix = "Start it with `flowsplit host CONFIG.toml`."
        raise NoState("no host's daemon has run here", file=file or "", fix=fix)
    status = parse_saved(state, HOST_STATE.validate_json, instance.state_file, "host's state")
    seconds = None if since is None else parse_time(since)
    is_fresh = time.time() - status.updated < _STALE_AFTER
    return replace(
        status,
        running=is_fresh and living_process(status.process) is not None,
        events=instance.events(_DAY if seconds is None else seconds),
        since=seconds,
    )


def host_exposition(status: HostStatus) -> str:
    """The status in Prometheus's text format."""

    def each(name: str, meaning: str, value: Callable[[BorderStatus], float | None]) -> str:
        series = [({"border": border.address}, value(border)) for border in status.borders]
        return prometheus.family(f"flowsplit_host_border_{name}", meaning, series)

    states = [({"border": border.address, "state": border.state}, 1) for border in status.borders]
    families = (
        prometheus.family("flowsplit_host_border_state", "The state that a border is in.", states),
        each("load_bytes_per_second", "Its inbound load.", lambda border: border.load),
        each("available_bytes_per_second", "Its bandwidth.", lambda border: border.available),
        each("cost", "The distance to it.", lambda border: border.cost),
        each(
            "chosen",
            "1 if this host's new connections take it.",
            lambda border: 1 if border.address == status.choice else 0,
        ),
        each("share_ratio", "Its part of the addresses behind.", lambda border: border.share),
        prometheus.family(
            "flowsplit_host_moves_total", "The policy's moves.", [({}, status.moves)]
        ),
    )
    return "".join(families)
