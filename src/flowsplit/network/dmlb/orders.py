"""A router's bin deviation orders, and the forwarding entries that they come to."""

import math
from bisect import insort
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from flowsplit.network.dmlb.messages import Deviation, Objection, OrderId
from flowsplit.network.dmlb.view import LinkShares

_PRIORITY = attrgetter("deviation.priority")


@dataclass(eq=False)
class Order:
    """What a router keeps of a deviation. Times are by the router's own steady clock."""

    deviation: Deviation
    hop: int  # this router's place on the path; the advertiser's is 0
    bins: set[int]  # those not yet withdrawn
    lease: float  # seconds, here
    created: float
    until: float = -math.inf  # the end of its lease, once confirmed
    objection: Objection | None = None  # why this router has given it up, if it has
    retiring: Objection | None = None  # why it wants to, once the routers upstream have let go

    @cached_property
    def onward(self) -> LinkShares:
        """The rest of the path, from this router."""
        return dict.fromkeys(self.deviation.path[self.hop :], 1.0)

    @property
    def confirmed(self) -> bool:
        return self.until > -math.inf

    @property
    def deadline(self) -> float:
        return self.until if self.confirmed else self.created + self.lease


class BinEntry(NamedTuple):
    """Send a bin on `link` while `order` lasts. With `blocks`, drop what comes in by `link`."""

    link: int
    order: Order
    blocks: bool = False


class Orders:
    """Every order is kept, so that one that is outranked takes over when the other goes."""

    def __init__(self) -> None:
        self._by_id: dict[OrderId, Order] = {}
        # For each destination and bin that has any: its confirmed orders, in rising priority.
        self._stacks: dict[int, dict[int, list[Order]]] = defaultdict(dict)
        self._changed: dict[int, set[int]] = defaultdict(set)

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[Order]:
        """Orders may be removed meanwhile."""
        return iter(list(self._by_id.values()))

    def get(self, id_: OrderId) -> Order | None:
        return self._by_id.get(id_)

    def add(self, order: Order) -> None:
        """It has no effect until it is confirmed."""
        self._by_id[order.deviation.id] = order

    def confirm(self, order: Order, until: float) -> None:
        if not order.confirmed:
            stacks = self._stacks[order.deviation.destination]
            for bin_ in order.bins:
                insort(stacks.setdefault(bin_, []), order, key=_PRIORITY)
        order.until = max(order.until, until)
        self.touch(order)

    def give_up(self, order: Order, objection: Objection) -> None:
        order.objection = objection
        self.touch(order)

    def remove(self, order: Order, bins: Iterable[int]) -> None:
        """Take some bins from an order. It goes with its last one."""
        removed = order.bins.intersection(bins)
        order.bins -= removed
        if not order.bins:
            self._by_id.pop(order.deviation.id, None)
        if order.confirmed and removed:
            stacks = self._stacks[order.deviation.destination]
            for bin_ in removed:
                stacks[bin_].remove(order)
                if not stacks[bin_]:
                    del stacks[bin_]
            self._changed[order.deviation.destination] |= removed

    def ordered_bins(self, destination: int) -> Iterable[int]:
        return self._stacks.get(destination, {}).keys()

    def in_force(self, destination: int, bins: Iterable[int]) -> dict[int, Order]:
        """The priority order of each of `bins` that has one."""
        found = {}
        if stacks := self._stacks.get(destination):
            for bin_ in bins:
                for order in stacks.get(bin_, ()):
                    if not order.objection:
                        found[bin_] = order
        return found

    def heir(self, deviation: Deviation, bin_: int) -> Order | None:
        """The order that would be in force for the bin without `deviation`."""
        for order in reversed(self._stacks[deviation.destination].get(bin_, ())):
            if order.deviation.id != deviation.id and not order.objection:
                return order
        return None

    def entries(self, destination: int, bin_: int) -> tuple[BinEntry, ...]:
        """What forwarding needs for a bin if it is left alone from now on. Outranked orders are
        listed too: one may last longer than those above it, or apply to more packets.

        The router before this one may still obey an order that this one has given up. The default
        route could lead straight back there, so what it sends is dropped until it has let go.
        """
        return tuple(
            BinEntry(order.deviation.path[order.hop - 1], order, blocks=True)
            if order.objection
            else BinEntry(order.deviation.path[order.hop], order)
            for order in reversed(self._stacks[destination].get(bin_, ()))
        )

    def touch(self, order: Order) -> None:
        """Count the order's bins as changed."""
        self._changed[order.deviation.destination] |= order.bins

    def take_changes(self) -> dict[int, set[int]]:
        """For each destination, the bins whose entries may have changed since the last call."""
        changed = self._changed
        self._changed = defaultdict(set)
        return changed
