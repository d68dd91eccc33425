"""Positions for the nodes of a network whose file gives none.

NetworkX has this layout too, but is a large install for one function.
"""

import numpy as np

from flowsplit.core.arrays import Floats, Ints

_STEPS = 100  # by which small graphs have come to rest
_FIRST_STEP = 0.1  # of the unit square in which the nodes start; later steps shrink to nothing
_NEAREST = 0.01  # closer nodes repel as if they were this far apart, so that forces stay finite


def spring_layout(size: int, source: Ints, target: Ints) -> Floats:
    """Fruchterman and Reingold's layout: all nodes repel each other, and links pull.

    The same links always give the same positions, centred on the origin.
    """
    from scipy.spatial.distance import cdist

    linked = np.zeros((size, size))
    linked[source, target] = linked[target, source] = 1
    spacing = size**-0.5  # where the push and pull between two linked nodes balance
    positions = np.random.default_rng(0).random((size, 2))
    for step in np.linspace(_FIRST_STEP, 0, _STEPS, endpoint=False):
        distance = np.maximum(cdist(positions, positions), _NEAREST)
        push = (spacing / distance) ** 2 - linked * distance / spacing  # per unit of distance
        force = push.sum(axis=1)[:, None] * positions - push @ positions
        positions += step * force / np.maximum(np.hypot(*force.T), _NEAREST)[:, None]
    centred: Floats = positions - positions.mean(axis=0)
    return centred
