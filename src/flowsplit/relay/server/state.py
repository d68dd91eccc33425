"""The relay's state, as `flowsplit status` and Prometheus get it."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from flowsplit.core.results import Result
from flowsplit.core.units import parse_time
from flowsplit.linux.process import living_process
from flowsplit.service import prometheus
from flowsplit.service.events import Event
from flowsplit.service.instance import Instance, NoState
from flowsplit.service.saved import parse_saved

_RUNTIME = Path("/run/flowsplit-relay")
_DAY = 86400.0  # seconds


@dataclass(frozen=True)
class PairedRouterStatus:
    """One router. Its counts are since the relay started."""

    name: str
    paths: int  # by which it is connected now
    connections: int
    calls: int
    sent: int  # bytes that its connections have sent to the internet
    received: int
    refused: dict[str, int]  # connections and calls, by the reason
    forbidden: tuple[str, ...]  # the last few destinations that were refused as off limits


@dataclass(frozen=True)
class RelayStatus(Result):
    ROWS = "routers"

    version: Literal[1]
    process: str | None
    running: bool
    updated: float  # seconds since 1970
    config_file: str
    port: int
    routers: tuple[PairedRouterStatus, ...]
    strangers: int  # callers that did not prove to be a paired router
    warnings: tuple[str, ...]
    events: tuple[Event, ...] = ()  # the last day's, unless `since` says otherwise
    since: float | None = None  # seconds


STATE_FORMAT = TypeAdapter(RelayStatus)


def new_instance(port: int) -> Instance:
    """The instance of a relay that starts now. Several may run, each on its own port."""
    for folder in _folders():
        place = folder if folder.exists() else folder.parent
        if os.access(place, os.W_OK):
            return Instance(folder, str(port))
    return Instance(Path(tempfile.mkdtemp()) / _RUNTIME.name, str(port))


def known_relays() -> list[tuple[Instance, RelayStatus]]:
    """The relays that have run here since the boot: running ones first, then the latest."""
    files = (file for folder in _folders() for file in folder.glob("[0-9]*.*"))
    instances = {Instance(file.parent, file.stem) for file in files}
    found = [(instance, status) for instance in instances if (status := _read(instance))]
    return sorted(found, key=lambda pair: (not pair[1].running, -pair[1].updated))


def relay_status(
    file: str | Path | None = None, *, since: float | str | None = None
) -> RelayStatus:
    """What this machine's relay is doing, or what a copy of its state `file` says.

    With `since`, such as "12h", the result has all `events` of that last while, and not a day's.
    """
    instances = [Instance.of_state_file(Path(file))] if file else [i for i, _ in known_relays()]
    if not (instances and (status := _read(instances[0]))):
        fix = "Start it with `flowsplit relay CONFIG.toml`."
        raise NoState("no relay has run here", file=file or "", fix=fix)
    seconds = None if since is None else parse_time(since)
    events = instances[0].events(_DAY if seconds is None else seconds)
    return replace(status, events=events, since=seconds)


def relay_exposition(status: RelayStatus) -> str:
    """The status in Prometheus's text format."""

    def each(name: str, meaning: str, value: Callable[[PairedRouterStatus], int]) -> str:
        series = [({"router": router.name}, value(router)) for router in status.routers]
        return prometheus.family(f"flowsplit_relay_{name}", meaning, series)

    refusals = [
        ({"router": router.name, "reason": reason}, count)
        for router in status.routers
        for reason, count in router.refused.items()
    ]
    refusals.append(({"reason": "stranger"}, status.strangers))
    families = (
        each("paths", "Paths by which the router is connected.", lambda router: router.paths),
        each("connections", "TCP connections that are relayed.", lambda router: router.connections),
        each("calls", "UDP sockets that are relayed.", lambda router: router.calls),
        each("sent_bytes_total", "Payload sent to the internet.", lambda router: router.sent),
        each("received_bytes_total", "Payload received from it.", lambda router: router.received),
        prometheus.family("flowsplit_relay_refused_total", "Refusals, by the reason.", refusals),
    )
    return "".join(families)


def _folders() -> list[Path]:
    """The service's folder, and then that of a user who runs a relay without privileges."""
    own = os.environ.get("XDG_RUNTIME_DIR")
    return [_RUNTIME, Path(own, _RUNTIME.name)] if own else [_RUNTIME]


def _read(instance: Instance) -> RelayStatus | None:
    if (state := instance.state()) is None:
        return None
    status = parse_saved(state, STATE_FORMAT.validate_json, instance.state_file, "relay's state")
    return replace(status, running=living_process(status.process) is not None)
