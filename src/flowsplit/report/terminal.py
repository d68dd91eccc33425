"""Pages on a terminal."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text as RichText

from flowsplit.core.output import printable
from flowsplit.report.page import Page, Table, Text

_WIDEST_PROSE = 100  # characters: longer lines are hard to follow
_SHORT = 20  # characters: a cell this short is a name or a figure, and is never wrapped


def print_page(page: Page, console: Console | None = None) -> None:
    """The tables and then the conclusion, unless the page puts that first."""
    console = console or Console(highlight=False)
    for paragraph in page.conclusion if page.conclusion_first else ():
        _paragraph(console, paragraph)
        console.print()
    _paragraph(console, page.subject, "dim" if page.conclusion_first else "")
    for section in page.sections:
        if isinstance(section, Table) and not section.html_only:
            _heading(console, section.title)
            console.print(_table(section, console.width))
            if section.caption:
                _paragraph(console, section.caption, "dim")
    for paragraph in () if page.conclusion_first else page.conclusion:
        console.print()
        _paragraph(console, paragraph)
    for section in page.sections:
        if isinstance(section, Text):
            _heading(console, section.title)
            for paragraph in section.paragraphs:
                if section.verbatim:
                    console.print(RichText(printable(paragraph)), soft_wrap=True)
                else:
                    _paragraph(console, paragraph)


def _heading(console: Console, title: str) -> None:
    console.print()
    if title:
        _paragraph(console, title, "bold")


def _paragraph(console: Console, text: str, style: str = "") -> None:
    lines = RichText(printable(text), style).wrap(console, min(console.width, _WIDEST_PROSE))
    for line in lines:
        line.rstrip()
        console.print(line)


def _table(table: Table, width: int) -> RichTable:
    columns = zip(table.headers, *table.rows, strict=True)
    tight = sum(max(map(len, column)) + 2 for column in columns) - 2 > width
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(table.headers):
        widest = max((len(row[column]) for row in table.rows), default=0)
        drawn.add_column(
            RichText(printable(header)),
            justify="left" if column < table.text_columns else "right",
            overflow="fold",
            # Headers wrap before short cells do.
            width=max(widest, *map(len, header.split() or [""]))
            if tight and widest <= _SHORT
            else None,
        )
    for number, row in enumerate(table.rows):
        style = "bold" if number == table.highlight else None
        cells = (
            RichText(printable(cell), "bold red" if (number, column) in table.alarms else "")
            for column, cell in enumerate(row)
        )
        drawn.add_row(*cells, style=style)
    return drawn
