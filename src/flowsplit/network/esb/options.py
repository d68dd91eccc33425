"""Every choice that an edge router can make, laid out for compiled code."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Ints, Records, numbered
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.fabric import Media, head_address, router_id, routes, tail_address

MAX_APPROACHES = 2_000_000  # pairs of links in a row, which is about the sum of squared degrees

# A link, or a bundle of them. Choosing it leads to a second choice among the rows from `first` up
# to `last`. `meter` counts from the start of the meters that are kept for this kind of choice:
# the router's own, or one destination host's.
OPTION = np.dtype(
    [
        *((name, np.int64) for name in ("link", "tail", "head", "address", "meter")),
        *((name, np.int64) for name in ("first", "last")),
        ("capacity", np.float64),
    ]
)


class WaypointOptions(NamedTuple):
    """All nodes' options. Those of node n are the rows from `starts[n]` up to `starts[n + 1]`."""

    bundles: Records  # la: the node's links to one neighbour, or onto one shared medium
    bundle_starts: Ints
    exits: Records  # lb: the links of each bundle
    leads_on: Bools  # per exit: whether its head has a link to any router but its tail
    approaches: Records  # da: into each of the node's neighbours, except from the node
    approach_starts: Ints
    links: Records  # db: by head and then tail; `meter` counts from the head's first link
    own_meters: int  # how many there are for la and lb,
    host_meters: Ints  # and for da and db for a host at each node
    link_meters: Ints  # per link of the topology: its meters for la and for lb
    single_exit: Bools  # per node: whether just one link leaves it,
    single_entry: Bools  # and whether just one enters it
    next_link: Ints  # [destination, node]
    tails: Ints  # by the topology's link numbers
    heads: Ints


def list_options(topology: Topology, media: Media = ()) -> WaypointOptions:
    next_link = routes(topology)
    nodes = np.arange(len(topology.nodes) + 1)
    links = _links(topology)
    link_starts = np.searchsorted(links["head"], nodes)
    links["meter"] = np.arange(len(links)) - link_starts[links["head"]]
    inward = _bundles(links, links["head"])
    approaches, ends = _approaches(inward, links, link_starts)
    approach_starts = np.searchsorted(ends, nodes)
    # A destination host's meters: its router's incoming links, then the approaches.
    approaches["meter"] = np.diff(link_starts)[ends] + np.arange(len(ends)) - approach_starts[ends]
    bundles, exits = _outward(links, _medium_of(links, topology, media), len(topology.nodes))
    returns = np.isin(
        exits["head"] * len(nodes) + exits["tail"], exits["tail"] * len(nodes) + exits["head"]
    )
    leads_on = np.bincount(inward["tail"], minlength=len(nodes))[exits["head"]] > returns
    link_meters = np.zeros((len(topology.source), 2), np.int64)
    link_meters[exits["link"], 0] = bundles["meter"].repeat(bundles["last"] - bundles["first"])
    link_meters[exits["link"], 1] = exits["meter"]
    return WaypointOptions(
        bundles=bundles,
        bundle_starts=np.searchsorted(bundles["tail"], nodes),
        exits=exits,
        leads_on=leads_on,
        approaches=approaches,
        approach_starts=approach_starts,
        links=links,
        own_meters=1 + len(exits) + len(bundles),
        host_meters=np.diff(link_starts + approach_starts),
        link_meters=link_meters,
        single_exit=np.bincount(links["tail"], minlength=len(topology.nodes)) == 1,
        single_entry=np.diff(link_starts) == 1,
        next_link=next_link,
        tails=np.array(topology.source),
        heads=np.array(topology.target),
    )


def _links(topology: Topology) -> Records:
    order = np.lexsort((topology.source, topology.target))
    order = order[topology.source[order] != topology.target[order]]
    links = np.zeros(len(order), OPTION)
    links["link"] = order
    links["address"] = head_address(order)
    links["tail"] = topology.source[order]
    links["head"] = topology.target[order]
    links["capacity"] = topology.capacity[order]
    return links


def _medium_of(links: Records, topology: Topology, media: Media) -> Ints:
    """For each link, the last of the `media` that holds both its ends, counting from 1; or 0."""
    medium = np.zeros(len(links), np.int64)
    for number, names in enumerate(media, 1):
        members = [topology.index(name) for name in names]
        medium[np.isin(links["tail"], members) & np.isin(links["head"], members)] = number
    return medium


def _outward(links: Records, medium: Ints, nodes: int) -> tuple[Records, Records]:
    """The bundles and their exits. Meter 0 is left unused."""
    groups = np.where(medium > 0, nodes + medium, links["head"])
    order = np.lexsort((groups, links["tail"]))
    exits = links[order]
    exits["meter"] = 1 + np.arange(len(exits))
    bundles = _bundles(exits, groups[order])
    bundles["meter"] = 1 + len(exits) + np.arange(len(bundles))
    # One interface serves a whole medium, so its links' capacities do not add up.
    shared = medium[order][bundles["first"]] > 0
    bundles["capacity"][shared] = np.maximum.reduceat(exits["capacity"], bundles["first"])[shared]
    bundles["address"][shared] = tail_address(bundles["link"][shared])
    return bundles, exits


def _bundles(links: Records, groups: Ints) -> Records:
    """A bundle for each run of `links` with the same tail and group."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1) | np.diff(links["tail"], prepend=-1))
    bundles: Records = links[firsts]
    bundles["address"] = router_id(bundles["head"])
    bundles["first"] = firsts
    bundles["last"] = np.append(firsts, len(links))[1:]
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
    owners, places = numbered(counts)
    onward = bundles[owners]
    approaches = links[link_starts[onward["tail"]] + places]
    approaches["first"] = onward["first"]
    approaches["last"] = onward["last"]
    wanted = approaches["tail"] != onward["head"]
    return approaches[wanted], onward["head"][wanted]
