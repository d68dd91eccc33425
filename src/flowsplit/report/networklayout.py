"""Where to draw a network's nodes.

NetworkX has such layouts too, but is a large install for one function.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from flowsplit.core.arrays import Floats, Ints
from flowsplit.inputs.topology.graph import Topology

_STEPS = 150  # after which nodes move by less than a pixel
_SMOOTHING_PASSES = 10  # enough for a chain of a few nodes without positions


def positions_of(topology: Topology) -> Floats:
    """The nodes' positions: the file's, with any gaps filled from neighbours; or else a layout."""
    size = len(topology.nodes)
    positions = (
        np.full((size, 2), np.nan) if topology.positions is None else topology.positions.copy()
    )
    missing = np.isnan(positions).any(axis=1)
    if len(np.unique(positions[~missing], axis=0)) < max(size / 3, 2):
        return stress_layout(size, topology.source, topology.target)
    positions[missing] = positions[~missing].mean(axis=0)
    for node in np.tile(np.flatnonzero(missing), _SMOOTHING_PASSES):
        around = np.append(topology.target[topology.source == node], node)
        positions[node] = positions[around].mean(axis=0)
    if topology.geographic:
        positions[:, 0] *= math.cos(math.radians(positions[:, 1].mean()))
    return positions


def stress_layout(size: int, source: Ints, target: Ints) -> Floats:
    """Positions that lie as far apart as the nodes are hops apart, as nearly as a plane allows.

    This is the stress majorisation of Gansner, Koren and North (2004). Unlike springs, it does
    not let a large network's core collapse. The same links always give the same positions.
    """
    from scipy.spatial.distance import cdist

    ends = (source.astype(np.int32), target.astype(np.int32))
    links = sparse.csr_array((np.ones(len(source)), ends), (size, size))
    hops = csgraph.shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # between pieces that no link joins
    importance = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solver = np.linalg.pinv(np.diag(importance.sum(axis=1)) - importance, hermitian=True)

    # Start from classical scaling, shaken a little to part the nodes that it puts on one spot.
    centred_squares = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(centred_squares.mean(axis=1)[:, None] - centred_squares)
    positions: Floats = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]) / 2)
    positions += np.random.default_rng(0).normal(0, 0.1, positions.shape)
    pull = importance * hops
    for _ in range(_STEPS):
        ratios = pull / np.maximum(cdist(positions, positions), 1e-9)
        positions = solver @ (ratios.sum(axis=1)[:, None] * positions - ratios @ positions)
    return positions
