"""Beside a firewall, tunnels and VPNs."""

import json
import signal
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from flowsplit.lab.site import CLIENT, SERVER, gateway
from tests.live.rig import wait_for
from tests.live.test_rules import paths


def count_leaks(rig, match):
    """Calling the result gives the packets that have come by path 1 and `match`."""
    chain = f'type filter hook prerouting priority -500; iifname "line1" {match} counter;'
    rig.provider.run("nft", f"table inet leaks {{ chain c {{ {chain} }}; }}")
    return lambda: int(
        rig.provider.run("nft", "list table inet leaks").split("packets")[1].split()[0]
    )


def learn(rig, domain):
    """As dnsmasq would, with the lines that the config now gives."""
    lines = rig.flowsplit("run", rig.config, "--dnsmasq").stdout.split()
    for entry in next(line for line in lines if f"/{domain}/" in line).split("/")[2].split(","):
        version, *name = entry.split("#")
        rig.router.run("nft", f"add element {' '.join(name)} {{ {SERVER[int(version)]} }}")


def test_a_flushed_ruleset_breaks_nothing_opens_nothing_and_loses_no_address(make_rig):
    rig = make_rig("nat")
    rig.router.sysctl("ipv4/conf/all/rp_filter", 1)
    rig.router.sysctl("ipv4/conf/all/src_valid_mark", 1)
    rules = [{"domain": "bank.example", "port": 7000, "use": "wan2", "otherwise": "refuse"}]
    rig.start(policy="round-robin", rules=rules)
    learn(rig, "bank.example")
    wait_for(lambda: SERVER[6] in rig.router.run("nft", "list table inet flowsplit-standby"))
    leaks, flows = count_leaks(rig, "th dport 7000"), rig.connections(3)

    rig.daemon.send_signal(signal.SIGSTOP)  # the moment before the repair, made to last
    rig.router.run("nft", "flush ruleset")
    assert all(flow.works() for flow in flows)
    flows += rig.connections(1)
    for node in (rig.client, rig.router):
        for version in (4, 6):
            with suppress(OSError):
                rig.socket(node, version, socket.SOCK_DGRAM).sendto(b"", (SERVER[version], 7000))
    rig.daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: rig.state().repairs)
    assert all(flow.works() for flow in flows)
    assert (paths(rig), paths(rig, port=7000), leaks()) == ({1, 2}, {2}, 0)

    rig.stop(signal.SIGKILL)
    assert all(flow.works() for flow in flows)
    assert (paths(rig), paths(rig, port=7000), leaks()) == ({1, 2}, {2}, 0)


def test_an_edited_domain_rule_keeps_its_addresses_and_asks_for_new_lines(make_rig):
    rig = make_rig("nat")
    rule = {"domain": ["bank.example"], "use": "wan2", "otherwise": "refuse"}
    rig.start(policy="round-robin", rules=[rule])
    learn(rig, "bank.example")
    rule["domain"].append("broker.example")
    said = rig.reload(policy="round-robin", rules=[rule])
    assert paths(rig, 4) == {2}
    assert "dnsmasq needs new lines for broker.example" in said
    assert "dnsmasq needs new lines for broker.example" in rig.status().warnings[0]
    learn(rig, "broker.example")
    wait_for(lambda: not rig.status().warnings)


def test_a_refusal_holds_for_a_tunnel_that_starts_on_the_router(make_rig):
    rig = make_rig("nat")
    rig.router.ip(
        f"link add vx0 up type vxlan id 1 remote {SERVER[4]} dstport 4789",
        "address add 10.7.0.1/24 dev vx0",
        "neighbour add 10.7.0.2 lladdr 02:00:00:00:00:02 dev vx0",
    )
    rig.start(policy="round-robin", rules=[{"port": 4789, "use": "wan2", "otherwise": "refuse"}])
    leaks = count_leaks(rig, "udp dport 4789")
    far_end = rig.socket(rig.server, 4, socket.SOCK_DGRAM)
    far_end.bind(("", 4789))

    def send():
        for node in (rig.client, rig.router) * 4:
            rig.socket(node, 4, socket.SOCK_DGRAM).sendto(b"inner", ("10.7.0.2", 9))

    send()
    arrived = 0
    while arrived < 8:
        arrived += far_end.recv(256).endswith(b"inner")
    rig.silence(2)
    rig.wait_states("up", "down")
    send()
    # The priority of the kernel's neighbour discovery, which the outer packet inherits.
    control = 'type filter hook postrouting priority 0; oifname "vx0" meta priority set 0:7 accept;'
    rig.router.run("nft", f"table ip control {{ chain c {{ {control} }}; }}")
    send()
    assert leaks() == 0


@pytest.mark.parametrize("local", [None, True])
def test_tunnels_as_paths_whose_far_end_is_reached_by_the_default_route(make_rig, local):
    rig = make_rig("routed")
    for number in (1, 2):
        for node, end, remote in ((rig.router, 2, SERVER[4]), (rig.server, 1, "100.64.1.2")):
            node.ip(
                f"link add vx{number} up type vxlan id {number} remote {remote} dstport 4789",
                f"address add 10.7.{number}.{end}/24 dev vx{number}",
            )
    rig.server.ip("address add 203.0.113.9/32 dev lo", "route add 192.168.1.0/24 via 10.7.1.2")
    each = {n: {"interface": f"vx{n}", "gateway": f"10.7.{n}.1"} for n in (1, 2)}
    rig.start(policy="round-robin", each=each, local=local)
    assert all(rig.connect(4, to="203.0.113.9").works(20_000) for _ in range(4))
    sent = [rig.router.interface_bytes()[f"vx{n}"][1] for n in (1, 2)]
    assert min(sent) > 2 * 20_000


def test_a_vpns_two_halves_of_the_default_route_are_named(make_rig):
    rig = make_rig("nat")
    halves = [f"{half}/1 via {gateway(2, 4)}" for half in ("0.0.0.0", "128.0.0.0")]
    rig.router.ip("route add 224.0.0.0/4 dev lan", "route add 10.0.0.0/8 dev lan")
    rig.start(policy="table")
    assert rig.status().warnings == ()
    rig.router.ip(*(f"route add {half}" for half in halves))
    wait_for(lambda: "0.0.0.0/1 by wan2, 128.0.0.0/1 by wan2" in "".join(rig.status().warnings))
    assert "0.0.0.0/1 by wan2" in rig.log()
    assert "0.0.0.0/1 by wan2" in rig.flowsplit("run", rig.config, "--dry-run").stderr
    rig.router.ip(*(f"route delete {half}" for half in halves))
    wait_for(lambda: not rig.status().warnings)


def test_init_does_not_take_the_lan_for_a_path(make_rig):
    rig = make_rig("nat")
    rig.router.ip(
        f"route add default via {CLIENT[4]} table 100",
        f"route add default via {gateway(2, 4)} table 101",
    )
    found = json.loads(rig.flowsplit("init", Path("/run/new.toml"), "--json").stdout)
    assert [path["interface"] for path in found["uplinks"] if path["used"]] == ["wan1", "wan2"]
    assert found["lan"] == ["lan"]
    assert "lan has a default route only in a table of its own" in found["obstacles"][0]


def test_the_rules_need_no_names_from_etc_protocols(make_rig):
    rig = make_rig("nat")
    rig.router.run("mount", "--no-mtab", "--bind", "/dev/null", "/etc/protocols")
    rules = [{"protocol": ["sctp", "icmpv6"], "use": "wan2", "otherwise": "refuse"}]
    rig.start(sticky=60, metrics_port=9464, rules=rules)
    assert rig.status().warnings == ()


def test_a_slip_of_units_is_pointed_out(make_rig):
    rig = make_rig("nat")
    rig.configure(each={1: {"capacity": 500}, 2: {"capacity": "50M"}}, health={"max_delay": 150})
    said = rig.flowsplit("run", rig.config, "--dry-run").stderr
    assert 'write capacity = "500M"' in said
    assert 'write max_delay = "150ms"' in said
    assert "wan2" not in said
