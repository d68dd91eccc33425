"""A config with everything decided: the seed, the number of bins, and each path's numbers."""

import ipaddress
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import within
from flowsplit.linux.values import Network
from flowsplit.live.config.model import DEFAULT_NAME, MAX_LIVE_BINS, Config, PathConfig
from flowsplit.live.config.modes import MODES, Mode
from flowsplit.live.config.rules import Preference
from flowsplit.policies.connections.base import ConnectionPolicy


class _OfInterface(Protocol):
    interface: str


P = TypeVar("P", bound=_OfInterface)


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
    placing: bool = (
        False  # the policy places connections, and the bins only give round robin its order
    )
    watching: bool = False  # it does so by their load
    gap: float = 0.0  # the pause after which it may place a flow anew

    @property
    def mode(self) -> Mode:
        return MODES[self.config.mode]

    @property
    def translates(self) -> bool:
        return self.mode.pins and self.config.masquerade

    @property
    def key_fields(self) -> str:
        return self.mode.key_fields(self.config.fields)

    @property
    def directions(self) -> tuple[str, ...]:
        return self.mode.directions(self.config.balance)

    @property
    def has_capacities(self) -> bool:
        return self.paths[0].config.capacity is not None

    @property
    def is_metered(self) -> bool:
        """Whether any path has a quota."""
        return any(path.config.quota for path in self.paths)

    @property
    def flowlets(self) -> bool:
        """Whether the kernel must remember each flow's path without conntrack."""
        return self.placing and not self.mode.pins

    @cached_property
    def preferences(self) -> tuple[Preference, ...]:
        """The different preferences that the rules have."""
        return tuple(dict.fromkeys(rule.preference for rule in self.config.rule))

    @cached_property
    def preference_numbers(self) -> dict[Preference, int]:
        """Each preference's number, from one, as the chains have them."""
        return {preference: number for number, preference in enumerate(self.preferences, 1)}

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

    @cached_property
    def stated_sizes(self) -> Floats:
        """Each path's capacity or weight: in, and out."""
        return np.array([[p.config.size(way) for way in ("received", "sent")] for p in self.paths])

    def fit(self, remembered: dict[int, P], new: Callable[[str], P]) -> list[P]:
        """Make what is `remembered` by slot be of this plan's paths, and return it in their order.
        A path whose slot or interface is new gets what `new` makes of its interface."""
        kept = {path.slot: path.interface for path in self.paths}
        for slot, known in list(remembered.items()):
            if known.interface != kept.get(slot):
                del remembered[slot]
        return [remembered.setdefault(path.slot, new(path.interface)) for path in self.paths]

    def is_costly(self, path: PlannedPath) -> bool:
        """Whether a path is to be probed seldom while it is idle. A backup's tunnel watches it."""
        has_tunnel = bool(self.config.relay and self.config.relay.tunnels)
        return bool(path.config.quota) or (has_tunnel and self.config.is_reserve(path.config))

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


def make_plan(config: Config, slots: Mapping[str, int], seed: int) -> Plan:
    """The plan for a config. `slots`, by path name, are those already in use. `seed` serves if the
    config has none."""
    mode = MODES[config.mode]
    policy = mode.make_policy(config.policy)
    primaries = sum(not config.is_reserve(path) and path.size("sent") > 0 for path in config.path)
    bins = policy.bin_count(config.bins, primaries)
    within("the policy's number of bins", bins, 1, MAX_LIVE_BINS)
    plan = Plan(
        config=config,
        paths=tuple(_planned_paths(config, slots)),
        seed=seed if config.seed is None else config.seed,
        bins=bins,
        counted=() if policy.static else mode.directions(config.balance),
    )
    if isinstance(policy, ConnectionPolicy):
        return replace(plan, placing=True, watching=policy.places, gap=policy.gap)
    return plan


def _planned_paths(config: Config, slots: Mapping[str, int]) -> Iterator[PlannedPath]:
    kernel = config.kernel
    kept = {path.label: slots[path.label] for path in config.path if path.label in slots}
    # A removed path's slot is reused last, since connections may still hold its mark.
    unused = (slot for slot in range(1, kernel.slots + 1) if slot not in kept.values())
    free = iter(sorted(unused, key=lambda slot: slot in slots.values()))
    for given in config.path:
        slot = kept.get(given.label) or next(free)
        yield PlannedPath(
            config=given,
            slot=slot,
            mark=slot * kernel.mark_step,
            table=kernel.tables[slot - 1],
            shared=config.shares_interface(given),
        )
