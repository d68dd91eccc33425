"""A router's bin deviation orders, and the forwarding entries that they come to."""

from bisect import insort
from collections import defaultdict
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import NamedTuple

from flowsplit.core.arrays import Ints
from flowsplit.network.dmlb.messages import Deviation, Path, Withdrawal
from flowsplit.network.forwarding import ForwardingTable

_PRIORITY = attrgetter("deviation.priority")


class Order(NamedTuple):
    deviation: Deviation
    onward: Path  # the rest of the deviation's path, from this router


class Orders:
    """Every order is kept, so that one that is outranked takes over when the other goes."""

    def __init__(self) -> None:
        # For each destination and bin that has any: its orders, in rising priority.
        self._orders: dict[int, dict[int, list[Order]]] = defaultdict(dict)
        self._changed: dict[int, set[int]] = defaultdict(set)

    def add(self, deviation: Deviation, onward: Path) -> None:
        order, stacks = Order(deviation, onward), self._orders[deviation.destination]
        for bin_ in deviation.bins:
            insort(stacks.setdefault(bin_, []), order, key=_PRIORITY)
        self._changed[deviation.destination].update(deviation.bins)

    def withdraw(self, withdrawal: Withdrawal) -> None:
        deviation = withdrawal.deviation
        for bin_ in withdrawal.bins:
            self._filter(deviation.destination, bin_, lambda other: other is not deviation)

    def keep_only(self, wanted: Callable[[Deviation], bool]) -> None:
        for destination, stacks in self._orders.items():
            for bin_ in list(stacks):
                self._filter(destination, bin_, wanted)

    def in_force(self, destination: int, bins: Iterable[int]) -> dict[int, Order]:
        """The priority order of each of `bins` that has one."""
        stacks = self._orders.get(destination)
        return {bin_: stacks[bin_][-1] for bin_ in bins if bin_ in stacks} if stacks else {}

    def heir(self, deviation: Deviation, bin_: int) -> Order | None:
        """The order that would be in force for the bin without `deviation`."""
        stack = self._orders[deviation.destination].get(bin_, [])
        return next((order for order in reversed(stack) if order.deviation is not deviation), None)

    def write(self, defaults: Ints, entries: ForwardingTable, *, afresh: bool) -> set[int]:
        """Bring `entries` up to date. Returns the destinations for which any were written."""
        changed, self._changed = self._changed, defaultdict(set)
        if afresh:
            entries[:] = defaults[:, None]
            changed = {found: set(self._orders.get(found, ())) for found in range(len(entries))}
        for destination, bins in changed.items():
            stacks, row = self._orders[destination], entries[destination]
            for bin_ in bins:
                row[bin_] = stacks[bin_][-1].onward[0] if bin_ in stacks else defaults[destination]
        return set(changed)

    def _filter(self, destination: int, bin_: int, wanted: Callable[[Deviation], bool]) -> None:
        stacks = self._orders[destination]
        if kept := [order for order in stacks.pop(bin_, ()) if wanted(order.deviation)]:
            stacks[bin_] = kept
        self._changed[destination].add(bin_)
