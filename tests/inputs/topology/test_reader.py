import gzip
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.naming import find_named
from flowsplit.inputs.topology.reader import read_topology

GML = """# a comment
graph [
  node [ id 0 label "A" Longitude 0 Latitude 0 graphics [ x 1 ] ]
  node [ id 1 label "B" Longitude 1 Latitude 0 ]
  node [ id 2 label "C" ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000000.0 LinkLabel "a ] b" ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 2 LinkSpeedRaw 2000000000.0 ]
]"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="s" for="edge" attr.name="LinkSpeedRaw"><default>1e9</default></key>
<key id="k" for="edge" attr.name="key"/><key id="l" for="node" attr.name="label"/>
<graph edgedefault="undirected"><node id="0"><data key="l">A</data></node>
<node id="B"/><node id="C"/>
<edge source="0" target="B"><data key="k">0</data></edge>
<edge source="0" target="B"><data key="k">0</data></edge>
<edge source="B" target="C"><data key="s">2e9</data></edge></graph></graphml>"""
SNDLIB = """?SNDlib native format; type: network; version: 1.0
META (
  unit = MBITPERSEC
)
NODES (
  A ( 0.0 0.0 )
  B ( 1.0 0.0 )  # a comment
  C
)
LINKS (
  L1 ( A B ) 1000.00 0.00 0.00 0.00 ( 40000.00 5.00 )
  L2 ( A B ) 1000.00 0.00 0.00 0.00 ( )
  L3 ( B C ) 0.00 0.00 0.00 0.00 ( 155.00 9000.00 2000.00 9999.00 )
)
DEMANDS (
  D1 ( A C ) 1 5.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P1 ( L1 L3 )
  )
)"""
_ENDS = "<source>{}</source><target>{}</target>"
_INSTALLED = "<preInstalledModule><capacity>1000</capacity></preInstalledModule>"
SNDLIB_XML = f"""<network xmlns="http://sndlib.zib.de/network"><networkStructure><nodes>
<node id="A"><coordinates><x>0</x><y>0</y></coordinates></node><node id="B"/><node id="C"/></nodes>
<links><link id="1">{_ENDS.format("A", "B")}{_INSTALLED}</link>
<link id="2">{_ENDS.format("A", "B")}{_INSTALLED}</link><link id="3">{_ENDS.format("B", "C")}
<additionalModules><addModule><capacity>2000</capacity></addModule></additionalModules></link>
</links></networkStructure><demands><demand id="d">{_ENDS.format("A", "C")}
<demandValue>5</demandValue></demand></demands></network>"""
REPETITA = """NODES 3
label x y
A 0 0
B 0 0
C 0 0

EDGES 6
label src dest weight bw delay
e0 0 1 1 1000000 1500
e1 1 0 1 1000000 1500
e2 0 1 1 1000000 1500
e3 1 0 1 1000000 1500
e4 1 2 1 2000000 1500
e5 2 1 1 2000000 1500
"""
JSON = json.dumps(
    {
        "nodes": [{"id": 0, "name": "A"}, {"id": "B"}, {"id": "C"}],
        "links": [{"source": 0, "target": "B", "capacity": "1G"}] * 2
        + [{"source": "B", "target": "C", "capacity": 2e9}],
    }
)
CSV = "Our links\n\nTo;From;Speed (Gbit/s)\nB;A;1,0\nB;A;1\nC;B;2\n"
FILES = {
    "gml": GML,
    "graphml": GRAPHML,
    "sndlib": SNDLIB,
    "sndlib xml": SNDLIB_XML,
    "repetita": REPETITA,
    "json": JSON,
    "csv": CSV,
}


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="net.txt", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_topology(tmp_path / name, **options)

    return from_text


def links(topology):
    return [(*topology.ends(n), rate) for n, rate in enumerate(topology.capacity.tolist())]


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda t: t.replace("\n", "\r\n").encode("utf-16"),
        lambda t: gzip.compress(t.encode()),
    ],
)
def test_every_format_gives_the_same_network(read, kind, save):
    topology = read(save(FILES[kind]))
    assert links(topology) == [("A", "B", 1e9), ("B", "A", 1e9)] * 2 + [
        ("B", "C", 2e9),
        ("C", "B", 2e9),
    ]
    assert topology.circuits.tolist() == [0, 0, 1, 1, 2, 2]
    assert topology.weight.tolist() == [1] * 6


@given(
    st.sampled_from(list(FILES)),
    st.floats(0, 1),
    st.integers(0, 40),
    st.text('[]()<>"-0 \n,e', max_size=3),
)
def test_damaged_files_are_read_or_refused(read, kind, where, length, junk):
    text = FILES[kind]
    start = int(where * len(text))
    try:
        topology = read(text[:start] + junk + text[start + length :])
    except InputError as error:
        assert "net.txt" in str(error)
    else:
        assert (topology.capacity > 0).all() and (topology.weight > 0).all()


def test_units_demands_and_delays(read):
    for text in (SNDLIB, SNDLIB_XML):
        assert read(text).demand.tolist() == [[0, 0, 5e6], [0, 0, 0], [0, 0, 0]]
        assert any("largest module for 1 link" in note for note in read(text).assumptions)
    assert read(REPETITA).delay[0] == 1.5e-3
    assert read(GML).delay == pytest.approx(111_195 / 2e8, rel=1e-4)  # a degree of the equator


def test_files_that_networkx_writes(tmp_path):
    graph = nx.DiGraph()
    graph.add_edge("x & y", "z", capacity=5e6, weight=2.5, delay=0.25)
    nx.write_gml(graph, tmp_path / "a")
    nx.write_graphml(graph, tmp_path / "b")
    (tmp_path / "c").write_text(json.dumps(nx.node_link_data(graph, edges="edges")))
    for name in "abc":
        topology = read_topology(tmp_path / name)
        assert links(topology) == [("x & y", "z", 5e6)]
        assert (topology.weight[0], topology.delay[0], topology.assumptions) == (2.5, 0.25, ())


def test_rocketfuel_takes_delays_from_the_file_beside_it(read):
    latencies = read("a,+X1 b,+Y2 7\nb,+Y2 a,+X1 8\n", "1.latencies.intra")
    topology = read("a,+X1 b,+Y2 2.5\nb,+Y2 a,+X1 3\n", "1.weights.intra")
    assert (latencies.weight.tolist(), topology.weight.tolist()) == ([1, 1], [2.5, 3])
    assert latencies.delay.tolist() == topology.delay.tolist() == [0.007, 0.008]


def test_asymmetric_one_way_and_failed_links(read):
    topology = read(
        "source,target,capacity,directed,status\nA,B,1G,,\nB,A,50M,,\nB,C,1G,yes,\n"
        "C,D,1G,,down\nD,D,1G,,\nA,D,0,,\nA,C,,,up\n",
        capacity="7M",
    )
    one_way = [("A", "B", 1e9), ("B", "A", 50e6), ("B", "C", 1e9)]
    assert links(topology) == [*one_way, ("A", "C", 7e6), ("C", "A", 7e6)]
    assert topology.circuits.tolist() == [0, 0, 1, 2, 2]
    notes = " ".join(topology.assumptions)
    for stated in ("one-way", "1 link from a node", "2 links marked", "7 Mbit/s for 1 of", "hop"):
        assert stated in notes


def test_weights_by_rule(read):
    text = "a,b,capacity,weight,delay_ms\nX,Y,1G,7,2\nY,Z,4G,9,6\n"
    rules = {None: [7, 9], "hops": [1, 1], "capacity": [4, 1], "delay": [2, 6]}
    assert {rule: read(text, weights=rule).weight[::2].tolist() for rule in rules} == rules


def test_doubtful_names_and_missing_weights_are_stated(read):
    topology = read("from,to,weight\nOslo,Bergen,20\noslo,Bergen,\n")
    assert topology.weight.tolist() == [20] * 4
    assert "'Oslo' and 'oslo'" in topology.assumptions[0]


def test_repeated_labels_are_told_apart(read):
    assert read(GML.replace('"C"', '"A"')).nodes == ("A#0", "B", "A#2")


def test_links_between_names_with_hyphens(read):
    topology = read("from,to\na-1,b-1\nb-1,c\n")
    assert find_named(topology, "b-1-a-1").both_ways(topology).tolist() == [1, 1, 0, 0]
    assert find_named(topology, "b-1").is_router


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE g [<!ENTITY a "b">]>\n<graphml>&a;</graphml>', "line 1: XML entities"),
        (GRAPHML[:-30], "broken XML"),
        (GML[:-1], "ends inside"),
        (GML.replace("target 2", "target 9"), "edge 3: unknown node '9'"),
        (GML.replace("id 2", "id 1"), "defined twice"),
        (REPETITA.rpartition("e5")[0], "6 rows are announced and 5 follow"),
        (REPETITA.replace("e0 0 1 1", "e0 0 1 0"), "line 9: the weight is 0"),
        (REPETITA.replace("2000000", "nan"), "'nan' is not a number"),
        (REPETITA.replace("2000000", "-5"), "the capacity is -5000"),
        (SNDLIB.replace("MBITPERSEC", "ERLANG"), "unknown unit"),
        ('{"nodes": 3}', "no list of objects"),
        ('{"a":' * 100_000, "too deep"),
        ("source,target\n", "no working links"),
        ("source,target,status\nA,B,maybe\n", "line 2: unknown value of status"),
        (
            "source,target\n" + "".join(f"a{n},b{n}\n" for n in range(5001)),
            "more than 10,000 nodes",
        ),
        ("", "net.txt"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_oversize_input_is_refused(read):
    with pytest.raises(InputError, match="more than"):
        read(gzip.compress(b" " * (65 << 20), 1))


@pytest.mark.parametrize("key", ["nothing/here", "../__init__", "sndlib/../../x", ""])
def test_unknown_topohub_keys(key):
    pytest.importorskip("topohub")
    with pytest.raises(InputError, match="no such topology"):
        read_topology(f"topohub:{key}")


@pytest.mark.parametrize("name", ["Abilene", "Geant2001", "Geant2012", "Cogentco", "Kdl"])
def test_the_zoos_two_formats_agree(samples, name):
    stem = samples / "topologies" / "zoo" / name
    gml, graphml = (read_topology(f"{stem}.{suffix}") for suffix in ("gml", "graphml"))
    assert gml.nodes == graphml.nodes and sorted(links(gml)) == sorted(links(graphml))
    assert len(gml.source) == 2 * stem.with_suffix(".graphml").read_text().count("<edge ")


def test_the_built_in_geant_is_the_zoos_without_its_slow_leaves(samples):
    zoo, ours = read_topology(samples / "topologies/zoo/Geant2001.graphml"), read_topology()
    assert sorted(links(ours)) == sorted(x for x in links(zoo) if set(x[:2]) <= set(ours.nodes))
    theirs = zoo.positions[[zoo.index(name) for name in ours.nodes]]
    np.testing.assert_allclose(ours.positions, theirs, atol=0.051)


def test_rocketfuel_samples(samples):
    topology = read_topology(samples / "topologies/rocketfuel/1239.weights.intra")
    assert (len(topology.nodes), len(topology.source), topology.weight[0]) == (315, 1944, 2.5)


@pytest.mark.parametrize(
    ("start", "item", "count", "limit"),
    [
        ("source,target\n", "a,b\n", 500_001, "500,000 rows"),
        ("graph [", "node [ ", 10_001, "10,000 nodes"),
        ("graph [", "edge [ ", 500_001, "500,000 links"),
        ("<graphml>", "<node ", 10_001, "10,000 nodes"),
        ("<graphml>", "<edge ", 500_001, "500,000 links"),
        ("<networkStructure>", "<node ", 10_001, "10,000 nodes"),
    ],
)
def test_too_large_a_network_is_refused_before_it_is_parsed(read, start, item, count, limit):
    with pytest.raises(InputError, match=f"more than {limit}"):
        read(start + item * count)


def test_an_accent_names_the_same_node_however_it_is_stored(read):
    joined, apart = "Malm\u00f6", "Malmo\u0308"
    topology = read(f"source,target\n{joined},Oslo\n{apart},Lund\n".encode())
    assert topology.nodes == (joined, "Oslo", "Lund")
    assert topology.index(apart) == 0


def test_a_file_of_demands_alone_is_sent_to_the_right_option():
    with pytest.raises(InputError, match="demands but no links") as error:
        read_topology(Path(__file__).with_name("demands-only.xml"))
    assert "--demands" in error.value.fix
