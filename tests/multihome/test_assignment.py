from pathlib import Path

import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.multihome.assignment import assign_hosts
from flowsplit.multihome.control import nearest_uplinks
from flowsplit.policies.base import Policy

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
CAMPUS = {"topology": EXAMPLES / "campus.csv", "egress": "a=north,b=south"}


@pytest.fixture
def office(tmp_path):
    """Four hosts receive 4, 1, 2 and 1 Mbit/s for 40 s; the first and third start on `a`."""
    rows = [
        f"0,40,192.0.2.1,10.0.0.{n},443,1,tcp,{5e6 * r:.0f}" for n, r in enumerate((4, 1, 2, 1))
    ]
    path = tmp_path / "office.csv"
    path.write_text("\n".join(["start,end,src,dst,sport,dport,protocol,bytes", *rows]))
    return lambda **options: assign_hosts(
        path, **{"inside": "10.0.0.0/24", "paths": "a=10M,b=10M"} | options
    )


@pytest.fixture
def table(tmp_path):
    def write(rows):
        (tmp_path / "available.csv").write_text("time,path,available\n" + rows)
        return tmp_path / "available.csv"

    return write


def by_name(result):
    return {policy.name: policy for policy in result.policies}


def test_a_worked_example(office):
    static, greedy = office(policies=["table", "greedy"]).policies
    assert (static.deviation, static.reassigned, static.shares) == (0.5, 0, (0.75, 0.25))
    assert greedy.history.deviation.tolist() == [0.5, 0, 0, 0]
    assert (greedy.reassigned, greedy.traffic_moved) == (1 / 16, 2 / 32)
    assert (greedy.max_utilisation, greedy.cost) == (0.6, None)
    assert "".join(greedy.assignment.values()) == "abbb"


def test_costs_are_weighed_by_traffic_and_hosts_start_nearest(office):
    static, greedy = office(policies=["table", "greedy"], access="library", **CAMPUS).policies
    assert (static.cost, static.shares) == (2, (1, 0))
    assert greedy.cost == (2 + 3 * (2 + 4) / 2) / 4


def test_equally_near_uplinks_share_the_hosts():
    costs = np.tile([1.0, 2, 2, 3], (4, 1))
    assert nearest_uplinks(costs, np.array([0, 1, 1, 1])).tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize(("stale", "lag"), [(0, 0), ("10s", 1), ("11s", 2), ("1h", 4)])
def test_policies_see_old_figures_and_current_costs(office, table, stale, lag):
    seen = []

    class Spy(Policy):
        def decide(self, view):
            seen.append((view.time, view.path_rates[0], view.targets[0], view.costs[0].tolist()))
            return [(0, 1)]

    office(policies=Spy, stale=stale, available=table("10,a,30M"), access="library", **CAMPUS)
    loads = [8e6] * (lag + 1) + [4e6] * 3
    targets = [0.5, 0.75, 0.75, 0.75]
    assert seen == [(10 * (n + lag + 1), loads[n], targets[n], [2, 4]) for n in range(4 - lag)]


def test_less_bandwidth_changes_the_target_but_moves_no_host(office, table):
    (static,) = office(policies="table", available=table("20,a,30M")).policies
    assert static.history.deviation.tolist() == [0.5, 0.5, 0, 0]
    assert static.reassigned == 0


@pytest.mark.parametrize("policy", ["table", "greedy", "distributed", "hybrid", "steady", "hrw"])
@pytest.mark.parametrize("stale", [0, 10, 20])
def test_a_failed_uplink_carries_nothing_even_with_stale_figures(office, table, policy, stale):
    result = office(policies=policy, stale=stale, available=table("10,a,0\n30,a,10M"))
    loads = result.policies[0].history.loads
    assert loads[1:3].tolist() == [[0, 8e6]] * 2
    assert loads[3, 0] > 0 or loads[0, 0] == 0


def test_control_helps_on_the_synthetic_site_and_the_seed_decides():
    result = assign_hosts(bandwidth_variation=0.5, cost_variation=0.5, periods=60)
    assert result == assign_hosts(bandwidth_variation=0.5, cost_variation=0.5, periods=60)
    assert result.input.bytes == pytest.approx(0.6 * 2.47e9, rel=0.03)
    found = by_name(result)
    for name in ("greedy", "distributed", "hybrid"):
        assert found[name].deviation < 0.7 * found["table"].deviation
    assert found["table"].cost < found["nearest"].cost < found["distributed"].cost


def test_a_lower_gain_calms_the_oscillation_from_stale_figures():
    policies = ["distributed", "distributed:gain=0.2"]
    full, damped = assign_hosts(policies=policies, stale="20s").policies
    assert damped.deviation < 0.5 * full.deviation


def test_options_without_effect_and_short_inputs_are_pointed_out(office):
    for option, words in (("hosts", "--hosts needs"), ("cost_variation", "--cost-variation needs")):
        with pytest.raises(InputError, match=words):
            office(**{option: 1})
    warnings = " ".join(office(inside=()).warnings)
    for words in ("only 4 periods", "10.0.0.0/8"):
        assert words in warnings


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policies": "flowlet"}, "needs packets"),
        ({"policies": "greedy:bins=8"}, "a bin is a host"),
        ({"interval": 0}, "interval"),
        ({"stale": "-1"}, "not a time"),
        ({"hosts": 0}, "number of hosts"),
        ({"periods": 10**6}, "number of periods"),
        ({"bandwidth_variation": 1}, "bandwidth variation"),
        ({"cost_variation": float("nan")}, "cost variation"),
        ({"seed": -1}, "seed"),
        ({"paths": 2, "available": "x.csv"}, "capacities"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        assign_hosts(**options)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "no rows"),
        ("0,c,1M", "line 2: unknown path"),
        ("0,a,30", "line 2: the bandwidth in bit/s is 30"),
        ("0,a,1M\n0,a,2M", "line 3: a has two values"),
        ("10,a,0\n20,b,0", "every path is down at 20 s"),
    ],
)
def test_bad_bandwidth_tables_are_refused(office, table, rows, cause):
    with pytest.raises(InputError, match=cause):
        office(available=table(rows))


def test_the_command_prints_json_tables_and_a_report(cli, browser, tmp_path):
    arguments = ["multihome", EXAMPLES / "flows.csv", "--inside", "203.0.113.0/24"]
    arguments += ["--paths", "a=100M,<b>=30M", "--topology", CAMPUS["topology"], "--interval", "2s"]
    document = cli(*arguments, "--json").json
    assert {host["address"] for host in document["hosts"]} == set(
        document["policies"][-1]["assignment"]
    )
    assert sum(host["bytes"] for host in document["hosts"]) == pytest.approx(
        document["input"]["bytes"]
    )
    shown = cli(*arguments, "--report", tmp_path / "site.html")
    assert f"{document['policies'][-1]['deviation']:.2%}" in shown.out
    assert max(map(len, shown.out.splitlines())) <= 80
    assert "--egress" in shown.err
    page = browser(tmp_path / "site.html")
    assert "Final paths under every policy" in page and "&lt;b&gt;" in page


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"topology": CAMPUS["topology"], "egress": "a=nort"}, "egress: unknown node"),
        ({**CAMPUS, "access": "hals"}, "access: unknown node"),
        ({**CAMPUS, "access": "10.0.0/33=halls"}, "access: "),
        ({"available": "missing.csv"}, "missing.csv"),
        ({"egress": "north"}, "needs a topology"),
    ],
)
def test_options_are_checked_before_the_traffic_is_read(office, options, cause):
    reports = []
    with pytest.raises(InputError, match=cause):
        office(progress=reports.append, **options)
    assert not reports


def test_progress_runs_once_from_zero_to_one(office):
    reports = []
    office(progress=reports.append)
    assert (reports[0], reports[-1]) == (0, 1) and reports == sorted(reports)


def test_too_many_costs_are_refused_before_traffic_is_drawn(monkeypatch):
    monkeypatch.delattr("flowsplit.multihome.synthetic.web_responses")
    with pytest.raises(InputError, match="hosts times paths"):
        assign_hosts(hosts=1_000_000, periods=20, paths=64)


def test_only_assumptions_that_bear_on_costs_are_passed_on(office, tmp_path):
    (tmp_path / "site.csv").write_text("from,to,delay\na,hall,5\nb,hall,\n")
    warnings = office(topology=tmp_path / "site.csv", access="hall", interval=2).warnings
    assert warnings == ("Routes go by hop count: no weights are given.",)
