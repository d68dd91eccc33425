"""Connected synthetic networks with an exact number of duplex links, each of weight 1.

NetworkX's generators can promise connectivity or a link count, but not both, and none fixes the
number of routers with one neighbour.
"""

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.core.errors import within
from flowsplit.core.limits import check_seed
from flowsplit.inputs.topology.graph import Topology

MAX_GENERATED_NODES = 2000  # every pair of routers is a candidate link, held in memory

# Degree falls with rank at about this power in the Internet (Faloutsos et al., 1999).
_RANK_EXPONENT = -0.8
_DELAY = 1e-3  # as for a file that gives none


def random_topology(nodes: int, links: int, *, capacity: float = 1e9, seed: int = 0) -> Topology:
    """A uniformly random spanning tree, with further links between uniformly random pairs."""
    _check(nodes, capacity, seed)
    within("the number of links", links, nodes - 1, nodes * (nodes - 1) // 2)
    rng = np.random.default_rng(seed)
    linked = np.zeros((nodes, nodes), np.bool_)
    order = rng.permutation(nodes)
    for place in range(1, nodes):  # Aldous's construction, from a random walk's first visits
        _link(linked, order[place], order[min(int(rng.integers(nodes)), place - 1)])
    _fill(linked, links, np.ones(nodes), rng)
    return _topology("random", linked, capacity)


def power_law_topology(
    nodes: int, links: int, *, leaves: float = 0.25, capacity: float = 1e9, seed: int = 0
) -> Topology:
    """A network with hubs, in which exactly the fraction `leaves` of routers have one neighbour.

    The others form the core, and attract links in proportion to a power of their rank.
    """
    _check(nodes, capacity, seed, least=3)
    within("the fraction of leaves", leaves, 0, 1 - 3 / nodes)
    core = nodes - round(leaves * nodes)
    fewest = nodes - 1 + core // 2
    most = nodes - core + core * (core - 1) // 2
    within("the number of links", links, fewest, most)
    rng = np.random.default_rng(seed)
    weights = np.zeros(nodes)
    weights[:core] = np.arange(1, core + 1) ** _RANK_EXPONENT
    linked = np.zeros((nodes, nodes), np.bool_)
    for node in range(1, nodes):
        _link(linked, node, _draw(weights[:node], rng))
    _give_second_neighbours(linked, links - (nodes - 1), weights, rng)
    _fill(linked, links, weights, rng)
    return _topology("power law", linked, capacity)


def _check(nodes: int, capacity: float, seed: int, least: int = 2) -> None:
    within("the number of nodes", nodes, least, MAX_GENERATED_NODES)
    within("the capacity in bit/s", capacity, 1, 1e18)
    check_seed(seed)


def _link(linked: Bools, one: int, other: int) -> None:
    linked[one, other] = linked[other, one] = True


def _draw(weights: Floats, rng: np.random.Generator) -> int:
    return int(rng.choice(len(weights), p=weights / weights.sum()))


def _give_second_neighbours(
    linked: Bools, spare: int, weights: Floats, rng: np.random.Generator
) -> None:
    """Link each core router with one neighbour to another; to its like, if links are scarce."""
    while (is_leaf := (linked.sum(axis=1) == 1) & (weights > 0)).any():
        node = int(is_leaf.argmax())
        allowed = ~linked[node] & (is_leaf | (spare >= is_leaf.sum()))
        allowed[node] = False
        _link(linked, node, _draw(weights * allowed, rng))
        spare -= 1


def _fill(linked: Bools, links: int, weights: Floats, rng: np.random.Generator) -> None:
    """Add links up to `links`, each pair's chance being the product of its ends' weights."""
    if missing := links - int(linked.sum()) // 2:
        ones, others = np.nonzero(np.triu(~linked, 1))
        chances = weights[ones] * weights[others]
        for pair in rng.choice(len(ones), missing, replace=False, p=chances / chances.sum()):
            _link(linked, ones[pair], others[pair])


def _topology(name: str, linked: Bools, capacity: float) -> Topology:
    source, target = np.nonzero(linked)
    return Topology(
        name=name,
        nodes=tuple(f"r{node}" for node in range(len(linked))),
        source=source.astype(np.int64),
        target=target.astype(np.int64),
        capacity=np.full(len(source), float(capacity)),
        weight=np.ones(len(source)),
        delay=np.full(len(source), _DELAY),
    )
