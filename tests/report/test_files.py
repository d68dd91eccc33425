"""What `--report` writes for each ending, and the same curves in the JSON."""

import html
import json
import math
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.errors import InputError
from flowsplit.report.html import write_html
from flowsplit.report.page import Page, Text
from flowsplit.report.vector import write_figures

SITE = ("multihome", "--hosts", 20, "--periods", 5, "--policy", "table", "--policy", "greedy")
FLOWS = Path(__file__).parents[2] / "examples" / "flows.csv"
NAME = "$a^$ <b>&"


def page_of(*sections):
    return Page("title", "subject", [], sections)


def svg_text(path):
    root = ElementTree.parse(path).getroot()
    assert root.tag == "{http://www.w3.org/2000/svg}svg" and root.find(".//{*}image") is None
    return [element.text for element in root.findall(".//{*}text")]


def test_every_kind_of_chart_is_drawn_with_its_names_as_text(tmp_path):
    series = [
        Series(NAME, [1, 10], [0.5, math.nan], [0.1, math.inf]),
        Series("other", [1, 10], [0.25, 0.5]),
        Series("other", [1, 10], [0.2, 0.2], reference=True),
    ]
    kinds = ("lines", "marked lines", "points", "bars", "stacked bars")
    charts = [Chart(k, Axis("x", log=True), Axis("y", percent=True), series, k) for k in kinds]
    charts.append(Chart("empty", Axis("x", log=True), Axis("y", log=True), [Series("a", [], [])]))
    write_figures(page_of(*charts), first := tmp_path / "a.svg")
    texts = svg_text(first)
    assert texts.count(NAME) == texts.count("other") == 5 and {*kinds, "40%"} <= set(texts)
    with pytest.raises(InputError, match="no chart"):
        write_figures(page_of(), first)
    assert svg_text(first) == texts


def test_a_pdf_has_a_page_for_each_chart_and_the_json_has_every_curve(cli, tmp_path):
    charts = cli(*SITE, "--json", "--report", tmp_path / "a.html").json["charts"]
    drawn = re.findall('data-figure="(.*?)"', (tmp_path / "a.html").read_text())
    traces = [json.loads(html.unescape(figure))["data"] for figure in drawn]
    assert len(charts) > 1
    assert [[s["y"] for s in c["series"]] for c in charts] == [[t["y"] for t in f] for f in traces]

    cli(*SITE, "--report", tmp_path / "a.PDF")
    pdf = (tmp_path / "a.PDF").read_bytes()
    assert pdf.startswith(b"%PDF") and len(re.findall(rb"/Type /Page\b", pdf)) == len(charts)
    assert b"/Subtype /Image" not in pdf and b"/Type3" not in pdf


@pytest.mark.parametrize("paths", ["2", "30M,10M"])
def test_the_json_of_compare_has_the_charts_of_its_report(cli, tmp_path, paths):
    policies = ("--policy", "table", "--policy", "steady")
    report = tmp_path / "a.html"
    document = cli("compare", FLOWS, "--paths", paths, *policies, "--json", "--report", report).json
    assert len(document["charts"]) == report.read_text().count('data-figure="') > 1


def test_a_networks_map_is_drawn(cli, tmp_path):
    cli("network", "--scheme", "ecmp", "--failures", "none", "--report", tmp_path / "map.svg")
    assert {"FR", "DE", "overloaded"} <= set(svg_text(tmp_path / "map.svg"))


@pytest.mark.parametrize(
    ("name", "words"), [("a.png", ".svg"), ("a", ".svg"), ("a.pdf", "[figures]")]
)
def test_what_cannot_be_written_is_refused_before_the_work(cli, tmp_path, monkeypatch, name, words):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = cli(*SITE, "--report", tmp_path / name)
    assert (status, out) == (2, "") and words in err and not (tmp_path / name).exists()


def test_html_has_real_lists_and_code_and_names_stay_text(tmp_path):
    notes = Text("For `run`", ["First.", "- one `<i>`", "- two", "Last ` tick."])
    write_html(page_of(notes, Text("", ["- `kept`"], verbatim=True)), tmp_path / "a.html")
    text = (tmp_path / "a.html").read_text()
    assert "<h2>For <code>run</code></h2>" in text and "<pre>- `kept`</pre>" in text
    assert "<ul><li>one <code>&lt;i&gt;</code></li><li>two</li></ul>\n<p>Last ` tick.</p>" in text
