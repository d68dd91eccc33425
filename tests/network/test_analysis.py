import pytest

from flowsplit.core.errors import InputError
from flowsplit.network.analysis import route_network
from flowsplit.network.dimensioning import dimension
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


def ring(folder, nodes):
    rows = (f"n{node},n{(node + 1) % nodes}\n" for node in range(nodes))
    (folder / "ring.csv").write_text("source,target\n" + "".join(rows))
    return folder / "ring.csv"


@pytest.mark.parametrize(
    ("engine", "nodes", "options", "cause"),
    [
        (route_network, 775, {"schemes": ["ecmp", "dmlb"]}, "forwarding entries"),
        (route_network, 300, {"schemes": ["ecmp", "optimal"]}, "180,000 variables"),
        (route_network, 2001, {"schemes": ["ecmp", "esb"]}, "2,000 routers"),
        (route_network, 3, {"schemes": "rr:pcap=j.pcap,source=n0,target=x"}, "unknown node"),
        (route_network, 151, {"users": True}, "150 nodes"),
        (route_network, 3, {"users": True, "total": "2T"}, "users"),
        (dimension, 775, {}, "forwarding entries"),
        (dimension, 200, {"demands": ["uniform"] * 100, "survive_failures": True}, "20,100 cases"),
        (dimension, 3, {"modules": [f"{n}G={n}" for n in range(1, 18)]}, "number of modules"),
    ],
)
def test_limits_are_refused_before_any_work(tmp_path, monkeypatch, engine, nodes, options, cause):
    monkeypatch.chdir(tmp_path)
    reports = []
    with pytest.raises(InputError, match=cause):
        engine(ring(tmp_path, nodes), progress=reports.append, **options)
    assert not reports


@pytest.mark.parametrize("engine", [route_network, dimension])
def test_progress_starts_at_zero(engine):
    reports = []
    engine(SQUARE, schemes="ecmp", progress=reports.append)
    assert reports[0] == 0 and reports == sorted(reports)


def test_a_default_scheme_beyond_its_limit_is_skipped(tmp_path):
    (tmp_path / "one.csv").write_text("source,target,demand\nn0,n5,1G\n")
    result = route_network(ring(tmp_path, 775), demands=tmp_path / "one.csv", failures=0)
    assert [scheme.name for scheme in result.schemes] == ["shortest", "ecmp", "optimal"]
    assert result.skipped[0].startswith("dmlb: 775 nodes")


def test_notes_on_a_files_own_demands_appear_only_if_they_are_used():
    pytest.importorskip("topohub")
    own, other = (
        " ".join(
            route_network(
                "topohub:sndlib/polska", demands=demands, schemes="ecmp", failures=0
            ).assumptions
        )
        for demands in (None, "uniform")
    )
    assert "own demands" in own and "own demands" not in other
