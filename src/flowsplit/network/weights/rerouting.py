"""ECMP's loads, kept up to date while one cost changes at a time.

A change touches few destinations, and few nodes for each. Only those are visited: distances are
mended as by Ramalingam and Reps (1996), and then the differences in traffic are passed downstream.
Every value that is overwritten goes into a log, so that a bad change is cheap to take back.

The graph is that of `areas.tiered`, whose links are called edges here. A *case* is one demand
matrix with one set of working links. Each case and destination has a *row* of the tables.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints, Record, Records, Words
from flowsplit.core.jit import bare_kernel, part
from flowsplit.inputs.topology.channels import NO_CHANNEL

NO_INTERFACE = -1

EDGE = np.dtype(
    [
        ("tail", np.uint32),  # unsigned, which spares each use the test for a negative index
        ("head", np.uint32),
        ("router", np.uint32),  # the node that gets its traffic: with one area, the head
        ("interface", np.int32),  # whose cost it has, and whose channel it fills; or NO_INTERFACE
        ("receiving", np.int32),  # a second channel that it fills, or NO_CHANNEL
    ],
    align=True,
)
HEAP_ENTRY = np.dtype([("key", np.float64), ("node", np.uint32)], align=True)
LOG_ENTRY = np.dtype([("at", np.uint64), ("value", np.float64)])
COUNTS = np.dtype(
    [
        ("heap", np.uint64),
        ("unsplit", np.uint64),
        ("log", np.uint64),  # more than the log holds, if it has overflowed
        ("work", np.int64),  # edges looked at: a measure of time that is the same on any machine
    ]
)
_ONE = np.uint64(1)


class EdgeLists(NamedTuple):
    """The graph. The edges out of node n are `first_out[n]` to `first_out[n + 1]`.

    The edges into a node, and those of a channel, are listed in the same manner. An interface
    has the number of the channel that it sends on.
    """

    edges: Records
    first_out: Words
    first_in: Words
    incoming: Words
    first_of_channel: Words
    of_channel: Words


class RouteTables(NamedTuple):
    goal: Ints  # the node that each destination's routes end at
    demand: Floats  # [row, node]
    failed: Bools  # [case, edge]
    weight: Floats  # [case, edge]: infinite if it has failed
    distance: Floats  # [row, node]
    passing: Floats  # [row, node]: the demand there, and what comes in
    carried: Floats  # [row, edge]
    load: Floats  # [case, channel]
    memory: Floats  # the last five are views of this, so that the log needs only an index


class Scratch(NamedTuple):
    counts: Records  # one record
    heap: Records
    unsplit: Words  # nodes whose next hops may have changed
    listed: Bools  # for each node: it is in `unsplit`, or later in the heap of nodes to split
    orphans: Records  # nodes that lost their shortest paths, with their old distances
    log: Records


@bare_kernel
def route_afresh(graph: EdgeLists, tables: RouteTables, scratch: Scratch) -> None:
    """Fill the tables from the weights alone."""
    destinations = len(tables.goal)
    tables.load[:] = 0
    tables.carried[:] = 0
    tables.distance[:] = np.inf
    for row in range(len(tables.distance)):
        for node in range(tables.passing.shape[1]):
            tables.passing[row, node] = tables.demand[row, node]
        goal = tables.goal[row % destinations]
        tables.distance[row, goal] = 0
        _push(scratch, 0.0, goal)
        _settle(graph, tables, scratch, row // destinations, row)
    forget(scratch)


@bare_kernel
def set_cost(
    graph: EdgeLists, tables: RouteTables, scratch: Scratch, interface: int, cost: float
) -> None:
    """Change an interface's cost, and reroute. An infinite cost takes its links out."""
    for at in range(graph.first_of_channel[interface], graph.first_of_channel[interface + 1]):
        set_weight(graph, tables, scratch, graph.of_channel[at], cost)


@bare_kernel
def set_weight(
    graph: EdgeLists, tables: RouteTables, scratch: Scratch, edge: int, new: float
) -> None:
    destinations = len(tables.goal)
    tail = graph.edges[edge].tail
    head = graph.edges[edge].head
    for case in range(len(tables.weight)):
        old = tables.weight[case, edge]
        if tables.failed[case, edge] or new == old:
            continue
        _write(tables, scratch, tables.weight, case, edge, new)
        scratch.counts[0].work += destinations
        for row in range(case * destinations, (case + 1) * destinations):
            here = tables.distance[row, tail]
            there = tables.distance[row, head]
            if there == np.inf or min(old, new) + there > here:
                continue
            _list_unsplit(scratch, tail)
            if new + there < here:
                _write(tables, scratch, tables.distance, row, tail, new + there)
                _push(scratch, new + there, tail)
            elif new > old and not _has_next_hop(graph, tables, scratch, case, row, tail):
                _detach(graph, tables, scratch, case, row, tail)
            _settle(graph, tables, scratch, case, row)


@bare_kernel
def add_stranded(tables: RouteTables, totals: Floats) -> None:
    """Add to `totals` the demand in each case that has no route."""
    for row in range(len(tables.distance)):
        for node in range(tables.distance.shape[1]):
            if tables.distance[row, node] == np.inf:
                totals[row // len(tables.goal)] += tables.demand[row, node]


@part
def forget(scratch: Scratch) -> None:
    """Keep the changes so far."""
    scratch.counts[0].log = 0


@bare_kernel
def undo_changes(tables: RouteTables, scratch: Scratch) -> bool:
    """Undo the changes since `forget`. False, with nothing undone, if the log was too short."""
    logged = np.int64(scratch.counts[0].log)
    forget(scratch)
    if logged > len(scratch.log):
        return False
    for at in range(logged - 1, -1, -1):
        tables.memory[scratch.log[at].at] = scratch.log[at].value
    return True


@part
def _has_next_hop(
    graph: EdgeLists, tables: RouteTables, scratch: Scratch, case: int, row: int, node: int
) -> bool:
    scratch.counts[0].work += graph.first_out[node + 1] - graph.first_out[node]
    for edge in range(graph.first_out[node], graph.first_out[node + 1]):
        if distance_over(graph, tables, case, row, edge) == tables.distance[row, node]:
            return True
    return False


@part
def distance_over(graph: EdgeLists, tables: RouteTables, case: int, row: int, edge: int) -> float:
    total: float = tables.weight[case, edge] + tables.distance[row, graph.edges[edge].head]
    return total


@part
def _detach(
    graph: EdgeLists, tables: RouteTables, scratch: Scratch, case: int, row: int, first: int
) -> None:
    """Find the nodes that lose their shortest paths with `first`, and give them their next best."""
    orphans = scratch.orphans
    orphans[0].key = tables.distance[row, first]
    orphans[0].node = first
    _write(tables, scratch, tables.distance, row, first, np.inf)
    found = 1
    done = 0
    while done < found:
        orphan = orphans[done]
        done += 1
        for at in range(graph.first_in[orphan.node], graph.first_in[orphan.node + 1]):
            edge = graph.incoming[at]
            node = graph.edges[edge].tail
            distance = tables.distance[row, node]
            if distance == np.inf or distance != tables.weight[case, edge] + orphan.key:
                continue
            _list_unsplit(scratch, node)
            if not _has_next_hop(graph, tables, scratch, case, row, node):
                orphans[found].key = distance
                orphans[found].node = node
                found += 1
                _write(tables, scratch, tables.distance, row, node, np.inf)

    for at in range(found):
        node = orphans[at].node
        best = np.inf
        for edge in range(graph.first_out[node], graph.first_out[node + 1]):
            best = min(best, distance_over(graph, tables, case, row, edge))
        if best < np.inf:
            tables.distance[row, node] = best  # the log has its old one
            _push(scratch, best, node)


@part
def _settle(graph: EdgeLists, tables: RouteTables, scratch: Scratch, case: int, row: int) -> None:
    """Dijkstra's algorithm from the nodes in the heap; then the traffic, farthest node first."""
    counts = scratch.counts[0]
    while counts.heap:
        distance = scratch.heap[0].key
        nearest = _pop(scratch)
        if distance > tables.distance[row, nearest]:
            continue  # it was queued again, with a shorter one
        counts.work += graph.first_in[nearest + 1] - graph.first_in[nearest]
        for at in range(graph.first_in[nearest], graph.first_in[nearest + 1]):
            edge = graph.incoming[at]
            node = graph.edges[edge].tail
            offered = tables.weight[case, edge] + distance
            if offered <= tables.distance[row, node]:
                _list_unsplit(scratch, node)
            if offered < tables.distance[row, node]:
                _write(tables, scratch, tables.distance, row, node, offered)
                _push(scratch, offered, node)

    for at in range(counts.unsplit):
        _push(scratch, -tables.distance[row, scratch.unsplit[at]], scratch.unsplit[at])
    counts.unsplit = 0
    while counts.heap:
        _split(graph, tables, scratch, case, row, _pop(scratch))


@part
def _split(
    graph: EdgeLists, tables: RouteTables, scratch: Scratch, case: int, row: int, node: int
) -> None:
    """Share out what passes `node`, and queue the neighbours whose traffic changes."""
    scratch.listed[node] = False
    scratch.counts[0].work += 2 * (graph.first_out[node + 1] - graph.first_out[node])
    distance = tables.distance[row, node]
    ways = 0
    for edge in range(graph.first_out[node], graph.first_out[node + 1]):
        if distance_over(graph, tables, case, row, edge) == distance:
            ways += 1
    share = tables.passing[row, node] / ways if distance < np.inf else 0.0
    for edge in range(graph.first_out[node], graph.first_out[node + 1]):
        carried = share if distance_over(graph, tables, case, row, edge) == distance else 0.0
        more = carried - tables.carried[row, edge]
        if more:
            _write(tables, scratch, tables.carried, row, edge, carried)
            _deliver(graph.edges[edge], tables, scratch, case, row, more)


@part
def _deliver(
    edge: Record, tables: RouteTables, scratch: Scratch, case: int, row: int, more: float
) -> None:
    if edge.interface != NO_INTERFACE:
        _add(tables, scratch, tables.load, case, edge.interface, more)
    if edge.receiving != NO_CHANNEL:
        _add(tables, scratch, tables.load, case, edge.receiving, more)
    _add(tables, scratch, tables.passing, row, edge.router, more)
    if not scratch.listed[edge.router]:
        scratch.listed[edge.router] = True
        _push(scratch, -tables.distance[row, edge.router], edge.router)


@part
def _list_unsplit(scratch: Scratch, node: int) -> None:
    if not scratch.listed[node]:
        scratch.listed[node] = True
        scratch.unsplit[scratch.counts[0].unsplit] = node
        scratch.counts[0].unsplit += _ONE


@part
def _add(
    tables: RouteTables, scratch: Scratch, table: Floats, row: int, column: int, more: float
) -> None:
    _write(tables, scratch, table, row, column, table[row, column] + more)


@part
def _write(
    tables: RouteTables, scratch: Scratch, table: Floats, row: int, column: int, value: float
) -> None:
    counts = scratch.counts[0]
    if counts.log < len(scratch.log):
        start = (table.ctypes.data - tables.memory.ctypes.data) // table.itemsize
        scratch.log[counts.log].at = np.int64(start) + row * table.shape[1] + column
        scratch.log[counts.log].value = table[row, column]
    counts.log += _ONE
    table[row, column] = value


@part
def _push(scratch: Scratch, key: float, node: int) -> None:
    heap = scratch.heap
    at = scratch.counts[0].heap
    scratch.counts[0].heap += _ONE
    while at and heap[(at - _ONE) >> _ONE].key > key:
        heap[at] = heap[(at - _ONE) >> _ONE]
        at = (at - _ONE) >> _ONE
    heap[at].key = key
    heap[at].node = node


@part
def _pop(scratch: Scratch) -> int:
    """Remove the entry with the least key, and return its node."""
    heap = scratch.heap
    node: int = heap[0].node
    scratch.counts[0].heap -= _ONE
    last = scratch.counts[0].heap
    at = _ONE - _ONE
    child = _ONE
    while child < last:
        if child + _ONE < last and heap[child + _ONE].key < heap[child].key:
            child += _ONE
        if heap[child].key >= heap[last].key:
            break
        heap[at] = heap[child]
        at = child
        child += child + _ONE
    heap[at] = heap[last]
    return node
