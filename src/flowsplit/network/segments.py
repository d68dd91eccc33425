"""Segment routing with one waypoint: the two-segment linear program of Bhatia et al."""

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import within
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.optimal import least_utilisation
from flowsplit.network.scheme import Routing, TooLargeError, peak
from flowsplit.network.shortest import Ecmp, reachable, routing_matrix


class SegmentRouting:
    """Each pair's traffic is split over waypoints for the least maximum utilisation, and follows
    ECMP to its waypoint and from there on. `limit` bounds the variables: one per pair and node."""

    def __init__(self, limit: int = 150_000) -> None:
        within("limit", limit, 1, 1e8)
        self._limit = limit

    def check(self, topology: Topology, demand: Floats) -> None:
        # Each two nodes have a variable too, which with few demands are the larger number.
        variables = max(int(np.count_nonzero(demand)), len(demand)) * len(demand)
        if variables > self._limit:
            raise TooLargeError(
                f"the linear program would have {variables:,} variables",
                fix=f"If you can wait, use --scheme segment:limit={variables}.",
            )

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        self.check(topology, demand)
        sources, targets = np.nonzero(demand)
        if not len(sources):
            return Routing(np.zeros(len(topology.source)), {"detoured": 0.0})
        size = len(demand)
        possible = reachable(topology)[sources] & reachable(topology).T[targets]
        possible[np.arange(len(sources)), sources] = False  # the target stands for no waypoint
        pair, waypoint = np.nonzero(possible)
        # The variables are the traffic of each pair by each waypoint, and then that of each
        # segment, numbered as in `routing_matrix`. The second kind keeps the program sparse.
        segments = sparse.eye_array(size * size, format="csc")
        made_of = (
            segments[:, waypoint * size + sources[pair]]
            + segments[:, targets[pair] * size + waypoint]
        )
        of_pair = sparse.eye_array(len(sources), format="csc")[:, pair]
        unused = sparse.csr_array((len(topology.source), len(pair)))
        loading = sparse.hstack([unused, routing_matrix(topology)], format="csr")
        unit = demand.sum() / len(sources)
        most = peak(topology, Ecmp().route(topology, demand, seed).load)
        is_detour = waypoint != targets[pair]
        # A waypoint counts as one more hop, so that none is used without need.
        hops = loading.sum(axis=0) + np.append(is_detour, np.zeros(size * size))
        flows = least_utilisation(
            topology.channels.members() @ loading,
            topology.channels.capacity * most / unit,
            sparse.block_array([[of_pair, None], [made_of, -segments]]),
            np.append(demand[sources, targets] / unit, np.zeros(size * size)),
            hops / len(sources),
        )
        detoured = flows[: len(pair)][is_detour].sum() / len(sources)
        return Routing(loading @ flows * unit, {"detoured": float(detoured)})
