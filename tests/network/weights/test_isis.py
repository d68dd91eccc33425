"""Real IS-IS routers in namespaces: their routes are ours, before and after our commands."""

import json
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from flowsplit import route_network
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.lab.frr import FrrRouter
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.wires import join
from flowsplit.network.exits import INTERNET, with_internet
from flowsplit.network.shortest import next_hops
from tests.inputs.isis.printouts import frr_text, ios_text, packets
from tests.inputs.ospf.printouts import Lan, Wire
from tests.network.weights.test_frr import eventually

# Through `hill`, which is overloaded, `town` would be nearest to `farm` and `lake`.
PARTS = [
    Lan({"hill": 2, "farm": 3, "lake": 3}),
    Wire("town", "hill", 2, 2),
    Wire("town", "north", 4, 4),
    Wire("town", "south", 5, 5),
    Wire("north", "farm", 4, 4),
    Wire("north", "farm", 4, 4),
    Wire("south", "lake", 4, 6),
]
# Not in the order of the alphabet, by which FRR's names would be easy to guess.
NUMBERS = {"town": 1, "north": 2, "hill": 3, "south": 4, "farm": 5, "lake": 6}
EXITS = {"north": 1, "lake": 3}


def build(sandbox):
    """The routers by name, and a row of `--links` for each interface."""
    nodes = {name: sandbox.node() for name in NUMBERS}
    configs = defaultdict(list)
    rows = ["device,address,interface,capacity"]

    def attach(router, name, address, metric, *more):
        nodes[router].ip(f"address add {address} dev {name}", f"link set {name} up")
        settings = [f"metric {metric}", "hello-interval 1", "csnp-interval 1", *more]
        configs[router] += [f"interface {name}", " ip router isis core"]
        configs[router] += [f" isis {line}" for line in settings]
        rows.append(f"{router},{address},{name},1G")

    for n, part in enumerate(PARTS, 1):
        if isinstance(part, Lan):
            switch = sandbox.node()
            switch.ip("link add name bridge0 up type bridge")
            for host, (router, metric) in enumerate(part.costs.items(), 1):
                join(sandbox, nodes[router], f"eth{n}", switch, f"port{host}", 0)
                switch.ip(f"link set port{host} up master bridge0")
                attach(router, f"eth{n}", f"10.1.{n}.{host}/24", metric)
        else:
            join(sandbox, nodes[part.one], f"eth{n}", nodes[part.other], f"eth{n}", 0)
            for host, router, metric in ((1, part.one, part.cost), (2, part.other, part.cost_back)):
                attach(router, f"eth{n}", f"10.0.{n}.{host}/30", metric, "network point-to-point")
    routers = {}
    for name, node in nodes.items():
        node.ip(f"address add 10.255.0.{NUMBERS[name]}/32 dev lo", "link set lo up")
        lines = [f"hostname {name}", "router isis core", " is-type level-2-only"]
        lines += [" lsp-gen-interval 1", " spf-interval 1"]
        lines.append(f" net 49.0001.0000.0000.000{NUMBERS[name]}.00")
        if name == "hill":
            lines.append(" set-overload-bit")
        if name in EXITS:
            lines.append(f" default-information originate ipv4 level-2 always metric {EXITS[name]}")
        lines += [*configs[name], "interface lo", " ip router isis core", " isis passive"]
        routers[name] = FrrRouter(node, "")
        routers[name].start("isisd", "\n".join([*lines, ""]))
    return routers, "\n".join([*rows, ""])


def predicted(topology):
    """For each router and destination, the gateways. An exit's own default route is left out."""
    gateways = defaultdict(set)
    network = with_internet(topology)
    everyone = np.arange(len(network.nodes))
    for hops in next_hops(network, everyone):
        for row, link in np.argwhere(hops.taken[:, : network.own_links]):
            source, neighbour = topology.ends(link)
            target = network.nodes[everyone[hops.batch][row]]
            if not (source in EXITS and target == INTERNET):
                gateways[source, target].add(gateway(neighbour, topology.interface(link).name))
    return gateways


def gateway(neighbour, interface):
    n = int(interface.removeprefix("eth"))
    part = PARTS[n - 1]
    if isinstance(part, Lan):
        return f"10.1.{n}.{list(part.costs).index(neighbour) + 1}"
    return f"10.0.{n}.{part.index(neighbour) + 1}"


def assert_routes(routers, topology):
    targets = {f"10.255.0.{number}": name for name, number in NUMBERS.items()}
    installed = {}
    for name, router in routers.items():
        names = targets if name in EXITS else targets | {"default": INTERNET}
        for route in json.loads(router.node.run("ip", "-json", "route", "show", "proto", "isis")):
            if route["dst"] in names:
                hops = route.get("nexthops", [route])
                installed[name, names[route["dst"]]] = {hop["gateway"] for hop in hops}
    assert installed == predicted(topology)


def test_isisd_routes_as_predicted(namespaces, tool, tmp_path):
    tool("vtysh")
    file = tmp_path / "dump"
    links = tmp_path / "links.csv"
    with Sandbox() as sandbox:
        routers, table = build(sandbox)
        links.write_text(table)

        def converged():
            file.write_text(routers["town"].vtysh("show isis database detail"))
            topology = read_topology(file, links=links)
            assert len(topology.source) == 18 and len(topology.exits) == 2
            assert not topology.warnings
            assert_routes(routers, topology)
            return topology

        before = eventually(converged)
        (tmp_path / "demands.csv").write_text("source,target,rate\ntown,farm,900M\nhill,south,1M\n")
        result = route_network(
            file,
            links=links,
            demands=tmp_path / "demands.csv",
            schemes="weights:changes=3,effort=0.05",
            commands="frr",
        )
        plan = result.schemes[0].costs
        after = replace(before, weight=plan.weight)
        assert predicted(after) != predicted(before)
        for lines, expected in ((plan.commands, after), (plan.undo, before)):
            for block in "\n".join(lines).split("\n\n"):
                heading, *commands = block.split("\n")
                routers[heading.split()[-1]].vtysh(*commands)
            eventually(lambda expected=expected: assert_routes(routers, expected))


@pytest.mark.parametrize("vendor", [frr_text, ios_text], ids=["wide", "narrow"])
def test_advice_leaves_an_overloaded_router_alone_and_metrics_small(tmp_path, vendor):
    (tmp_path / "dump").write_text(vendor(packets(PARTS, overloaded=["hill"])))
    (tmp_path / "demands.csv").write_text("source,target,rate\ntown,farm,900M\nhill,south,1M\n")
    result = route_network(
        tmp_path / "dump", demands=tmp_path / "demands.csv", schemes="weights:effort=0.05"
    )
    changes = result.schemes[0].costs.changes
    assert changes and all(change.source != "hill" and change.new < 63 for change in changes)
