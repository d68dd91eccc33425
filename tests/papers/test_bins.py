import re


def test_the_quick_study_finds_the_published_figures(cli, browser, tmp_path):
    report = tmp_path / "bins.html"
    figures = cli("reproduce", "bins", "--quick", "--json", "--report", report).json["figures"]
    values = [f for f in figures if f["published"] is not None and f["unit"] == "fraction"]
    assert len(values) == 24
    far = [f["name"] for f in values if abs(f["measured"] / f["published"] - 1) > 0.17]
    assert set(far) <= {"sbd+/adbr, every 0.1 s", "sbd+/adbr, every 100 s"}
    assert len({f["measured"] for f in values if f["role"] == "scored"}) == 22
    assert sum(f["agrees"] is not None for f in values) == 22

    document = browser(report)
    assert re.search(r"bins: \d+ of 22 numbers agree, and \d of 4 claims hold", document)
    assert set(re.findall(r"<h2>Fig\. (\d)", document)) == set("2345678")
    assert document.count("js-plotly-plot") == document.count('role="figure"')
