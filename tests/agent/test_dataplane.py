"""What the kernel does with the agent's entries, with no agent running.

client --in-- router --ospf-- server
                    \\--first, second--/      two detours
"""

import socket
import sys
import time
from pathlib import Path

import pytest

from flowsplit.agent.apply.dataplane import AgentDataplane
from flowsplit.agent.config import AgentNumbers
from flowsplit.agent.decide.values import AgentSettings, DesiredForwarding, Port, SlotEntry
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.linux.nftables import Nftables
from flowsplit.network.dmlb.settings import DmlbSettings

WAYS = {"in": 1, "ospf": 2, "first": 3, "second": 4}  # each is 10.0.N.0/24
SERVER = "10.9.0.1"
AGENTS_PORT = 7471
BINS = 4


def install(*stack):
    """Runs in the router's namespace. Each entry, for all bins, is `INTERFACE:SECONDS[:blocks]`."""
    entries = []
    for name, seconds, *blocks in (entry.split(":") for entry in stack):
        port = Port(name, socket.if_nametoindex(name), 0x0A000002 | WAYS[name] << 8)
        entries.append(SlotEntry(port, time.monotonic() + float(seconds), bool(blocks)))
    settings = AgentSettings(DmlbSettings(bins=BINS, moves=1), b"", AGENTS_PORT, {}, False)
    slots = dict.fromkeys(range(BINS, 2 * BINS), tuple(entries))
    with Nftables() as nftables:
        dataplane = AgentDataplane(nftables.run, settings, AgentNumbers())
        dataplane.apply(DesiredForwarding({1: ((0x0A090000, 0x0A0900FF),)}, slots))


class Fork:
    def __init__(self, sandbox):
        self.client, self.router, server = (sandbox.node() for _ in range(3))
        self.router.sysctl("ipv4/ip_forward", 1)
        for name, number in WAYS.items():
            far = self.client if name == "in" else server
            self.router.ip(
                f"link add name {name} up type veth peer name {name} netns {far.pid}",
                f"address add 10.0.{number}.1/24 dev {name}",
            )
            far.ip(f"address add 10.0.{number}.2/24 dev {name}", f"link set {name} up")
        self.client.ip("route add default via 10.0.1.1")
        self.router.ip("route add default via 10.0.2.2")

    def install(self, *stack):
        self.router.run(sys.executable, str(Path(__file__)), *stack)

    def ways(self, node=None, port=9, size=1000):
        """The interfaces by which the router sends on a packet from `node`."""
        before = self.router.interface_bytes()
        with (node or self.client).socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.sendto(bytes(size), (SERVER, port))
        time.sleep(0.05)
        after = self.router.interface_bytes()
        return [name for name in list(WAYS)[1:] if after[name][1] - before[name][1] >= size]


@pytest.fixture
def fork(namespaces):
    with Sandbox() as sandbox:
        yield Fork(sandbox)


def test_orders_run_out_one_layer_after_another(fork):
    fork.install("first:2", "second:4")
    taken = []

    def is_back_on_ospf():
        taken.extend(fork.ways())
        return "ospf" in taken

    assert comes_true(is_back_on_ospf, 60, 0)
    assert list(dict.fromkeys(taken)) == ["first", "second", "ospf"]


def test_all_but_the_agents_own_packets_take_a_detour_or_none_at_all(fork):
    fork.install("first:600")
    assert fork.ways() == fork.ways(fork.router) == fork.ways(size=4000) == ["first"]
    assert fork.ways(port=AGENTS_PORT) == fork.ways(fork.router, port=AGENTS_PORT) == ["ospf"]
    fork.router.ip("link set first down")
    assert fork.ways() == []


def test_a_block_drops_only_what_comes_from_upstream(fork):
    fork.install("in:600:blocks", "second:600")
    assert fork.ways() == []
    assert fork.ways(fork.router) == ["second"]


if __name__ == "__main__":
    install(*sys.argv[1:])
