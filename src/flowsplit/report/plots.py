"""Charts as Plotly figures, in one look."""

import html
from typing import Any

import numpy as np

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.report.page import printable

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
_REFERENCE = "#777777"
_DASHES = ("solid", "dot", "dashdot", "longdash")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "cross", "x")
_PATTERNS = ("", "/", ".", "x")
_HEIGHT = 380

LAYOUT = {
    "template": "plotly_white",
    "font": {"family": "system-ui, sans-serif", "size": 13},
    "margin": {"l": 60, "r": 20, "t": 20, "b": 50},
    "height": _HEIGHT,
}


def label(text: str) -> str:
    """`text` made inert: Plotly reads tags and links in its labels."""
    return html.escape(printable(text), quote=False)


def plot(chart: Chart) -> Any:
    import plotly.graph_objects as go

    figure = go.Figure([_trace(chart, series, n) for n, series in enumerate(chart.series)])
    named = any(isinstance(x, str) for series in chart.series for x in series.x[:1])
    figure.update_layout(
        LAYOUT,
        xaxis=_axis(chart.x) | ({"type": "category"} if named else {}),
        yaxis=_axis(chart.y) | {"rangemode": "tozero"},
        barmode="stack" if chart.kind == "stacked bars" else "group",
        showlegend=len(chart.series) > 1,
        height=min(max(_HEIGHT, 110 + 21 * len(chart.series)), 2 * _HEIGHT),  # room for the legend
    )
    return figure


def _axis(axis: Axis) -> dict[str, Any]:
    settings: dict[str, Any] = {"title": {"text": label(axis.title)}, "automargin": True}
    if axis.percent:
        settings["tickformat"] = ".3~p"
    if axis.log:
        settings |= {"type": "log", "dtick": 1, "exponentformat": "none"}
    return settings


def _trace(chart: Chart, series: Series, number: int) -> dict[str, Any]:
    lap, place = divmod(number, len(COLOURS))
    colour = _REFERENCE if series.reference else COLOURS[place]
    trace: dict[str, Any] = {
        "name": label(series.name),
        "x": [label(x) if isinstance(x, str) else float(x) for x in series.x],
        "y": np.asarray(series.y, float).tolist(),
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
