"""Demands from the loads on links: tomogravity.

Many matrices give the same loads. Zhang, Roughan, Duffield and Greenberg (2003) take the one that
is nearest to a gravity model, in which each pair's demand is in proportion to what its source
sends and its target receives. They read those totals from the network's edge. Few operators'
tables have them, so here they too are fitted to the loads. Nearness is relative entropy, which
keeps every demand positive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.demands import (
    Demands,
    DemandsLike,
    attached_capacity,
    empty_series,
    make_demands,
)
from flowsplit.inputs.topology.graph import MeasuredLoads, Topology
from flowsplit.network.scheme import TooLargeError
from flowsplit.network.shortest import next_hops

MAX_ESTIMATED_NODES = 1500  # every pair's paths are held in memory: some 500 MB at this size

# Rates are in units of the mean counter.
_IDLE = 1e-6  # stands for a counter of 0, whose logarithm is needed
# How much a counter may be missed, as a part of it, to keep its demands a factor of e nearer to
# gravity. Without some slack, counters that contradict each other have no solution.
_SLACK = 1e-3
# The pull of each total towards its node's share of capacity. It decides only what no counter does.
_PULL = 1e-4
_ITERATIONS = 300  # of each of the two fits: seconds, on the largest networks
_LARGEST_EXPONENT = 40.0  # keeps a wild trial step of the solver finite


@dataclass(frozen=True)
class LoadFit:
    """How well the estimated demands explain the counters, over all snapshots."""

    counters: int  # directions of interfaces with a measured load
    unmeasured: int
    error: float  # the sum of the differences from the counters, as a part of their sum
    gravity_error: float  # the same for the gravity model alone: the less, the surer the estimate
    worst_link: str  # the one with the largest difference
    worst_measured: float
    worst_estimated: float


def demands_for(source: DemandsLike, topology: Topology) -> tuple[Demands, LoadFit | None]:
    """`make_demands`, but the default is an estimate if the topology has measured loads."""
    measured = topology.measured
    if measured and source is None:
        return estimate_demands(topology, measured)
    demands = make_demands(source, topology)
    if measured:
        note = f"The loads in {measured.name} are not used, since the demands are given."
        demands = replace(demands, assumptions=(*demands.assumptions, note))
    return demands, None


def estimate_demands(topology: Topology, measured: MeasuredLoads) -> tuple[Demands, LoadFit]:
    size = len(topology.nodes)
    if size > MAX_ESTIMATED_NODES:
        cause = f"demands are estimated for up to {MAX_ESTIMATED_NODES:,} nodes, not {size:,}"
        raise TooLargeError(cause, fix="Give --demands, or take one --area.")
    if not np.nansum(measured.rates):
        raise InputError("every load is 0", file=measured.name, fix="Give those of a busy hour.")
    routed = topology if measured.weight is None else replace(topology, weight=measured.weight)
    crossing = (topology.channels.members() @ routing_matrix(routed)).tocsr()
    on_a_route = np.diff(crossing.indptr) > 0
    matrices = empty_series(len(measured.times), topology)
    estimated = np.zeros(measured.rates.shape)
    by_gravity = np.zeros(measured.rates.shape)
    for snapshot, rates in enumerate(measured.rates):
        usable = np.flatnonzero(~np.isnan(rates) & on_a_route)
        if unit := rates[usable].sum() / max(len(usable), 1):
            counters = np.maximum(rates[usable] / unit, _IDLE)
            counted = crossing[usable].tocsc()  # by pair, products take half the time
            gravity = _fit_gravity(counted, counters, attached_capacity(topology))
            demand = _nearest(counted, counters, gravity) * unit
            matrices[snapshot] = demand.reshape(size, size).T
            estimated[snapshot] = crossing @ demand
            by_gravity[snapshot] = crossing @ gravity * unit
    demands = Demands(f"estimated from {measured.name}", matrices, measured.times)
    return demands, _fit(topology, measured.rates, estimated, by_gravity)


def routing_matrix(topology: Topology) -> sparse.csr_array:
    """The part of each pair's demand (column) that ECMP sends over each link (row).

    The pair's number is its target's times the number of nodes, plus its source's.
    """
    size = len(topology.nodes)
    blocks = []
    for hops in next_hops(topology, np.arange(size)):
        rows, links = np.nonzero(hops.taken)
        tail = rows * size + topology.source[links]
        head = rows * size + topology.target[links]
        share = 1 / np.bincount(tail)[tail]
        pairs = hops.rank.size
        onto_link = sparse.csr_array((share, (links, tail)), (len(topology.source), pairs))
        onward = sparse.csr_array((share, (head, tail)), (pairs, pairs))
        block = onto_link
        while (onto_link := onto_link @ onward).nnz:  # those who are one hop farther upstream
            block = block + onto_link
        blocks.append(block)
    return sparse.hstack(blocks, format="csr")


def _fit_gravity(crossing: sparse.csc_array, counters: Floats, shares: Floats) -> Floats:
    """The gravity model, by pair, whose loads are nearest to the counters."""
    size = len(shares)
    routed = 1 - np.eye(size)
    guess = np.log(np.maximum(shares, _IDLE))
    guess += np.log(counters.sum() / (crossing @ np.outer(shares, shares).ravel()).sum()) / 2
    start = np.tile(guess, 2)

    def model(logarithms: Floats) -> Floats:
        received, sent = np.split(_exp(logarithms), 2)
        matrix: Floats = np.outer(received, sent) * routed
        return matrix

    def misfit(logarithms: Floats) -> tuple[float, Floats]:
        matrix = model(logarithms)
        loads = crossing @ matrix.ravel() + _IDLE
        slopes = matrix * (crossing.T @ (1 - counters / loads)).reshape(size, size)
        drift = logarithms - start
        value = (loads - counters * np.log(loads / counters)).sum() + _PULL * (drift @ drift) / 2
        return value, np.concatenate([slopes.sum(axis=1), slopes.sum(axis=0)]) + _PULL * drift

    return model(_minimise(misfit, start)).ravel()


def _nearest(crossing: sparse.csc_array, counters: Floats, prior: Floats) -> Floats:
    """The demands nearest to `prior` that give the counters.

    They are the prior times a factor for each counter on their paths. Those factors' logarithms
    minimise the problem's dual.
    """
    scale = 1 / np.sqrt(counters + crossing @ prior)  # so that the dual is as steep along each

    def demands(scaled: Floats) -> Floats:
        return prior * _exp(crossing.T @ (scaled * scale))

    def dual(scaled: Floats) -> tuple[float, Floats]:
        logarithms = scaled * scale
        demand = demands(scaled)
        value = demand.sum() - counters @ (logarithms - _SLACK * logarithms**2 / 2)
        return value, (crossing @ demand - counters * (1 - _SLACK * logarithms)) * scale

    return demands(_minimise(dual, np.zeros(len(counters))))


def _exp(exponents: Floats) -> Floats:
    return np.exp(np.minimum(exponents, _LARGEST_EXPONENT))


def _minimise(function: Callable[[Floats], tuple[float, Floats]], start: Floats) -> Floats:
    from scipy.optimize import minimize

    options = {"maxiter": _ITERATIONS}
    found: Floats = minimize(function, start, jac=True, method="L-BFGS-B", options=options).x
    return found


def _fit(topology: Topology, rates: Floats, estimated: Floats, by_gravity: Floats) -> LoadFit:
    differences = np.abs(estimated - rates)
    snapshot, channel = np.unravel_index(np.nanargmax(differences), rates.shape)
    link = int(topology.channels.members()[[channel]].indices[0])
    counters = int((~np.isnan(rates)).sum(axis=1).max())
    return LoadFit(
        counters=counters,
        unmeasured=rates.shape[1] - counters,
        error=float(np.nansum(differences) / np.nansum(rates)),
        gravity_error=float(np.nansum(np.abs(by_gravity - rates)) / np.nansum(rates)),
        worst_link=topology.link_label(link),
        worst_measured=float(rates[snapshot, channel]),
        worst_estimated=float(estimated[snapshot, channel]),
    )
