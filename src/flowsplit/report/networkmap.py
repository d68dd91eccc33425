"""A network drawn once for each scheme, with its links coloured by utilisation."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.units import show_rate
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.results import SchemeResult
from flowsplit.network.scheme import FULL
from flowsplit.report.networklayout import positions_of, stress_layout
from flowsplit.report.page import Drawing, Section, Text
from flowsplit.report.plots import LAYOUT, label

# Beyond these a map is a blot, and a browser is slow to draw it.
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
_FIRST_BUSY_BAND = 2
_NAMED_UP_TO = 40  # nodes; more names would hide the links
_CLOSE_UP_NODES = 14  # few enough for names as long as router IDs
_PARALLEL_GAP = 0.03  # of the drawing's size, in a network that is small enough for names
_HALVES = "Each half of a line is the direction that leaves the node at its end."

# By title, each scheme's network and loads. The networks differ in capacity at most.
Panels: TypeAlias = Mapping[str, tuple[Topology, Floats]]


class _MapView(NamedTuple):
    positions: Floats
    links: Bools  # those to draw
    nodes: Ints
    marks: Mapping[int, str]  # by link


def loads_of(scheme: SchemeResult) -> Floats:
    return np.array([link.load for link in scheme.links])


def show_utilisation(part: float) -> str:
    return f"{part:,.1%}" if part >= 0.001 or not part else f"{part * 100:.2g}%"


def drawing(
    title: str, panels: Panels, caption: str = "", marks: Mapping[int, str] | None = None
) -> list[Section]:
    """The whole network. `marks` are short texts to put on links."""
    topology = next(iter(panels.values()))[0]
    size = len(topology.nodes)
    if size > MAX_DRAWN_NODES or len(topology.source) > MAX_DRAWN_LINKS:
        limit = f"{MAX_DRAWN_NODES:,} nodes and {MAX_DRAWN_LINKS:,} links"
        return [Text(title, [f"Reports draw networks of up to {limit}."])]

    def figures() -> list[Any]:
        links = np.ones(len(topology.source), np.bool_)
        shown = (marks or {}) if size <= _NAMED_UP_TO else {}
        return _figures(panels, _MapView(positions_of(topology), links, np.arange(size), shown))

    widths = "Thicker lines have more capacity."
    if size > _NAMED_UP_TO:
        widths = "Links that are over half full are thicker. Drag to zoom, and point for names."
        caption = "" if marks else caption
    return [Drawing(title, figures, f"{_HALVES} {widths} {caption}".strip())]


def close_up(title: str, panels: Panels, caption: str, marks: Mapping[int, str]) -> list[Section]:
    """A drawing of part of a network that is too large for names: the routers at the busiest and
    the marked links, and at those whose load differs most between the panels."""
    topology = next(iter(panels.values()))[0]
    if len(topology.nodes) <= _NAMED_UP_TO:
        return []
    use = np.array([network.utilisation(load) for network, load in panels.values()])
    moved = np.ptp(use, axis=0)
    by_movement = np.argsort(-moved, kind="stable")[: np.count_nonzero(moved)]
    both_ends = np.column_stack([topology.source, topology.target])
    nodes = np.unique(both_ends[[*use.argmax(axis=1), *marks]])
    while len(nodes) < _CLOSE_UP_NODES:  # grow outwards, so that the picture stays in one piece
        leading_out = by_movement[np.isin(both_ends[by_movement], nodes).sum(axis=1) == 1]
        if not len(leading_out):
            break
        nodes = np.union1d(nodes, both_ends[leading_out[0]])
    links = np.isin(topology.source, nodes) & np.isin(topology.target, nodes)

    def figures() -> list[Any]:
        ends = (np.searchsorted(nodes, end[links]) for end in (topology.source, topology.target))
        positions = np.zeros((len(topology.nodes), 2))
        positions[nodes] = stress_layout(len(nodes), *ends)
        return _figures(panels, _MapView(positions, links, nodes, marks))

    which = f"The {len(nodes)} routers where the load changes most, with the links among them."
    return [Drawing(title, figures, f"{which} {_HALVES} {caption}".strip())]


def _figures(panels: Panels, view: _MapView) -> list[Any]:
    import plotly.graph_objects as go

    figures = []
    fastest = max(network.capacity[view.links].max() for network, _ in panels.values())
    for title, (network, load) in panels.items():
        traces = [*_links(network, view, load, fastest), _nodes(network, view)]
        traces += [_marks(network, view)] if view.marks else []
        figure = go.Figure([trace | {"showlegend": False} for trace in traces])
        for _, name, colour in _BANDS:
            key = {"name": name, "legendgroup": name, "line": {"color": colour, "width": 4}}
            figure.add_scatter(x=[None], y=[None], mode="lines", **key)
        figure.update_layout(
            LAYOUT,
            title={"text": label(title), "x": 0.5, "font": {"size": 15}},
            xaxis={"visible": False},
            yaxis={"visible": False, "scaleanchor": "x"},
            margin={"l": 25, "r": 25, "t": 40, "b": 5},
            legend={"y": 0, "yanchor": "top", "font": {"size": 11}},
            height=420 if _is_named(view) else 520,
        )
        figures.append(figure)
    return figures


def _is_named(view: _MapView) -> bool:
    return len(view.nodes) <= _NAMED_UP_TO


def _halves(topology: Topology, view: _MapView) -> tuple[Floats, Floats]:
    """Each link's line, from its source to the middle. Parallel links meet beside the middle."""
    positions = view.positions
    low = np.minimum(topology.source, topology.target)
    high = np.maximum(topology.source, topology.target)
    parallel: dict[tuple[int, int], dict[int, int]] = {}
    offsets = []
    for a, b, circuit in zip(low.tolist(), high.tolist(), topology.circuits.tolist(), strict=True):
        taken = parallel.setdefault((a, b), {})
        offsets.append(taken.setdefault(circuit, len(taken)))
    along = positions[high] - positions[low]
    across = along[:, ::-1] * (-1, 1) / np.maximum(np.hypot(*along.T), 1e-12)[:, None]
    gap = _PARALLEL_GAP * min(1, _NAMED_UP_TO / len(view.nodes)) * np.ptp(positions, axis=0).max()
    shift = np.array(offsets)[:, None] * across * gap
    return positions[topology.source], positions[low] + along / 2 + shift


def _links(
    topology: Topology, view: _MapView, load: Floats, fastest: float
) -> list[dict[str, Any]]:
    starts, middles = _halves(topology, view)
    utilisation = topology.utilisation(load)
    bands = np.searchsorted([top for top, _, _ in _BANDS], utilisation)
    if _is_named(view):
        widths = np.ceil(5 * np.sqrt(topology.capacity / fastest)) + 0.5
    else:
        widths = np.where(bands < _FIRST_BUSY_BAND, 0.6, bands)
    traces = []
    looks = zip(bands[view.links].tolist(), widths[view.links].tolist(), strict=True)
    for band, width in sorted(set(looks)):
        chosen = view.links & (bands == band) & (widths == width)
        points = np.stack([starts[chosen], middles[chosen], starts[chosen] * np.nan], axis=1)
        _, name, colour = _BANDS[band]
        line = {"color": colour, "width": width}
        look = {"mode": "lines", "line": line, "legendgroup": name, "hoverinfo": "skip"}
        traces.append(_scatter(points.reshape(-1, 2)) | look)
    hints = [
        label(
            f"{topology.link_label(link)}: {utilisation[link]:.1%} of "
            f"{show_rate(topology.capacity[link])}"
        )
        for link in np.flatnonzero(view.links).tolist()
    ]
    hover = {"mode": "markers", "opacity": 0, "hovertext": hints, "hoverinfo": "text"}
    return [*traces, _scatter(((starts + middles) / 2)[view.links]) | hover]


def _marks(topology: Topology, view: _MapView) -> dict[str, Any]:
    starts, middles = _halves(topology, view)
    return _scatter((starts + 2 * middles)[list(view.marks)] / 3) | {
        "mode": "markers+text",
        "marker": {"color": "white", "size": 17, "line": {"color": "#222222", "width": 1.5}},
        "text": list(view.marks.values()),
        "textfont": {"size": 11},
        "hoverinfo": "skip",
    }


def _nodes(topology: Topology, view: _MapView) -> dict[str, Any]:
    return _scatter(view.positions[view.nodes]) | {
        "mode": "markers+text" if _is_named(view) else "markers",
        "marker": {"color": "#222222", "size": 7 if _is_named(view) else 2},
        "text": [label(topology.node_label(node)) for node in view.nodes.tolist()],
        "textposition": "top center",
        "textfont": {"size": 11, "shadow": "auto"},
        "cliponaxis": False,
        "hoverinfo": "text",
    }


def _scatter(points: Floats) -> dict[str, Any]:
    return {"type": "scatter", "x": points[:, 0].tolist(), "y": points[:, 1].tolist()}
