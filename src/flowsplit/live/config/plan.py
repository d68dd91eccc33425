"""A config with everything decided: the seed, the number of bins, and each path's numbers."""

import hashlib
import ipaddress
import socket
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError, within
from flowsplit.live.config.model import DEFAULT_NAME, MAX_LIVE_BINS, Config, PathConfig
from flowsplit.live.config.rules import Preference
from flowsplit.live.config.values import Network
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy
from flowsplit.policies.connections.flowlet import RoutedFlowlet
from flowsplit.policies.registry import make_policy, make_table_policy
from flowsplit.policies.selectors import Flowlet


@dataclass(frozen=True)
class PlannedPath:
    """A path as the kernel knows it. Connections hold its mark, so its slot outlives reloads."""

    config: PathConfig
    slot: int  # from 1; names its chains and counters
    mark: int
    table: int
    shared: bool  # another path has the same interface

    @property
    def name(self) -> str:
        return self.config.label

    @property
    def interface(self) -> str:
        return self.config.interface


@dataclass(frozen=True)
class Plan:
    config: Config
    paths: tuple[PlannedPath, ...]
    seed: int
    bins: int
    counted: tuple[str, ...]  # the directions that have bin counters: none for a static policy
    placing: bool = False  # the policy places connections, and the bins are only a rota
    watching: bool = False  # it does so by their load
    gap: float = 0.0  # the pause after which it may place a flow anew

    @property
    def flowlets(self) -> bool:
        """Whether the kernel must remember each flow's path without conntrack."""
        return self.placing and not self.config.pins

    @cached_property
    def preferences(self) -> tuple[Preference, ...]:
        """The rules' different ones. Each is known by its place here, from one."""
        return tuple(dict.fromkeys(rule.preference for rule in self.config.rule))

    @property
    def guarded(self) -> bool:
        """Whether some traffic must be kept off some interface, whatever the routes say."""
        spendable = any(path.config.when_spent == "refuse" for path in self.paths)
        return spendable or any(preference.refuses for preference in self.preferences)

    @property
    def table(self) -> str:
        return table_name(self.config.name)

    @property
    def mask(self) -> int:
        return self.config.kernel.mark_mask

    def index(self, name: str) -> int:
        return next(index for index, path in enumerate(self.paths) if path.name == name)

    def destinations(self, version: int) -> list[Network]:
        return collapsed(self.config.destinations, version)


def table_name(instance: str) -> str:
    return "flowsplit" if instance == DEFAULT_NAME else f"flowsplit_{instance}"


def collapsed(networks: Iterable[Network], version: int) -> list[Network]:
    """Those of `networks` that have this IP version and lie within no other."""
    own = {network for network in networks if network.version == version}
    chosen: list[Any] = []
    for network in sorted(own, key=ipaddress.get_mixed_type_key):  # by start, the widest first
        if not (chosen and network.network_address in chosen[-1]):
            chosen.append(network)
    return chosen


def new_policy(spec: str, mode: str) -> Policy:
    """The policy, if a router in this mode can run it."""
    policy = make_policy(spec)
    if isinstance(policy, Flowlet) and mode == "routed":
        return RoutedFlowlet(policy)
    if isinstance(policy, Flowlet):
        fix = "Choose quickest, or routed mode."
        raise InputError("flowlet moves running flows, which NAT would break", fix=fix)
    if isinstance(policy, ConnectionPolicy) and mode != "hosts":
        return policy
    because = (
        "hosts mode moves whole hosts" if mode == "hosts" else "a router only reports counters"
    )
    return make_table_policy(spec, f"and {because}")


def make_plan(config: Config, slots: Mapping[str, int], seed: int | None) -> Plan:
    """`slots`, by path name, and `seed` are those already in use, if any."""
    policy, kernel = new_policy(config.policy, config.mode), config.kernel
    primaries = sum(not config.is_reserve(path) and path.size("sent") > 0 for path in config.path)
    bins = policy.bin_count(config.bins, primaries)
    within("the policy's number of bins", bins, 1, MAX_LIVE_BINS)
    kept = {path.label: slots[path.label] for path in config.path if path.label in slots}
    # A removed path's slot is reused last, since connections may still hold its mark.
    unused = (slot for slot in range(1, kernel.slots + 1) if slot not in kept.values())
    free = iter(sorted(unused, key=lambda slot: slot in slots.values()))
    paths = []
    for given in config.path:
        slot = kept.get(given.label) or next(free)
        mark, table = slot * kernel.mark_step, kernel.tables[slot - 1]
        paths.append(PlannedPath(given, slot, mark, table, config.shares_interface(given)))
    seeds = (config.seed, seed, _machine_seed())
    chosen = next(candidate for candidate in seeds if candidate is not None)
    plan = Plan(config, tuple(paths), chosen, bins, () if policy.static else config.directions)
    if isinstance(policy, ConnectionPolicy):
        return replace(plan, placing=True, watching=policy.places, gap=policy.gap)
    return plan


def _machine_seed() -> int:
    """Steady across restarts, yet different on the next router: equal seeds polarise traffic."""
    digest = hashlib.sha256(b"flowsplit" + socket.gethostname().encode())
    with suppress(OSError):
        digest.update(str(Path("/proc/self/ns/net").readlink()).encode())
        digest.update(Path("/etc/machine-id").read_bytes())
    return int.from_bytes(digest.digest()[:4])
