"""Pages as single HTML files that need no network."""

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
        sections=[(type(section).__name__, section, _figure(section)) for section in page.sections],
        plotly=get_plotlyjs(),
    )
    with whole_file(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def _figure(section: Section) -> str | None:
    if isinstance(section, Chart):
        return str(plot(section).to_json())
    return str(section.figure().to_json()) if isinstance(section, Drawing) else None
