"""Which connections end, and how their hosts and the owner hear of it."""

import socket
import sys

import pytest

from flowsplit.lab.site import CLIENT, SERVER, uplink_address
from tests.live.rig import path_of, wait_for

EF = 46


def is_reset(end):
    """Waits, as a program that only listens does."""
    with pytest.raises(ConnectionResetError):
        end.recv(1)
    return True


@pytest.mark.parametrize("fault", ["silence", "interface down", "address gone"])
def test_a_download_on_a_dead_path_is_reset_and_no_other(make_rig, fault):
    rig = make_rig("nat")
    rig.start(policy="round-robin", local=True)
    flows = rig.connections(4)
    if fault == "silence":
        flows += rig.connections(2, near=rig.router)
    assert all(flow.works() for flow in flows)
    if fault == "silence":
        rig.silence(2)
    elif fault == "interface down":  # the kernel then forgets the connections before we know
        rig.router.ip("link set wan2 down")
    else:
        rig.router.ip("address flush dev wan2 scope global")
    for flow in flows:
        assert is_reset(flow.near) if flow.path == 2 else flow.works()
    assert {flow.path for flow in flows} == {1, 2}


def test_a_forwarded_port_and_many_connections_at_once(make_rig):
    rig = make_rig("nat")
    forward = f"type nat hook prerouting priority dstnat; tcp dport 22 dnat to {CLIENT[4]};"
    rig.router.run("nft", f"table ip ports {{ chain c {{ {forward} }}; }}")
    rig.start(policy="table", each={1: {"tier": 2}})
    called = rig.connect(4, near=rig.server, far=rig.client, to=uplink_address(2, 4), port=22)
    flows = [rig.connect(4) for _ in range(300)]
    rig.silence(2)
    assert is_reset(called.far)
    assert all(is_reset(flow.near) for flow in flows)


def test_removal_resets_what_cannot_go_on(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin")
    lost = rig.on_path(2, 4)
    rig.stop()
    rig.flowsplit("run", rig.config, "--remove")
    assert is_reset(lost.near)


def test_failback_spares_only_the_rules_own_calls(make_rig):
    rig = make_rig("nat")
    kept = rig.add_hosts(1)[4][0]
    rules = [{"source": kept, "use": "wan2"}, {"interface": "guests", "use": "wan2"}]
    rig.start(policy="round-robin", each={2: {"tier": 2}}, rules=rules)
    rig.silence(1)
    rig.wait_states("down", "up")
    other = rig.tunnel(4)
    assert wait_for(other) == 2
    phone, server = (rig.socket(n, 4, socket.SOCK_DGRAM) for n in (rig.client, rig.server))
    phone.bind((kept, 0))
    server.bind(("", 5060))
    phone.sendto(b"register", (SERVER[4], 5060))
    _, seen_as = server.recvfrom(64)
    rig.unsilence(1)
    wait_for(lambda: other() == 1)
    server.sendto(b"ring", seen_as)  # the phone has been silent all along
    assert phone.recv(64) == b"ring"


@pytest.mark.parametrize("first", [0, EF])
def test_a_connections_first_packet_decides(make_rig, first):
    rig = make_rig("nat")
    turning_ef = [{"dscp": "ef", "use": "wan2", "otherwise": "refuse"}]
    losing_ef = [{"dscp": "ef", "use": "wan1"}, {"use": "wan2", "otherwise": "refuse"}]
    rig.start(each={2: {"tier": 2}}, rules=losing_ef if first else turning_ef)
    for near in (rig.client, rig.router):
        flow = rig.connect(4, near=near, dscp=first)
        flow.near.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, (EF - first) << 2)
        assert (flow.path, flow.works()) == (1, True)
        assert rig.connect(4, near=near, dscp=EF - first).path == 2


def test_a_new_refusal_still_blocks_an_open_connection(make_rig):
    rig = make_rig("nat")
    rig.start(each={2: {"tier": 2}})
    flow = rig.connect(4, port=7000)
    refusals = [{"dscp": "ef"}, {"port": 7000}]
    rules = [keys | {"use": "wan2", "otherwise": "refuse"} for keys in refusals]
    rig.reload(each={2: {"tier": 2}}, rules=rules)
    flow.near.send(b"secret")
    assert is_reset(flow.near)


def test_a_hooks_alert_leaves_by_the_path_that_works(make_rig):
    rig = make_rig("nat")
    alert = f"import socket; socket.socket(2, 2).sendto(b'!', ('{SERVER[4]}', 514))"
    rig.start(on_change=[sys.executable, "-S", "-c", alert])
    syslog = rig.socket(rig.server, 4, socket.SOCK_DGRAM)
    syslog.bind(("", 514))
    rig.silence(1)
    assert path_of(syslog.recvfrom(1)[1][0]) == 2


def test_a_resolver_that_refuses_is_no_sign_of_health(make_rig, tool):
    rig = make_rig("nat")
    modem = (tool("dnsmasq"), "--no-daemon", "--no-resolv", "--conf-file=/dev/null")
    rig.provider.start(*modem, "--bind-interfaces", "-a", "100.64.2.1", output=rig._log)
    wait_for(lambda: ":53 " in rig.provider.run("ss", "-lnu"))
    rig.configure(each={2: {"probe": "dns://100.64.2.1"}})
    rig.start()
    rig.wait_reasons(2, "no answer to probes for 500 ms", "")
