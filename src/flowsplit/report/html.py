"""Pages as single HTML files that need no network."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jinja2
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
    text = environment.get_template("page.html").render(
        page=page,
        sections=list(_with_figures(page.sections)),
        plotly=get_plotlyjs(),
    )
    with whole_file(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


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
