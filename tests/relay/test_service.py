"""The relay and the proxy as services, also on a troubled machine."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from flowsplit.lab.relay import RELAY
from flowsplit.lab.site import FLOWSPLIT
from flowsplit.linux.process import process_identity
from flowsplit.linux.system import KernelError
from flowsplit.live.apply import proxy_link
from flowsplit.relay.control import ProxyOrders
from tests.live.rig import wait_for
from tests.relay.bonded import RELAYED_PORTS, STEADY_HEALTH, Bonded, download, is_relayed

PORT = RELAYED_PORTS[0]


def fill_run(node):
    node.run("mount", "--no-mtab", "-o", "remount,size=1m", "/run")
    node.run("sh", "-c", "cat /dev/zero >/run/filler || true")


def test_status_and_metrics_show_routers_and_refusals_even_on_a_full_disk(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig)
    node, config = bond.relay.node, bond.relay.config
    relay = (*FLOWSPLIT, "relay", "/run/relay.toml")
    usual = config.read_text()
    config.write_text(f"mistake\n{usual}")
    with pytest.raises(KernelError, match="not reloaded"):
        node.run(*relay, "--reload")
    config.write_text(f"metrics_port = 9464\n{usual}")
    node.run(*relay, "--reload")
    node.path(Path("/run/other.toml")).write_text(usual)
    with pytest.raises(KernelError, match="cannot listen on port 17701"):
        node.run(*FLOWSPLIT, "relay", "/run/other.toml", "--dry-run")

    fill_run(node)
    download(bond.connect(port=PORT), 100_000)
    node.ip("address add 192.0.2.77/32 dev lo")
    rig.provider.ip(f"route add 192.0.2.77 via {RELAY[4]}")
    with pytest.raises(ConnectionRefusedError):
        rig.socket(rig.client, 4).connect(("192.0.2.77", PORT))
    with rig.socket(rig.server, 4) as stranger:
        stranger.connect((RELAY[4], 17701))

    def metrics():
        asking = rig.socket(node, 4)
        asking.connect(("127.0.0.1", 9464))
        asking.sendall(b"GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        return asking.makefile().read()

    wait_for(lambda: 'refused_total{router="router1",reason="off-limits"} 1' in metrics())
    wait_for(lambda: 'flowsplit_warning{code="file-not-saved"}' in metrics())
    status = json.loads(node.run(*FLOWSPLIT, "status", "--json", "--since", "1h"))
    (router,) = status["routers"]
    assert (router["paths"], router["connections"], router["received"]) == (2, 1, 100_000)
    assert status["strangers"] >= 1
    assert [(event["subject"], event["state"]) for event in status["events"]] == [("router1", "up")]
    assert "refused 192.0.2.77 port 8100" in " ".join(node.run(*FLOWSPLIT, "status").split())


def test_a_router_bonds_with_a_full_disk_and_deleting_the_relay_ends_it_all(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig)
    bonded = rig.config, rig.router.path(rig.config).read_text()
    proxy = bond.proxy()
    bond.process.kill()
    wait_for(lambda: "the relay is not in use" in "".join(rig.status().warnings))
    rig.appendix = []
    rig.reload(health=STEADY_HEALTH)
    wait_for(lambda: not process_identity(proxy))
    wait_for(lambda: rig.status().warnings == ())
    assert rig.router.run("ip", "mptcp", "endpoint") == ""

    bond.relay.start()
    rig.router.path(bonded[0]).write_text(bonded[1])
    fill_run(rig.router)
    rig.daemon.send_signal(signal.SIGHUP)
    assert bond.connect(port=PORT).works()
    assert not is_relayed(rig.connect(4))


def test_a_frozen_proxy_is_killed_but_not_for_the_daemons_own_stall(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("p")  # short, for a socket's name
    monkeypatch.setattr(proxy_link, "runtime_file", lambda _, kind: folder / kind)
    code = (
        f"import socket, time; s = socket.socket({socket.AF_UNIX}, {socket.SOCK_SEQPACKET});"
        f"s.bind('{folder}/proxy2'); s.listen(); print(flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as frozen:
        os.read(frozen.stdout.fileno(), 1)
        link, orders = proxy_link.ProxyLink("default"), ProxyOrders("192.0.2.1", 1, "", "", "")
        for now in (1, 100):
            link.order(now, orders, 1)
        assert link.is_connected
        while link.is_connected:
            now += 0.25
            link.order(now, orders, 1)
        assert frozen.wait(30) == -signal.SIGKILL
        assert 110 < now < 120
