"""Links that no cost can relieve, which must not keep the search from the others."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from flowsplit.core.arrays import Bools, Floats
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.failures import outages

_EXAMINED = 200  # of the busiest interfaces: a search never gets to those beyond
_SET_ASIDE = 1e6  # times its capacity, which makes a link seem idle


def only_ways(topology: Topology, utilisation: Floats) -> Bools:
    """Whether each link is the only way between two parts of the network, and so carries what it
    does whatever the costs. The Internet joins exits, since traffic can change from one to another.
    """

    def parts(network: Topology) -> int:
        return int(csgraph.connected_components(network.adjacency(network.weight), False)[0])

    whole = parts(topology)
    found = np.zeros(len(topology.source), np.bool_)
    for links in sorted(outages(topology), key=lambda links: -utilisation[links].max())[:_EXAMINED]:
        found[links] |= parts(topology.without(links)) > whole
    return found


def set_aside(topology: Topology, links: Bools) -> Topology:
    """The topology with these links so large that a search ignores them."""
    return replace(topology, capacity=np.where(links, _SET_ASIDE, 1) * topology.capacity)
