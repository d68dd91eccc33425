"""Every choice that an edge router can make, laid out for the fast simulation."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Ints, Records
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.fabric import head_address, router_id, routes

MAX_APPROACHES = 2_000_000  # pairs of links in a row, which is about the sum of squared degrees

# A link, or a bundle of parallel ones. Choosing it leads to a second choice among the `links`
# from `first` up to `last`. `meter` counts from the start of the meters that are kept for this
# kind of choice: the router's own, or one destination host's.
OPTION = np.dtype(
    [
        *((name, np.int64) for name in ("link", "tail", "head", "address", "meter")),
        *((name, np.int64) for name in ("first", "last")),
        ("capacity", np.float64),
    ]
)


class Options(NamedTuple):
    """The options of node n are the rows from `starts[n]` up to `starts[n + 1]`."""

    bundles: Records  # la: from the node to each neighbour
    bundle_starts: Ints
    approaches: Records  # da: into each of the node's neighbours, except from the node
    approach_starts: Ints
    links: Records  # lb and db, by head and then tail; `meter` counts from the head's first link
    link_starts: Ints
    next_link: Ints  # [destination, node]
    tails: Ints  # by the topology's link numbers
    heads: Ints
    leads_on: Bools  # per bundle: whether its head has a link to any router but its tail


def list_options(topology: Topology) -> Options:
    next_link, nodes = routes(topology), np.arange(len(topology.nodes) + 1)
    links = _links(topology)
    link_starts = np.searchsorted(links["head"], nodes)
    links["meter"] = np.arange(len(links)) - link_starts[links["head"]]
    inward = _bundles(links)
    approaches, ends = _approaches(inward, links, link_starts)
    approach_starts = np.searchsorted(ends, nodes)
    # A destination host's meters: its router's incoming links, then the approaches.
    approaches["meter"] = np.diff(link_starts)[ends] + np.arange(len(ends)) - approach_starts[ends]
    outward = inward[np.argsort(inward["tail"], kind="stable")]
    outward["meter"] = len(links) + np.arange(len(outward))  # after one meter for each link
    bundle_starts = np.searchsorted(outward["tail"], nodes)
    returns = np.isin(
        outward["head"] * len(nodes) + outward["tail"],
        outward["tail"] * len(nodes) + outward["head"],
    )
    leads_on = np.diff(bundle_starts)[outward["head"]] > returns
    return Options(
        *(outward, bundle_starts, approaches, approach_starts, links, link_starts),
        *(next_link, np.array(topology.source), np.array(topology.target), leads_on),
    )


def _links(topology: Topology) -> Records:
    order = np.lexsort((topology.source, topology.target))
    order = order[topology.source[order] != topology.target[order]]
    links = np.zeros(len(order), OPTION)
    links["link"], links["address"] = order, head_address(order)
    links["tail"], links["head"] = topology.source[order], topology.target[order]
    links["capacity"] = topology.capacity[order]
    return links


def _bundles(links: Records) -> Records:
    firsts = np.flatnonzero(np.diff(links["head"], prepend=-1) | np.diff(links["tail"], prepend=-1))
    bundles: Records = links[firsts]
    bundles["address"] = router_id(bundles["head"])
    bundles["first"], bundles["last"] = firsts, np.append(firsts, len(links))[1:]
    bundles["capacity"] = np.add.reduceat(links["capacity"], firsts)
    return bundles


def _approaches(bundles: Records, links: Records, link_starts: Ints) -> tuple[Records, Ints]:
    """Each link into the tail of each bundle, and the node that the bundle ends at."""
    counts = np.diff(link_starts)[bundles["tail"]]
    if counts.sum() > MAX_APPROACHES:
        raise InputError(
            f"the network has {counts.sum():,} two-link paths; esb and rr take {MAX_APPROACHES:,}",
            fix="Choose other schemes, or a network with fewer links at its hubs.",
        )
    onward = np.repeat(bundles, counts)
    places = np.arange(len(onward)) - np.repeat(np.cumsum(counts) - counts, counts)
    approaches = links[link_starts[onward["tail"]] + places]
    approaches["first"], approaches["last"] = onward["first"], onward["last"]
    wanted = approaches["tail"] != onward["head"]
    return approaches[wanted], onward["head"][wanted]
