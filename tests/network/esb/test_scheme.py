import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.network.esb import options
from flowsplit.network.esb.capture import write_journey
from flowsplit.network.esb.fabric import EsbSettings
from flowsplit.network.esb.scheme import EdgeStreamBalance, RoundRobinWaypoints
from flowsplit.network.shortest import Shortest, reachable
from tests.network.esb.networks import between, datagram, network, route, tangle


def one_pair(topology, rate=6e5):
    demand = np.zeros((len(topology.nodes),) * 2)
    demand[topology.index("S"), topology.index("D")] = rate
    return demand


@given(st.integers(0, 10**6), st.sampled_from([EdgeStreamBalance, RoundRobinWaypoints]))
def test_traffic_is_conserved_at_every_router(seed, scheme):
    rng = np.random.default_rng(seed)
    topology = tangle(rng)
    size = len(topology.nodes)
    demand = rng.lognormal(10, 3, (size, size)) * reachable(topology)
    load = scheme(streams=3).route(topology, demand, seed).load
    net = np.bincount(topology.source, load, size) - np.bincount(topology.target, load, size)
    assert net == pytest.approx(demand.sum(axis=1) - demand.sum(axis=0), abs=1e-9 * demand.sum())


def test_the_papers_fig_3_two_paths_share_what_one_carried():
    topology = network("SA AD SB BD")
    assert Shortest().route(topology, one_pair(topology), 0).load.max() == 6e5
    load = EdgeStreamBalance(streams=1000).route(topology, one_pair(topology), 0).load
    assert load[[0, 4]] == pytest.approx([3e5, 3e5], rel=0.01)
    assert load[[2, 6]] == pytest.approx([3e5, 3e5], rel=0.01)


def test_esb_weighs_unequal_links_and_round_robin_does_not():
    topology = network("SD SD", [3e6, 1e6])
    for scheme, share in ((EdgeStreamBalance, 0.75), (RoundRobinWaypoints, 0.5)):
        assert scheme().route(topology, one_pair(topology, 1), 0).load[0] == pytest.approx(
            share, abs=0.02
        )


def test_doubling_back_is_carried_and_reported():
    topology = network("SA AB SM MD")
    routing = RoundRobinWaypoints(streams=2).route(topology, one_pair(topology, 2), 0)
    assert routing.load.tolist() == [1, 1, 0, 0, 2, 0, 2, 0]
    assert routing.details == {"streams": 2, "doubled_back": 0.5}


def test_no_demand_and_no_links():
    topology = network("SD")
    assert not EdgeStreamBalance().route(topology, np.zeros((2, 2)), 0).load.any()
    bare = topology.only(np.zeros(2, bool))
    assert not len(EdgeStreamBalance().route(bare, np.zeros((2, 2)), 0).load)


def test_a_demand_without_a_path_is_refused():
    topology = network("SA BD")
    with pytest.raises(InputError, match="from S to D"):
        EdgeStreamBalance().route(topology, one_pair(topology), 0)


def test_tshark_accepts_every_checksum_of_a_journey(tool, tmp_path):
    topology, path = network("SA AB BC CD"), tmp_path / "journey.pcap"
    EdgeStreamBalance(pcap=str(path)).route(topology, one_pair(topology), 0)
    fields = ("ip.proto", "ip.ttl", "ip.checksum.status", "udp.checksum.status", "_ws.malformed")
    command = [tool("tshark"), "-r", path, "-T", "fields", *(f"-e{field}" for field in fields)]
    command += ["-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    good = "1"
    sent, delivered = ["17", "255", good, good], ["17", "250", good, good]
    hops = [[str(stage), str(254 - n), good] for n, stage in enumerate((253, 254, 254, 255))]
    assert [line.split() for line in lines] == [sent, *2 * [sent, *hops, delivered]]


def test_a_journey_that_cannot_end_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="no route"):
        write_journey(tmp_path / "x.pcap", network("SA BD"), "S", "D")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"streams": 0}, "streams is 0"),
        ({"window": 0}, "window"),
        ({"source": "S", "target": "D"}, "pcap=FILE"),
        ({"pcap": "links.csv"}, "ends in .pcap"),
        ({"pcap": "/nowhere/x.pcap"}, "no directory"),
    ],
)
def test_bad_options_are_refused_at_once(settings, cause):
    with pytest.raises(InputError, match=cause):
        EdgeStreamBalance(**settings)


def test_limits(monkeypatch):
    topology = network("SA AD")
    with pytest.raises(InputError, match="up to 2,000 routers"):
        options.list_options(replace(topology, nodes=tuple(map(str, range(2001)))))
    monkeypatch.setattr(options, "MAX_APPROACHES", 5)
    with pytest.raises(InputError, match="6 two-link paths"):
        options.list_options(topology)


@pytest.mark.parametrize("round_robin", [False, True])
def test_a_shared_medium_is_one_interface_and_its_neighbours_take_turns(round_robin):
    topology = network("SA SB AB SC AD BD CD")

    def first_hops(*media):
        domain = between(topology, "S", "D", EsbSettings(round_robin, media=media))
        hops = [route(topology, domain.send(datagram(port)))[1] for port in range(2, 14)]
        return [hops.count(neighbour) for neighbour in "ABC"]

    assert first_hops() == [4, 4, 4]
    assert first_hops(("S", "A", "B")) == [3, 3, 6]


def test_a_router_on_a_medium_that_leads_nowhere_gets_no_streams():
    topology = network("SA SB AD")
    load = EdgeStreamBalance(shared="S+A+B").route(topology, one_pair(topology, 1.0), 0).load
    assert load == pytest.approx([1, 0, 0, 0, 1, 0])


@pytest.mark.parametrize("shared", ["S", "S+A/", "S+S", "S+Q"])
def test_a_medium_needs_two_known_routers(shared):
    topology = network("SA AD")
    with pytest.raises(InputError):
        EdgeStreamBalance(shared=shared).check(topology, one_pair(topology))
