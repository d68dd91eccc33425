"""What we read and write by netlink, beside what ip and nft say. Each runs in a new namespace."""

import json
import socket
import sys

import pytest

from flowsplit.lab.namespaces import Sandbox
from flowsplit.linux.marks import mark_use
from flowsplit.linux.netlink import NETFILTER, Netlink
from flowsplit.linux.nftread import read_tables
from tests.live.conftest import namespaces  # noqa: F401


@pytest.fixture
def node(namespaces):  # noqa: F811
    with Sandbox() as sandbox:
        yield sandbox.node()


def python(node, code):
    return node.run(sys.executable, "-c", code)


@pytest.mark.parametrize(
    ("command", "bits", "overwrites"),
    [
        ("meta mark set meta mark & 0xff04ffff | 0x00040000", 0x00FF0000, False),
        ("ct mark & 0x00003f00 != 0x00000000 accept", 0x3F00, False),
        ("meta mark { 0x00000001, 0x02000000 } drop", 0x02000001, False),
        ("ip dscp 0x3f meta mark set ct mark", 0, False),
        ("counter meta mark set ct mark", 0, True),
        ("meta mark set 0x30 ip ttl 7", 0x30, False),
        ("ct mark set ct mark or 0x2000000", 0x2000000, False),
        ("-j MARK --set-xmark 0x1000000/0x3f000000", 0x3F000000, False),
        ("-m connmark --mark 0x100/0x300 -j ACCEPT", 0x300, False),
        ("-j CONNMARK --restore-mark", 0, True),
        ("-j CONNMARK --restore-mark --nfmask 0xff --ctmask 0xff", 0xFF, False),
    ],
)
def test_the_mark_bits_that_a_rule_uses(node, tool, command, bits, overwrites):
    if command.startswith("-"):
        node.run(tool("iptables-nft"), "-t", "mangle", "-A", "PREROUTING", *command.split())
    else:
        node.run("nft", f"table ip t {{ chain c {{ {command}; }}; }}")
    with Netlink.over(node.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETFILTER)) as kernel:
        (table,) = read_tables(kernel)
        assert mark_use(table) == (bits, overwrites)


def test_netlink_does_what_the_printed_commands_do(node):
    node.ip("link add name wan up type veth peer name far", "link set far up")
    node.ip("address add 192.0.2.2/24 dev wan")
    entries = """
from ipaddress import ip_address as a, ip_network as n
from flowsplit.linux import routes
from flowsplit.linux.values import Route, RoutingRule
entries = [
    Route(4, 7100, "wan", a("192.0.2.1")), Route(4, 7101, "wan", a("fe80::1")),
    Route(4, 7102, "wan", None), Route(6, 7100, "wan", a("fe80::1")),
    RoutingRule(4, 9, 254, suppress=0), RoutingRule(4, 10, 7100, source=n("10.0.0.0/8"), oif="wan"),
    RoutingRule(6, 10, 7100, n("2001:db8::/32"), 1 << 31, 3 << 30, "lo"),
]
"""

    def shown():
        lists = (("route", "show", "table", "all", "protocol", "177"), ("rule", "show"))
        return [
            json.loads(node.run("ip", v, "-j", *words)) for v in ("-4", "-6") for words in lists
        ]

    pristine = shown()
    python(node, entries + "assert not routes.synchronise(entries, [])")
    python(node, entries + "assert set(entries[4:]) < set(routes.read_rules())")
    by_netlink = shown()
    python(node, entries + "assert not routes.synchronise([], entries)")
    assert shown() == pristine
    for command in python(node, entries + "for e in entries: print(e.command(True))").splitlines():
        node.run("ip", *command.split())
    assert shown() == by_netlink != pristine


def test_a_tables_prefixes_are_read_up_to_a_bound(node):
    node.ip("link add name wan up type veth peer name far")
    usable = {"0.0.0.0/0", "10.1.0.0/16", "192.0.2.7/32", "2001:db8::/32"}
    node.ip(*(f"route add {prefix} dev wan table 9" for prefix in usable))
    node.ip("route add throw 10.2.0.0/16 table 9", "route add 10.3.0.0/16 dev wan table 10")
    node.ip(*(f"route add 10.4.{n}.0/24 dev wan table 11" for n in range(200)))

    def read(table):
        code = f"from flowsplit.linux import routes; print(*routes.read_prefixes({table}, 50))"
        return python(node, code).split()

    assert set(read(9)) == usable
    assert len(read(11)) == 50
    assert read(12) == []


def test_a_refusal_quotes_the_line_at_fault(node):
    script = "table ip t {\n chain c {\n accept\n meta l4proto nonesuch\n }\n}"
    code = f"from flowsplit.linux.nftables import Nftables; Nftables().run({script!r})"
    with pytest.raises(ValueError, match=r"protocol name, in: meta l4proto nonesuch$"):
        python(node, code)
