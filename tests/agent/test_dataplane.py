"""What the kernel does with the agent's entries, with no agent running.

client --in-- router --ospf-- server
                    \\--first, second--/      two detours
"""

import random
import socket
import sys
import time
from pathlib import Path

import pytest

from flowsplit.agent.apply.dataplane import AgentDataplane
from flowsplit.agent.apply.ruleset import FAMILY, STEERING, TABLES
from flowsplit.agent.config import AgentConfig, AgentNumbers
from flowsplit.agent.decide.addresses import AddressSet
from flowsplit.agent.decide.values import (
    Admission,
    AgentSettings,
    DesiredForwarding,
    Port,
    SlotEntry,
)
from flowsplit.agent.observe.rules import read_rule_effects
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.linux.netlink import NETFILTER, Netlink
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import NftTable
from flowsplit.network.dmlb.settings import DmlbSettings

WAYS = {"in": 1, "ospf": 2, "first": 3, "second": 4}  # each is 10.0.N.0/24
SERVER = "10.9.0.1"
SERVERS = AddressSet.of([(0x0A090000, 0x0A0900FF)])
ROUTERS = AddressSet.of_addresses([0x0A0900FE])  # among the servers' addresses
AGENTS_PORT = 7471
BINS = 4


def install(*stack):
    """Runs in the router's namespace. Each entry, for all bins, is `INTERFACE:SECONDS[:KIND]`."""
    admissions = {
        "skips": Admission(skipped_destinations=SERVERS),
        "continues": Admission(least_ttl=200, upstream=socket.if_nametoindex("in")),
    }
    entries = []
    for name, seconds, kind, *_ in (f"{entry}:".split(":") for entry in stack):
        port = Port(name, socket.if_nametoindex(name), 0x0A000002 | WAYS[name] << 8)
        admission = admissions.get(kind, Admission(least_ttl=26))
        entries.append(
            SlotEntry(port, time.monotonic() + float(seconds), kind == "blocks", admission)
        )
    settings = AgentSettings(DmlbSettings(bins=BINS, moves=1), b"", AGENTS_PORT, {}, False)
    slots = dict.fromkeys(range(BINS, 2 * BINS), tuple(entries))
    place = read_rule_effects(AgentConfig(version=1, key_file=""), WAYS).place
    with Nftables() as nftables:
        dataplane = AgentDataplane(nftables.run, settings, AgentNumbers())
        dataplane.apply(DesiredForwarding({1: SERVERS}, slots, 1, ROUTERS, place))


def change_ranges_at_random():
    """Runs in the router's namespace, and prints how often the kernel then held the right ones."""
    rng = random.Random(0)
    settings = AgentSettings(DmlbSettings(), b"", AGENTS_PORT, {}, False)
    with Nftables() as nftables, Netlink(NETFILTER) as kernel:
        dataplane = AgentDataplane(nftables.run, settings, AgentNumbers())
        for size in (0, 20, 20, 20, 5000, 5000, 20, 0):
            owners = [rng.randrange(3) for _ in range(size)]
            ranges = {
                number: AddressSet.of_addresses(a for a in range(size) if owners[a] == number)
                for number in (1, 2)
            }
            dataplane.apply(DesiredForwarding(ranges))
            held = NftTable(kernel, TABLES[0], FAMILY).verdicts(STEERING)
            wanted = {(int(a), f"steer{n}") for n in ranges for a in ranges[n].starts}
            print({(socket.ntohl(key), chain) for key, chain in held if chain} == wanted)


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

    def ways(self, node=None, port=9, size=1000, to=SERVER, options=()):
        """The interfaces by which the router sends on a packet from `node`."""
        before = self.router.interface_bytes()
        with (node or self.client).socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for option, value in dict(options).items():
                sender.setsockopt(socket.IPPROTO_IP, option, value)
            sender.sendto(bytes(size), (to, port))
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


def test_a_packet_takes_its_detour_or_none_at_all(fork):
    fork.install("first:600")
    assert fork.ways() == fork.ways(size=4000) == ["first"]
    fork.router.ip("link set first down")
    assert fork.ways() == []


def test_routers_packets_network_control_and_short_ttls_stay_on_ospf(fork):
    fork.install("first:600")
    assert fork.ways(fork.router) == fork.ways(to="10.9.0.254") == ["ospf"]
    for port in (AGENTS_PORT, 179, 4784):
        assert fork.ways(port=port) == ["ospf"]
    for option in ((socket.IP_TOS, 0xC0), (socket.IP_TOS, 0xE0), (socket.IP_TTL, 25)):
        assert fork.ways(options=[option]) == ["ospf"]
    assert fork.ways(options=[(socket.IP_TOS, 0xB8), (socket.IP_TTL, 26)]) == ["first"]


def test_a_packet_that_is_on_a_detour_already_goes_on(fork):
    fork.install("first:600:continues")
    assert fork.ways(port=4784) == fork.ways(to="10.9.0.254") == ["first"]


def test_a_packet_that_an_order_skips_obeys_the_next(fork):
    fork.install("first:600:skips", "second:600")
    assert fork.ways() == ["second"]


def test_a_block_drops_only_what_comes_from_upstream(fork):
    fork.install("in:600:blocks", "second:600")
    assert fork.ways() == []
    fork.install("ospf:600:blocks", "second:600")
    assert fork.ways() == ["second"]


@pytest.mark.parametrize(
    "rule",
    [
        "priority 100 from 10.0.1.2",
        "priority 30000 ipproto udp dport 9",
        "priority 32765 iif in",
        "priority 100 fwmark 5",
    ],
)
def test_the_operators_rules_come_first(fork, rule):
    marking = "type filter hook prerouting priority 0; udp dport 9 meta mark set 5"
    fork.router.run("nft", f"table ip own {{ chain marks {{ {marking}; }}; }}")
    fork.router.ip("route add default via 10.0.4.2 table 9", f"rule add {rule} lookup 9")
    fork.install("first:600")
    assert fork.ways() == ["second"]


def test_no_other_program_sees_the_agents_mark_and_theirs_stay(fork):
    fork.router.run(
        "nft",
        """table ip own {
          chain marks { type filter hook prerouting priority 0; meta mark set 5; }
          chain filter { type filter hook forward priority -150; meta mark != 5 drop; }
        }""",
    )
    fork.install("first:600")
    assert fork.ways() == ["first"]


def test_ranges_of_addresses_change_in_place(fork):
    assert fork.router.run(sys.executable, str(Path(__file__))).split() == ["True"] * 8


if __name__ == "__main__":
    install(*sys.argv[1:]) if sys.argv[1:] else change_ranges_at_random()
