"""`[[rule]]`, with real traffic."""

import random
import signal
import socket
import struct
import subprocess
from contextlib import suppress

import pytest

from flowsplit.inputs.lines import Line
from flowsplit.lab.shaping import Shaper, lose
from flowsplit.lab.site import CLIENT, SERVER
from tests.live.rig import wait_for
from tests.live.test_modes import path_taken


def paths(rig, count=2, **how):
    return {flow.path for flow in rig.connections(count, **how)}


@pytest.mark.parametrize("mode", ["nat", "hosts", "routed"])
def test_each_key_and_the_first_match_decide(make_rig, mode):
    rig = make_rig(mode, paths=3)
    phone = rig.add_hosts(1)
    rules = [
        {"name": "phone", "source": [*phone[4], *phone[6]], "use": "wan2"},
        {"protocol": "udp", "port": 8001, "use": "wan2"},
        {"port": [8001, "8100-8200"], "destination": list(SERVER.values()), "use": "wan3"},
        {"dscp": "EF", "interface": "lan", "use": "wan3"},
        {"interface": "lo", "port": 8002, "use": "wan2"},
        {"port": 8150, "use": "wan2"},
    ]
    rig.start(each={2: {"tier": 2}, 3: {"weight": 0}}, rules=rules)
    assert "rule 6 can never match" not in rig.log()
    for version in (4, 6):
        for how, path, rule in (
            ({}, 1, None),
            ({"source": phone[version][0], "port": 8001}, 2, "rule 1 (phone)"),
            ({"port": 8001}, 3, "rule 3"),
            ({"port": 8150, "near": rig.router}, 3, "rule 3"),
            ({"dscp": 46}, 3, "rule 4"),
            ({"port": 8002}, 1, None),
            ({"port": 8002, "near": rig.router}, 2, "rule 5"),
            ({"near": rig.router}, 1, None),
        ):
            flow = rig.connect(version, **how)
            assert path_taken(rig, flow) == path, how
            facts = f" interface={'lo' if 'near' in how else 'lan'} dscp={how.get('dscp', 0)}"
            route = rig.status(flow.flow + facts).flow
            assert (route.path, route.rule) == (f"wan{path}", rule)
    assert rig.status(f"tcp {CLIENT[4]}:1 {SERVER[4]}:2").flow.unless == (
        "rule 4, by its dscp and interface",
    )


def test_use_is_an_order_of_preference_with_groups(make_rig):
    rig = make_rig("nat", paths=4)
    rig.start(policy="steady", rules=[{"port": "20000-29999", "use": [["wan2", "wan3"], "wan4"]}])
    assert paths(rig, 8) == {2, 3}
    for path, left in ((2, {3}), (3, {4}), (4, {1})):
        rig.silence(path)
        wait_for(lambda: not any(link.up for link in rig.state().paths[path - 1].links))  # noqa: B023
        assert paths(rig) == left


def test_the_policy_shares_a_group_and_sees_a_rules_load(make_rig):
    rig = make_rig("nat", paths=3)
    Shaper(rig, [Line(10e6, 10e6)] * 3, 0.1)
    rules = [{"port": 8001, "use": "wan2"}, {"port": 8002, "use": [["wan2", "wan3"]]}]
    rig.start(
        each={path: {"capacity": 10e6} for path in rig.paths}, rules=rules, health={"down_after": 3}
    )
    with rig.flowing([rig.connect(4, port=8001)]):
        wait_for(lambda: (rig.state().paths[1].busy_receiving or 0) > 0.8)
        for version in (4, 6, 4, 6):
            list(rig.watch_for(0.3))
            assert rig.connect(version, port=8002).path == 3


def test_a_rules_own_sticky_and_limits(make_rig):
    rig = make_rig("nat")
    both = [["wan1", "wan2"]]
    rules = [
        {"port": 8001, "use": both, "sticky": "1min"},
        {"port": 8002, "use": both, "sticky": 0},
        {"port": 5060, "use": ["wan1", "wan2"], "max_loss": "3%"},
    ]
    rig.start(
        policy="round-robin", sticky="5min", rules=rules, health={"max_loss": 1, "down_after": 5}
    )
    usual = [flow.path for flow in rig.connections(1)]
    for version in (4, 6):
        assert len({rig.connect(version, port=8001).path for _ in range(6)}) == 1
        assert {rig.connect(version, port=8002).path for _ in range(6)} == {1, 2}
    assert [flow.path for flow in rig.connections(1)] == usual
    assert paths(rig, port=5060) == {1}
    lose(rig, 1, 0.1)
    wait_for(lambda: rig.state().preferences[2].paths == (("wan2",), ("wan2",)))
    assert paths(rig, port=5060) == {2}
    rig.wait_states("up", "up")
    lose(rig, 1, 0)
    wait_for(lambda: rig.state().preferences[2].paths == (("wan1",), ("wan1",)))


@pytest.mark.parametrize("mode", ["nat", "routed"])
def test_refused_traffic_never_leaves_by_another_path(make_rig, mode):
    rig = make_rig(mode)
    watch = 'iifname "line1" udp dport 7000 counter;'
    rig.provider.run(
        "nft",
        f"table inet leaks {{ chain c {{ type filter hook prerouting priority -500; {watch} }}; }}",
    )
    rig.configure(
        policy="round-robin", rules=[{"port": 7000, "use": "wan2", "otherwise": "refuse"}]
    )
    lasting = [
        (rig.socket(n, v, socket.SOCK_DGRAM), v) for n in (rig.client, rig.router) for v in (4, 6)
    ]

    def send():
        fresh = [
            (rig.socket(n, v, socket.SOCK_DGRAM), v)
            for n in (rig.client, rig.router)
            for v in (4, 6)
        ]
        for sender, version in lasting + fresh:
            with suppress(OSError):
                sender.sendto(b"secret", (SERVER[version], 7000))
        for sender, _ in fresh:
            sender.close()
        return True

    assert rig.flowsplit("run", rig.config, "--guard").returncode == 0
    send()
    rig.launch()
    wait_for(
        lambda: send() and rig.state() and rig.state().preferences[0].paths == (("wan2",),) * 2
    )
    assert all(path_taken(rig, flow) == 2 for flow in rig.connections(1, port=7000))
    daemon = int(rig.state().process.partition(":")[0])
    rig.router.run("kill", "-HUP", str(daemon))
    wait_for(lambda: send() and "reloaded" in rig.log())

    rig.silence(2)
    wait_for(lambda: send() and rig.status(f"udp {CLIENT[4]}:1 {SERVER[4]}:7000").flow.refused)
    with pytest.raises(ConnectionRefusedError):
        rig.connect(4, port=7000)
    assert rig.connect(4, far=rig.router, to="192.168.1.1", port=7000).works()
    rig.unsilence(2)
    wait_for(lambda: send() and rig.state().preferences[0].paths == (("wan2",),) * 2)

    rig.router.run("kill", f"-{signal.SIGKILL}", str(daemon))
    rig.router.ip("link set wan2 down")
    send()
    rig.router.ip("rule flush protocol 177")
    send()
    assert rig.connect(4).works()
    assert "7000" not in rig.router.run("nft", "list set inet flowsplit answered4")
    assert "counter packets 0 " in rig.provider.run("nft", "list table inet leaks")


def test_domains_through_the_real_dnsmasq(make_rig, tool):
    rig = make_rig("nat", paths=3)
    rules = [
        {"domain": "*.Video.example", "port": 8001, "use": "wan3"},
        {"domain": "example", "use": "wan2"},
    ]
    settings = {"each": {2: {"tier": 2}, 3: {"tier": 2}}, "rules": rules}
    rig.start(**settings)
    lines = rig.flowsplit("run", rig.config, "--dnsmasq").stdout
    rig.router.run("tee", "/run/dnsmasq.conf", text=lines)
    usual = (tool("dnsmasq"), "--no-daemon", "--no-resolv", "--no-hosts")
    answers = [f"--address=/example/{address}" for address in SERVER.values()]
    rig.server.start(*usual, "--conf-file=/dev/null", *answers, output=subprocess.DEVNULL)
    rig.router.start(
        *usual, "--conf-file=/run/dnsmasq.conf", f"--server={SERVER[4]}", output=subprocess.DEVNULL
    )
    assert paths(rig) == {1}

    asker = rig.socket(rig.client, 4, socket.SOCK_DGRAM)
    asker.settimeout(0.3)

    def resolves(kind):
        question = b"\3cdn\5video\7example\0" + struct.pack("!HH", kind, 1)
        asker.sendto(struct.pack("!6H", kind, 0x100, 1, 0, 0, 0) + question, ("192.168.1.1", 53))
        with suppress(OSError):
            return (reply := asker.recv(512))[1] == kind and reply[7]

    for kind in (1, 28):
        wait_for(lambda: resolves(kind))  # noqa: B023
    for _ in range(2):
        assert (paths(rig), paths(rig, port=8001)) == ({2}, {3})
        rig.reload(sticky=60, **settings)
    assert rig.state().repairs == 0


def test_hundreds_of_rules_decide_as_a_walk_down_the_list_does(make_rig):
    rng, rig = random.Random(0), make_rig("nat", paths=4)
    hosts = rig.add_hosts(30)[4]
    keys = {
        "source": lambda: rng.choice(hosts),
        "port": lambda: f"{(low := rng.randrange(8000, 8400))}-{low + rng.randrange(4)}",
        "source_port": lambda: rng.randrange(30000, 30400),
    }
    shapes = [["port"], ["source", "port"], ["source_port"], ["source", "source_port"]]
    rules = [
        {key: keys[key]() for key in rng.choice(shapes)} | {"use": f"wan{rng.randint(2, 4)}"}
        for _ in range(500)
    ]
    rig.start(each={path: {"tier": 2} for path in (2, 3, 4)}, rules=rules)
    assert "can never match: rule" in rig.log()
    decided = set()
    for _ in range(80):
        flow = rig.connect(4, source=rng.choice(hosts), port=rng.randrange(8000, 8400))
        route = rig.status(flow.flow).flow
        assert route.path == f"wan{flow.path}"
        decided.add(route.rule)
    assert len(decided) > 30
