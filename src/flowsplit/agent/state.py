"""The agent's state, as `flowsplit status` gets it from the agent or from its file."""

import time
from dataclasses import dataclass, replace
from ipaddress import ip_address
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from flowsplit.core.errors import InputError
from flowsplit.core.keys import make_key, parse_flow
from flowsplit.core.results import Result
from flowsplit.core.units import parse_time, show_time
from flowsplit.linux.process import living_process
from flowsplit.linux.values import Endpoints
from flowsplit.service.control import NotListening
from flowsplit.service.events import Event
from flowsplit.service.instance import Instance, NoState
from flowsplit.service.saved import parse_saved

AGENT_RUNTIME = Path("/run/flowsplit-agent")

_OVERDUE = 3  # intervals without an update, after which a live agent must be stalled


@dataclass(frozen=True)
class Hindrance:
    """One reason why a full link is not being relieved."""

    code: str  # names its kind, and never changes
    text: str


@dataclass(frozen=True)
class OwnLink:
    interface: str
    neighbour: str
    capacity: float | None
    load: float | None
    utilisation: float | None
    critical: bool
    hindrances: tuple[Hindrance, ...] = ()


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
    to_exit: bool = False  # it is for traffic that leaves there, not for that router's prefixes
    bin_numbers: tuple[int, ...] = ()


@dataclass(frozen=True)
class PeerStatus:
    router: str
    state: str


@dataclass(frozen=True)
class AgentFlow:
    """The way that one flow takes from this router."""

    flow: str
    interface: str  # empty if it is dropped
    reason: str
    destination: str | None = None  # the router at which it leaves the area, if that is known
    bin: int | None = None
    detour: tuple[str, ...] = ()  # router IDs, from the advertiser on; none if it is on none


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
    events: tuple[Event, ...] = ()  # the latest, or with `since` all of that many seconds
    since: float | None = None
    flow: AgentFlow | None = None  # only when asked for


STATE_FORMAT = TypeAdapter(AgentStatus)


def agent_instance(process: int | str = "self") -> Instance:
    """The agent of that process's network namespace: each has its own."""
    namespace = Path(f"/proc/{process}/ns/net")
    return Instance(AGENT_RUNTIME, str(namespace.stat().st_ino) if namespace.exists() else "none")


def ipv4_flow(flow: str) -> tuple[int, Endpoints]:
    """The protocol and the ends of a flow as users write it."""
    protocol, (source, source_port), (destination, port) = parse_flow(flow)
    if make_key(source, destination, source_port, port, protocol)["version"][0] != 4:
        raise InputError("the agent leaves IPv6 alone", fix="Give an IPv4 flow.")
    return protocol, Endpoints(ip_address(source), source_port, ip_address(destination), port)


def agent_status(
    file: str | Path | None = None, *, flow: str | None = None, since: float | str | None = None
) -> AgentStatus:
    """What this router's agent is doing, or what a copy of its state `file` says.

    With a `flow`, such as "tcp 10.1.0.2:40000 10.2.0.2:443", the running agent says its way.
    With `since`, such as "12h", the result also has the `events` of that last while.
    """
    instance = Instance.of_state_file(Path(file)) if file else agent_instance()
    if (state := instance.state()) is None:
        fix = "Start it with `flowsplit agent CONFIG.toml`."
        raise NoState("no agent has run here", file=file or "", fix=fix)
    status = parse_saved(state, STATE_FORMAT.validate_json, instance.state_file, "agent's state")
    if since is not None:
        seconds = parse_time(since)
        status = replace(status, events=instance.events(seconds), since=seconds)
    if flow is not None:
        ipv4_flow(flow)  # so that a mistake is refused in its own words
        try:
            answer = instance.ask("flow", flow=flow)
        except NotListening:
            raise InputError("only a running agent can say which way a flow goes") from None
        status = replace(status, flow=TypeAdapter(AgentFlow).validate_python(answer))
    running = living_process(status.process) is not None
    age = time.time() - status.updated
    if running and age > _OVERDUE * status.interval:
        stalled = f"The agent has not updated this for {show_time(age)}: it may be stalled."
        status = replace(status, warnings=(*status.warnings, stalled))
    return replace(status, running=running)
