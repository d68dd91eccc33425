"""What `compare` says, on downloads whose right answer is plain."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from flowsplit import compare
from flowsplit.live.config.model import Config
from flowsplit.policies.registry import BUILT_IN
from flowsplit.report.comparison import page
from flowsplit.report.page import Table, Text
from flowsplit.report.policies import describe

FEW = ["table", "steady", "quickest"]


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    """Twenty seconds of 24 Mbit/s."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("flows") / "downloads.csv"
    rows = (
        f"{start:.4f},198.51.100.1,10.0.0.1,443,{2000 + n},tcp,{rng.exponential(3e5) + 1:.0f}\n"
        for n, start in enumerate(np.sort(rng.uniform(0, 20, 200)))
    )
    path.write_text("start,src,dst,sport,dport,proto,bytes\n" + "".join(rows))
    return path


def config(result):
    text = next(s for s in page(result).sections if isinstance(s, Text) and s.verbatim)
    return Config.model_validate(tomllib.loads("\n".join(text.paragraphs)))


def test_the_verdict_comes_first_and_a_short_sorted_table_says_what_each_policy_is(cli, downloads):
    out = cli("compare", downloads, "--paths", "10M,10M,10M,10M").out
    assert out.startswith("Recommendation when routed: quickest.")
    assert "Recommendation behind NAT: quickest." in out
    assert max(map(len, out.splitlines())) <= 80
    rows = out.partition("─\n")[2].partition("\npooled is")[0].splitlines()
    lines = {row.split()[0]: row for row in rows}
    assert len(rows) <= 6
    assert list(lines)[:2] == ["pooled", "quickest"]
    assert [name for name, row in lines.items() if "recommended" in row] == ["quickest"]
    assert [name for name, row in lines.items() if "today" in row] == ["table"]
    assert "static hashing" in lines["table"]
    assert "weighted round robin" in lines["round-robin"]


@pytest.mark.parametrize(
    ("paths", "mode", "expected"),
    [
        ("30M,10M", None, ("nat", "quickest")),
        ("30M,10M", "routed", ("routed", "quickest")),
        ("10G,10G", "NAT", ("nat", "round-robin")),
        ("10G,10G", None, ("routed", "table")),
    ],
)
def test_the_config_matches_the_mode_and_the_verdict(downloads, paths, mode, expected):
    result = compare(downloads, paths=paths, mode=mode, policies=FEW)
    assert (config(result).mode, config(result).policy) == expected
    assert (result.recommendation.mode, result.recommendation.policy) == expected
    assert sum(line.startswith("Recommendation") for line in page(result).conclusion) == 2 - bool(
        mode
    )


@pytest.mark.parametrize(
    ("paths", "scale", "idle", "full"),
    [("1G,1G", 1, True, False), ("50M,50M", 1, False, False), ("50M,50M", 5, False, True)],
)
def test_idle_and_overfull_links_and_records_are_named(downloads, paths, scale, idle, full):
    said = page(compare(downloads, paths=paths, scale=scale, policies=FEW, mode="nat")).conclusion
    assert ("nearly idle" in " ".join(said)) == idle
    assert said[0].startswith("Only more capacity will help") == full
    assert "may flatter" in said[-1]


def test_the_report_opens_with_the_table_the_loads_before_and_after_and_the_times_by_size(
    downloads,
):
    result = compare(downloads, paths="a=30M,b=10M", policies=FEW)
    table, before, after, by_size = page(result).sections[:4]
    assert "round-robin" in before.title
    assert "quickest" in after.title
    limits = [series for series in after.series if series.reference]
    assert [(s.name, round(max(s.y))) for s in limits] == [("a", 30), ("b", 10)]
    for series, limit in zip(after.series[::2], limits, strict=True):
        assert 0 < max(series.y) <= max(limit.y) * 1.001
    assert [series.name for series in by_size.series] == ["round-robin", "quickest", "pooled"]
    tables = [section for section in page(result).sections if isinstance(section, Table)]
    assert [one for one in tables if not one.folded] == [table]


def test_a_pooled_link_that_is_beaten_is_not_called_the_limit_and_cut_streams_are_named(cli):
    flows = Path(__file__).parents[2] / "examples" / "flows.csv"
    out = cli("compare", flows, "--paths", "30M,10M", "--mode", "nat").out
    rows = [row.split() for row in out.partition("─\n")[2].partition("\npooled is")[0].splitlines()]
    assert rows[0][0] == "quickest"
    assert "limit" not in out
    assert sum("today" in row for row in rows) == 1
    assert "Calls and video would lose" in " ".join(out.split())


def test_every_built_in_policy_has_a_phrase():
    assert [name for name in BUILT_IN if not describe(name)] == []
