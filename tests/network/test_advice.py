"""Small networks on which advice that knows only the routers and their loads would do harm."""

from pathlib import Path

import pytest

from flowsplit import route_network
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.reader import read_topology

CASES = Path(__file__).parent / "cases"
NORTH, SOUTH = "north", "south"


def analyse(name, dump=None, links=None, **options):
    options = {"schemes": "ecmp", "failures": "none", **options}
    dump = dump or CASES / f"{name}.txt"
    return route_network(dump, links=links or CASES / f"{name}.csv", **options)


def use(result):
    """Each link's utilisation, by its label."""
    loads = result.schemes[0].links
    return {link.label: load.utilisation for link, load in zip(result.links, loads, strict=True)}


def edited(tmp_path, name, change):
    file = tmp_path / name
    file.write_text(change((CASES / name).read_text()))
    return file


def without_externals(dump):
    return dump[: dump.index("AS External Link States")]


def test_advice_keeps_traffic_from_the_exit_that_cannot_carry_it():
    result = analyse("two-exits", schemes="weights:changes=2")
    plan = result.schemes[0].costs
    assert plan.max_utilisation_before == pytest.approx(0.89, abs=0.005)
    assert plan.max_utilisation_after == pytest.approx(0.445, abs=0.005)
    assert SOUTH in {result.links[change.link].target_name for change in plan.changes}


def test_a_failure_moves_traffic_to_the_other_exit():
    assert use(analyse("two-exits", fail="town-north"))["town > south"] == pytest.approx(1.78, 0.01)


def test_exits_without_their_routes_are_asked_for(tmp_path):
    dump = edited(tmp_path, "two-exits.txt", without_externals)
    assert "database external" in analyse("two-exits", dump).warnings[0]
    named = analyse("two-exits", dump, exits=f"{NORTH},{SOUTH}", fail="town-north")
    assert not any("external" in warning for warning in named.warnings)
    assert use(named)["town > south"] == pytest.approx(1.78, 0.01)


def test_with_no_exits_traffic_ends_where_it_does_today():
    assert use(analyse("two-exits", exits="none", fail="town-north"))["town > south"] < 0.1


def test_a_mistyped_exit_is_refused():
    with pytest.raises(InputError, match="nort"):
        analyse("two-exits", exits="nort")


def test_demands_may_name_the_internet_as_a_target_only(tmp_path):
    demands = tmp_path / "demands.csv"
    demands.write_text("source,target,rate\nlake,internet,100M\nfarm,internet,300M\n")
    loads = use(analyse("two-exits", demands=demands))
    assert (loads["lake > south"], loads["town > north"]) == pytest.approx((0.2, 0.3))
    demands.write_text("source,target,rate\ninternet,farm,300M\n")
    with pytest.raises(InputError, match="from internet"):
        analyse("two-exits", demands=demands)


def test_every_scheme_runs_with_exits_and_shows_only_real_links():
    result = analyse("two-exits", schemes=["shortest", "ecmp", "dmlb", "esb", "optimal"])
    assert {len(scheme.links) for scheme in result.schemes} == {12}
    peaks = {scheme.name: scheme.max_utilisation for scheme in result.schemes}
    assert peaks["optimal"] == pytest.approx(min(peaks.values()))


def test_a_full_spur_is_named_and_the_trunk_is_relieved():
    result = analyse("spur", schemes="weights:changes=3")
    plan = result.schemes[0].costs
    (spur,) = plan.bottlenecks
    assert (result.links[spur.link].label, spur.only_way) == ("town > farm", True)
    assert len(plan.changes) == 1
    assert plan.max_utilisation_after == pytest.approx(0.98, abs=0.005)
    assert plan.others_utilisation_after == pytest.approx(0.475, abs=0.005)


def test_a_missed_poll_invents_no_load():
    missed = analyse("missed-poll")
    whole = analyse("missed-poll", links=CASES / "missed-poll-whole.csv")
    assert missed.schemes[0].max_utilisation == pytest.approx(0.95, abs=0.005)
    assert whole.schemes[0].max_utilisation == pytest.approx(0.95, abs=0.005)
    assert "misses polls" in missed.warnings[0]
    assert not whole.warnings


def test_a_counter_that_no_route_explains_is_not_contradicted_silently(tmp_path):
    links = tmp_path / "links.csv"
    rows = ["10.0.1.1,1G,500M,5M", "10.0.2.1,1G,10M,1M", "10.0.3.1,1G,1M,1M", "10.0.4.1,1G,20M,2M"]
    links.write_text("\n".join(["address,capacity,out,in", *rows]))
    assert not analyse("spur", links=links).warnings
    dump = edited(tmp_path, "spur.txt", lambda text: text.replace("Metric: 10", "Metric: 90", 1))
    assert "counted 50%" in " ".join(analyse("spur", dump, links).warnings)


def test_two_processes_are_two_networks():
    dump = CASES / "two-processes.txt"
    with pytest.raises(InputError) as refused:
        read_topology(dump, capacity="1G")
    assert "1 (4 routers)" in refused.value.fix and "20 (3 routers)" in refused.value.fix
    for process, size in ((1, (4, 8)), ("20", (3, 6))):
        topology = read_topology(dump, capacity="1G", process=process)
        assert (len(topology.nodes), len(topology.source)) == size


def test_a_failed_parallel_link_is_named_and_can_be_chosen():
    assert "eth1" in analyse("parallel", fail="core-town").warnings[0]
    for name in ("core-town (eth2)", "10.0.2.1", "10.0.2.2"):
        result = analyse("parallel", fail=name)
        assert "10.0.2.1" not in {link.address for link in result.links}
        assert "10.0.1.1" in {link.address for link in result.links}
        assert not any("--fail" in warning for warning in result.warnings)
