"""`flowsplit status`: what the balancer is doing, and where it would send a flow."""

import ipaddress
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flowsplit.core.errors import unknown
from flowsplit.core.hashes import Hasher
from flowsplit.core.jit import interpreted
from flowsplit.core.keys import make_key, parse_flow, show_key
from flowsplit.core.results import Result
from flowsplit.core.units import parse_time, show_time
from flowsplit.linux.process import living_process
from flowsplit.linux.values import Endpoints
from flowsplit.live.config.domains import parse_domain
from flowsplit.live.config.files import router_instance
from flowsplit.live.config.matching import FlowFacts, candidates
from flowsplit.live.config.model import DEFAULT_NAME
from flowsplit.live.config.rules import label, parse_dscp
from flowsplit.live.decide.desired import Move
from flowsplit.live.saved.state import (
    BondState,
    Dropouts,
    PathState,
    PreferenceState,
    RouterEvent,
    State,
    latest_state,
)
from flowsplit.service.instance import Instance, NoState


@dataclass(frozen=True)
class FlowRoute:
    flow: str
    bin: int
    path: str | None  # None: the main table decides, or the policy `among` some
    reason: str
    among: tuple[str, ...] = ()
    rule: str | None = None  # the one that decides
    refused: bool = False
    unless: tuple[str, ...] = ()  # earlier rules that turn on what the flow does not say


@dataclass(frozen=True)
class RouterStatus(Result):
    ROWS = "paths"

    name: str
    running: bool
    stale: bool  # the daemon has stopped or stalled, so the rest is how things last were
    updated: float  # seconds since the epoch
    mode: str
    policy: str
    placing: bool  # the policy places each connection, and has no bins
    bins: int
    interval: float
    seed: int
    fields: str
    direction: str  # the traffic that is balanced: "sent" or "received"
    sticky: float
    inaccuracy: float | None
    moved: int
    repairs: int
    paths: tuple[PathState, ...]
    moves: tuple[Move, ...]
    events: tuple[RouterEvent, ...]
    relay: BondState | None
    flow: FlowRoute | None
    warnings: tuple[str, ...]
    since: float | None = None  # seconds that `events` covers, if that was asked
    dropouts: Dropouts | None = None  # in that time


def router_status(
    name: str | Path = DEFAULT_NAME, *, flow: str | None = None, since: float | str | None = None
) -> RouterStatus:
    """The state of the instance `name`, or that in a state file, whose name ends in .json.

    With `flow`, such as "tcp 192.168.1.20:40000 198.51.100.7:443", also its bin and path. It may
    go on with what rules ask about: "interface=eth0 dscp=ef domain=example.com". With `since`,
    such as "12h", `events` has all of that time, in place of the latest few.
    """
    is_file = str(name).endswith(".json")
    instance = Instance.of_state_file(Path(name)) if is_file else router_instance(str(name))
    if (state := latest_state(instance)) is None:
        others = ", ".join(other.name for other in Instance.all_in(instance.folder))
        fix = f"There is: {others}." if others else "Start it with `flowsplit run CONFIG.toml`."
        raise NoState("no balancer has left its state here", file=instance.state_file, fix=fix)
    seconds = None if since is None else parse_time(since)
    dropouts = None
    if seconds is not None:
        events = instance.events(seconds)
        dropouts = Dropouts.among(events)
        logged = tuple(map(RouterEvent.of, events))
        recent = tuple(event for event in state.events if event.time >= time.time() - seconds)
        state.events = logged or recent  # a copy of a state file has no log beside it
    running = living_process(state.process) is not None
    stale = not running or state.is_stale()
    warnings = state.problems if running else ()
    if stale:
        age = show_time(state.age() if running else max(time.time() - state.updated, 0))
        cause = "has stalled" if running else "is not running"
        warnings = (f"the daemon {cause}: nothing fails over, and these figures are {age} old",)
    shown = RouterStatus.__annotations__.keys() & State.model_fields.keys()
    return RouterStatus(
        **{field: getattr(state, field) for field in shown},
        running=running,
        stale=stale,
        bins=len(state.table),
        flow=None if flow is None else _route(state, flow),
        warnings=warnings,
        since=seconds,
        dropouts=dropouts,
    )


@interpreted()
def _route(state: State, flow: str) -> FlowRoute:
    """Where a new flow would go. This follows the chains `steer` and `choose`
    in apply/table/chains.py."""
    words = flow.split()
    protocol, (source, sport), (destination, dport) = parse_flow(
        " ".join(w for w in words if "=" not in w)
    )
    key = make_key(source, destination, sport, dport, protocol)
    bin_ = int(Hasher(fields=state.fields, seed=state.seed).bins(key, len(state.table))[0])
    version = int(key["version"][0])

    ends = Endpoints(ipaddress.ip_address(source), sport, ipaddress.ip_address(destination), dport)
    rule, preference, unless = _deciding(state, FlowFacts(protocol, ends, **_parse_facts(words)))

    def found(path: PathState | None, reason: str) -> FlowRoute:
        name = path.name if path else None
        return FlowRoute(show_key(key[0]), bin_, name, reason, rule=rule, unless=unless)

    def carries(path: PathState) -> bool:
        return any(link.active for link in path.links if link.version == version)

    if not _among(destination, state.destinations):
        return replace(found(None, "its destination is not balanced"), rule=None, unless=())
    if preference and len(chosen := preference.paths[version == 6]) == 1:
        return replace(found(None, f"{rule} decides"), path=chosen[0])
    if preference and (chosen or preference.refuses):
        reason = f"{rule} decides" + ("" if chosen else ", and none of its paths works")
        return replace(found(None, reason), among=chosen, refused=not chosen)
    for path in state.paths:
        if _among(source, path.sources) and (carries(path) or not state.translates):
            return found(path, "its source belongs to that path")
    if state.placing and (open_ := [path for path in state.paths if carries(path)]):
        if len(open_) == 1:
            return found(open_[0], f"no other path is in use for IPv{version}")
        names = tuple(path.name for path in open_)
        return replace(found(None, f"{state.policy} chooses when it starts"), among=names)
    if carries(path := state.paths[state.table[bin_]]):
        return found(path, "its bin points there")
    if not (spare := state.spares.get(version)):
        return found(None, f"no path is up for IPv{version}")
    hasher = Hasher(fields="source" if state.fields == "source" else "addresses", seed=state.seed)
    other = state.paths[spare[hasher.bins(key, len(spare))[0]]]
    return found(other, f"its bin points at {path.name}, which has no IPv{version} now")


def _deciding(
    state: State, flow: FlowFacts
) -> tuple[str | None, PreferenceState | None, tuple[str, ...]]:
    """The first rule that matches, its preference, and the rules before it that might."""
    unless: list[str] = []
    for index, unknowns in candidates(state.rules, flow):
        rule = state.rules[index]
        if not unknowns:
            return label(index + 1, rule.name), state.preferences[rule.preference], tuple(unless)
        unless.append(f"{label(index + 1, rule.name)}, by its {' and '.join(unknowns)}")
    return None, None, tuple(unless)


def _parse_facts(words: list[str]) -> dict[str, Any]:
    parsers: dict[str, Callable[[str], Any]] = {
        "interface": str,
        "dscp": parse_dscp,
        "domain": parse_domain,
    }
    given = dict(word.split("=", 1) for word in words if "=" in word)
    for key in given.keys() - parsers.keys():
        raise unknown("key", key, parsers)
    return {key: parsers[key](text) for key, text in given.items()}


def _among(address: str, networks: tuple[str, ...]) -> bool:
    return any(ipaddress.ip_address(address) in ipaddress.ip_network(net) for net in networks)
