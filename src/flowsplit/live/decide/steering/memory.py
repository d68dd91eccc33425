"""What steering remembers of the paths."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.decide.steering.domains import DomainMemory
from flowsplit.live.decide.steering.quotas import QuotaMemory

Condition: TypeAlias = Literal["up", "returning", "standby", "degraded", "drained", "spent", "down"]


@dataclass
class LinkUse:
    """One IP version of a path."""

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
class PathUse:
    interface: str
    links: list[LinkUse] = field(default_factory=lambda: [LinkUse() for _ in VERSIONS])
    share: PathShare = field(default_factory=PathShare)
    drained: bool = False
    spent: bool = False
    overflowing: bool = False  # it is helping the tiers before it
    condition: Condition = "up"  # as the last event said

    @property
    def resting(self) -> bool:
        """Whether it is used only when no other path works."""
        return self.spent or self.drained


@dataclass
class SteeringMemory:
    paths: dict[int, PathUse] = field(default_factory=dict)  # by slot
    pinned: bool = False  # connections bear the paths' marks
    direction: str = ""  # the traffic that is being balanced
    overflow_crossed: float = math.inf  # since when the load has called for a tier more or less
    quotas: QuotaMemory = field(default_factory=QuotaMemory)
    domains: DomainMemory = field(default_factory=DomainMemory)

    def resume(self) -> None:
        self.overflow_crossed = math.inf
