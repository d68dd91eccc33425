"""Each end works with the other end of the last release, which is taken from the history."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from flowsplit.lab import relay, site
from flowsplit.lab.relay import RELAY
from tests.live.rig import wait_for
from tests.relay.bonded import RELAYED_PORTS, Bonded, Call, download, is_relayed, listening

RELEASE = "5c6944c"
PORT = RELAYED_PORTS[0]


@pytest.fixture(scope="module")
def released(tool, tmp_path_factory):
    """The command that runs it."""
    tool("git")
    folder = tmp_path_factory.mktemp("released")
    root = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip("this needs the project's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return (sys.executable, *site.FLOWSPLIT[1:-1], str(folder / "src"))


def check_connections(bond):
    rig = bond.rig
    bond.connect(port=PORT)
    connect = listening(rig, 4, PORT + 1)
    for _ in range(20):  # a last word to a server that has closed must not cost the next one
        flow = connect()
        assert is_relayed(flow)
        download(flow, 50_000)
        flow.far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes(8))
        flow.far.close()
        assert flow.near.recv(1) == b""
        flow.near.send(b"goodbye")
        time.sleep(0.01)
        with suppress(ConnectionError):
            flow.near.send(b"goodbye")
        flow.near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes(8))
        flow.near.close()
    assert wait_for(Call(rig, 6))[0] == RELAY[6]
    assert "Traceback" not in rig.log()


def test_a_released_relay(make_rig, released, monkeypatch):
    monkeypatch.setattr(relay, "FLOWSPLIT", released)
    bond = Bonded.by_port(make_rig("nat"))
    check_connections(bond)
    with pytest.raises(ConnectionRefusedError):
        bond.rig.socket(bond.rig.client, 4).connect((site.SERVER[4], PORT + 2))


def test_a_released_router_whose_connections_then_outlast_its_upgrade(
    make_rig, released, monkeypatch
):
    rig = make_rig("nat")
    with monkeypatch.context() as patch:
        patch.setattr(site, "FLOWSPLIT", released)
        bond = Bonded.by_port(rig, table=())
    check_connections(bond)
    flow = bond.connect(port=PORT)
    rig.stop(signal.SIGTERM)
    rig.start()
    assert bond.connect(port=PORT + 3).works()
    download(flow, 500_000)
