"""What an operator forbids the search for costs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from flowsplit.core.arrays import Bools, Ints
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.naming import find_named
from flowsplit.network.weights.loads import interface_costs


@dataclass(frozen=True)
class Constraints:
    """Interfaces are numbered as in `Channels.sending`."""

    changes: int | None = None  # how many interfaces may get a new cost
    keep: tuple[str, ...] = ()  # the names of links and routers whose costs stay
    symmetric: bool = False
    min_cost: int = 1
    max_cost: int | None = None

    @property
    def may_rescale(self) -> bool:
        """Whether every cost may change, so that fractions can be made whole."""
        return self == Constraints(symmetric=self.symmetric)

    def groups(self, topology: Topology) -> Ints:
        """A number for each interface, which it shares with those that must get the same cost."""
        sending = topology.channels.sending
        count = sending.max() + 1
        if not self.symmetric:
            return np.arange(count)
        facing = (np.ones(len(sending)), (sending, sending[topology.reverse]))
        graph = sparse.csr_matrix(facing, (count, count))
        groups: Ints = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
        return groups

    def free(self, topology: Topology) -> Bools:
        """Whether each interface may get a new cost."""
        sending = topology.channels.sending
        kept = interface_costs(topology) >= topology.max_cost  # drained on purpose
        kept[sending[topology.own_links :]] = True
        for name in self.keep:
            with located("", "keep"):
                named = find_named(topology, name)
            links = np.isin(np.arange(len(sending)), [*named.links, *named.parallel])
            if not named.is_router:
                links |= links[topology.reverse]
            kept[sending[links]] = True
        groups = self.groups(topology)
        fits = np.bincount(groups)[groups] <= (self.changes or len(groups))
        free: Bools = fits & ~np.isin(groups, groups[kept])
        return free
