"""The routing that TCP runs over: a forwarding table, and a protocol that may rewrite it."""

from typing import NamedTuple

import numpy as np

from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.domain import DmlbDomain
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.forwarding import ForwardingTable, ecmp_table, shortest_table
from flowsplit.network.scheme import Scheme, TooLargeError
from flowsplit.network.shortest import Ecmp, Shortest

MAX_NODES = 150  # every pair's bins are traced at each change of routes

_ECMP_BINS = 120  # splits evenly over up to six links


class TableRouting(NamedTuple):
    table: ForwardingTable
    domain: DmlbDomain | None = None


def check_nodes(topology: Topology) -> None:
    if len(topology.nodes) > MAX_NODES:
        raise TooLargeError(
            f"the TCP model takes up to {MAX_NODES} nodes, not {len(topology.nodes):,}",
            fix="Leave out --users.",
        )


def control_for(scheme: Scheme, topology: Topology, seed: int) -> TableRouting | None:
    """None for a scheme that does not forward by destination and bin."""
    if isinstance(scheme, DmlbSettings):
        domain = DmlbDomain(topology, scheme, seed)
        return TableRouting(domain.table, domain)
    if isinstance(scheme, Ecmp):
        return TableRouting(ecmp_table(topology, _ECMP_BINS, np.random.default_rng(seed)))
    return TableRouting(shortest_table(topology, 1)) if isinstance(scheme, Shortest) else None
