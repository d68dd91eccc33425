"""Demands from the loads on links: tomogravity.

Many matrices give the same loads. Zhang, Roughan, Duffield and Greenberg (2003) take the one that
is nearest to a gravity model, in which each pair's demand is in proportion to what its source
sends and its target receives. They read those totals from the network's edge. Few operators'
tables have them, so here they too are fitted to the loads. Nearness is relative entropy, which
keeps every demand positive.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.results import PLOT_ONLY
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.topology.demands import (
    Demands,
    DemandsLike,
    attached_capacity,
    empty_series,
    make_demands,
)
from flowsplit.inputs.topology.graph import MeasuredLoads, Topology
from flowsplit.network.exits import (
    INTERNET,
    bound_for_internet,
    ending_at_exits,
    to_own_exit,
    with_internet,
)
from flowsplit.network.scheme import TooLargeError
from flowsplit.network.shortest import routing_matrix

MAX_ESTIMATED_NODES = 1500  # every pair's paths are held in memory: some 500 MB at this size

# Rates are in units of the mean counter.
_IDLE = 1e-6  # stands for a counter of 0, whose logarithm is needed
# How much a counter may be missed, as a part of it, to keep its demands a factor of e nearer to
# gravity. Without some slack, counters that contradict each other have no solution.
_SLACK = 1e-3
# The pull of each total towards its node's share of capacity. It decides only what no counter does.
_PULL = 1e-4
_NOTABLE_MISS = 0.05  # of a link's capacity: polls that are not simultaneous explain less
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
    warnings: tuple[str, ...] = field(default=(), metadata=PLOT_ONLY)  # the result shows them


def demands_for(source: DemandsLike, topology: Topology) -> tuple[Demands, LoadFit | None]:
    """`make_demands`, but the default is an estimate if the topology has measured loads."""
    demands, fit = demands_with_internet(source, topology)
    if len(topology.exits) < 2:
        return demands, fit
    matrices = ending_at_exits(with_internet(topology), demands.matrices)
    return replace(demands, matrices=matrices), fit


def demands_with_internet(
    source: DemandsLike, topology: Topology
) -> tuple[Demands, LoadFit | None]:
    """As `demands_for`, but between the nodes of `with_internet(topology)`."""
    measured = topology.measured
    if measured and source is None:
        return estimate_demands(topology, measured)
    network = with_internet(topology)
    is_file = isinstance(source, str | Path) and Path(source).exists()
    demands = make_demands(source, network if is_file else topology)
    if network.exit_links:
        routers = len(topology.nodes)
        if demands.matrices[:, routers:].any():
            fix = "Give it as from the exit by which it comes in."
            raise InputError(f"some demand is from {INTERNET}", file=demands.name, fix=fix)
        if not demands.matrices[:, :, routers:].any():
            between = demands.matrices[:, :routers, :routers]
            demands = replace(demands, matrices=bound_for_internet(network, between))
    if measured:
        note = f"The loads in {measured.name} are not used, since the demands are given."
        demands = replace(demands, assumptions=(*demands.assumptions, note))
    return demands, None


def estimate_demands(topology: Topology, measured: MeasuredLoads) -> tuple[Demands, LoadFit]:
    """The demands between the nodes of `with_internet(topology)`, and how well they fit."""
    if (routers := len(topology.nodes)) > MAX_ESTIMATED_NODES:
        cause = f"demands are estimated for up to {MAX_ESTIMATED_NODES:,} nodes, not {routers:,}"
        raise TooLargeError(cause, fix="Give --demands, or take one --area.")
    if not np.nansum(measured.rates):
        raise InputError("every load is 0", file=measured.name, fix="Give those of a busy hour.")
    routed = topology if measured.weight is None else replace(topology, weight=measured.weight)
    network = with_internet(routed)
    size = len(network.nodes)
    shares, possible = _pairs(topology, network)
    crossing = (topology.channels.members() @ routing_matrix(network)[: network.own_links]).tocsr()
    on_a_route = crossing @ possible.ravel() > 0
    matrices = empty_series(len(measured.times), network)
    estimated = np.zeros(measured.rates.shape)
    by_gravity = np.zeros(measured.rates.shape)
    for snapshot, rates in enumerate(_without_gaps(measured)):
        usable = np.flatnonzero(~np.isnan(rates) & on_a_route)
        if unit := rates[usable].sum() / max(len(usable), 1):
            counters = np.maximum(rates[usable] / unit, _IDLE)
            counted = crossing[usable].tocsc()  # by pair, products take half the time
            gravity = _fit_gravity(counted, counters, shares, possible)
            demand = _nearest(counted, counters, gravity) * unit
            matrices[snapshot] = demand.reshape(size, size).T
            estimated[snapshot] = crossing @ demand
            by_gravity[snapshot] = crossing @ gravity * unit
    demands = Demands(f"estimated from {measured.name}", matrices, measured.times)
    return demands, _fit(topology, measured, estimated, by_gravity)


def _pairs(topology: Topology, network: Topology) -> tuple[Floats, Floats]:
    """Each node's likely share of the traffic, and 1 for each target (row) and source (column)
    that may have any.

    No counter tells traffic for a router's nearest exit from traffic that goes on outside. It is
    all taken to go on, as most does, so that it follows a change of exit.
    """
    shares = attached_capacity(topology)
    possible = 1 - np.eye(len(network.nodes))
    if network.exit_links:
        nearest = to_own_exit(network)
        possible[:-1, :-1][nearest.T] = 0
        possible[-1, :-1][nearest.diagonal()] = 0  # an exit's own crosses no link
        possible[:, -1] = 0
        shares = np.append(shares, shares[list(topology.exits)].sum())
    return shares, possible


def _without_gaps(measured: MeasuredLoads) -> Floats:
    """The rates, with each missed poll of a counter filled in from the polls on either side."""
    rates = measured.rates.copy()
    times = np.array(measured.times)
    missed = np.isnan(rates)
    for channel in np.flatnonzero(missed.any(axis=0) & ~missed.all(axis=0)):
        polled = ~missed[:, channel]
        rates[:, channel] = np.interp(times, times[polled], rates[polled, channel])
    return rates


def _fit_gravity(
    crossing: sparse.csc_array, counters: Floats, shares: Floats, possible: Floats
) -> Floats:
    """The gravity model, by pair, whose loads are nearest to the counters."""
    size = len(shares)
    guess = np.log(np.maximum(shares, _IDLE))
    by_shares = crossing @ (np.outer(shares, shares) * possible).ravel()
    guess += np.log(counters.sum() / by_shares.sum()) / 2
    start = np.tile(guess, 2)

    def model(logarithms: Floats) -> Floats:
        received, sent = np.split(_exp(logarithms), 2)
        matrix: Floats = np.outer(received, sent) * possible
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


def _fit(
    topology: Topology, measured: MeasuredLoads, estimated: Floats, by_gravity: Floats
) -> LoadFit:
    rates = measured.rates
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
        warnings=tuple(_disagreements(topology, measured, estimated)),
    )


def _disagreements(topology: Topology, measured: MeasuredLoads, estimated: Floats) -> Iterator[str]:
    """Warnings of the links whose estimates are not simply what their own counters say."""
    channels = topology.channels
    members = channels.members()
    missed = np.isnan(measured.rates)
    counted = measured.rates / channels.capacity
    guessed = estimated / channels.capacity

    def label(channel: int) -> str:
        return topology.link_label(int(members[[channel]].indices[0]))

    if gaps := np.flatnonzero(missed.any(axis=0) & ~missed.all(axis=0)).tolist():
        which = (f"{label(c)} ({missed[:, c].sum():,} of {len(missed):,})" for c in gaps)
        yield f"{measured.name} misses polls, filled in from those around them: {some_of(which)}."
    misses = np.nan_to_num(np.abs(guessed - counted))
    if off := np.flatnonzero(misses.max(axis=0) > _NOTABLE_MISS).tolist():
        worst = zip(off, misses[:, off].argmax(axis=0), strict=True)
        which = (f"{label(c)} ({guessed[s, c]:.0%}, counted {counted[s, c]:.0%})" for c, s in worst)
        yield (
            f"No demands explain every counter. The estimate differs on {some_of(which)}."
            " Check that the loads and the database are from the same time, and the units."
        )
    peaks = guessed.max(axis=0)
    if blind := np.flatnonzero(missed.all(axis=0) & (peaks > np.nanmax(counted))).tolist():
        which = (f"{label(c)} ({peaks[c]:.0%})" for c in blind)
        yield (
            f"The busiest links have no counter, so their loads are guesses: {some_of(which)}."
            f" Add them to {measured.name}."
        )
