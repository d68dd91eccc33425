"""All that decisions depend on from one moment to the next, as one value.

A reload carries it over, and the state file holds it for a restart. Only what is learnt again
within seconds lives outside it: the last readings of counters, and the policy's own notes. The
table of bins is read back from the kernel, which is never behind.

Times are those of `Observation.now`. Give each new field a default, so that old state opens.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.decide.bond.memory import BondMemory
from flowsplit.live.decide.domains import DomainMemory
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.quotas import QuotaMemory


@dataclass
class LinkMemory:
    """One IP version of a path."""

    health: LinkHealth = field(default_factory=LinkHealth)
    # The traffic that may have connections here, since it has been sent this way: see endings.py.
    users: set[str] = field(default_factory=set)
    emptied: bool = False  # it is dead or closed, and its connections have been ended
    source: str = ""  # the interface and addresses that connections were last translated to
    barred_until: dict[str, float] = field(default_factory=dict)  # by the limits that it broke


@dataclass
class PathShare:
    """What the policy has been told of a path."""

    weight: float | None = None  # in the config that its bins were dealt by; None if it is new
    tier: int | None = None
    usable: tuple[bool, ...] = (False, False)  # per IP version
    target: float = 0.0
    has_worked: bool = False  # so if it comes up now, it returns gradually
    regained: float = 1.0  # of its weight: below 1 during that return
    returning_since: float | None = None


@dataclass
class PathMemory:
    interface: str
    links: list[LinkMemory] = field(default_factory=lambda: [LinkMemory() for _ in VERSIONS])
    share: PathShare = field(default_factory=PathShare)
    drained: bool = False
    spent: bool = False
    overflowing: bool = False  # it is helping the tiers before it
    condition: str = "up"  # as `on_change` was last told
    # In bit/s, in and out:
    capacities: list[float | None] = field(default_factory=lambda: [None, None])  # when seen full
    peaks: list[float] = field(default_factory=lambda: [0.0, 0.0])  # the most, of late


@dataclass
class Memory:
    __pydantic_config__: ClassVar = {"ser_json_inf_nan": "constants"}  # times may be infinite

    paths: dict[int, PathMemory] = field(default_factory=dict)  # by slot
    settled: bool = False  # every path has had its first verdict
    pinned: bool = False  # connections bear the paths' marks
    direction: str = ""  # the traffic that is being balanced
    overflow_crossed: float = math.inf  # since when the load has called for a tier more or less
    delay_spread: float = 0.0
    quotas: QuotaMemory = field(default_factory=QuotaMemory)
    bond: BondMemory = field(default_factory=BondMemory)
    domains: DomainMemory = field(default_factory=DomainMemory)

    def resume(self) -> None:
        """After a restart: the time without a daemon is evidence of nothing."""
        self.overflow_crossed = math.inf
        self.bond.heard = None
        for path in self.paths.values():
            for link in path.links:
                link.health.resume()
