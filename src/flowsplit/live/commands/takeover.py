"""What a start or a reload takes over: the paths' marks, the seed, and the memory."""

import hashlib
import socket
from contextlib import suppress
from pathlib import Path

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.core.errors import InputError
from flowsplit.live.config.domains import set_name
from flowsplit.live.config.model import Config
from flowsplit.live.config.modes import MODES
from flowsplit.live.config.plan import Plan, make_plan
from flowsplit.live.decide.endings import POLICY
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.health.quality import LOSSY, Quality
from flowsplit.live.decide.health.verdict import RECOVERING, Verdict
from flowsplit.live.decide.memory import LinkMemory, Memory, PathMemory, PathShare
from flowsplit.live.decide.tiers import rank
from flowsplit.live.status.saved import load_memory
from flowsplit.live.status.state import LinkState, PathState, State


def plan_after(config: Config, earlier: State | Plan | None) -> Plan:
    """The plan for `config` that keeps the `earlier` marks and seed."""
    if earlier is None:
        return make_plan(config, {}, machine_seed())
    settings = earlier.config if isinstance(earlier, Plan) else earlier
    if (settings.name, settings.kernel) != (config.name, config.kernel):
        fix = "Stop the daemon and run `flowsplit run --remove` first."
        raise InputError("name and [kernel] cannot change while installed", fix=fix)
    before = {path.name for path in earlier.paths}
    after = {path.label for path in config.path}
    renamed = {path.interface: path.label for path in config.path if path.label not in before}
    slots = {
        path.name if path.name in after else renamed.pop(path.interface, path.name): path.slot
        for path in earlier.paths
    }
    return make_plan(config, slots, earlier.seed)


def machine_seed() -> int:
    """Steady across restarts, yet different on the next router: equal seeds polarise traffic."""
    digest = hashlib.sha256(b"flowsplit" + socket.gethostname().encode())
    with suppress(OSError):
        digest.update(str(Path("/proc/self/ns/net").readlink()).encode())
        digest.update(Path("/etc/machine-id").read_bytes())
    return int.from_bytes(digest.digest()[:4])


def slots_of(earlier: State) -> Ints:
    """For when the kernel has lost its table."""
    return np.array([path.slot for path in earlier.paths])[earlier.table]


def memory_after(earlier: State | None) -> Memory:
    """What the daemon that wrote this state remembered."""
    if earlier is None:
        return Memory()
    memory = load_memory(earlier.memory) or _from_what_it_showed(earlier)
    memory.resume()
    return memory


def _from_what_it_showed(earlier: State) -> Memory:
    """Release 0.1 wrote only what `status` shows, which says most of it."""
    tiers = {path.slot: path.tier or (1 if path.weight else 2) for path in earlier.paths}
    serving = [path for path in earlier.paths if path.state == "up"]
    first = min((tiers[path.slot] for path in serving if path.target), default=1)
    memory = Memory(settled=True, pinned=MODES[earlier.mode].pins, direction=earlier.direction)
    for path in earlier.paths:
        overflowing = path in serving and tiers[path.slot] > first and path.target > 0
        memory.paths[path.slot] = _path(path, first if overflowing else tiers[path.slot])
        memory.paths[path.slot].overflowing = overflowing
    groups = [
        tuple(rule.conditions["domain"]) for rule in earlier.rules if "domain" in rule.conditions
    ]
    memory.domains.sets = {set_name(*group): group for group in groups}
    return memory


def _path(path: PathState, tier: int) -> PathMemory:
    spent = bool(path.quota and (path.quota_used or 0) >= path.quota)
    usable = tuple(link.active or (link.up and not link.degraded) for link in path.links)
    return PathMemory(
        interface=path.interface,
        links=[_link(link) for link in path.links],
        share=PathShare(
            weight=path.weight,
            tier=rank(tier, spent, path.drained),
            usable=usable,
            target=path.target,
            has_worked=True,
            regained=path.regained,
        ),
        drained=path.drained,
        spent=spent,
        condition="up" if path.state in ("returning", "standby") else path.state,
        capacities=[path.capacity, path.upload],
        peaks=[path.received, path.sent],
    )


def _link(link: LinkState) -> LinkMemory:
    health = LinkHealth(verdict=Verdict(link.up, "" if link.up else RECOVERING, tried=True))
    health.favoured = link.degraded and link.active
    if link.degraded:
        health.presumed = Quality.degraded(lossy=link.reason == LOSSY)
    return LinkMemory(health, users={POLICY} if link.active else set())
