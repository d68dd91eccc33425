"""Small networks for tests."""

import numpy as np

from flowsplit.inputs.topology.demands import make_demands
from flowsplit.inputs.topology.draft import Draft, DraftLink, finish
from flowsplit.inputs.topology.reader import read_topology


def network(*links):
    """Each link is `"AB"`, or that with its capacity, weight and delay. `"A>B"` is one-way."""
    draft = Draft("test")
    for link in links:
        ends, *given = [link] if isinstance(link, str) else link
        values = [*given, *(1e9, 1, 1e-3)[len(given) :]]
        made = DraftLink(ends[0], ends[-1], *values, both_ways=">" not in ends)
        draft.add_ends(made)
        draft.add_link(made)
    return finish(draft)


def random_network(rng, nodes, extra, one_way=0.0):
    """A random tree and `extra` more links, some of them parallel, with many ties."""
    names = [chr(ord("A") + node) for node in range(nodes)]
    pairs = [(node, rng.integers(node)) for node in range(1, nodes)]
    pairs += [rng.choice(nodes, 2, replace=False) for _ in range(extra)]
    return network(
        *(
            (
                names[a] + (">" if rng.random() < one_way else "") + names[b],
                rng.choice([1e9, 2e9, 4e9]),
                rng.integers(1, 4),
                rng.integers(0, 3) * 1e-3,
            )
            for a, b in pairs
        )
    )


def demand(topology, **rates):
    """`demand(topology, AB=1e9)`."""
    matrix = np.zeros((len(topology.nodes),) * 2)
    for (source, target), rate in rates.items():
        matrix[topology.index(source), topology.index(target)] = rate
    return matrix


def link(topology, ends):
    return [topology.ends(n) for n in range(len(topology.source))].index(tuple(ends))


def path(topology, nodes):
    return tuple(link(topology, nodes[hop : hop + 2]) for hop in range(len(nodes) - 1))


def geant_demand(model, total):
    matrix = make_demands(model, read_topology()).matrices[0]
    return matrix * total / matrix.sum()


def assert_conserved(topology, matrix, load):
    size = len(topology.nodes)
    leaving = np.bincount(topology.source, load, size) - np.bincount(topology.target, load, size)
    wanted = matrix.sum(axis=1) - matrix.sum(axis=0)
    np.testing.assert_allclose(leaving, wanted, atol=1e-6 * matrix.sum())
