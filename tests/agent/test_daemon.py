"""Real agents beside real FRR routers. The detour from A to D is A-B-C-D, and B's own shortest
way to D leads back through A, so a router that lets go of an order too soon loops packets.

    A ----- D
    |       |
    B -(3)- C

Nothing here is timed: a test waits for a condition, and fails only after a long while.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from flowsplit.agent.observe.ospf import ask_ospfd, read_ospf
from flowsplit.agent.state import agent_instance, agent_status
from flowsplit.core.errors import InputError
from flowsplit.lab.backbone.agents import CONFIG, BackboneAgents
from flowsplit.lab.backbone.network import Backbone, host_address
from flowsplit.lab.backbone.plan import buildable
from flowsplit.lab.frr import FrrRouter, ospf_config
from flowsplit.lab.namespaces import Sandbox
from flowsplit.linux.frr import Frr
from tests.agent.differential import hops, sending, wait_for
from tests.network.builders import link, network

RING = buildable(network(("AB", 2e6), ("BC", 2e6, 3), ("CD", 2e6), ("AD", 2e6)))
A, B, C, D = range(4)
INTERVAL = 0.25
SCHEME = f"dmlb:interval={INTERVAL},hold=0.5,bins=20,moves=4"


def flowsplit(node, *arguments):
    command = [*node.entry, sys.executable, "-m", "flowsplit", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.fixture
def ring(namespaces, tool):
    tool("vtysh")
    with Sandbox() as sandbox:
        backbone = Backbone(sandbox, RING)
        agents = BackboneAgents(backbone, SCHEME)
        yield backbone, agents
        for node in agents.processes:
            print(agents.log(node))


def orders_in_kernel(router):
    return "expires" in router.run("nft", "list", "ruleset")


def carries_data(backbone, ends):
    """Whether more crosses the link than OSPF's and the agents' own packets."""
    before = backbone.sent_bytes()[link(RING, ends)]
    time.sleep(0.4)
    return backbone.sent_bytes()[link(RING, ends)] - before > 15_000


def test_an_agents_life(ring, tool):
    """One story, since each start of four routers takes seconds."""
    backbone, agents = ring
    a, b, *_ = backbone.routers
    untouched = a.run("ip", "rule")
    agents.configure(B, metrics_port=9471)
    agents.start(range(4))
    agents.await_peers(INTERVAL)
    with ExitStack() as traffic:
        traffic.enter_context(sending(backbone.hosts[A], host_address(D), 2.6e6))
        traffic.enter_context(sending(backbone.hosts[B], host_address(D), 0.2e6))
        wait_for(lambda: agents.status(B).detours and carries_data(backbone, "BC"))
        shown = " ".join(flowsplit(b, "status").stdout.split())
        assert (
            "by 10.255.0.1 > 10.255.0.2 > 10.255.0.3 > 10.255.0.4: ordered by 10.255.0.1" in shown
        )
        metrics = b.run(tool("curl"), "-s", "--noproxy", "*", "http://127.0.0.1:9471/metrics")
        assert 'flowsplit_agent_peers{state="active"} 3' in metrics

        b.run("nft", "flush ruleset")
        wait_for(lambda: "Installing the table again" in agents.log(B) and orders_in_kernel(b))
        expired = backbone.expired_ttls()

        agents.processes[B].send_signal(signal.SIGSTOP)
        wait_for(lambda: not any(map(orders_in_kernel, backbone.routers)))
        wait_for(lambda: agents.status(A).peers[0].state == "silent")
        agents.processes[B].send_signal(signal.SIGCONT)
        wait_for(lambda: carries_data(backbone, "BC"))

        # The worst case: the advertiser goes on sending into a detour that has broken.
        agents.processes[A].kill()
        backbone.cut([link(RING, "BC")])
        wait_for(lambda: not any(map(orders_in_kernel, backbone.routers)))
        assert backbone.expired_ttls() == expired
    assert json.loads(flowsplit(a, "status", "--json").stdout)["running"] is False
    assert "already running" in flowsplit(b, "agent", CONFIG, "--remove").stderr
    assert flowsplit(a, "agent", CONFIG, "--remove").returncode == 0
    assert (a.run("ip", "rule"), a.run("nft", "list", "ruleset")) == (untouched, "")
    assert "proto 178" not in a.run("ip", "route", "show", "table", "all")


def test_a_reload_ends_watching_and_changes_a_capacity(ring):
    backbone, agents = ring
    a = backbone.routers[A]
    direct = backbone.interface(link(RING, "AD"))
    rainy = [{"interface": direct, "capacity": "1M"}]
    agents.configure(A, watch_only=True, link=rainy)
    agents.start(range(4))
    agents.await_peers(INTERVAL)

    def reload(**changes):
        agents.configure(A, **changes)
        return flowsplit(a, "agent", CONFIG, "--reload")

    with sending(backbone.hosts[A], host_address(D), 1.2e6):
        wait_for(lambda: "would move" in agents.log(A))
        assert not any(map(orders_in_kernel, backbone.routers))
        assert reload(link=rainy).returncode == 0
        wait_for(lambda: carries_data(backbone, "BC"))
        refused = reload(port=1)
        assert refused.returncode == 2 and "a reload cannot change port" in refused.stderr
        assert "a reload cannot change port" in agents.log(A)
        assert "the last reload failed" in agents.status(A).warnings[0]
        assert reload().returncode == 0
        assert agents.status(A).warnings == ()
        wait_for(lambda: not any(map(orders_in_kernel, backbone.routers)))
        wait_for(lambda: "fwmark" not in a.run("ip", "rule"))
    assert backbone.expired_ttls() == 0
    agents.processes[A].terminate()
    assert agents.processes[A].wait() == 0


@pytest.fixture
def lan(namespaces, tool):
    """Routers 1 and 2 share an Ethernet, and also have an unnumbered link."""
    tool("vtysh")
    with Sandbox() as sandbox:
        nodes = [sandbox.node(), sandbox.node()]
        nodes[0].entry += ["env", "STATE_DIRECTORY=/run/lasting"]
        for name in ("shared", "bare"):
            nodes[0].ip(f"link add name {name} type veth peer name {name} netns {nodes[1].pid}")
        routers = []
        for number, node in enumerate(nodes, 1):
            own = f"10.255.0.{number}"
            node.ip("link add name lo2 up type veth peer name hosts", "link set hosts up")
            node.ip(
                *(f"address add {own}/32 dev {name}" for name in ("lo", "bare")),
                f"address add 10.0.0.{number}/24 dev shared",
                *(f"link set {name} up" for name in ("lo", "shared", "bare")),
                f"address add 192.168.{number}.1/30 dev lo2",
                f"route add blackhole 172.16.{number}.0/24",
            )
            node.sysctl("ipv4/conf/all/rp_filter", 2)
            config = ospf_config(own, {"shared": 10, "bare": 10}, ["lo", "lo2"], dead=2)
            config = config.replace(" ip ospf network point-to-point\n", "", 1)
            routers.append(FrrRouter(node, config + " redistribute kernel\n"))
        yield routers


def area_of(router):
    return read_ospf(ask_ospfd(Frr([*router.node.entry, "vtysh"]))).area


def test_frr_is_read_as_it_is_and_what_cannot_be_served_is_named(lan):
    first, second = lan
    wait_for(lambda: len(area_of(first).ports) == 4 and len(first.routes()) == 3)
    area = area_of(first)
    other = 0x0AFF0002
    gateways = {(port.interface, port.gateway) for port in area.ports.values()}
    assert gateways == {("shared", 0x0A000002), ("bare", other)}

    node = first.node
    node.path(CONFIG).write_text('version = 1\nkey_file = "key"\n')
    node.path(CONFIG.with_name("key")).write_text("A" * 44)
    script = flowsplit(node, "agent", CONFIG, "--dry-run").stdout
    assert "# shared to 10.255.0.2: 10 Gbit/s" in script
    assert "# 10.255.0.2 is the destination of 261 addresses" in script
    assert node.run("nft", "list", "ruleset") == ""
    for transaction in script.split("\n\n"):
        node.run("nft", "-f", "-", text=f"{transaction}\n")

    second.node.ip("link add name far type veth peer name other", "link set other up")
    second.node.ip("address add 10.9.0.1/24 dev far", "link set far up")
    second.vtysh("configure", "interface far", "ip ospf area 1")
    with pytest.raises(InputError, match=r"in the areas 0\.0\.0\.0, 0\.0\.0\.1"):
        wait_for(lambda: not area_of(second))
    with pytest.raises(InputError, match=r"10\.255\.0\.2 is an area border router"):
        wait_for(lambda: not area_of(first))
    first.vtysh("configure", "no router ospf", "router ospf vrf customers")
    with pytest.raises(InputError, match="runs no OSPF in the default VRF"):
        area_of(first)
    first.ospfd.kill()
    wait_for(lambda: "ospfd" not in first.vtysh("show daemons"))
    with pytest.raises(InputError, match="ospfd is not running"):
        area_of(first)


def test_a_troubled_machine_stops_nothing(ring):
    """/run is full, the state folder is read-only, the metrics port is taken, and FRR hangs."""
    backbone, agents = ring
    a = backbone.routers[A]
    a.run("sh", "-c", "mkdir /run/lasting /run/flowsplit-agent")
    a.run("mount", "-t", "tmpfs", "-o", "size=16k", "tmpfs", "/run/flowsplit-agent")
    a.run("mount", "-t", "tmpfs", "tmpfs", "/run/lasting")
    a.run("sh", "-c", f"touch /run/lasting/{agent_instance(a.pid).event_file.name}")
    a.run("mount", "-o", "remount,ro", "/run/lasting")
    a.run("sh", "-c", "cat /dev/zero > /run/flowsplit-agent/filler; true")
    a.run("chmod", "644", "/run/agent.key")
    agents.configure(A, metrics_port=9471)
    with a.socket(socket.AF_INET, socket.SOCK_STREAM) as rival:
        rival.bind(("", 9471))
        rival.listen()
        agents.start(range(4))
        agents.await_peers(INTERVAL)
        assert "cannot serve on 127.0.0.1, port 9471" in str(agents.status(A).warnings)
    wait_for(lambda: "cannot serve" not in str(agents.status(A).warnings))
    with a.socket(socket.AF_INET, socket.SOCK_STREAM) as scraper:
        scraper.connect(("127.0.0.1", 9471))
    with sending(backbone.hosts[A], host_address(D), 2.6e6):
        wait_for(lambda: carries_data(backbone, "BC"))
        assert flowsplit(a, "agent", CONFIG, "--reload").returncode == 0
        status = json.loads(flowsplit(a, "status", "--json", "--since", "1h").stdout)
    assert status["running"] and status["detours"] and status["reloads"] == 1
    assert any("10.255.0.1 > 10.255.0.2" in event["subject"] for event in status["events"])
    for words in ("No space left", "Read-only", "can read or change the key"):
        assert words in " ".join(status["warnings"])
    ospfd = int(a.run("sh", "-c", "ss -xlp | grep -m1 ospfd.vty").split("pid=")[1].split(",")[0])
    os.kill(ospfd, signal.SIGSTOP)
    for _ in range(5):  # the survey now waits, as it would for a huge table, and the loop goes on
        updated = agents.status(A).updated
        wait_for(lambda updated=updated: agents.status(A).updated > updated)
    assert "does not answer" not in agents.log(A)
    agents.processes[A].terminate()
    agents.processes[A].wait()
    removal = flowsplit(a, "agent", CONFIG, "--remove")
    assert (removal.returncode, "Traceback" in removal.stderr) == (0, False)
    assert a.run("nft", "list", "ruleset") == ""


def test_status_finds_each_flows_way_and_a_foreign_mark_ends_the_detours(ring):
    backbone, agents = ring
    a = backbone.routers[A]
    slow = [{"interface": backbone.interface(link(RING, "AD")), "capacity": "400k"}]
    for node in range(4):
        agents.configure(node, scheme=f"dmlb:interval={INTERVAL},hold=200,bins=20,moves=4")
    agents.configure(A, scheme=f"dmlb:interval={INTERVAL},hold=200,bins=20,moves=4", link=slow)
    agents.start(range(4))
    agents.await_peers(INTERVAL)
    with sending(backbone.hosts[A], host_address(D), 450e3):
        wait_for(lambda: agents.status(A).detours)
    time.sleep(3 * INTERVAL)
    ttls = hops(backbone.hosts[A], backbone.hosts[D], host_address(D))
    assert set(ttls.values()) == {60, 62}
    state = a.path(agent_instance(a.pid).state_file)
    for flow, ttl in ttls.items():
        found = agent_status(state, flow=f"udp 10.1.0.2:{20000 + flow} 10.4.0.2:9000").flow
        assert (found.interface, len(found.detour)) == (("link3", 0) if ttl == 62 else ("link0", 4))
    shown = flowsplit(a, "status", "--flow", "tcp 10.1.0.2:5000 10.4.0.2:179").stdout
    assert "network control is never detoured" in " ".join(shown.split())
    refusal = flowsplit(a, "status", "--flow", "tcp [::1]:1 [::2]:2").stderr
    assert refusal.startswith("error: the agent leaves IPv6 alone")

    marking = "type filter hook prerouting priority 0; udp dport 9000 meta mark set 0x01000000"
    a.run("nft", f"table ip own {{ chain marks {{ {marking}; }}; }}")
    wait_for(
        lambda: set(hops(backbone.hosts[A], backbone.hosts[D], host_address(D)).values()) == {62}
    )
    assert "another program sets the mark 0x1000000" in agents.status(A).warnings[0]


def test_a_dry_run_refuses_what_a_start_would(lan):
    node = lan[0].node
    node.path(CONFIG).write_text('version = 1\nkey_file = "key"\n')
    key = node.path(CONFIG.with_name("key"))

    def refusal():
        rehearsed, started = (
            flowsplit(node, "agent", CONFIG, *flag) for flag in (["--dry-run"], [])
        )
        assert (rehearsed.returncode, rehearsed.stderr) == (2, started.stderr)
        return started.stderr

    key.write_text("A" * 8)
    assert "the key has 6 bytes" in refusal()
    key.write_text("A" * 44)
    with node.socket(socket.AF_INET, socket.SOCK_DGRAM) as rival:
        rival.bind(("", 7471))
        assert "cannot listen on UDP port 7471" in refusal()
    wait_for(lambda: len(area_of(lan[0]).ports) == 4)  # so that both name the same interface
    node.sysctl("ipv4/conf/all/rp_filter", 1)
    assert "strict rp_filter" in refusal()
    node.ip("rule add fwmark 0x2000000 lookup 9")
    assert "uses the mark 0x2000000" in refusal()
