"""The page of `flowsplit sweep`."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_time
from flowsplit.report.page import Page, Section, Table
from flowsplit.sweeps.grid import describe, written
from flowsplit.sweeps.result import Measurement, Sweep, paired_difference

_TERMINAL_ROWS = 60  # about one tall screen
_HTML_ROWS = 5000  # beyond this a browser is slow, and the CSV serves better
_MOST_CHARTS = 8  # for one measure: more are not looked at
_MOST_LINES = 8  # in one chart, if panels can share them: more cannot be told apart
_MOST_DECIMALS = 7  # with more, an exponent is easier to read
_LONGEST_RUN = 10  # whole numbers, each of which can still have its own tick
_LOG_SPAN = 100  # an axis whose ends are this many times apart is logarithmic


class _Unit(NamedTuple):
    show: Callable[[float], str]
    label: str = ""


_FRACTIONS = (
    "inaccuracy inaccuracy_p95 inaccuracy_min inaccuracy_max deviation overflow reordered "
    "out_of_order loss max_utilisation failure_utilisation headroom reassigned traffic_moved "
    "retransmits spurious_retransmits saving"
)
_RATES = "goodput network_goodput carries peak_rate capacity"
_TIMES = "delay delay_p99 round_trip time completion_mean completion_median completion_p99"
_UNITS = {
    **dict.fromkeys(_FRACTIONS.split(), _Unit(show_percent)),
    **dict.fromkeys(_RATES.split(), _Unit(show_rate, "bit/s")),
    **dict.fromkeys(_TIMES.split(), _Unit(show_time, "s")),
    "reassignment_rate": _Unit(show_number, "per flow per second"),
}
_MORE_IS_BETTER = (
    "goodput",
    "network_goodput",
    "carries",
    "headroom",
    "fairness",
    "saving",
    "finished_flows",
)


def page(result: Sweep) -> Page:
    found = {m: [row for row in result.measurements if row.measure == m] for m in result.measures}
    found = {measure: rows for measure, rows in found.items() if rows}
    sections: list[Section] = [
        chart for rows in found.values() for chart in _charts(result, rows)[:_MOST_CHARTS]
    ]
    runs = sum(len(cell.seeds) for cell in result.cells)
    reused = f" ({result.reused:,} from the store)" if result.reused else ""
    single = {key: values[0] for key, values in result.grid.items() if len(values) == 1}
    fixed = f" Settings: {text}." if (text := describe({**result.settings, **single})) else ""
    return Page(
        result.title or "Sweep",
        f"{result.engine} in {counted(len(result.cells), 'cell')}, "
        f"{counted(runs, 'run')}{reused}.{fixed}",
        [*(_finding(result, rows) for rows in found.values()), _precision(result)],
        [*sections, *_tables(result, found)],
    )


def _unit(measure: str) -> _Unit:
    return _UNITS.get(measure, _Unit(show_number))


def _words(measure: str) -> str:
    return measure.replace("_", " ")


def _short(result: Sweep, key: str) -> str:
    """An axis's short name: `price` for `policies.steady.price`, unless another ends alike."""
    endings = [axis.rpartition(".")[2] for axis in result.grid]
    ending = key.rpartition(".")[2]
    return ending if endings.count(ending) == 1 else key


def _axes(result: Sweep) -> list[str]:
    return [key for key, values in result.grid.items() if len(values) > 1]


def _point(result: Sweep, cell: int, keys: Iterable[str]) -> str:
    return describe({_short(result, key): result.cells[cell].parameters[key] for key in keys})


def _finding(result: Sweep, rows: Sequence[Measurement]) -> str:
    measure = rows[0].measure
    sign, best = (-1, "highest") if measure in _MORE_IS_BETTER else (1, "lowest")

    def placed(row: Measurement) -> str:
        where = ", ".join(filter(None, (row.name, _point(result, row.cell, _axes(result)))))
        return f"{_unit(measure).show(row.mean)} ({where})"

    low = min(rows, key=lambda row: row.mean)
    high = max(rows, key=lambda row: row.mean)
    subject = _words(measure).capitalize()
    if low.mean == high.mean:
        return (
            f"{subject} is {_unit(measure).show(low.mean)}{' throughout' if len(rows) > 1 else ''}."
        )
    span = f"{subject} runs from {placed(low)} to {placed(high)}."
    if len({row.name for row in rows}) == 1 or len(result.cells) == 1:
        return span
    by_cell = defaultdict(list)
    for row in rows:
        by_cell[row.cell].append(row)
    winners = Counter(
        filter(None, (_clear_winner(result, rivals, sign) for rivals in by_cell.values()))
    )
    if not winners:
        return f"{span} In no cell is one clearly the {best}."
    name, wins = winners.most_common(1)[0]
    return f"{span} It is clearly {best} for {name} in {wins:,} of {counted(len(by_cell), 'cell')}."


def _clear_winner(result: Sweep, rivals: Sequence[Measurement], sign: int) -> str | None:
    """The best, if the interval of its paired difference from each other leaves out zero."""
    first, *others = sorted(rivals, key=lambda row: sign * row.mean)
    if not others or first.half_width is None:
        return None
    runs = result.cells[first.cell].runs
    confidence = result.precision.confidence
    for other in others:
        gap = paired_difference(runs, other.name, first.name, first.measure, confidence)
        # A single run with an interval is that of an engine without chance.
        if gap is None or sign * gap.mean <= (gap.half_width if len(runs) > 1 else 0):
            return None
    return first.name


def _precision(result: Sweep) -> str:
    rule = result.precision
    bounds = [f"{rule.relative * 100:g}% of its mean"] if rule.relative else []
    if rule.absolute or not rule.relative:
        bounds.append(f"{rule.absolute:g}")
    goal = f"{rule.confidence * 100:g}% confidence interval is within {' or '.join(bounds)}"
    if not (short := sum(not cell.precise for cell in result.cells)):
        return f"Each {goal}."
    return (
        f"In {short:,} of {counted(len(result.cells), 'cell')} (marked *), not every {goal}. "
        "Raise max under [replications], or lengthen the runs; those so far are kept."
    )


def _tables(result: Sweep, found: Mapping[str, Sequence[Measurement]]) -> Iterator[Table]:
    yield from _table(result, "Means over the runs", found)
    differences = {
        measure: [
            dataclasses.replace(
                row,
                name=f"{row.name} - {row.baseline}",
                mean=row.difference,
                half_width=row.difference_half_width,
            )
            for row in rows
            if row.difference is not None
        ]
        for measure, rows in found.items()
    }
    if any(differences.values()):
        yield from _table(result, "Differences, paired by seed", differences)


def _table(
    result: Sweep, title: str, found: Mapping[str, Sequence[Measurement]]
) -> Iterator[Table]:
    """The first rows for the terminal, and the rest for HTML alone."""
    values: dict[tuple[int, str], dict[str, str]] = defaultdict(dict)
    for row in (row for rows in found.values() for row in rows):
        values[row.cell, row.name][row.measure] = _interval(row)
    axes = _axes(result)
    lines = []
    for (number, name), shown in sorted(values.items(), key=lambda item: item[0][0]):
        cell = result.cells[number]
        point = (written(cell.parameters[key]) for key in axes)
        runs = f"{len(cell.seeds):,}{'' if cell.precise else '*'}"
        lines.append((*point, name, *(shown.get(measure, "-") for measure in found), runs))
    headers = (*(_short(result, key) for key in axes), "name", *map(_words, found), "runs")
    table = Table(title, headers, lines, text_columns=len(axes) + 1)
    if len(lines) <= _TERMINAL_ROWS:
        yield table
        return
    caption = f"There are {len(lines):,} rows. --output writes them all."
    yield dataclasses.replace(table, rows=lines[:_TERMINAL_ROWS], caption=caption)
    rest = lines[_TERMINAL_ROWS:_HTML_ROWS]
    yield dataclasses.replace(table, title="Further rows", rows=rest, html_only=True)


def _interval(row: Measurement) -> str:
    show = _unit(row.measure).show
    if not row.half_width:
        return show(row.mean)
    if show is show_number:  # both to the place where the uncertainty begins, and one more
        decimals = max(1 - math.floor(math.log10(row.half_width)), 0)
        if decimals <= _MOST_DECIMALS:
            show = f"{{:,.{decimals}f}}".format
    return f"{show(row.mean)} \N{PLUS-MINUS SIGN} {show(row.half_width)}"


def _charts(result: Sweep, rows: Sequence[Measurement]) -> list[Chart]:
    """A measure's charts along the longest axis. Other axes make more lines, or more charts."""
    measure = rows[0].measure
    unit = _unit(rows[0].measure)
    title = _words(measure).capitalize()
    y = Axis(title + (f" ({unit.label})" if unit.label else ""), percent=unit.show is show_percent)
    axes = _axes(result)
    caption = f"Bars are {result.precision.confidence * 100:g}% confidence intervals."
    if not axes:
        bars = _series(title, rows, [row.name for row in rows])
        return [Chart(title, Axis("name"), y, [bars], "bars", caption)]
    along = max(axes, key=lambda key: (_is_numeric(result.grid[key]), len(result.grid[key])))
    values = result.grid[along]
    numeric = _is_numeric(values)
    scaled = numeric and not _is_run(values)  # a scale would have ticks such as 2.5 paths
    lines: dict[tuple[str, str], list[Measurement]] = defaultdict(list)
    for row in rows:
        lines[_point(result, row.cell, (key for key in axes if key != along)), row.name].append(row)
    panels = defaultdict(list)
    for (others, name), line in lines.items():
        if numeric:
            line.sort(key=lambda row: result.cells[row.cell].parameters[along])
        x = [result.cells[row.cell].parameters[along] for row in line]
        if others and len(lines) <= _MOST_LINES:
            name = f"{name}, {others}"
            others = ""
        panels[others].append(_series(name, line, x if scaled else list(map(written, x))))
    x_axis = Axis(_short(result, along), log=scaled and 0 < _LOG_SPAN * min(values) <= max(values))
    return [
        Chart(
            f"{title} by {x_axis.title}" + (f", at {others}" if others else ""),
            *(x_axis, y, drawn, "marked lines" if numeric else "bars", caption),
        )
        for others, drawn in panels.items()
    ]


def _series(name: str, rows: Sequence[Measurement], x: Sequence[Any]) -> Series:
    return Series(name, x, [row.mean for row in rows], [row.half_width or 0.0 for row in rows])


def _is_run(values: Sequence[Any]) -> bool:
    """Whether these are a few whole numbers in a row."""
    whole = all(type(value) is int for value in values)
    return whole and max(values) - min(values) < min(len(values), _LONGEST_RUN)


def _is_numeric(values: Sequence[object]) -> bool:
    return all(type(value) in (int, float) for value in values)
