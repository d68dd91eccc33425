"""A result laid out once, for both the terminal and HTML.

Every string is plain text. In prose, HTML sets what stands between backticks as code, and
paragraphs that begin with "- " as a list.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from flowsplit.core.charts import Chart

T = TypeVar("T")
Columns = dict[str, Callable[[T], str]]  # by header, how to write an item's cell


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    text_columns: int = 1  # this many columns on the left hold words; the rest, figures
    highlight: int | None = None  # the row to draw attention to
    html_only: bool = False  # too wide or too long for a terminal of 80 columns
    folded: bool = False  # a report shows only its title until that is clicked
    alarms: Collection[tuple[int, int]] = ()  # the row and column of each cell to show in red


def tabulate(
    title: str, items: Iterable[T], columns: Columns[T], caption: str = "", **look: Any
) -> Table:
    """A table with a row for each item. `look` sets the table's other fields."""
    rows = [[cell(item) for cell in columns.values()] for item in items]
    return Table(title, list(columns), rows, caption, **look)


def long_table(table: Table, first: int, title_of_rest: str) -> list[Table]:
    """The `first` rows, and for a report the rest too. There is no table without rows."""
    early = {(row, column) for row, column in table.alarms if row < first}
    head = replace(table, rows=table.rows[:first], alarms=early)
    rest = replace(
        table,
        title=title_of_rest,
        rows=table.rows[first:],
        caption="",
        html_only=True,
        alarms={(row - first, column) for row, column in table.alarms if row >= first},
    )
    return [part for part in (head, rest) if part.rows]


@dataclass(frozen=True)
class Text:
    title: str
    paragraphs: Sequence[str]
    verbatim: bool = False  # lines to copy, which must not be wrapped


@dataclass(frozen=True)
class Drawing:
    """A picture that a `Chart` cannot describe. Pass users' names through `plots.label`."""

    title: str
    figures: Callable[[], list[Any]]  # builds Plotly figures, which stand side by side if they fit
    caption: str = ""


Section = Table | Text | Chart | Drawing


def listed_notes(title: str, notes: Sequence[str]) -> list[Section]:
    """A section that lists the `notes`, or no section if there are none."""
    return [Text(title, [f"- {note}" for note in notes])] if notes else []


@dataclass(frozen=True)
class Page:
    title: str
    subject: str  # one line on what was examined, and how
    conclusion: Sequence[str]  # the answer, a sentence or two per paragraph
    sections: Sequence[Section]
    conclusion_first: bool = False  # on a terminal too, where it otherwise follows the tables
    warnings: Sequence[str] = ()  # for the report; a terminal gets them on standard error
