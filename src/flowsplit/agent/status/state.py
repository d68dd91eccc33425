"""What `flowsplit status` shows of an agent, and the file in which the agent leaves it."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.core.results import Result
from flowsplit.core.units import show_time
from flowsplit.inputs.text import read_text
from flowsplit.linux.process import living_process

AGENT_RUNTIME = Path("/run/flowsplit-agent")

_LARGEST_FILE = 16_000_000  # bytes; a router full of orders writes about one million
_OVERDUE = 3  # intervals without an update, after which a live agent must be stalled


@dataclass(frozen=True)
class OwnLink:
    interface: str
    neighbour: str
    capacity: float | None
    load: float | None
    utilisation: float | None
    critical: bool


@dataclass(frozen=True)
class Detour:
    """The bins of one destination that one router has ordered onto one path."""

    destination: str
    path: tuple[str, ...]  # router IDs, from the advertiser on
    bins: int
    advertiser: str
    relieves: str  # the link that was critical, as FROM>TO
    utilisation: float | None  # of that link, now
    since: float  # seconds since 1970


@dataclass(frozen=True)
class PeerStatus:
    router: str
    state: str


@dataclass(frozen=True)
class AgentStatus(Result):
    ROWS = "links"

    version: Literal[1]
    router: str
    process: str
    running: bool
    updated: float  # seconds since 1970
    watch_only: bool
    interval: float
    threshold: float
    bins: int
    links: tuple[OwnLink, ...]
    detours: tuple[Detour, ...]  # with `watch_only`, those that the last step would have added
    peers: tuple[PeerStatus, ...]
    orders: int
    discarded: dict[str, int]  # datagrams, by the reason
    warnings: tuple[str, ...]
    reloads: int = 0  # that have been tried
    reload_error: str = ""  # of the last


_FORMAT = TypeAdapter(AgentStatus)


def agent_state_file(process: int | str = "self") -> Path:
    """Each network namespace has its own, as it has its own agent."""
    return AGENT_RUNTIME / f"{Path(f'/proc/{process}/ns/net').stat().st_ino}.json"


def write_agent_state(status: AgentStatus) -> None:
    with whole_file(agent_state_file()) as stream:
        stream.write(_FORMAT.dump_json(status))


def agent_status(file: str | Path | None = None) -> AgentStatus:
    """What this router's agent is doing, or what a copy of its state `file` says."""
    try:
        path = Path(file) if file else agent_state_file()
    except OSError:  # not Linux
        path = AGENT_RUNTIME
    if not path.is_file():
        fix = "Start it with `flowsplit agent CONFIG.toml`."
        raise InputError("no agent has run here", file=file or "", fix=fix)
    try:
        status = _FORMAT.validate_json(read_text(path, _LARGEST_FILE))
    except ValidationError:
        cause = "this is not the state of an agent of this version"
        raise InputError(cause, file=path, fix="Restart the agent.") from None
    running = living_process(status.process) is not None
    age = time.time() - status.updated
    if running and age > _OVERDUE * status.interval:
        stalled = f"The agent has not updated this for {show_time(age)}: it may be stalled."
        status = replace(status, warnings=(*status.warnings, stalled))
    return replace(status, running=running)
