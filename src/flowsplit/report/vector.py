"""A page's charts and maps as PDF or SVG, for a paper.

Matplotlib draws them, since Plotly can only export through a browser.
"""

import html
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.errors import InputError
from flowsplit.core.output import printable, whole_file
from flowsplit.report.page import Drawing, Page
from flowsplit.report.plots import COLOURS, REFERENCE_COLOUR, is_paired, shared_tops, style_numbers

_WIDTH = 5.0  # inches: a page's text, or two thirds as large a column's, with legible letters
_HEIGHT = 3.2  # without the legend
_MAP_HEIGHT = 4.2
_LEGEND_ROW = 0.19
_LETTERS = 70  # that fit across the figure
_POINTS = 0.7  # to one of Plotly's pixels
_BARS = 0.8  # of the distance between two groups of them
_DASHES = ("-", ":", "-.", (0, (8, 2)))
_MARKERS = "osD^PX"
_HATCHES = ("", "///", "...", "xxx")
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e5e5e5",
    "legend.frameon": False,
    "text.parse_math": False,  # a name with dollar signs is only a name
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "flowsplit",  # the same result gives the same file
}


class _Picture(NamedTuple):
    height: float
    draw: Callable[[Any], None]  # on a figure, or a part of one


def write_figures(page: Page, path: str | Path) -> None:
    """Write a PDF with a page for each picture, or an SVG with one below the other."""
    pictures = list(_pictures(page))
    if not pictures:
        raise InputError("this result has no chart", file=path, fix="Write FILE.html instead.")
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings(), whole_file(path) as stream:
        warnings.simplefilter("ignore", UserWarning)  # of empty axes, and letters that a font lacks
        if Path(path).suffix.lower() == ".svg":
            _stacked(pictures).savefig(stream, format="svg", metadata={"Date": None})
            return
        with PdfPages(stream, metadata={"CreationDate": None}) as pages:
            for picture in pictures:
                pages.savefig(_stacked([picture]))


def _pictures(page: Page) -> Iterator[_Picture]:
    charts = [section for section in page.sections if isinstance(section, Chart)]
    styles = style_numbers(charts)
    tops = iter(shared_tops(charts))
    for section in page.sections:
        if isinstance(section, Chart):
            names = {series.name for series in section.series}
            rows = math.ceil(len(names) / _legend_columns(section))
            yield _Picture(
                _HEIGHT + _LEGEND_ROW * rows, partial(_chart, section, styles, next(tops))
            )
        elif isinstance(section, Drawing):
            for plotted in section.figures():
                yield _Picture(_MAP_HEIGHT, partial(_map, section.title, plotted))


def _stacked(pictures: list[_Picture]) -> Figure:
    heights = [picture.height for picture in pictures]
    figure = Figure((_WIDTH, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(pictures), squeeze=False, height_ratios=heights)
    for picture, part in zip(pictures, parts.flat, strict=True):
        picture.draw(part)
    return figure


def _legend_columns(chart: Chart) -> int:
    longest = max((len(series.name) for series in chart.series), default=0)
    return max(_LETTERS // (longest + 8), 1)  # a key is as wide as eight letters


def _chart(chart: Chart, styles: dict[str, int], top: float | None, figure: Any) -> None:
    axes = figure.add_subplot()
    axes.set_title(textwrap.fill(printable(chart.title), _LETTERS))
    axes.grid(axis="y")
    has_bars = chart.kind.endswith("bars")
    values = [x for series in chart.series for x in series.x]
    is_named = has_bars or any(isinstance(x, str) for x in values)
    places = {x: place for place, x in enumerate(dict.fromkeys(values))} if is_named else {}
    stack = np.zeros(len(places))
    keys = {}
    for number, series in enumerate(chart.series):
        x = np.array([places[x] for x in series.x] if is_named else series.x)
        style = styles.get(series.name, 0)
        if has_bars:
            key = _bars(axes, chart, number, x.astype(np.int64), stack, style)
        else:
            key = _line(axes, chart, series, x, style)
        if not is_paired(chart, series):
            keys[printable(series.name)] = key
    _scale(axes.xaxis, axes.set_xscale, Axis(chart.x.title) if is_named else chart.x)
    _scale(axes.yaxis, axes.set_yscale, chart.y)
    if is_named:
        _name_ticks(axes, list(places))
    if not chart.y.log and axes.dataLim.ymin >= 0:
        axes.set_ylim(0, max(axes.get_ylim()[1], 1.05 * (top or 0)))
    if len(keys) > 1:
        columns = _legend_columns(chart)
        figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=columns)


def _line(axes: Any, chart: Chart, series: Series, x: Any, style: int) -> Any:
    lap, place = divmod(style, len(COLOURS))
    is_points = chart.kind == "points" or len(series.y) == 1
    is_marked = is_points or (chart.kind == "marked lines" and not series.reference)
    dashes = "--" if series.reference else _DASHES[lap % len(_DASHES)]
    is_grey = series.reference and not is_paired(chart, series)
    drawn = axes.errorbar(
        x,
        np.asarray(series.y, float),
        _errors(series),
        color=REFERENCE_COLOUR if is_grey else COLOURS[place],
        linestyle="none" if is_points else dashes,
        linewidth=0.9 if series.reference else 1.4,
        marker=_MARKERS[style % len(_MARKERS)] if is_marked else "",
        markersize=4.5,
        elinewidth=0.8,
    )
    return drawn.lines[0]


def _bars(axes: Any, chart: Chart, number: int, places: Any, stack: Any, style: int) -> Any:
    """Draw one series, beside the earlier ones or on the `stack` of them."""
    series = chart.series[number]
    lap, place = divmod(style, len(COLOURS))
    heights = np.asarray(series.y, float)
    look = {"color": COLOURS[place], "hatch": _HATCHES[lap % len(_HATCHES)], "edgecolor": "white"}
    if chart.kind == "stacked bars":
        bars = axes.bar(places, heights, _BARS, stack[places], **look)
        stack[places] += np.nan_to_num(heights)
        return bars
    width = _BARS / len(chart.series)
    middles = places - _BARS / 2 + (number + 0.5) * width
    return axes.bar(middles, heights, width, yerr=_errors(series), error_kw={"lw": 0.8}, **look)


def _errors(series: Series) -> Any:
    if series.error is None:
        return None
    errors = np.asarray(series.error, float)
    return np.where(np.isfinite(errors), errors, np.nan)


def _scale(drawn: Any, set_scale: Callable[[str], None], axis: Axis) -> None:
    drawn.set_label_text(printable(axis.title))
    low, high = drawn.get_data_interval()
    if axis.log and high > 0:
        set_scale("log")
        drawn.set_minor_formatter(NullFormatter())
        if high < 100 * low:  # too few powers of ten to read the scale by
            drawn.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if axis.percent:
        drawn.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    elif axis.log:
        drawn.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))


def _name_ticks(axes: Any, values: list[Any]) -> None:
    """Label the groups: all names, slanted if they would collide, but only some of many numbers."""
    names = [printable(x) if isinstance(x, str) else f"{x:g}" for x in values]
    crowding = math.ceil(len(names) * (max(map(len, names), default=0) + 2) / _LETTERS)
    if any(isinstance(x, str) for x in values):
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowding > 1 else {}
        axes.set_xticks(range(len(names)), names, **slant)
    elif names:
        axes.set_xticks(range(0, len(names), crowding), names[::crowding])


def _map(title: str, plotted: Any, figure: Any) -> None:
    """Redraw one of `networkmap`'s Plotly figures, which consist of lines, dots and labels."""
    axes = figure.add_subplot(aspect="equal", adjustable="datalim")
    axes.set_axis_off()
    axes.set_title(f"{printable(title)}: {html.unescape(plotted.layout.title.text)}")
    for trace in (trace for trace in plotted.data if trace.opacity != 0):
        x = np.array(trace.x, float)
        y = np.array(trace.y, float)
        if trace.mode == "lines":
            name = trace.name if trace.showlegend is not False else None
            axes.plot(x, y, color=trace.line.color, lw=_POINTS * trace.line.width, label=name)
            continue
        dot = trace.marker
        axes.plot(x, y, "o", ms=_POINTS * dot.size, mfc=dot.color, mec=dot.line.color or dot.color)
        above = _POINTS * dot.size + 3 if trace.textposition else 0
        look = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 7}
        for text, *point in zip(trace.text, x, y, strict=True) if "text" in trace.mode else ():
            axes.annotate(html.unescape(text), point, (0, above), **look)
    figure.legend(loc="outside lower center", ncols=3)
