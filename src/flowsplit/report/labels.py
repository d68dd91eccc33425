"""Where to name a chart's points, so that the names cover neither points nor each other."""

from collections.abc import Sequence

import numpy as np

from flowsplit.core.arrays import Floats

# Widths and heights in pixels.
_PLOT = np.array([290.0, 300.0])  # on a phone, where there is least room
_LETTER = np.array([6.5, 14.0])
_MARKER = 10.0
_SIDES = {
    f"{row} {column}": np.array([x, y])
    for row, y in (("middle", 0), ("top", 1), ("bottom", -1))
    for column, x in (("right", 1), ("left", -1), ("center", 0))
    if x or y
}


def place_labels(points: Floats, names: Sequence[str]) -> list[str]:
    """Plotly's text position for each of the `points`, whose coordinates run from 0 to 1."""
    centres = list(points * _PLOT)
    sizes = [np.full(2, _MARKER)] * len(points)
    positions = []
    for point, name in zip(points * _PLOT, names, strict=True):
        size = _LETTER * (len(name), 1)
        costs = {}
        places = {side: point + way * (size + _MARKER) / 2 for side, way in _SIDES.items()}
        for side, centre in places.items():
            overlaps = (np.array(sizes) + size) / 2 - np.abs(np.array(centres) - centre)
            outside = max(abs(centre[0] - _PLOT[0] / 2) + (size[0] - _PLOT[0]) / 2, 0) * size[1]
            costs[side] = round(np.maximum(overlaps, 0).prod(axis=1).sum() + 2 * outside)
        positions.append(min(costs, key=costs.__getitem__))
        centres.append(places[positions[-1]])
        sizes.append(size)
    return positions
