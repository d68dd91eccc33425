"""Tables with unusual headers, matrices, DOT and containerlab."""

import random
from pathlib import Path

import pydot
import pytest

from flowsplit import InputError
from flowsplit.inputs.topology.demands import make_demands
from flowsplit.inputs.topology.formats.dotsyntax import graphs_in
from flowsplit.inputs.topology.reader import read_topology

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "file").write_text(text)
        return read_topology(tmp_path / "file")

    return read


def weights(topology):
    return {"".join(topology.ends(n)): weight for n, weight in enumerate(topology.weight)}


@pytest.mark.parametrize(
    ("file", "nodes", "links", "weight", "capacity"),
    [
        ("links-nodes-called-a-b.csv", 4, 8, 1, 1e9),
        ("links-ospf-column.tsv", 3, 6, 100, 1e9),
        ("topology.dot", 3, 6, 100, 1e9),
        ("topology.clab.yml", 3, 6, 1, 10e9),
        ("adjacency-matrix.csv", 3, 6, 9, 10e9),
    ],
)
def test_files_as_people_have_them(file, nodes, links, weight, capacity):
    topology = read_topology(CASES / file)
    assert (len(topology.nodes), len(topology.source)) == (nodes, links)
    assert topology.weight.max() == weight and set(topology.capacity) == {capacity}


@pytest.mark.parametrize(
    "text",
    [
        "left,right,capacity\nA,B,1G\nB,C,1G\n",
        "left,right\nA,B\nB,C\n",
        "id,here,there\n1,src,dst\n2,dst,x\n",
        "src,dst\nsrc,x\nx,dst\n",
        "A,B\nx,y\ny,z\n",
    ],
)
def test_no_link_is_taken_for_the_header(read, text):
    assert len(read(text).source) == 4


@pytest.mark.parametrize("text", ["A,B,1G\nB,C,1G\n", "A,B\nB,C\n", "p,q,r\nA,B,1G\nC,D,1G\n"])
def test_links_without_a_usable_header_are_refused(read, text):
    with pytest.raises(InputError, match="seems to be a link"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "Costs\n;a;b;c\na;-;2;\nb;2;-;4\nc;inf;4;-\n",
        "a,b,c\na,0,2,0\nb,2,0,4\nc,0,4,0\n",
        ",A,B,C,Total,Note\n,ms,ms,ms\na,0,2,0,2,old\nb,2,0,4,6\nc,0,4,0,4\nTotal,2,6,4,12\n",
        "node,a,b,c\na,,2,\nb,,,4\nc,,,\n",
        "graph { graph [rankdir=LR]; edge [cost=2]; a -- b; subgraph s { b -- c [cost=4] } }",
        '/* lab */ digraph "x" { a:eth0 -> b:n [metric=2, weight=9]; "b" -> {c} [cost="4"] }',
        "topology:\n  nodes: {a: , b: , c: }\n  links:\n"
        "  - {endpoints: [a:e1, b:e1], vars: {cost: 2}}\n"
        "  - {endpoints: [{node: b, interface: e2}, {node: c}], labels: {cost: 4}}\n"
        "  - endpoints: [a:e2, host:out]\n",
    ],
)
def test_one_network_in_many_spellings(read, text):
    assert weights(read(text)) == {"ab": 2, "ba": 2, "bc": 4, "cb": 4}


def test_matrices_of_capacities_and_without_names(read):
    assert read("Gbit/s,a,b\na,0,2\nb,1,0\n").capacity.tolist() == [2e9, 1e9]
    assert weights(read("0 5 0\n6 0 1\n0 1 0\n")) == {"01": 5, "10": 6, "12": 1, "21": 1}


@pytest.mark.parametrize("text", ["graph { a -- ", "topology:\n  nodes: [\n"])
def test_broken_files_are_refused_quietly(read, text, capsys):
    with pytest.raises(InputError, match="broken"):
        read(text)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "text",
    [
        ",u,v,w,Remarks\nu,0,1M,2M,new in 2025\nv,3M,0,0,\nw,0,0,0,ask\n",
        ",u,v,w\nu,0,1M,2M,new in 2025\nv,3M,0,0,\nw,0,0,0,ask\n",
        "Remarks,site,u,v,w\nnew,u,0,1M,2M\n,v,3M,0,0\nask,w,0,0,0\n",
    ],
)
def test_a_demand_matrix_may_have_remarks(tmp_path, text):
    (tmp_path / "d.csv").write_text(text)
    demands = make_demands(tmp_path / "d.csv", read_topology(CASES / "adjacency-matrix.csv"))
    assert demands.matrices[0].tolist() == [[0, 1e6, 2e6], [3e6, 0, 0], [0, 0, 0]]
    assert "remarks" in demands.assumptions[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pydot has many
def test_dot_is_read_as_pydot_reads_it():
    rng = random.Random(1)
    names = ["a", "r2", "10.5", "Łódź", '"x y"', '"q\\"r"', '"node"', '"--"']
    gaps = [" ", "\n", " /* -- } */ ", " // {\n"]
    for _ in range(15):
        edges = [(*rng.sample(names, 2), rng.randrange(1, 9)) for _ in range(3)]
        statements = (f"{a} -- {b} [label=<<b>x</b>>, cost={cost}]" for a, b, cost in edges)
        text = f"Graph g {{ rankdir=LR; {rng.choice(gaps).join(statements)} }}"
        (theirs,) = pydot.graph_from_dot_data(text)
        expected = [
            (*(end[1:-1].replace("\\", "") if '"' in end else end for end in ends), cost)
            for edge in theirs.get_edges()
            for *ends, cost in [(edge.get_source(), edge.get_destination(), edge.get("cost"))]
        ]
        (ours,) = graphs_in(text)
        found = [(a.node, b.node, fields["cost"]) for a, b, fields in ours.edges]
        assert sorted(found) == sorted(expected)


def test_deep_subgraphs_keep_their_defaults(read):
    text = "graph { edge [cost=2] " + "subgraph {" * 50 + "a -- b {edge [cost=4] b -- c}" + "}" * 51
    assert weights(read(text)) == {"ab": 2, "ba": 2, "bc": 4, "cb": 4}


MANY = " ".join(f"n{number}" for number in range(400))
ALIASES = "".join(f"x{n + 1}: &x{n + 1} [*x{n}, *x{n}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("start", "repeated", "count", "refusal"),
    [
        ("graph {", "{", 200, "nested too deeply"),
        ("graph {", f"{{{MANY}}} -- ", 2, "100,000 edges"),
        ("topology:\n  nodes: ", "[", 500, "nested too deeply"),
        (f"topology:\nx0: &x0 [a]\n{ALIASES}", "", 0, "300,000 values"),
        ("<graphml>", "<a>", 200, "nested too deeply"),
        ("<graphml>", "<a/>", 3_000_000, "elements and attributes"),
        ("graph [", "a [", 200, "nested too deeply"),
        ("graph [", "a 1 ", 3_000_001, "3,000,000 values"),
        ('{"nodes": [', "[],", 1_500_000, "3,000,000 values"),
        ("source,target\n", "word\n", 3_000_000, "3,000,000 lines"),
        (
            "OSPF Router with ID (10.0.0.1)\nRouter Link States (Area 0)\nLS age: 1\n",
            "word\n",
            1_500_000,
            "1,500,000 lines",
        ),
        ("source,target\n", "\n", 1_100_000, "next to nothing"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_file_of_padding_is_refused_before_it_is_parsed(read, start, repeated, count, refusal):
    with pytest.raises(InputError, match=refusal):
        read(start + repeated * count + "a }")
