import pytest

from flowsplit.network.analysis import route_network
from tests.network.builders import demand, network

SQUARE = network("AB", "BD", "AC", "CD")


def test_the_measures_of_each_scheme():
    topology = network("AD", "AB", "BD")
    result = route_network(topology, demands=demand(topology, AD=0.5e9), failures="none")
    rows = {row["name"]: row for row in result.to_rows()}
    assert list(rows) == ["shortest", "ecmp", "dmlb", "optimal"]
    measures = ("max_utilisation", "headroom", "carries", "stretch", "unused_links")
    assert [rows["shortest"][name] for name in measures] == pytest.approx([0.5, 1, 1e9, 1, 5])
    assert [rows["optimal"][name] for name in measures] == pytest.approx([0.25, 3, 2e9, 1.5, 3])
    assert rows["dmlb"]["max_utilisation"] == pytest.approx(0.5)
    assert rows["dmlb"]["carries"] > 1.9e9


def test_the_worst_failure_and_what_a_cut_strands():
    topology = network("AB", ("AC", 0.5e9, 2), ("CB", 0.5e9), "BD")
    matrix = demand(topology, AB=0.5e9, AD=0.1e9)
    (scheme,) = route_network(topology, demands=matrix, schemes="ecmp").schemes
    assert scheme.failure_utilisation == pytest.approx(1.2)
    assert (scheme.failures[0].source, scheme.failures[0].target) == ("A", "B")
    assert sorted(failure.unreachable for failure in scheme.failures) == [0, 0, 0, 0.1e9]
    (scheme,) = route_network(topology, demands=matrix, schemes="ecmp", failures=1).schemes
    assert [failure.max_utilisation for failure in scheme.failures] == pytest.approx([1.2])


def test_screening_finds_dmlbs_worst_failure():
    topology = network("AB", "BC", "CA", ("CD", 4e9), ("DA", 0.2e9, 3))
    screened, full = (
        route_network(topology, schemes="dmlb:probes=0,bins=20,moves=2", failures=which).schemes[0]
        for which in ("auto", "all")
    )
    assert screened.failure_utilisation == full.failure_utilisation
    assert len(screened.failures) < len(full.failures)


def test_a_failed_link_leaves_the_demand_as_it_was():
    whole, broken = (route_network(SQUARE, schemes="ecmp", fail=fail) for fail in ((), "B-A"))
    assert broken.input.total_demand == whole.input.total_demand
    assert broken.input.links == 6
    assert broken.schemes[0].max_utilisation == pytest.approx(whole.schemes[0].failure_utilisation)


def test_one_of_two_parallel_links_fails():
    topology = network("AB", "AB")
    result = route_network(topology, demands=demand(topology, AB=1e9), schemes="ecmp", fail="A-B")
    assert result.schemes[0].max_utilisation == 1
    assert result.schemes[0].failures[0].unreachable == 1e9


def test_unreachable_demand_is_reported():
    topology = network("A>B", "BC")
    result = route_network(topology, demands="uniform", total="6M", failures=0)
    lost = result.input.unreachable
    assert (lost.pairs, lost.demand, lost.example) == (2, pytest.approx(2e6), ("B", "A"))
    assert "2 Mbit/s" in result.warnings[0]
    assert all(scheme.links[0].load == pytest.approx(2e6) for scheme in result.schemes)


def test_a_series_is_judged_by_its_worst_snapshot_and_dmlb_keeps_its_routes(tmp_path):
    file = tmp_path / "series.csv"
    file.write_text("time,from,to,rate\n0,A,D,0\n300,A,D,1.2G\n600,A,D,1.05G\n900,A,D,0.4G\n")
    single, adaptive = route_network(
        network("AD", "AB", "BD"), demands=file, schemes=["shortest", "dmlb"]
    ).schemes
    assert single.timeline == ((0, 0), (300, 1.2), (600, 1.05), (900, 0.4))
    assert (single.time, single.max_utilisation) == (300, 1.2)
    assert [most for _, most in adaptive.timeline] == pytest.approx([0, 0.84, 0.735, 0.4])


def test_dmlb_keeps_its_own_clock_over_frequent_snapshots(tmp_path):
    file = tmp_path / "series.csv"
    file.write_text("time,from,to,rate\n" + "".join(f"{t},A,D,1G\n" for t in range(0, 20, 2)))
    topology = network("AD", "AB", "BD")
    (scheme,) = route_network(topology, demands=file, schemes="dmlb:probes=0", failures=0).schemes
    assert [most for _, most in scheme.timeline] == pytest.approx([1] * 4 + [0.95] * 5 + [0.9])


def test_large_networks_skip_slow_work_and_say_so():
    pytest.importorskip("topohub")
    result = route_network("topohub:gabriel/300/0")
    assert [scheme.name for scheme in result.schemes] == ["shortest", "ecmp"]
    assert result.skipped[0].startswith("dmlb, optimal: ")
    assert "--failures all" in result.skipped[1]
    assert result.schemes[0].failure_utilisation is None
