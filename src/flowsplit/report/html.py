"""Pages as single HTML files that need no network."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import jinja2
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from flowsplit.core.charts import Chart
from flowsplit.core.output import whole_file
from flowsplit.report.page import Drawing, Page, Section
from flowsplit.report.plots import plot


def write_html(page: Page, path: str | Path) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("flowsplit.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"prose": _prose, "paragraphs": _paragraphs}
    text = environment.get_template("page.html").render(
        page=page,
        sections=list(_with_figures(page.sections)),
        plotly=get_plotlyjs(),
    )
    with whole_file(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def _prose(text: str) -> Markup:
    """The `text`, escaped, with whatever stands between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _paragraphs(texts: Sequence[str]) -> Markup:
    """The `texts` as paragraphs, except that each run of those with a leading dash is a list."""
    blocks = []
    for is_list, run in itertools.groupby(texts, lambda text: text.startswith("- ")):
        if is_list:
            items = (Markup("<li>{}</li>").format(_prose(text[2:])) for text in run)
            blocks.append(Markup("<ul>{}</ul>").format(Markup().join(items)))
        else:
            blocks += [Markup("<p>{}</p>").format(_prose(text)) for text in run]
    return Markup("\n").join(blocks)


def _with_figures(sections: Sequence[Section]) -> Iterator[tuple[str, Section, list[str]]]:
    """Each section after the name of its kind, and before the JSON of any figures."""
    plotted = iter(plot([section for section in sections if isinstance(section, Chart)]))
    for section in sections:
        figures = []
        if isinstance(section, Chart):
            figures = [next(plotted)]
        elif isinstance(section, Drawing):
            figures = section.figures()
        yield type(section).__name__, section, [figure.to_json() for figure in figures]
