"""A network drawn once for each scheme, with its links coloured by utilisation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.units import show_rate
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import FULL
from flowsplit.report.layout import spring_layout
from flowsplit.report.page import Drawing, Section, Text
from flowsplit.report.plots import LAYOUT, label

MAX_DRAWN_NODES = 1000
MAX_DRAWN_LINKS = 10_000

# The upper end of each band, from cool to hot, in colours that colour blindness keeps apart.
_BANDS = (
    (1e-9, "unused", "#cccccc"),
    (0.5, "up to 50%", "#56B4E9"),
    (0.7, "50% to 70%", "#0072B2"),
    (0.85, "70% to 85%", "#E69F00"),
    (FULL, "85% to 100%", "#D55E00"),
    (math.inf, "overloaded", "#7a0045"),
)
_NAMED_UP_TO = 40  # nodes; more names would hide the links
_PARALLEL_GAP = 0.03  # of the drawing's size


def drawing(
    title: str, panels: Mapping[str, tuple[Topology, Floats]], caption: str
) -> list[Section]:
    """`panels` gives each scheme's network and loads; the networks differ in capacity at most."""
    topology = next(iter(panels.values()))[0]
    if len(topology.nodes) > MAX_DRAWN_NODES or len(topology.source) > MAX_DRAWN_LINKS:
        limit = f"{MAX_DRAWN_NODES:,} nodes and {MAX_DRAWN_LINKS:,} links"
        return [Text(title, [f"Reports draw networks of up to {limit}."])]
    return [Drawing(title, lambda: _figures(topology, panels), caption)]


def _figures(topology: Topology, panels: Mapping[str, tuple[Topology, Floats]]) -> list[Any]:
    import plotly.graph_objects as go

    positions, figures = _positions(topology), []
    fastest = max(network.capacity.max() for network, _ in panels.values())
    for title, (network, load) in panels.items():
        traces = (*_links(network, positions, load, fastest), _nodes(topology, positions))
        figure = go.Figure([trace | {"showlegend": False} for trace in traces])
        for _, name, colour in _BANDS:
            key = {"name": name, "legendgroup": name, "line": {"color": colour, "width": 4}}
            figure.add_scatter(x=[None], y=[None], mode="lines", **key)
        figure.update_layout(
            LAYOUT,
            title={"text": label(title), "x": 0.5, "font": {"size": 15}},
            xaxis={"visible": False},
            yaxis={"visible": False, "scaleanchor": "x"},
            margin={"l": 5, "r": 5, "t": 40, "b": 5},
            legend={"y": 0, "yanchor": "top", "font": {"size": 11}},
            height=420,
        )
        figures.append(figure)
    return figures


def _positions(topology: Topology) -> Floats:
    """The file's, with nodes that have none among their neighbours; or else a spring layout."""
    size = len(topology.nodes)
    positions = (
        np.full((size, 2), np.nan) if topology.positions is None else topology.positions.copy()
    )
    missing = np.isnan(positions).any(axis=1)
    if len(np.unique(positions[~missing], axis=0)) < max(size / 3, 2):
        return spring_layout(size, topology.source, topology.target)
    positions[missing] = positions[~missing].mean(axis=0)
    for node in np.tile(np.flatnonzero(missing), 10):
        around = np.append(topology.target[topology.source == node], node)
        positions[node] = positions[around].mean(axis=0)
    if topology.geographic:
        positions[:, 0] *= math.cos(math.radians(positions[:, 1].mean()))
    return positions


def _halves(topology: Topology, positions: Floats) -> tuple[Floats, Floats]:
    """Each direction runs from its source to the middle. Parallel links meet beside it."""
    low = np.minimum(topology.source, topology.target)
    high = np.maximum(topology.source, topology.target)
    parallel: dict[tuple[int, int], dict[int, int]] = {}
    offsets = []
    for a, b, circuit in zip(low.tolist(), high.tolist(), topology.circuits.tolist(), strict=True):
        taken = parallel.setdefault((a, b), {})
        offsets.append(taken.setdefault(circuit, len(taken)))
    along = positions[high] - positions[low]
    across = along[:, ::-1] * (-1, 1) / np.maximum(np.hypot(*along.T), 1e-12)[:, None]
    shift = np.array(offsets)[:, None] * across * _PARALLEL_GAP * np.ptp(positions, axis=0).max()
    return positions[topology.source], positions[low] + along / 2 + shift


def _links(
    topology: Topology, positions: Floats, load: Floats, fastest: float
) -> list[dict[str, Any]]:
    starts, middles = _halves(topology, positions)
    utilisation = load / topology.capacity
    bands = np.searchsorted([top for top, _, _ in _BANDS], utilisation)
    thickest = 5 if len(topology.nodes) <= _NAMED_UP_TO else 2
    widths = np.ceil(thickest * np.sqrt(topology.capacity / fastest))
    traces = []
    for band, width in sorted(set(zip(bands.tolist(), widths.tolist(), strict=True))):
        chosen = (bands == band) & (widths == width)
        points = np.stack([starts[chosen], middles[chosen], starts[chosen] * np.nan], axis=1)
        _, name, colour = _BANDS[band]
        line = {"color": colour, "width": width + 0.5}
        look = {"mode": "lines", "line": line, "legendgroup": name, "hoverinfo": "skip"}
        traces.append(_scatter(points.reshape(-1, 2)) | look)
    hints = [
        label(f"{' > '.join(topology.ends(link))}: {part:.1%} of {show_rate(capacity)}")
        for link, (part, capacity) in enumerate(zip(utilisation, topology.capacity, strict=True))
    ]
    hover = {"mode": "markers", "opacity": 0, "hovertext": hints, "hoverinfo": "text"}
    return [*traces, _scatter((starts + middles) / 2) | hover]


def _nodes(topology: Topology, positions: Floats) -> dict[str, Any]:
    named = len(topology.nodes) <= _NAMED_UP_TO
    return _scatter(positions) | {
        "mode": "markers+text" if named else "markers",
        "marker": {"color": "#222222", "size": 7 if named else 3},
        "text": [label(name) for name in topology.nodes],
        "textposition": "top center",
        "textfont": {"size": 11, "shadow": "auto"},
        "cliponaxis": False,
        "hoverinfo": "text",
    }


def _scatter(points: Floats) -> dict[str, Any]:
    return {"type": "scatter", "x": points[:, 0].tolist(), "y": points[:, 1].tolist()}
