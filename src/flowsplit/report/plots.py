"""Charts as Plotly figures, in one look."""

import html
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.output import printable

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
REFERENCE_COLOUR = "#777777"
_DASHES = ("solid", "dot", "dashdot", "longdash")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "cross", "x")
_PATTERNS = ("", "/", ".", "x")
_HEIGHT = 360

LAYOUT = {
    "template": "plotly_white",
    "font": {"family": "system-ui, sans-serif", "size": 13},
    "margin": {"l": 50, "r": 10, "t": 20, "b": 50},
    "legend": {
        "orientation": "h",
        "x": 0,
        "y": 1.01,
        "yanchor": "bottom",
        "tracegroupgap": 0,
        "traceorder": "normal",
    },
    "height": _HEIGHT,
}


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


def label(text: str) -> str:
    """`text` made inert: Plotly reads tags and links in its labels."""
    return html.escape(printable(text), quote=False)


def plot(charts: Sequence[Chart]) -> list[Any]:
    """One page's figures. A name looks the same in all; neighbours share the scale of an axis."""
    styles = style_numbers(charts)
    tops = shared_tops(charts)
    return [_figure(chart, styles, top) for chart, top in zip(charts, tops, strict=True)]


def shared_tops(charts: Sequence[Chart]) -> list[float | None]:
    """For each chart, the highest value that its y axis must show to match its neighbours'."""
    tops = []
    for _, group in itertools.groupby(charts, lambda chart: (chart.x, chart.y, chart.kind)):
        alike = list(group)
        tops += [_top(alike)] * len(alike)
    return tops


def style_numbers(charts: Sequence[Chart]) -> dict[str, int]:
    """A number for each name, unlike those beside it. Small charts get the plainest styles."""
    groups = [[series.name for series in chart.series if not series.reference] for chart in charts]
    styles: dict[str, int] = {}
    groups.sort(key=len)
    for name in dict.fromkeys(itertools.chain.from_iterable(groups)):
        taken = {styles.get(other) for group in groups if name in group for other in group}
        styles[name] = next(number for number in itertools.count() if number not in taken)
    return styles


def _top(alike: Sequence[Chart]) -> float | None:
    """The highest value in charts that invite comparison, or None to let each scale itself."""
    if len(alike) == 1 or alike[0].y.log:
        return None
    values = np.concatenate([[0.0], *(series.y for c in alike for series in c.series)])
    return float(values[np.isfinite(values)].max())


def _figure(chart: Chart, styles: dict[str, int], top: float | None) -> Any:
    import plotly.graph_objects as go

    figure = go.Figure([_trace(chart, s, styles.get(s.name, 0)) for s in chart.series])
    scale = {} if top is None else {"autorangeoptions": {"include": 1.06 * top}}
    named = any(isinstance(x, str) for series in chart.series for x in series.x[:1])
    figure.update_layout(
        LAYOUT,
        xaxis=_axis(chart.x) | ({"type": "category"} if named else {}),
        yaxis=_axis(chart.y) | {"rangemode": "tozero"} | scale,
        barmode="stack" if chart.kind == "stacked bars" else "group",
        showlegend=len(chart.series) > 1,
    )
    if not named and not chart.kind.endswith("bars"):
        _label_points(chart, figure)
    return figure


def _label_points(chart: Chart, figure: Any) -> None:
    """Write the name of each series of one point beside it, and not in the legend."""
    single = [(s, t) for s, t in zip(chart.series, figure.data, strict=True) if len(s.y) == 1]
    points = np.array([(series.x[0], series.y[0]) for series, _ in single], float).reshape(-1, 2)
    with np.errstate(all="ignore"):
        points = np.where((chart.x.log, chart.y.log), np.log(points), points)
    if len(chart.series) < 2 or not len(points) or not np.isfinite(points).all():
        return
    low = np.where((False, not chart.y.log), 0, points.min(axis=0))
    points = (points - low) / np.maximum(points.max(axis=0) - low, 1e-300)
    sides = place_labels(points, [series.name for series, _ in single])
    for (_, trace), side in zip(single, sides, strict=True):
        look = {"textposition": side, "textfont": {"size": 12}, "cliponaxis": False}
        trace.update(look, mode="markers+text", text=[trace.name], showlegend=False)


def _axis(axis: Axis) -> dict[str, Any]:
    settings: dict[str, Any] = {"title": {"text": label(axis.title)}, "automargin": True}
    if axis.percent:
        settings["tickformat"] = ".3~p"
    if axis.log:
        settings |= {"type": "log", "dtick": 1, "exponentformat": "none"}
    return settings


def is_paired(chart: Chart, series: Series) -> bool:
    """Whether this is the reference for a series of the same name, whose colour it then takes."""
    return series.reference and any(s.name == series.name and not s.reference for s in chart.series)


def _trace(chart: Chart, series: Series, number: int) -> dict[str, Any]:
    lap, place = divmod(number, len(COLOURS))
    paired = is_paired(chart, series)
    colour = REFERENCE_COLOUR if series.reference and not paired else COLOURS[place]
    trace: dict[str, Any] = {
        "name": label(series.name),
        "x": [label(x) if isinstance(x, str) else float(x) for x in series.x],
        "y": np.asarray(series.y, float).tolist(),
        "legendgroup": label(series.name),
        "showlegend": not paired,
    }
    if series.error is not None:
        trace["error_y"] = {"array": np.asarray(series.error, float).tolist(), "thickness": 1}
    if chart.kind.endswith("bars"):
        pattern = {"shape": _PATTERNS[lap % len(_PATTERNS)]}
        return trace | {"type": "bar", "marker": {"color": colour, "pattern": pattern}}
    dash = "dash" if series.reference else _DASHES[lap % len(_DASHES)]
    mode = {"lines": "lines", "marked lines": "lines+markers", "points": "markers"}[chart.kind]
    if series.reference and chart.kind == "marked lines":
        mode = "lines"
    return trace | {
        "type": "scatter",
        "mode": "markers" if len(series.y) == 1 else mode,
        "line": {"color": colour, "dash": dash, "width": 1.2 if series.reference else 2},
        "marker": {"color": colour, "size": 9, "symbol": _SYMBOLS[number % len(_SYMBOLS)]},
    }


def place_labels(points: Floats, names: Sequence[str]) -> list[str]:
    """Plotly's text position for each of the `points`, from 0 to 1, so that none overlap."""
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
