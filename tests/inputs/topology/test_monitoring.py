import numpy as np
import pytest

from flowsplit import InputError
from flowsplit.inputs.topology.reader import read_topology
from tests.inputs.ospf.printouts import Lan, Wire, bird_text, frr_text

A, B, C, D = (f"10.255.0.{n}" for n in range(1, 5))
NETWORK = [Wire(A, B), Wire(B, C, 10, 10), Wire(B, C, 20, 20), Lan({A: 5, C: 5, D: 5})]


@pytest.fixture
def read(tmp_path):
    def read(table, vendor=frr_text, **options):
        (tmp_path / "dump").write_text(vendor(NETWORK))
        (tmp_path / "links.csv").write_text(table)
        return read_topology(tmp_path / "dump", links=tmp_path / "links.csv", **options)

    return read


def facts(topology, source, target, weight=10):
    """The link's capacity, and the load that was measured on its interface."""
    ends = [(*topology.ends(n), w) for n, w in enumerate(topology.weight)]
    link = ends.index((source, target, weight))
    return topology.capacity[link], topology.measured.rates[0, topology.channels.sending[link]]


@pytest.mark.parametrize(
    "table",
    [
        "address,capacity,out,in\n10.0.1.1,1G,200M,30M\n",
        "Router interface loads\nIP Address;Speed (Mbps);Traffic In (Mbps);Traffic Out (Mbps)\n"
        "10.0.1.2/30;1000;200,0;30,0\n",
        f"source,target,capacity,load\n{A},{B},1G,200M\n{B},{A},,30M\n",
        "ip,ifHighSpeed,ifOutOctets_rate,ifInOctets_rate\n10.0.1.1,1000,25000000,3750000\n",
        "ip,speed,Out (%),In (%)\n10.0.1.1,1G,20,3\n",
        "ip,speed,traffic_in_mbps,traffic_out_mbps\n10.0.1.1,1G,30,200\n",
        "from,to,bandwidth,utilisation\n10.0.1.1,10.0.1.2,1G,20%\n10.0.1.2,10.0.1.1,1G,0.03\n",
    ],
)
def test_exports_of_one_link_agree(read, table):
    topology = read(table)
    assert facts(topology, A, B) == pytest.approx((1e9, 200e6))
    assert facts(topology, B, A) == pytest.approx((1e9, 30e6))
    assert topology.warnings == () and topology.capacity_assumed.sum() == len(topology.source) - 2


@pytest.mark.parametrize(
    "table",
    [
        "device,port,ip,neighbour,out\noslo,eth1,10.0.1.1,,1M\nbergen,,10.0.2.1,,\n",
        "device,name,ip,remote device\noslo,eth1,10.0.1.1,bergen\n",
        f"router,name,interface,neighbour\n{A},oslo,eth1,bergen\n{B},bergen,,\n",
    ],
)
def test_routers_and_interfaces_get_their_names(read, table):
    topology = read(table)
    assert topology.link_label(0) == "oslo > bergen" and topology.interface(0).name == "eth1"
    assert topology.ends(0) == (A, B) and topology.index("Bergen") == topology.index(B)


def test_parallel_links_are_told_apart_without_addresses(read):
    by_cost = read(f"router,neighbour,cost,speed,out\n{B},{C},20,2G,7M\n", bird_text)
    by_subnet = read(f"router,address,speed,out\n{B},10.0.3.1,2G,7M\n", bird_text)
    by_order = read(f"router,neighbour,speed,out\n{B},{C},1G,1M\n{B},{C},2G,7M\n")
    for topology in (by_cost, by_subnet, by_order):
        assert facts(topology, B, C, 20) == (2e9, 7e6)
    assert any("by order" in note for note in by_order.assumptions)


def test_a_shared_interface_has_one_capacity_and_a_counter_each_way(read):
    topology = read("address,speed,out,in\n10.1.4.1,100M,60M,10M\n")
    assert facts(topology, A, C, 5) == facts(topology, A, D, 5) == (100e6, 60e6)
    assert np.nansum(topology.measured.rates) == 70e6
    load = np.where((topology.source == 0) & (topology.weight == 5), 30e6, 0)
    assert topology.utilisation(load).max() == pytest.approx(0.6)


def test_polls_that_are_seconds_apart_make_one_snapshot(read):
    polls = ["12:00:01,10.0.1.1,1M", "12:00:04,10.0.1.2,2M", "12:05:01,10.0.1.1,3M"]
    measured = read("time,ip,out\n" + "".join(f"2026-01-05 {row}\n" for row in polls)).measured
    assert measured.times == (0, 300)
    assert np.nansum(measured.rates, axis=1).tolist() == [3e6, 3e6]


def test_what_does_not_fit_is_reported(read):
    rows = f"10.0.1.1,,,1M,5M\n10.9.9.9,,,1G,\n,{B},{D},1G,\n10.0.1.1,,,1M,6M\n"
    unmatched, repeated, overfull = read("ip,router,peer,speed,out\n" + rows).warnings
    assert "line 3 (10.9.9.9" in unmatched and f"line 4 ({B} has no link to {D})" in unmatched
    assert "line 5" in repeated and "check the units" in overfull
    with pytest.raises(InputError, match="no row matches"):
        read("ip,speed\n10.9.9.9,1G\n")
    with pytest.raises(InputError, match="no header says"):
        read("speed,out\n1G,1M\n")
