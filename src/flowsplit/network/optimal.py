"""The least possible maximum utilisation: a multi-commodity flow, solved by HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import Routing, TooLargeError, peak, routing_size
from flowsplit.network.shortest import Ecmp

# What one hop more on the average path costs, as a part of ECMP's maximum utilisation. This picks
# the optimal routing with the fewest hops, and moves the optimum by a few millionths at most.
_PRICE_OF_A_HOP = 1e-6


class Optimal:
    """The optimal routing. `limit` bounds its variables: one per destination and link."""

    def __init__(self, limit: int = 150_000) -> None:
        within("limit", limit, 1, 1e8)
        self._limit = limit

    def check(self, topology: Topology, demand: Floats) -> None:
        variables = routing_size(topology, demand)
        if variables > self._limit:
            raise TooLargeError(
                f"the linear program would have {variables:,} variables",
                fix=f"If you can wait, use --scheme optimal:limit={variables}.",
            )

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        self.check(topology, demand)
        if not routing_size(topology, demand):
            return Routing(np.zeros(len(topology.source)))
        # Flows are in units of the mean destination's traffic and utilisation in units of ECMP's,
        # which keeps the numbers near 1 whatever the rates.
        destinations = np.flatnonzero(demand.any(axis=0))
        unit = demand.sum() / len(destinations)
        most = peak(topology, Ecmp().route(topology, demand, seed).load)
        supply = demand[:, destinations].T / unit
        supply[np.arange(len(destinations)), destinations] = -supply.sum(axis=1)
        return Routing(_solve(topology, supply, topology.channels.capacity * most / unit) * unit)


def _solve(topology: Topology, supply: Floats, capacity: Floats) -> Floats:
    """The optimal loads, for a `capacity` by channel. The variables are each destination's flow on
    each link."""
    count = len(supply)
    links = len(topology.source)
    nodes = sparse.eye_array(len(topology.nodes), format="csc")
    out_less_in = nodes[:, topology.source] - nodes[:, topology.target]
    conserved = sparse.kron(sparse.eye_array(count), out_less_in, format="csr")
    summed = sparse.kron(np.ones((1, count)), topology.channels.members(), format="csr")
    hops = np.full(count * links, 1 / count)
    flows = least_utilisation(summed, capacity, conserved, supply.ravel(), hops)
    load: Floats = flows.reshape(count, links).sum(axis=0)
    return load


def least_utilisation(
    loading: sparse.sparray,
    capacity: Floats,
    conserved: sparse.sparray,
    supply: Floats,
    hops: Floats,
) -> Floats:
    """The flows with `conserved @ flows == supply` for which `loading @ flows` fills the least
    part of any `capacity`. Among those, they have the shortest average path, `hops @ flows`."""
    solution = linprog(
        np.append(hops, 1 / _PRICE_OF_A_HOP) / hops.max(),
        A_ub=sparse.hstack([loading, sparse.csr_array(-capacity[:, None])]),
        b_ub=np.zeros(len(capacity)),
        A_eq=sparse.hstack([conserved, sparse.csr_array((len(supply), 1))]),
        b_eq=supply,
        method="highs",
    )
    if not solution.success:
        raise InputError(
            f"HiGHS found no optimum: {solution.message}",
            fix="Check for capacities or demands that differ by many orders of magnitude.",
        )
    flows: Floats = np.maximum(solution.x[:-1], 0)
    return flows
