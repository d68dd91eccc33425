"""The modules that a link is built from, and the cheapest way to reach each capacity."""

import heapq
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from flowsplit.core.errors import InputError, within
from flowsplit.core.specs import convert
from flowsplit.core.units import parse_rate, show_rate
from flowsplit.inputs.topology.draft import MAX_RATE

ModulesLike: TypeAlias = str | Sequence[str] | Mapping[str, float]

# Ten times the capacity for four times the cost.
USUAL_MODULES = "1G=1,10G=4,100G=16"
MAX_MODULES = 16  # more speeds than any price list has
MAX_BUNDLES = 20_000  # beyond this the modules are far too small for the load


class Bundle(NamedTuple):
    capacity: float
    cost: float
    counts: tuple[int, ...]  # of each module


def parse_modules(spec: ModulesLike) -> dict[float, float]:
    """The cost of each capacity, from `10G=4,100G=16`, a list of those, or a mapping."""
    if isinstance(spec, Mapping):
        spec = [f"{capacity}={cost}" for capacity, cost in spec.items()]
    items = (spec if isinstance(spec, str) else ",".join(map(str, spec))).split(",")
    within("the number of modules", len(items), 1, MAX_MODULES)
    modules: dict[float, float] = {}
    for item in items:
        rate, equals, cost = item.partition("=")
        if not equals or (capacity := parse_rate(rate)) in modules:
            raise InputError(
                f"cannot read the module {item!r}",
                fix="Write CAPACITY=COST, as in 10G=4, each capacity once.",
            )
        within("a module's capacity", capacity, 1, MAX_RATE)
        modules[capacity] = convert("a module's cost", cost, float)
        within("a module's cost", modules[capacity], 1e-9, 1e15)
    return dict(sorted(modules.items()))


def cheapest_bundles(modules: Mapping[float, float], top: float) -> list[Bundle]:
    """Every bundle that no other beats in both capacity and cost, up to one that holds `top`.

    Each is another such bundle plus one module, so they are found in order of cost.
    """
    bundles: list[Bundle] = []
    waiting = [(0.0, 0.0, (0,) * len(modules))]
    reached = -1.0
    while reached < top or len(bundles) < 2:
        cost, less_capacity, counts = heapq.heappop(waiting)
        if -less_capacity <= reached:
            continue
        if len(bundles) > MAX_BUNDLES:
            raise InputError(
                f"there are over {MAX_BUNDLES:,} sizes of link up to {show_rate(top)}",
                fix="Add a larger module, or leave out the smallest.",
            )
        reached = -less_capacity
        bundles.append(Bundle(reached, cost, counts))
        for n, (capacity, price) in enumerate(modules.items()):
            more = (*counts[:n], counts[n] + 1, *counts[n + 1 :])
            # Rounding lets costs such as 0.1 + 0.2 and 0.3 tie, so that the larger bundle wins.
            heapq.heappush(waiting, (float(f"{cost + price:.12g}"), less_capacity - capacity, more))
    return bundles[1:]
