"""`Memory` in the state file, as this release and the earlier ones have saved it."""

import json
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

from flowsplit.live.config.domains import set_name
from flowsplit.live.config.modes import MODES
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.health.monitor import PathHealth
from flowsplit.live.decide.health.quality import LOSSY, Quality
from flowsplit.live.decide.health.verdict import RECOVERING, Verdict
from flowsplit.live.decide.memory import Memory
from flowsplit.live.decide.placement.placer import PathCapacity
from flowsplit.live.decide.steering.endings import POLICY
from flowsplit.live.decide.steering.memory import LinkUse, PathShare, PathUse
from flowsplit.live.decide.steering.tiers import rank
from flowsplit.live.saved.state import LinkState, PathState, SavedMemory, State

_MEMORY = TypeAdapter(Memory)
_VERSION = 2  # raise it when a field moves or changes its meaning
_RENAMED_SINCE_1 = {
    "thrifty": "saving_quota",
    "witnessed": "cross_probe_answered",
    "condemned_until": "held_down_until",
    "binding": "conclusive",
}


def save_memory(memory: Memory) -> SavedMemory:
    # Older versions of pydantic do not know what to do with an address in a named tuple.
    return SavedMemory(_VERSION, _MEMORY.dump_json(memory, fallback=str).decode())


def memory_after(earlier: State | None) -> Memory:
    """What the daemon that wrote this state remembered."""
    if earlier is None:
        return Memory()
    memory = _load(earlier.memory) or _from_what_it_showed(earlier)
    memory.resume()
    return memory


def _load(saved: SavedMemory | None) -> Memory | None:
    """The saved memory, or None if there is none that this release can read."""
    with suppress(ValueError, KeyError, TypeError):
        if saved and saved.version == 1:
            return _MEMORY.validate_json(_from_version_1(saved.text))
        if saved and saved.version == _VERSION:
            return _MEMORY.validate_json(saved.text)
    return None


def _from_version_1(text: str) -> str:
    """Version 1 had one record for each path. Each part now takes its own fields from that."""

    def renamed(fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {new: fields[old] for old, new in _RENAMED_SINCE_1.items() if old in fields}

    old = json.loads(text, object_hook=renamed)
    health = {
        slot: path | {"links": [link["health"] for link in path["links"]]}
        for slot, path in old["paths"].items()
    }
    # The proxy reports again within a second.
    bond = {"worked": old["bond"]["worked"]}
    parts = {"health": old | {"paths": health}, "steering": old, "placement": old, "bond": bond}
    return json.dumps(parts)


def _from_what_it_showed(earlier: State) -> Memory:
    """The memory as far as `status` shows it, which is all that release 0.1 saved."""
    tiers = {path.slot: path.tier or (1 if path.weight else 2) for path in earlier.paths}
    serving = [path for path in earlier.paths if path.state == "up"]
    first = min((tiers[path.slot] for path in serving if path.target), default=1)
    memory = Memory()
    memory.health.settled = True
    memory.steering.pinned = MODES[earlier.mode].pins
    memory.steering.direction = earlier.direction
    for path in earlier.paths:
        slot = path.slot
        links = [_link_health(link) for link in path.links]
        memory.health.paths[slot] = PathHealth(path.interface, links, [path.received, path.sent])
        memory.placement.paths[slot] = PathCapacity(path.interface, [path.capacity, path.upload])
        overflowing = path in serving and tiers[slot] > first and path.target > 0
        memory.steering.paths[slot] = _path_use(path, first if overflowing else tiers[slot])
        memory.steering.paths[slot].overflowing = overflowing
    groups = [
        tuple(rule.conditions["domain"]) for rule in earlier.rules if "domain" in rule.conditions
    ]
    memory.steering.domains.sets = {set_name(*group): group for group in groups}
    return memory


def _path_use(path: PathState, tier: int) -> PathUse:
    spent = bool(path.quota and (path.quota_used or 0) >= path.quota)
    return PathUse(
        interface=path.interface,
        links=[LinkUse(users={POLICY} if link.active else set()) for link in path.links],
        share=PathShare(
            weight=path.weight,
            tier=rank(tier, spent, path.drained),
            usable=tuple(link.active or (link.up and not link.degraded) for link in path.links),
            target=path.target,
            has_worked=True,
            regained=path.regained,
        ),
        drained=path.drained,
        spent=spent,
        condition="up" if path.state in ("returning", "standby") else path.state,
    )


def _link_health(link: LinkState) -> LinkHealth:
    health = LinkHealth(verdict=Verdict(link.up, "" if link.up else RECOVERING, tried=True))
    health.favoured = link.degraded and link.active
    if link.degraded:
        health.presumed = Quality.degraded(lossy=link.reason == LOSSY)
    return health
