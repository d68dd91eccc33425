import re
from collections import Counter

import numpy as np
import pytest

from flowsplit import InputError
from flowsplit.inputs.ospf.adjacencies import adjacencies
from flowsplit.inputs.ospf.dumps import read_dump
from flowsplit.inputs.ospf.spf import routing_table, shortest_paths
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.shortest import shortest_trees
from tests.inputs.ospf.printouts import (
    VENDORS,
    Lan,
    Wire,
    bird_text,
    cisco_text,
    frr_text,
    huawei_text,
    junos_text,
    routeros_6_text,
    routeros_text,
)

A, B, C, D = (f"10.255.0.{n}" for n in range(1, 5))
NETWORK = [Wire(A, B, 10, 20), Wire(B, A, 7, 5), Lan({B: 1, C: 2, D: 3}), Wire(A, D, 30, 30)]
LINKS = [
    *((A, B, 10), (B, A, 20), (A, B, 5), (B, A, 7), (A, D, 30), (D, A, 30)),
    *((B, C, 1), (B, D, 1), (C, B, 2), (C, D, 2), (D, B, 3), (D, C, 3)),
]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "dump").write_bytes(text.encode())
        return read_topology(tmp_path / "dump", **options)

    return read


def links(topology):
    return Counter((*topology.ends(n), weight) for n, weight in enumerate(topology.weight))


@pytest.mark.parametrize("vendor", VENDORS)
def test_every_vendor_gives_the_same_network(read, vendor):
    topology = read(vendor(NETWORK))
    assert links(topology) == Counter(LINKS)
    assert topology.warnings == ()
    pairs = {(topology.weight[n], topology.weight[back]) for n, back in enumerate(topology.reverse)}
    assert {(10, 20), (5, 7)} <= pairs  # parallel links are paired with their own reverses
    assert len(set(topology.channels.sending)) == 6 + 3


@pytest.mark.parametrize("vendor", VENDORS)
@pytest.mark.parametrize(
    "pager",
    [
        " --More-- " + "\b" * 10 + " " * 10 + "\b" * 10,
        " --More--         ",
        "---(more 45%)---\r                \r",
        "\x1b[7m--More--\x1b[27m\x1b[K",
        "  ---- More ----\x1b[42D" + " " * 42 + "\x1b[42D",
    ],
)
def test_pagers_and_crlf_change_nothing(read, vendor, pager):
    lines = vendor(NETWORK).split("\n")
    log = "\r\n".join(pager + line if n % 5 == 4 else line for n, line in enumerate(lines))
    assert links(read(log)) == Counter(LINKS)


@pytest.mark.parametrize("vendor", VENDORS)
def test_one_sided_and_aged_out_links_are_left_out_by_name(read, vendor):
    topology = read(vendor([Wire(A, B), Wire(B, C), Wire(A, C, 1, None), Wire(C, D)], aged=[D]))
    assert set(links(topology)) == {(A, B, 10), (B, A, 10), (B, C, 10), (C, B, 10)}
    assert any(f"{A} to {C}" in warning for warning in topology.warnings)
    assert any(D in warning for warning in topology.warnings)


@pytest.mark.parametrize("vendor", VENDORS)
def test_a_dump_cut_anywhere_is_whole_or_warned_of_or_refused(read, vendor):
    text = vendor(NETWORK)
    warned = 0
    for end in range(len(text) // 3, len(text), len(text) // 60):
        try:
            topology = read(text[:end])
        except InputError:
            continue
        assert not {link[:2] for link in links(topology)} - {link[:2] for link in LINKS}
        assert topology.warnings or links(topology) == Counter(LINKS)
        warned += any("cut short" in warning for warning in topology.warnings)
    assert warned


def test_shared_networks_are_inferred_if_only_routers_were_saved(read):
    topology = read(frr_text(NETWORK).partition("show ip ospf database network")[0])
    assert links(topology) == Counter(LINKS)
    assert "10.1.3.1" in topology.warnings[0]


def test_of_two_copies_the_newer_counts(read):
    newer = frr_text([Wire(A, B, 3, 3)]).replace("80000009", "00000002")  # numbers are signed
    assert set(read(newer + frr_text([Wire(A, B)])).weight) == {3}


def test_a_prefix_or_an_address_stands_for_its_router(read):
    text = frr_text([Wire(A, B), Wire(B, C, 10, None)]).replace("10.0.2.0", "192.0.2.0", 1)
    topology = read(text)
    assert topology.find("192.0.2.1") == topology.find("192.0.2.0/30") == topology.index(B)
    assert topology.find("10.0.1.0/30") is None  # both ends announce it


def test_a_route_within_an_area_beats_a_shorter_one_outside(read):
    text = cisco_text([Wire(C, A, 50, 50, 1), Wire(C, B, 1, 1, 1), Wire(A, B, 1, 1), Wire(D, A)])
    topology = read(text)
    to_c = shortest_trees(topology).distance[topology.index(C)]
    assert to_c[topology.index(A)] == 50
    assert to_c[topology.index(D)] == 12  # as D reckons it, though A will then take its own way
    alone = read(text, area=1)
    assert set(alone.nodes) == {A, B, C} and "Only area 0.0.0.1" in alone.assumptions[0]
    with pytest.raises(InputError, match="unknown area"):
        read(text, area=7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Router Link States (Area 0)\n1.1.1.1 1.1.1.1 20 0x80000005", "ospf database router'"),
        ("OSPFv3 Router with ID (1.1.1.1)\n", "OSPFv3"),
        (frr_text(NETWORK).replace(f"ID: {B}", "ID: r2.example", 1), "line 2"),
    ],
    ids=["brief", "version 3", "names"],
)
def test_the_wrong_printout_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("OSPFv2 (0) Link State Database (type: All) (detail)\n", "Nokia's OSPF.*another make"),
        ("Rtr Base ISIS Instance 0 Database (detail)\n", "Nokia's IS-IS.*isis database detail"),
        ("admin@fw> show routing protocol ospf dumplsdb\n", "Palo Alto"),
        ("r1#sh ip ospf neighbor\n1.1.1.1 1 FULL/DR 10.0.0.1 Gi0/1\n", "about OSPF.*Save"),
        ("r1#show isis neighbors\nr2 L2 Gi0/1 10.0.0.1 UP\n", "about IS-IS.*Save"),
        ('{"ospf-database-information": []}', "database extensive"),
        ("AREA  TYPE  ID  ORIGINATOR  SEQUENCE-NUMBER  AGE\n", "lsa print detail"),
        ("OSPF Process 1 with Router ID 1.1.1.1\n Type LinkState ID AdvRouter\n", "lsdb router"),
    ],
)
def test_a_printout_that_cannot_be_read_is_told_the_command(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_table_may_name_the_command_that_it_is_from(read):
    assert read("Made from show ip ospf database\nfrom,to\noslo,bergen\n").nodes == (
        "oslo",
        "bergen",
    )


DEFAULT_ROUTES = {
    junos_text: (
        "    OSPF AS SCOPE link state database\n"
        "Extern   0.0.0.0  {router}  0x80000002  9  0x22 0x8d1  36\n  mask 0.0.0.0\n"
        "  Topology default (ID 0)\n"
        "    Type: {type}, Metric: {metric}, Fwd addr: 0.0.0.0, Tag: 0.0.0.0\n"
    ),
    bird_text: (
        "\narea 0.0.0.0\n\n\trouter {router}\n\t\tdistance 10\n{links}"
        "\t\texternal 0.0.0.0/0 metric{two} {metric}\n"
    ),
    huawei_text: (
        "  Type      : External\n  Ls id     : 0.0.0.0\n  Adv rtr   : {router}\n"
        "  Net mask  : 0.0.0.0\n  TOS 0  Metric: {metric} \n  E type    : {type}\n"
    ),
    routeros_text: (
        '99  D instance=main type="external" originator={router} id=0.0.0.0\n'
        "      sequence=0x80000001 age=9 body=\n        netmask=0.0.0.0\n"
        "        metric={metric} type-{type}\n"
    ),
    routeros_6_text: (
        " instance=main area=external type=as-external id=0.0.0.0 originator={router}\n"
        "   sequence-number=0x80000001 age=9 body=\n     netmask=0.0.0.0\n"
        "     metric={metric}\n     type{type}\n"
    ),
}


@pytest.mark.parametrize("vendor", DEFAULT_ROUTES)
def test_default_routes_rank_the_exits(read, vendor):
    text = vendor(NETWORK)
    for router, kind, metric in ((A, 1, 30), (B, 1, 35), (C, 2, 1)):
        block = re.search(rf"router {router}\n\t\tdistance 10\n((?:\t\t.*\n)*)", text)
        text += DEFAULT_ROUTES[vendor].format(
            router=router,
            type=kind,
            metric=metric,
            two="2" if kind == 2 else "",
            links=block and block[1],
        )
    topology = read(text)
    exits = {topology.nodes[router]: cost for router, cost in topology.exits.items()}
    assert exits.keys() == {A, B, C} and links(topology) == Counter(LINKS)
    assert exits[B] - exits[A] == 5 and exits[C] > 65_535


def test_routeros_tells_its_backbone_by_name_or_by_the_list_of_areas(read):
    parts = [Wire(C, A, 50, 50, 1), Wire(C, B, 1, 1, 1), Wire(A, B, 1, 1), Wire(D, A)]
    expected = shortest_trees(read(cisco_text(parts))).distance
    listed = ' 0   name="zone-0.0.0.0" instance=main area-id=0.0.0.0 type=default\n'
    for text in (routeros_6_text(parts), listed + routeros_text(parts)):
        assert read(text).warnings == ()
        np.testing.assert_array_equal(shortest_trees(read(text)).distance, expected)
    assert "area print" in read(routeros_text(parts)).warnings[0]
    assert set(read(routeros_text(parts), area="zone-0.0.0.1").nodes) == {A, B, C}


@pytest.mark.parametrize(
    ("vendor", "first", "second"),
    [(routeros_text, "instance=main", "instance=2"), (huawei_text, "Process 1", "Process 2")],
)
def test_instances_are_separate_networks(read, vendor, first, second):
    text = vendor(NETWORK) + vendor([Wire(A, "9.9.9.9")]).replace(first, second)
    with pytest.raises(InputError, match="--process"):
        read(text)
    assert set(read(text, process=2).nodes) == {A, "9.9.9.9"}


def test_aristas_vrfs_are_separate_networks(read):
    text = cisco_text(NETWORK).replace(f"ID ({A})", f"ID({A}) (Instance ID 1) (VRF default)")
    with pytest.raises(InputError, match=r"1 \(4 routers\), 2/red"):
        read(text + text.replace("1) (VRF default", "2) (VRF red"))


def test_real_dumps_of_two_processes_and_of_routeros(samples):
    file = samples / "lsdb" / "cisco-xe-two-processes.txt"
    with pytest.raises(InputError, match=r"1 \(4 routers\), 2 \(4 routers\)"):
        read_topology(file)
    for process in (1, 2):
        topology = read_topology(file, process=process)
        assert set(topology.nodes) == {f"{process}00.1.1.{n}" for n in range(1, 5)}
        assert len(topology.source) == 12
    topology = read_topology(samples / "lsdb" / "mikrotik.txt")
    assert (len(topology.nodes), len(topology.source)) == (6, 16)
    with pytest.raises(InputError, match=r"10\.123\.0\.92 \(3 of 24\)"):
        read_topology(samples / "lsdb" / "huawei-part.txt")


def test_distances_are_birds_own(samples):
    file = samples / "ospf" / "bird-mesh.txt"
    printed = re.findall(r"\trouter (\S+)\n\t\tdistance (\d+)", file.read_text())
    expected = {router: int(distance) for router, distance in printed}
    assert len(expected) == 591
    database = read_dump(file.read_text())
    routes = shortest_paths(adjacencies(database), database.printed_by)
    assert {router: route.cost for router, route in routes.items()} == expected
    topology = read_topology(file)
    distances = shortest_trees(topology).distance[:, topology.index(database.printed_by)]
    assert dict(zip(topology.nodes, distances, strict=True)) == expected


def test_costs_between_areas_are_those_of_ciscos_summaries(samples):
    file = samples / "ospf" / "cisco-putty.txt"
    database = read_dump(file.read_text())
    topology = read_topology(file)
    distance = shortest_trees(topology).distance
    summaries = [s for s in database.summaries() if s.prefix.removesuffix("/32") in topology.nodes]
    assert len(summaries) > 20 and topology.warnings == ()
    ours = [distance[topology.index(s.prefix), topology.index(s.router)] for s in summaries]
    np.testing.assert_array_equal(np.add(ours, 1), [s.cost for s in summaries])  # a loopback's 1
    assert (
        routing_table(database, "10.0.0.1")["10.1.1.1/32"].cost
        == 1 + (distance[topology.index("10.1.1.1"), topology.index("10.0.0.1")])
    )


def test_a_real_excerpt_names_what_is_missing(samples):
    warnings = " ".join(read_topology(samples / "ospf" / "juniper-part.txt").warnings)
    assert "10.1.1.145" in warnings and "10.1.1.147 (2 of 7)" in warnings
