"""Demands from the loads on links, and how well they explain those."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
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
from flowsplit.network.tomogravity import tomogravity

MAX_ESTIMATED_NODES = 1500  # every pair's paths are held in memory: some 500 MB at this size

_NOTABLE_MISS = 0.05  # of a link's capacity: polls that are not simultaneous explain less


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
    source: DemandsLike, topology: Topology, percentile: float | None = None
) -> tuple[Demands, LoadFit | None]:
    """As `demands_for`, but between the nodes of `with_internet(topology)`. A `percentile` caps
    each counter, or else each pair's demand."""
    measured = topology.measured
    if measured and source is None:
        rates, notes = _capped(measured.rates, percentile, "link's load")
        demands, fit = estimate_demands(topology, measured._replace(rates=rates))
        return replace(demands, assumptions=notes), fit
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
    matrices, notes = _capped(demands.matrices, percentile, "pair's demand")
    if measured:
        notes += (f"The loads in {measured.name} are not used, since the demands are given.",)
    return replace(demands, matrices=matrices, assumptions=(*demands.assumptions, *notes)), None


def _capped(series: Floats, percentile: float | None, what: str) -> tuple[Floats, tuple[str, ...]]:
    """The series with no value above the percentile of its own kind, and a note on that.

    As in billing, the percentile is the highest value that is left once the top ones are dropped.
    """
    if percentile is None:
        return series, ()
    within("the percentile", percentile, 50, 100)
    if len(series) == 1:
        fix = "Give loads with a column of times, or a directory of demands."
        raise InputError("--percentile needs a series, and there is one snapshot", fix=fix)
    polls = np.count_nonzero(~np.isnan(series), axis=0, keepdims=True)
    kept = np.maximum(np.ceil(polls * percentile / 100).astype(np.int64), 1)
    cap = np.take_along_axis(np.sort(series, axis=0), kept - 1, axis=0)  # NaN sorts last
    note = (
        f"Each {what} is capped at its percentile {percentile:g},"
        f" which lowers up to {(polls - kept).max():,} of {len(series):,} snapshots."
    )
    return np.minimum(series, cap), (note,)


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
    rates = _without_gaps(measured)
    usable = np.flatnonzero(~np.isnan(rates[0]) & on_a_route)
    busy = np.flatnonzero(rates[:, usable].any(axis=1))
    fits = tomogravity(crossing[usable], rates[busy][:, usable], shares, possible)
    for snapshot, (gravity, exact) in zip(busy, fits, strict=True):
        # Its last digits differ between processors, and would break the ties of a search for costs.
        demand = exact.astype(np.float32)
        matrices[snapshot] = demand.reshape(size, size).T
        estimated[snapshot] = crossing @ demand
        by_gravity[snapshot] = crossing @ gravity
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
