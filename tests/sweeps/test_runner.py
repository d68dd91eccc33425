import csv
import itertools
import shutil
import sys
from pathlib import Path

import polars as pl
import pytest
from scipy import stats

from flowsplit.compare.comparison import compare
from flowsplit.core.errors import InputError
from flowsplit.inputs.tomlfile import read_toml
from flowsplit.report.sweep import page
from flowsplit.sweeps.engines import ENGINES, find_engine
from flowsplit.sweeps.grid import expand
from flowsplit.sweeps.jobs import make_job
from flowsplit.sweeps.runner import sweep
from flowsplit.sweeps.scenario import Scenario
from flowsplit.sweeps.store import Store
from tests.sweeps.toy import draw, logged

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("sweep-*.toml"))


def test_replications_stop_at_the_first_that_gives_the_precision(scenario):
    rule = "min = 4\nmax = 60\nconfidence = 0.9\nrelative = 0.04"
    result = sweep(scenario("noise = [0.001, 0.1, 5]", "seed = 7", rule), jobs=1)
    for noise, cell, found in zip([0.001, 0.1, 5], result.cells, result.measurements, strict=True):
        for count in range(4, 61):
            values = [draw(1, noise, seed) for seed in range(7, 7 + count)]
            low, high = stats.ttest_1samp(values, 0).confidence_interval(0.9)
            if precise := (high - low) / 2 <= 0.04 * abs(high + low) / 2:
                break
        assert (cell.seeds, cell.precise) == (tuple(range(7, 7 + count)), precise)
        assert (found.mean, found.half_width) == pytest.approx(((high + low) / 2, (high - low) / 2))
    assert 4 == len(result.cells[0].seeds) < len(result.cells[1].seeds) < 60
    assert not result.cells[2].precise


def test_an_absolute_precision_and_a_single_run(scenario):
    (found,) = sweep(scenario("", "level = 0", "absolute = 0.05\nmax = 99"), jobs=1).measurements
    assert 0.045 < found.half_width <= 0.05
    (found,) = sweep(scenario(replications="max = 1"), jobs=1).measurements
    assert (found.mean, found.half_width) == (draw(1, 0.1, 0), None)


def test_options_inside_specs_are_swept_and_leave_the_names(scenario):
    specs = "policies = ['a:x=1', 'a', 'b:price=9']"
    rows = sweep(scenario("policies.a.price = [1, 2.5]", specs), jobs=1).to_rows()
    costs = [(r["policies.a.price"], r["name"], r["mean"]) for r in rows if r["measure"] == "cost"]
    expected = [[(p, "a:x=1", p), (p, "a", p), (p, "b:price=9", 9)] for p in (1, 2.5)]
    assert costs == list(itertools.chain(*expected))
    rows = sweep(scenario("'policies.price' = [3]", specs), jobs=1).to_rows()
    assert {r["name"]: r["mean"] for r in rows if r["measure"] == "cost"} == {
        "a:x=1": 3,
        "a": 3,
        "b": 3,
    }


def test_only_what_is_new_is_run(scenario, tmp_path):
    def runs(*parts):
        before = len(logged(tmp_path))
        result = sweep(scenario(*parts), jobs=1)
        return [run[1:] for run in logged(tmp_path)[before:]], result

    assert runs("level = [1, 2]", "", "max = 2")[0] == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert runs("level = [3, 2]", "", "max = 2")[0] == [(3, 0), (3, 1)]
    assert runs("", "level = 2", "min = 3\nmax = 3")[0] == [(2, 2)]
    again, result = runs("level = [2]", "", "max = 2")
    assert (again, result.reused, result.cells[0].seeds) == ([], 2, (0, 1))
    assert runs("level = [2]", "noise = 0.2", "max = 2")[0] == [(2, 0), (2, 1)]


def test_files_are_beside_the_scenario_and_count_by_content(scenario, tmp_path, monkeypatch):
    path = scenario("", "source = 'offset'\nnoise = 0")
    for folder in ("elsewhere", "moved"):
        (tmp_path / folder).mkdir()
    (tmp_path / "elsewhere/offset").write_text("99")
    monkeypatch.chdir(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="no file in"):
        sweep(path, jobs=1)
    for content, mean, reused in (("10", 11, 0), ("200", 201, 0), ("10", 11, 3)):
        (tmp_path / "offset").write_text(content)
        result = sweep(path, jobs=1)
        assert (result.measurements[0].mean, result.reused) == (mean, reused)
    for name in ("s.toml", "offset", "s.results.jsonl"):
        shutil.move(tmp_path / name, tmp_path / "moved")
    assert sweep("../moved/s.toml", jobs=1).reused == 3


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"grid": "level = [1, 2, 999]"}, "cell level=999: level is 999"),
        ({"grid": "levl = [1]"}, "key grid.levl: unknown setting 'levl'. Did you mean level?"),
        ({"grid": "level = [1, 'high']"}, "level cannot be 'high'. Give a number."),
        ({"grid": "level = 1"}, "[brackets]"),
        ({"grid": "level = []"}, "[brackets]"),
        ({"grid": "level = [1, 1]"}, "a value twice"),
        ({"grid": "level = [1]", "settings": "level = 2"}, "also in [settings]"),
        ({"grid": "policies.z.price = [1]"}, "unknown name in policies 'z'"),
        ({"grid": "policies.price = ['1,x=2']"}, "without commas"),
        ({"grid": "source.price = [1]"}, "nothing that takes options"),
        ({"grid": f"level = {[*range(101)]}\nseed = {[*range(100)]}"}, "cells in the grid"),
        ({"settings": "seed = 1.5"}, "Give a whole number"),
        ({"settings": "policies = 'a'"}, "Give a list of text"),
        ({"settings": "label = 2024-01-01"}, "Give text"),
        ({"settings": "source = '-'"}, "every run reads it anew"),
        ({"settings": "pcap = 'x'"}, "names an output"),
        ({"settings": "progress = 1"}, "unknown setting"),
        ({"replications": "min = 5\nmax = 4"}, "above max"),
        ({"replications": "confidence = 95"}, "key replications.confidence"),
        ({"replications": "maxx = 4"}, "Did you mean max?"),
        ({"top": "measures = ['eror']"}, "Did you mean error?"),
    ],
)
def test_a_bad_scenario_is_refused_before_any_run(scenario, tmp_path, parts, message):
    with pytest.raises(InputError) as refusal:
        sweep(scenario(**parts), jobs=1)
    assert message in str(refusal.value)
    assert refusal.value.file.endswith("s.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("engine = 'compare'", "version = 1"),
        ("version = 2\nnovelty = 1", "Upgrade"),
        ("version = 1\nengine = 'compar'", "Did you mean compare"),
    ],
)
def test_the_version_and_the_engine_are_checked(cli, tmp_path, content, message):
    (tmp_path / "s.toml").write_text(content)
    outcome = cli("sweep", tmp_path / "s.toml")
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err


def test_a_torn_line_costs_one_run_and_foreign_files_are_left_alone(scenario, tmp_path):
    path, store = scenario(replications="min = 3\nmax = 3"), tmp_path / "s.results.jsonl"
    whole = sweep(path, jobs=1)
    store.write_bytes(store.read_bytes()[:-20])
    mended = sweep(path, jobs=1)
    assert (mended.reused, mended.measurements) == (2, whole.measurements)
    assert "1 incomplete line" in mended.warnings[0]
    assert sweep(path, jobs=1).reused == 3
    for content in ("precious", '{"format": "flowsplit sweep results", "version": 2}\n'):
        store.write_text(content)
        with pytest.raises(InputError, match="--store"):
            sweep(path, jobs=1)
        assert store.read_text() == content


def test_tables_are_tidy_and_hold_no_formulas(scenario, tmp_path):
    path = scenario(
        "label = ['=1+1', '@x', 'ok']\nlevel = [0, 0.5]", "noise = 1\nseed = 5", "max = 2"
    )
    result = sweep(path, jobs=1, output=tmp_path / "t.parquet")
    assert pl.read_parquet(tmp_path / "t.parquet").to_dicts() == result.to_rows()
    result.write(tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header[:7] == ["label", "level", "name", "measure", "mean", "half_width", "replications"]
    assert header[7:] == ["baseline", "difference", "difference_half_width"]
    assert [row[0] for row in rows[::2]] == ["'=1+1", "'@x", "ok"]
    assert [float(row[4]) for row in rows] == [found.mean for found in result.measurements]
    with pytest.raises(InputError, match="which format"):
        sweep(path, output=tmp_path / "t.xlsx")


def test_the_report_shows_the_grid_and_keeps_names_as_text(cli, scenario, tmp_path, browser):
    grid = "label = ['<script>x', '[red]']\npolicies.price = [1, 2, 40]"
    path = scenario(grid, "", "max = 3\nrelative = 0.001", "measures = ['error', 'cost']")
    outcome = cli("sweep", path, "--jobs", 1, "--report", tmp_path / "r.html")
    assert "[red]" in outcome.out and "Cost runs from 1 (a, " in outcome.out
    assert "In 6 of 6 cells (marked *)" in outcome.out
    assert max(map(len, outcome.out.splitlines())) <= 80
    page = browser(tmp_path / "r.html")
    assert "&lt;script&gt;x" in page and "Error by price" in page and "errorbar" in page
    document = cli("sweep", path, "--json").json
    assert (document["schema"], document["reused"], len(document["cells"])) == (1, 18, 6)


def test_a_real_engine_gives_the_mean_of_its_own_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    module = (
        "from flowsplit.policies.static import WeightedTable\nclass Mine(WeightedTable): pass\n"
    )
    (tmp_path / "swept_policy.py").write_text(module)
    (tmp_path / "s.toml").write_text(
        "version = 1\nengine = 'compare'\nreplications = {max = 2}\ngrid.model.erlangs = [20]\n"
        "[settings]\nmodel = 'poisson:seconds=50'\npolicies = ['swept_policy:Mine']\ntrials = 2\n"
    )
    result = sweep(tmp_path / "s.toml", jobs=1)
    direct = compare(model="poisson:seconds=50,erlangs=20", policies="table", trials=4)
    assert result.cells[0].seeds == (0, 2)
    assert result.measurements[0].mean == pytest.approx(direct.policies[0].inaccuracy)
    assert sweep(tmp_path / "s.toml", jobs=1).reused == 2
    (tmp_path / "swept_policy.py").write_text(module + "# edited\n")
    assert sweep(tmp_path / "s.toml", jobs=1).reused == 0


def test_every_engine_has_a_valid_example():
    engines = set()
    for path in EXAMPLES:
        plan = read_toml(path, Scenario)
        engine = find_engine(ENGINES[plan.engine])
        assert len(expand(plan, engine)) > 1
        assert set(plan.measures) <= set(engine.measures)
        engines.add(plan.engine)
    assert engines == set(ENGINES)


def test_the_first_versions_of_the_stored_formats_still_open():
    plan = read_toml(ROOT / "tests/formats/scenario-1.toml", Scenario)
    cells = expand(plan, find_engine(ENGINES[plan.engine]))
    assert [cell.arguments["model"] for cell in cells] == ["poisson:seconds=50,erlangs=20"]
    store = Store(ROOT / "tests/formats/sweep-results-1.jsonl")
    assert ([seed for _, seed in store.runs], store.damaged) == ([0, 1], 0)
    assert all(0 < run.rows[0]["inaccuracy"] < 1 for run in store.runs.values())


def test_files_in_a_list_are_found_and_words_are_left(tmp_path):
    def job(text):
        (tmp_path / "busy.csv").write_text(text)
        return make_job("dimension", {"demands": ["gravity", "busy.csv"]}, tmp_path)

    assert job("1").arguments["demands"] == ["gravity", str(tmp_path / "busy.csv")]
    assert job("1").key == job("1").key != job("22").key


def test_measures_are_shown_in_their_units_and_more_goodput_is_better(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        "version = 1\nengine = 'simulate'\nmeasures = ['network_goodput', 'delay_p99']\n"
        "[settings]\npaths = '5M,5M'\nsizes = 'fixed:size=10kB'\nduration = 3\n"
        "policies = ['single', 'table']\n[grid]\nload = [0.7, 0.8]\n[replications]\nmax = 3"
    )
    out = " ".join(cli("sweep", tmp_path / "s.toml", "--jobs", 1).out.split())
    assert "Mbit/s (single" in out and " ms (" in out and "clearly highest for table" in out


def test_differences_are_paired_by_seed_and_each_run_can_be_written(cli, tmp_path):
    (scenario := tmp_path / "s.toml").write_text(
        "version = 1\nengine = 'multihome'\n[replications]\nmin = 6\nmax = 6\n[settings]\n"
        "periods = 4\npolicies = ['table', 'greedy']\n[grid]\nhosts = [30, 60]\n"
    )
    means, runs = tmp_path / "means.csv", tmp_path / "runs.csv"
    shown = cli("sweep", scenario, "--jobs", 1, "--output", means, "--per-seed", runs).out
    assert "greedy - table" in shown
    each = pl.read_csv(runs).filter(hosts=60)
    assert each["seed"].to_list() == [seed for seed in range(6) for _ in range(2)]
    ours, theirs = (each.filter(name=name)["deviation"] for name in ("greedy", "table"))
    low, high = stats.ttest_rel(ours, theirs).confidence_interval(0.95)
    first, second = pl.read_csv(means).filter(hosts=60, measure="deviation").to_dicts()
    assert (first["difference"], second["baseline"]) == (None, "table")
    assert second["difference"] == pytest.approx((low + high) / 2)
    assert second["difference_half_width"] == pytest.approx((high - low) / 2)
    assert "overwrite" in cli("sweep", scenario, "--output", means, "--per-seed", means).err


def test_a_steady_lead_is_clear_although_the_intervals_overlap(scenario):
    result = sweep(scenario("noise = [1, 2]", "policies = ['a', 'b:lag=0.01']", "max = 5"), jobs=1)
    assert all(row.half_width > 0.5 for row in result.measurements)
    assert "clearly lowest for a in 2 of 2 cells" in page(result).conclusion[0]
