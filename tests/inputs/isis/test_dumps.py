import re
from collections import Counter

import pytest

from flowsplit import InputError
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.shortest import shortest_trees
from tests.inputs.isis.printouts import (
    VENDORS,
    frr_text,
    ios_text,
    junos_text,
    packets,
    system_ids,
    xr_text,
)
from tests.inputs.ospf.printouts import Lan, Wire

# The first two differ only beyond the 14 letters that FRR heads an LSP with.
A, B, C, D = "amsterdam-core-1", "amsterdam-core-2", "cork", "derby.example.net"
NETWORK = [Wire(A, B, 10, 20), Wire(B, A, 7, 5), Lan({B: 1, C: 2, D: 3}), Wire(A, D, 30, 30)]
LINKS = Counter(
    [
        *((A, B, 10), (B, A, 20), (A, B, 5), (B, A, 7), (A, D, 30), (D, A, 30)),
        *((B, C, 1), (B, D, 1), (C, B, 2), (C, D, 2), (D, B, 3), (D, C, 3)),
    ]
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "dump").write_text(text)
        return read_topology(tmp_path / "dump", **options)

    return read


def links(topology):
    return Counter((*topology.ends(n), weight) for n, weight in enumerate(topology.weight))


def exits(topology):
    return {topology.nodes[router]: cost for router, cost in topology.exits.items()}


@pytest.mark.parametrize("vendor", VENDORS)
def test_every_vendor_gives_the_same_network(read, vendor):
    topology = read(vendor(packets(NETWORK, defaults={A: 4, C: 9})))
    assert links(topology) == LINKS and topology.warnings == ()
    assert exits(topology) == {A: 1, C: 6}
    assert len(set(topology.channels.sending)) == 6 + 3
    assert topology.max_cost == (63 if vendor in (ios_text, junos_text) else 16_777_214)
    networks = {topology.weight[n]: topology.interface(n).network for n in range(12)}
    assert (networks[2], networks[30]) == ("10.1.3.0/24", "10.0.4.0/30")


@pytest.mark.parametrize("vendor", VENDORS)
def test_an_overloaded_router_sends_and_receives_but_passes_nothing_on(read, vendor):
    topology = read(vendor(packets(NETWORK, overloaded=[B])))
    trees = shortest_trees(topology)

    def first_hop(source, target):
        link = trees.next_link[topology.index(target), topology.index(source)]
        return topology.ends(link)[1], topology.weight[link] % 1000

    assert first_hop(A, C) == (D, 30) and first_hop(A, B) == (B, 5) and first_hop(B, A) == (A, 7)
    assert (topology.weight[topology.source == topology.index(B)] >= topology.max_cost).all()


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_dump_cut_at_any_line_invents_no_link(read, vendor):
    lines = vendor(packets(NETWORK)).split("\n")
    warned = 0
    for end in range(len(lines) // 3, len(lines), 2):
        try:
            topology = read("\n".join(lines[:end]))
        except InputError:
            continue
        assert not links(topology) - LINKS
        assert topology.warnings or links(topology) == LINKS
        warned += bool(topology.warnings)
    assert warned


def test_frrs_names_are_not_guessed_if_the_order_leaves_doubt(read):
    gone = Wire("bath", C, 1, None)  # its LSP lingers, but no router lists it
    lsps = packets([*NETWORK, gone])
    with pytest.raises(InputError, match="show isis hostname"):
        read(frr_text(lsps))
    table = "".join(f"2      {system} {name}\n" for name, system in system_ids(lsps).items())
    topology = read(frr_text(lsps) + "Level  System ID      Dynamic Hostname\n" + table)
    assert links(topology) == LINKS and f"bath to {C}" in topology.warnings[0]


def test_purged_lsps_old_copies_and_the_greatest_metric_do_not_count(read):
    parts = [Wire(A, B), Wire(B, C), Wire(C, D), Wire(A, C, 16_777_215, 16_777_215)]
    text = xr_text(packets(parts))
    text = text.replace(f"{D}.00-00    * 0x0000000d   0x0476   578", f"{D}.00-00 0xe 0x1 0 (50)")
    older = xr_text(packets([Wire(A, B, 3, 3)])).replace("0x0000000d", "0x0000000c")
    topology = read(text + older)
    assert set(links(topology)) == {(A, B, 10), (B, A, 10), (B, C, 10), (C, B, 10)}
    assert D in topology.warnings[0]


def test_an_entry_that_is_repeated_is_one_link(read):
    entry = r"  Metric: \d+ +IS-Extended .*\n    Interface IP.*\n"
    assert links(read(re.sub(entry, r"\g<0>\g<0>", xr_text(packets(NETWORK))))) == LINKS


def test_a_network_of_ipv6_alone_is_refused_as_that(read):
    with pytest.raises(InputError, match="IPv6 alone"):
        read(re.sub(r"  Metric: \d+ +IS-Extended .*\n", "", xr_text(packets(NETWORK))))


def test_one_level_is_taken(read):
    backbone = xr_text(packets([Wire(A, B), Wire(B, "far")]))
    area = xr_text(packets(NETWORK, attached=[A, B]), level=1)
    topology = read(area + backbone)
    assert set(topology.nodes) == {A, B, "far"} and "--area 1" in topology.warnings[0]
    assert "in both levels" in topology.warnings[1]
    for name in (1, "L1", "level-1", "49.0001"):
        topology = read(area + backbone, area=name)
        assert links(topology) == LINKS and exits(topology) == {A: 1, B: 1}
        assert topology.interface(0).area == "level-1"
    with pytest.raises(InputError, match="unknown level"):
        read(backbone, area=1)

    other = xr_text(packets([Wire("far", "farther")]), level=1, area="49.0002")
    with pytest.raises(InputError, match=r"--area: 49\.0001, 49\.0002"):
        read(area + other)
    assert set(read(area + other, area="49.0002").nodes) == {"far", "farther"}


def test_levels_that_are_alike_are_one_network(read):
    text = frr_text(packets(NETWORK), 1) + frr_text(packets(NETWORK, defaults={A: 0, D: 0}), 2)
    topology = read(text)
    assert links(topology) == LINKS and topology.warnings == ()
    assert topology.interface(0).area == "level-1-2" and exits(topology) == {A: 1, D: 1}


def test_instances_are_separate_networks(read):
    text = xr_text(packets(NETWORK)) + xr_text(packets([Wire(A, C)])).replace("S core", "S lab")
    with pytest.raises(InputError, match=r"--process: core \(4 routers\), lab \(2 routers\)"):
        read(text)
    assert links(read(text, process="core")) == LINKS


def test_a_printout_without_entries_or_flags_says_what_to_run(read):
    lines = xr_text(packets(NETWORK)).split("\n")
    with pytest.raises(InputError, match="show isis database detail"):
        read("\n".join(line for line in lines if not line.startswith(" ")))
    lines = junos_text(packets(NETWORK)).split("\n")
    topology = read("\n".join(line for line in lines if not line.startswith("    ")))
    assert links(topology) == LINKS and "extensive" in topology.warnings[0]


@pytest.mark.parametrize(
    ("name", "options", "size"),
    [
        ("frr", {}, (6, 18)),
        ("cisco-xr-levels", {"area": 1}, (5, 8)),
        ("cisco-xr-levels", {"area": 2}, (6, 8)),
        ("cisco-xr-instances", {"process": 100}, (4, 8)),
        ("cisco-xr-instances", {"process": 1000}, (2, 2)),
        ("cisco-xr-instances", {"process": 2001}, (4, 6)),
    ],
)
def test_real_dumps(samples, name, options, size):
    topology = read_topology(samples / "lsdb" / f"isis-{name}.txt", **options)
    assert (len(topology.nodes), len(topology.source)) == size
