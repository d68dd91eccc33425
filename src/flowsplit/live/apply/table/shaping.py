"""The table that leads a shaped path's packets through its queues.

    ingress -> in_N -> the interface fsinN        egress -> out_N -> fsoutN

Both are IFB interfaces, which give each packet back to where it was taken from. So nothing of the
path's own interface is changed. The table ends with the daemon's process. In case that hangs, it
takes packets only while the set `lease` has its two elements, which the daemon keeps renewing.

CAKE asks conntrack which host a packet is for. HTB cannot, and NAT hides the host from this table.
So a second table gives each packet its host's class before NAT, as its priority. On the way out,
the map `hosts_N` notes that class under the packet's port, and there the answers look it up.

Inbound streams are counted, and then pass the queue by: see decide/shaping/inbound.py.
"""

from collections.abc import Iterator, Sequence

from flowsplit.linux.qdiscs import ACKNOWLEDGEMENTS, BEST_EFFORT, FIRST, HOSTS
from flowsplit.live.apply.table.layout import SIGNATURE
from flowsplit.live.apply.table.syntax import ICMP, IP, NUMBER, any_of, hook, names
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.numbering import PROBE_PRIORITY
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.config.shaping import datagram_counters, shaper_devices, shaping_table
from flowsplit.live.decide.desired import ShapedLink

LEASE = 5  # seconds: longer than a reload of the largest config holds the loop up

_LAST = 0x7FFFFFFF  # the priority after any chain of the owner's, which a packet would else miss
_BUCKETS = 4096  # that flows are hashed to, so that no number of them fills a set
# Voice, games and lookups stay below this. The burst is less than a download's first two windows.
_HEAVY = "limit rate over 48 kbytes/second burst 16 kbytes"
# A host's light flows together: a few calls, and not a file-sharing swarm.
_GREEDY = "limit rate over 96 kbytes/second burst 32 kbytes"
# A download of 2 Mbit/s has more acknowledgements than this, even if only every tenth packet gets
# one. A stream's reports and keepalives are fewer.
_ACKNOWLEDGING = "limit rate over 15/second burst 3 packets"
_FLOW = f"jhash @th,0,32 mod {_BUCKETS} seed 0"
_FLOWS = f"{NUMBER}; size {2 * _BUCKETS}; flags dynamic; timeout 2s;"
_TAGGED = "@ll,96,16 { 0x8100, 0x88a8 } @ll,116,12 != 0"  # with a VLAN's number
_SMALL = 400  # bytes: a probe's answer, or a packet of voice inside two tunnels
_BEFORE_NAT = 99
_ACKNOWLEDGEMENT = "tcp flags & (fin | psh | rst) == 0 meta length < 128"  # or a handshake
_NEIGHBOURS = "icmpv6 type 133-137"  # neighbour discovery (RFC 4861)
_DHCP = "udp dport { 67, 68, 546, 547 }"


def installation(plan: Plan, links: Sequence[ShapedLink], has_cake: bool) -> str:
    """Commands that make the tables, where there are none."""
    table = shaping_table(plan.config.name)
    head = f'{{ comment "{SIGNATURE}"; flags owner;'
    lines = [f"table netdev {table} {head}", "set lease { type ether_type; flags timeout; }"]
    for link in links:
        lines += _of_link(plan, link, has_cake)
    lines += ["}", f"table inet {table} {head}"]
    if not has_cake:
        lines += [f"chain hosts {{ {hook('filter', 'postrouting', _BEFORE_NAT)}"]
        lines += [*_classes_of_hosts(links), "}"]
    return "\n".join([*lines, "}", renewal(plan.config.name)])


def removal(instance: str) -> str:
    table = shaping_table(instance)
    return f"delete table netdev {table}\ndelete table inet {table}"


def renewal(instance: str) -> str:
    lease = f"netdev {shaping_table(instance)} lease"
    return f"flush set {lease}\nadd element {lease} {{ ip timeout {LEASE}s, ip6 timeout {LEASE}s }}"


def _classes_of_hosts(links: Sequence[ShapedLink]) -> Iterator[str]:
    leaving = f"oifname {names(link.interface for link in links)}"
    no_probe = f"meta priority != {_priority(PROBE_PRIORITY)}"
    for version in VERSIONS:
        host = f"jhash {IP[version]} saddr mod {len(HOSTS)} seed 0 offset {HOSTS[0]}"
        yield f"{leaving} {no_probe} meta priority set {host}"


def _of_link(plan: Plan, link: ShapedLink, has_cake: bool) -> Iterator[str]:
    classes = "type classid; size 256; flags dynamic; timeout 2s;"
    hosts = f"hosts_{link.slot}"
    if not has_cake:
        ports = "type inet_service : classid; size 65536; flags dynamic; timeout 10s;"
        yield f"map {hosts} {{ {ports} }}"
    for counter in datagram_counters(link.slot):
        yield f"counter {counter} {{ }}"
    yield f"set replies_{link.slot} {{ {_FLOWS} }}"
    yield f"set acknowledged_{link.slot} {{ {_FLOWS} }}"
    devices = shaper_devices(plan.config.name, link.slot)
    for inbound, device in zip((True, False), devices, strict=True):
        name = f"{'in' if inbound else 'out'}_{link.slot}"
        place = f'{"ingress" if inbound else "egress"} device "{link.interface}"'
        yield f"counter {device} {{ }}"
        yield f"set paces_{name} {{ {_FLOWS} }}"
        yield f"set heavy_{name} {{ {_FLOWS} }}"
        if not has_cake:
            yield f"set host_paces_{name} {{ {classes} }}"
            yield f"set greedy_{name} {{ {classes} }}"
        yield f"chain {name} {{ {hook('filter', place, _LAST)}"
        yield from _unshaped(link, inbound)
        yield f"counter name {device}"
        yield from _for_cake(inbound) if has_cake else _for_htb(hosts, inbound)
        yield from _going_first(plan, name, inbound, has_cake)
        if inbound:
            yield f"meta l4proto != 6 counter name {datagram_counters(link.slot)[0]}"
        if plan.mode.pins:  # or else acknowledgements may leave by another path
            yield from _sparing(link.slot, inbound, device)
        yield f'fwd to "{device}"'
        yield "}"


def _unshaped(link: ShapedLink, inbound: bool) -> Iterator[str]:
    """What passes the queues by: what keeps the link up, what never crosses the line, and the
    probes, which are to measure the modem's queue alone."""
    side = "saddr" if inbound else "daddr"
    yield "meta protocol != @lease accept"
    yield f"meta {'iiftype' if inbound else 'oiftype'} ether {_TAGGED} accept"
    yield f"{_NEIGHBOURS} accept"
    yield f"{_DHCP} meta length < 1000 accept"
    if not inbound:
        yield f"meta priority {_priority(PROBE_PRIORITY)} accept"
    for version in VERSIONS:
        if nearby := collapsed(link.nearby, version):
            yield f"{IP[version]} {side} {any_of(nearby)} accept"
        if inbound and (probed := [a for a in link.probed if a.version == version]):
            yield f"{IP[version]} saddr {any_of(probed)} meta length < {_SMALL} accept"


def _for_cake(inbound: bool) -> Iterator[str]:
    """Outbound, the LAN's own DSCP may still choose one of the tins. A stranger's may not."""
    if inbound:
        yield f"meta priority set {_priority(BEST_EFFORT)}"


def _for_htb(hosts: str, inbound: bool) -> Iterator[str]:
    """Acknowledgements have a class of their own, so that an upload does not slow a download."""
    has_ports = "meta l4proto { 6, 17 }"
    if inbound:
        yield f"{has_ports} meta priority set th dport map @{hosts}"
    else:
        yield f"{has_ports} update @{hosts} {{ th sport : meta priority }}"
    yield f"{_ACKNOWLEDGEMENT} meta priority set {_priority(ACKNOWLEDGEMENTS)}"


def _going_first(plan: Plan, name: str, inbound: bool, has_cake: bool) -> Iterator[str]:
    first = f"meta priority set {_priority(FIRST)}"
    is_heavy = f"update @paces_{name} {{ {_FLOW} {_HEAVY} }}"
    yield f"meta l4proto 17 {is_heavy} update @heavy_{name} {{ {_FLOW} }}"
    for light in (f"meta l4proto 17 {_FLOW} != @heavy_{name}", f"{ICMP} meta length < {_SMALL}"):
        if has_cake:  # which shares each tin among hosts
            yield f"{light} {first}"
            continue
        is_greedy = f"update @host_paces_{name} {{ meta priority {_GREEDY} }}"
        yield f"{light} {is_greedy} update @greedy_{name} {{ meta priority }}"
        yield f"{light} meta priority != @greedy_{name} {first}"
    if relay := plan.config.relay:  # a tunnel is one flow, in which only its size tells of a call
        far_end = "s" if inbound else "d"
        tunnel = f"{IP[relay.address.version]} {far_end}addr {relay.address}"
        yield f"{tunnel} udp {far_end}port {relay.port} meta length < {_SMALL} {first}"


def _sparing(slot: int, inbound: bool, device: str) -> Iterator[str]:
    """A UDP sender that gets no acknowledgements cannot promptly learn of a loss. A datagram's
    later fragments have no ports, and are spared too: its first is enough to drop."""
    ports = "udp sport . udp dport" if inbound else "udp dport . udp sport"
    flow = f"jhash {ports} mod {_BUCKETS} seed 0"
    if inbound:
        yield f'{flow} @acknowledged_{slot} fwd to "{device}"'
        yield f"meta l4proto 17 counter name {datagram_counters(slot)[1]} accept"
    else:
        are_many = f"update @replies_{slot} {{ {flow} {_ACKNOWLEDGING} }}"
        yield f"meta length < {_SMALL} {are_many} update @acknowledged_{slot} {{ {flow} }}"


def _priority(number: int) -> str:
    return f"{number >> 16:x}:{number & 0xFFFF:x}"
