"""Real FRR routers in namespaces: their routes are ours, before and after our commands."""

import time
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from flowsplit import route_network
from flowsplit.inputs.ospf.dumps import read_dump
from flowsplit.inputs.ospf.spf import routing_table
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.lab.frr import FrrRouter
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.wires import join
from flowsplit.network.exits import INTERNET, with_internet
from flowsplit.network.shortest import next_hops
from tests.inputs.ospf.printouts import Lan, Wire, random_parts

PATIENCE = 90  # seconds: a shared network elects its designated router first, on a busy machine
TIMERS = ["timers throttle spf 0 50 500", "timers throttle lsa all 100", "timers lsa min-arrival 0"]


def build(sandbox, parts, exits=None):
    """The routers by ID, and a row of `--links` for each interface. `exits` has the metric's type
    and the metric of each router that announces a default route."""
    nodes = defaultdict(sandbox.node)
    configs = defaultdict(list)
    homes = {}
    rows = ["address,interface,capacity"]

    def attach(router, name, address, cost, area, *more):
        nodes[router].ip(f"address add {address} dev {name}", f"link set {name} up")
        settings = [f"area {area}", f"cost {cost}", "hello-interval 1", "dead-interval 5", *more]
        configs[router] += [f"interface {name}", *(f" ip ospf {line}" for line in settings)]
        # The last counts, so that some border routers' loopbacks are off the backbone.
        homes[router] = area
        rows.append(f"{address},{name},1G")

    for n, part in enumerate(parts, 1):
        if isinstance(part, Lan):
            switch = sandbox.node()
            switch.ip("link add name bridge0 up type bridge")
            for host, (router, cost) in enumerate(part.costs.items(), 1):
                join(sandbox, nodes[router], f"eth{n}", switch, f"port{host}", 0)
                switch.ip(f"link set port{host} up master bridge0")
                attach(router, f"eth{n}", f"10.1.{n}.{host}/24", cost, part.area)
        else:
            join(sandbox, nodes[part.one], f"eth{n}", nodes[part.other], f"eth{n}", 0)
            for host, router, cost in ((1, part.one, part.cost), (2, part.other, part.cost_back)):
                address = f"10.0.{n}.{host}/30"
                attach(router, f"eth{n}", address, cost, part.area, "network point-to-point")
    routers = {}
    for router, node in nodes.items():
        node.ip(f"address add {router}/32 dev lo", "link set lo up")
        lines = [*configs[router], "interface lo", f" ip ospf area {homes[router]}", "router ospf"]
        lines += [f" {line}" for line in (f"ospf router-id {router}", *TIMERS)]
        if exits and router in exits:
            kind, metric = exits[router]
            lines.append(
                f" default-information originate always metric {metric} metric-type {kind}"
            )
        routers[router] = FrrRouter(node, "\n".join([*lines, ""]))
    return routers, "\n".join([*rows, ""])


def dump(routers, form=""):
    """From every router, since none has all areas."""
    kinds = ("router", "network", "summary", "external")
    commands = [f"show ip ospf database {kind} {form}" for kind in kinds]
    return "\n".join(router.vtysh(*commands) for router in routers.values())


def predicted(topology):
    """For each router and other router, the gateways."""
    gateways = defaultdict(set)
    network = with_internet(topology)
    everyone = np.arange(len(network.nodes))
    for hops in next_hops(network, everyone):
        for row, link in np.argwhere(hops.taken[:, : network.own_links]):
            ends = (topology.ends(link)[0], network.nodes[everyone[hops.batch][row]])
            gateways[ends].add(topology.interface(topology.reverse[link]).address)
    return gateways


def installed(routers):
    return {
        (name, prefix.removesuffix("/32").replace("0.0.0.0/0", INTERNET)): {via for via, _ in hops}
        for name, router in routers.items()
        for prefix, hops in router.routes().items()
        if prefix.startswith(("10.255.", "0.0.0.0"))
    }


def assert_routes(routers, topology):
    """An exit's own default route is not OSPF's affair."""
    own = {(topology.nodes[router], INTERNET) for router in topology.exits}
    real, ours = (
        {ends: gateways for ends, gateways in routes.items() if ends not in own}
        for routes in (installed(routers), predicted(topology))
    )
    assert real == ours


def type_in(routers, lines, expected):
    for block in "\n".join(lines).split("\n\n"):
        heading, *commands = block.split("\n")
        routers[heading.split()[-1]].vtysh(*commands)
    eventually(lambda: assert_routes(routers, expected))


def eventually(check):
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return check()
        except (AssertionError, ValueError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)


@pytest.mark.parametrize(("seed", "areas"), [(1, 1), (2, 2)])
def test_frr_routes_as_predicted(namespaces, tool, tmp_path, seed, areas):
    tool("vtysh")
    rng = np.random.default_rng(seed)
    parts = random_parts(rng, areas)
    file = tmp_path / "dump"
    with Sandbox() as sandbox:
        routers, table = build(sandbox, parts)
        (tmp_path / "links.csv").write_text(table)

        def converged():
            file.write_text(dump(routers))
            topology = read_topology(file)
            assert len(topology.source) == 2 * len(parts) + 4 and not topology.warnings
            assert_routes(routers, topology)
            database = read_dump(dump(routers, "json"))
            for name, router in routers.items():
                ours = routing_table(database, name)
                for prefix, hops in router.routes().items():
                    gateways = {hop.neighbour_address for hop in ours[prefix].next_hops}
                    assert gateways == {gateway for gateway, _ in hops}, (name, prefix)
            return topology

        before = eventually(converged)
        plan = (
            route_network(
                file,
                links=tmp_path / "links.csv",
                demands=rng.exponential(size=(len(routers),) * 2) ** 3 * 1e7,
                schemes="weights:changes=4,effort=0.05",
                commands="frr",
            )
            .schemes[0]
            .costs
        )
        after = replace(before, weight=plan.weight)
        assert predicted(after) != predicted(before)
        type_in(routers, plan.commands, after)
        type_in(routers, plan.undo, before)


@pytest.mark.parametrize(
    ("seed", "metrics"),
    [(3, [(1, 12), (1, 20), (2, 1)]), (4, [(2, 10), (2, 10), (2, 11)])],
    ids=["type 1", "type 2"],
)
def test_frr_takes_the_exits_that_are_predicted(namespaces, tool, tmp_path, seed, metrics):
    tool("vtysh")
    rng = np.random.default_rng(seed)
    parts = [part for part in random_parts(rng, 1) if isinstance(part, Wire)]
    names = sorted({router for part in parts for router in part[:2]})
    parts += [parts[0], Wire(names[0], "10.255.0.99")]  # a parallel link, and a spur
    exits = dict(zip(rng.permutation(names).tolist(), metrics, strict=False))
    file = tmp_path / "dump"
    with Sandbox() as sandbox:
        routers, table = build(sandbox, parts, exits)
        (tmp_path / "links.csv").write_text(table)

        def converged():
            file.write_text(dump(routers, "json"))
            from_json = read_topology(file)
            file.write_text(dump(routers))
            topology = read_topology(file)
            assert len(topology.source) == 2 * len(parts) and len(topology.exits) == len(exits)
            assert_routes(routers, topology)
            assert_routes(routers, from_json)
            return topology

        before = eventually(converged)
        rows = (f"{name},internet,{rng.exponential() ** 2 * 1e8:.0f}" for name in routers)
        (tmp_path / "demands.csv").write_text("\n".join(["source,target,rate", *rows]))
        result = route_network(
            file,
            links=tmp_path / "links.csv",
            demands=tmp_path / "demands.csv",
            schemes="weights:changes=4,effort=0.05",
            commands="frr",
        )
        plan = result.schemes[0].costs
        after = replace(before, weight=plan.weight)
        assert predicted(after) != predicted(before)
        type_in(routers, plan.commands, after)
