"""Changes of one cost that take some traffic off a busy link.

Most changes of cost move nothing, or far too much. These follow one destination's traffic back
from the busy link to a router that has another way, and change a cost by just the difference
between the two ways. That makes them equal, so that ECMP moves half (Fortz and Thorup, 2000).
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.jit import part
from flowsplit.network.weights.rerouting import (
    NO_INTERFACE,
    EdgeLists,
    RouteTables,
    Scratch,
    distance_over,
)

# Chances. Results change little with any of them, as long as both choices are made often.
_FARTHER_UPSTREAM = 0.7
_NEXT_BEST_WAY = 0.7  # and otherwise any other
_MAKE_EQUAL = 0.85  # and otherwise move all of the traffic
_RAISE = 0.6  # the old way's cost, and otherwise lower the new one's
_RAISE_THE_BUSY_LINK = 0.3  # and otherwise the link at which the ways part

_NO_EDGE = -1


class RandomNumbers(NamedTuple):
    """Random numbers that NumPy drew beforehand."""

    numbers: Floats  # from 0 to 1. How many is a power of two.
    used: Ints  # one number


@part
def draw(draws: RandomNumbers) -> float:
    draws.used[0] += 1
    number: float = draws.numbers[draws.used[0] & (len(draws.numbers) - 1)]
    return number


@part
def pick(draws: RandomNumbers, count: int) -> int:
    return int(draw(draws) * count)


@part
def pick_weighted(draws: RandomNumbers, weights: Floats, total: float) -> int:
    """An index, with a chance in proportion to its weight, among those that sum to `total`."""
    left = draw(draws) * total
    for index in range(len(weights)):
        left -= weights[index]
        if left <= 0:
            return index
    return len(weights) - 1


@part
def relieve(
    graph: EdgeLists,
    tables: RouteTables,
    scratch: Scratch,
    draws: RandomNumbers,
    case: int,
    channel: int,
    stride: float,
) -> tuple[int, float]:
    """An interface and its new cost; NO_INTERFACE if the chosen router has no other way."""
    scratch.counts[0].work += len(tables.goal)
    row, busy = _some_traffic(graph, tables, draws, case, channel)
    if busy == _NO_EDGE:
        return NO_INTERFACE, 0.0
    old_way = busy
    while draw(draws) < _FARTHER_UPSTREAM:
        feeder = _some_feeder(graph, tables, draws, row, graph.edges[old_way].tail)
        if feeder == _NO_EDGE:
            break
        old_way = feeder
    new_way, longer = _another_way(graph, tables, draws, case, row, old_way)
    if new_way == _NO_EDGE:
        return NO_INTERFACE, 0.0
    if longer == 0 or draw(draws) >= _MAKE_EQUAL:
        longer += stride
    lowered = np.floor(tables.weight[case, new_way] - longer)
    if lowered >= 1 and draw(draws) >= _RAISE:
        return int(graph.edges[new_way].interface), lowered
    raised = busy if draw(draws) < _RAISE_THE_BUSY_LINK else old_way
    return int(graph.edges[raised].interface), np.ceil(tables.weight[case, raised] + longer)


@part
def _some_traffic(
    graph: EdgeLists, tables: RouteTables, draws: RandomNumbers, case: int, channel: int
) -> tuple[int, int]:
    """The row and the edge of a random bit on the channel."""
    destinations = len(tables.goal)
    left = draw(draws) * tables.load[case, channel]
    for at in range(graph.first_of_channel[channel], graph.first_of_channel[channel + 1]):
        edge = graph.of_channel[at]
        for row in range(case * destinations, (case + 1) * destinations):
            left -= tables.carried[row, edge]
            if left < 0:
                return row, _signed(edge)
    return 0, _NO_EDGE


@part
def _some_feeder(
    graph: EdgeLists, tables: RouteTables, draws: RandomNumbers, row: int, node: int
) -> int:
    """The edge over which a random bit came to `node`, of those that did not start there."""
    left = draw(draws) * (tables.passing[row, node] - tables.demand[row, node])
    for at in range(graph.first_in[node], graph.first_in[node + 1]):
        edge = graph.incoming[at]
        left -= tables.carried[row, edge]
        if left < 0 < tables.carried[row, edge]:
            return _signed(edge)
    return _NO_EDGE


@part
def _another_way(
    graph: EdgeLists, tables: RouteTables, draws: RandomNumbers, case: int, row: int, old_way: int
) -> tuple[int, float]:
    """Another edge from the same node, and by how much its way to the destination is longer."""
    node = graph.edges[old_way].tail
    next_best = draw(draws) < _NEXT_BEST_WAY
    chosen = _NO_EDGE
    distance = np.inf
    seen = 0
    for edge in range(graph.first_out[node], graph.first_out[node + 1]):
        over = distance_over(graph, tables, case, row, edge)
        if edge == old_way or over == np.inf or graph.edges[edge].interface == NO_INTERFACE:
            continue
        seen += 1
        if over < distance if next_best else pick(draws, seen) == 0:
            chosen = _signed(edge)
            distance = over
    return chosen, distance - tables.distance[row, node]


@part
def _signed(edge: int) -> int:
    """An edge as a signed integer. Numba makes a float of an unsigned one that meets a -1."""
    return np.int64(edge)  # type: ignore[return-value]
