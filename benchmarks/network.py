"""Whole networks: ECMP against ngraph, 5,000 nodes, the paper's TCP run, and DMLB on rf1239.

rf1239 is REPETITA's, from $FLOWSPLIT_SAMPLES if it is there; otherwise that figure is left out.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from measure import FLOWSPLIT, SMALL, run, sample, show, timed

from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.analysis import route_network
from flowsplit.network.shortest import Ecmp

GABRIEL = f"topohub:gabriel/{25 if SMALL else 500}/0"
REPETITA = sample("topologies/repetita")
QUICKLY = ("--failures", "none", "--json")


def ngraph_placement(topology):
    """A function that places one unit between every ordered pair."""
    import ngraph
    from ngraph.analysis.functions import demand_placement_analysis

    network = ngraph.Network()
    for name in topology.nodes:
        network.add_node(ngraph.Node(name))
    for link in range(0, len(topology.source), 2):
        network.add_link(ngraph.Link(*topology.ends(link), capacity=1e9, cost=1))
    pairs = len(topology.nodes) * (len(topology.nodes) - 1)
    mesh = {"source": ".*", "target": ".*", "mode": "pairwise", "volume": pairs}
    return lambda: demand_placement_analysis(network, set(), set(), [mesh])


def full_mesh():
    topology = read_topology(GABRIEL)
    demand = 1 - np.eye(len(topology.nodes))
    theirs, placed = timed(ngraph_placement(topology))
    assert np.isclose(placed.summary.total_placed, demand.sum())
    show(f"full-mesh ECMP on {GABRIEL}: ngraph", f"{theirs:.2f} s")
    ours = {
        "the routing alone": timed(lambda: Ecmp().route(topology, demand, 0), 5)[0],
        "route_network, with reading and stretch": timed(
            lambda: route_network(GABRIEL, demands="uniform", schemes="ecmp", failures="none"), 3
        )[0],
        "the whole command, with Python's start": run(
            *FLOWSPLIT,
            "network",
            GABRIEL,
            "--demands=uniform",
            "--scheme=ecmp",
            *QUICKLY,
            repeats=2,
        ).seconds,
    }
    for name, seconds in ours.items():
        show(f"  {name}", f"{seconds:.3f} s, {theirs / seconds:.1f} times as fast")


def large_network():
    """A planar mesh: the Delaunay triangulation of random points, with three links per node."""
    from scipy.spatial import Delaunay

    nodes = 100 if SMALL else 5000
    triangles = np.sort(Delaunay(np.random.default_rng(0).random((nodes, 2))).simplices)
    links = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "links.csv")
        np.savetxt(file, links, "n%d", ",", header="source,target", comments="")
        cost = run(*FLOWSPLIT, "network", file, "--demands=uniform", "--scheme=ecmp", *QUICKLY)
    name = f"full-mesh ECMP on {nodes:,} nodes and {len(links):,} links"
    show(name, f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB")


def papers_run():
    """Files of 450 kB make 700,000 users and 15 million sessions of a demand that DMLB carries."""
    command = (*FLOWSPLIT, "network", "--demands=hotspot:FR", "--scheme=dmlb:probes=0", "--users")
    run(*command, "--total=30G", "--duration=20", *QUICKLY)  # compiles
    size = ("--total=5G", "--duration=30") if SMALL else ("--total=55.5G", "--duration=1000")
    cost = run(*command, *size, "--file-size=450kB", *QUICKLY)
    tcp = json.loads(cost.output)["schemes"][0]["tcp"]
    name = f"DMLB under TCP: {tcp['users']:,} users, {tcp['sessions']:,} sessions"
    show(name, f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB")


def rocketfuel():
    if not REPETITA:
        return show("DMLB on rf1239", "left out: $FLOWSPLIT_SAMPLES has no topologies/repetita")
    stem = REPETITA / ("Abilene" if SMALL else "rf1239_real_hard")
    files = (f"{stem}.graph", f"--demands={stem}.0000.demands")
    cost = run(*FLOWSPLIT, "network", *files, "--scheme=dmlb:probes=0", *QUICKLY)
    scheme = json.loads(cost.output)["schemes"][0]
    show(f"DMLB on {stem.name}", f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
    before, after = scheme["timeline"][0][1], scheme["max_utilisation"]
    show("  maximum utilisation, from shortest paths'", f"{before:.3f} to {after:.3f}")
    show("  settled after (s)", scheme["details"]["settling_time"])
    show("  searches that met the bound of 32 labels a node", scheme["details"]["bounded_searches"])


if __name__ == "__main__":
    full_mesh()
    large_network()
    papers_run()
    rocketfuel()
