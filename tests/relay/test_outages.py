"""A path or an end that has silently gone is noticed. Several cases are from peers' bug reports."""

import os
import signal

import pytest

from flowsplit.lab.relay import RELAY
from flowsplit.lab.shaping import lose
from tests.live.rig import wait_for
from tests.relay.bonded import RELAYED_PORTS, Bonded, Call, download, firewall, is_relayed, parts

PORT = RELAYED_PORTS[0]


def translate(rig, path, address):
    """Have the provider give a line this public address, and forget its connections."""
    nat = f'type nat hook postrouting priority 100; iifname "line{path}" snat ip to {address};'
    old = f"add table ip nat{path}; delete table ip nat{path}"
    rig.provider.run("nft", f"{old}; table ip nat{path} {{ chain c {{ {nat} }}; }}")
    rig.provider.run("sh", "-c", f"PATH=$PATH:/usr/sbin; conntrack -D -s 100.64.{path}.2 || true")


@pytest.mark.parametrize("moved", [1, 2])
def test_a_line_with_a_new_public_address_rejoins_a_running_download(make_rig, moved):
    rig = make_rig("nat")
    translate(rig, moved, "192.0.2.10")
    bond = Bonded.by_port(rig, [5e6] * 2)
    wait_for(lambda: bond.members() == [1, 2])
    flow = bond.connect(port=PORT)
    download(flow, 300_000)
    translate(rig, moved, "192.0.2.11")
    wait_for(lambda: min(parts(rig, flow, 500_000)) > 0.2)
    rig.silence(3 - moved)
    download(flow, 300_000)


def test_a_connection_outlasts_a_moment_without_any_path(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig, [5e6] * 2)
    flow = bond.connect(port=PORT)
    download(flow, 300_000)
    for path in rig.paths:
        rig.silence(path)
    wait_for(lambda: bond.state() == "down")
    for path in rig.paths:
        rig.unsilence(path)
    wait_for(lambda: min(parts(rig, flow, 500_000)) > 0.2)


def test_the_first_failover_to_a_backup_keeps_calls_and_connections(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig, each={2: {"tier": 2}})
    flow, call = bond.connect(port=PORT), Call(rig)
    seen_as = wait_for(call)
    assert seen_as[0] == RELAY[4]
    rig.silence(1)
    wait_for(lambda: bond.members() == [2])
    assert wait_for(call) == seen_as
    assert flow.works()
    assert "MPTCP" not in rig.log()


def test_a_relay_that_has_rebooted_has_its_connections_reset(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig)
    flow = bond.connect(port=PORT)
    assert flow.works()
    # Nothing of its end gets out, as when it loses power.
    firewall(bond.relay.node, "output", "tcp sport 17701 drop;")
    bond.process.kill()
    bond.process.wait()
    bond.relay.node.run("sh", "-c", "PATH=$PATH:/usr/sbin; ss -K sport 17701; ss -MK sport 17701")
    bond.process = bond.relay.start()
    firewall(bond.relay.node, "output", "")
    with pytest.raises(ConnectionResetError):
        flow.near.recv(1)
    assert bond.connect(port=PORT + 1).works()


def test_a_path_on_which_mptcp_fails_is_named_and_left_out(make_rig):
    faults = (
        'iifname "line1" reset tcp option 30;',
        'iifname "line2" tcp flags & syn == 0 reset tcp option 30;',
        'oifname "line3" tcp flags & syn == 0 reset tcp option 30;',
        'iifname "line4" tcp option 30 exists drop;',
    )
    rig = make_rig("nat", paths=6)
    firewall(rig.provider, "forward", " ".join(faults))
    bond = Bonded.by_port(rig, [5e6] * 6)
    wait_for(lambda: "stripped on wan1, wan2, wan3, wan4 or" in "".join(rig.status().warnings))
    wait_for(lambda: bond.members() == [5, 6])
    assert min(parts(rig, bond.connect(port=PORT), 600_000)[4:]) > 0.2


def test_a_relay_that_is_away_at_the_start_and_a_line_that_loses_half(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig)
    rig.stop()
    os.kill(bond.process.pid, signal.SIGSTOP)
    assert not is_relayed(rig.connect(4, port=PORT + 1))
    rig.start()
    os.kill(bond.process.pid, signal.SIGCONT)
    flow = bond.connect(port=PORT)
    assert rig.state().relay.unreachable == ()
    lose(rig, 2, 0.5)
    download(flow, 2_000_000)
