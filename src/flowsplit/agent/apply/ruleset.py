"""The agent's nftables table, as text.

Before routing, a packet's destination address leads to a chain for that destination router. There
its hash, plus an offset for the destination, gives its slot. The slot is looked up in that
destination's maps, one layer after another, whose elements are the orders and time out by
themselves. A hit marks the packet, and a routing rule sends that mark to a table with one route. A
miss leaves it to OSPF. After routing, the packet is counted by its slot and its interfaces.
"""

from collections.abc import Iterable, Mapping

from flowsplit.agent.config import AgentNumbers
from flowsplit.agent.decide.values import AddressRanges, dotted_quad

TABLE = "flowsplit_agent"
FAMILY = 2  # NFPROTO_IPV4
COUNTS = "counts"
LAYER = "layer"

_IN = f"ip {TABLE}"
_SLOT = "numgen inc mod 2"  # as a type: `typeof jhash` would crash `nft list ruleset`
_SEED = 0x646D6C62  # "dmlb": any number will do, if all routers have the same
_MOST_COUNTS = 131_072  # a hundred bins for 600 destinations, over two ways: 8 MB to read
_AFTER_DNAT = -90  # so that a gateway sees the address that the other routers will
_BEFORE_SNAT = 90  # srcnat is 100
_CONTROL = "0:7"  # TC_PRIO_CONTROL, which pfifo_fast and prio send first
# Ports count only in a whole packet that may not be fragmented. Otherwise a router that reassembles
# fragments and one that does not would put the same packet in different bins.
_HAS_PORTS = "ip frag-off & 0x7fff == 0x4000 ip protocol @ported"
_ADDRESSES = "ip saddr . ip daddr"
_FLOW = f"{_ADDRESSES} . ip protocol . th sport . th dport"


def remove_table() -> str:
    return f"add table {_IN}\ndelete table {_IN}"


def empty_table(numbers: AgentNumbers, port: int) -> str:
    """It replaces any that is there."""
    return f"""{remove_table()}
table {_IN} {{
  set ported {{ type inet_proto; elements = {{ 6, 17 }}; }}
  set {COUNTS} {{ typeof {_SLOT} . meta iif . meta oif; flags dynamic; size {_MOST_COUNTS}; }}
  map steering {{ type ipv4_addr : verdict; flags interval; }}
  map counting {{ type ipv4_addr : verdict; flags interval; }}
  map leaving {{ type mark : verdict; }}
  chain steer {{
    ip protocol 89 return
    udp dport {port} return
    ip daddr vmap @steering
  }}
  chain prerouting {{ type filter hook prerouting priority {_AFTER_DNAT}; goto steer; }}
  chain output {{ type route hook output priority {_AFTER_DNAT}; goto steer; }}
  chain postrouting {{
    type filter hook postrouting priority {_BEFORE_SNAT};
    ip dscp cs6 jump control
    meta mark & {numbers.mark_mask:#x} vmap @leaving
    goto sample
  }}
  chain sample {{ ip daddr vmap @counting; }}
  chain control {{
    ip protocol 89 meta priority set {_CONTROL} accept
    udp dport {port} meta priority set {_CONTROL} accept
  }}
}}"""


def new_destination(destination: int, bins: int) -> str:
    by_flow, by_addresses = _slots(destination, bins)
    count = f"update @{COUNTS} {{{{ {{}} . meta iif . meta oif counter }}}}"
    return f"""add chain {_IN} steer{destination}
add chain {_IN} count{destination}
add rule {_IN} count{destination} {_HAS_PORTS} {count.format(by_flow)} return
add rule {_IN} count{destination} {count.format(by_addresses)}"""


def set_sampling(one_in: int) -> str:
    rule = f"numgen random mod {one_in} 0 ip daddr vmap @counting"
    return f"flush chain {_IN} sample\nadd rule {_IN} sample {rule}"


def layer_name(destination: int, layer: int) -> str:
    """After each change the kernel checks every way through the table. If destinations shared
    their maps, that would take the number of destinations times the number of elements."""
    return f"{LAYER}{layer}to{destination}"


def steer_destination(destination: int, bins: int, layers: int) -> str:
    """Have this destination's packets looked up in so many layers."""
    by_flow, by_addresses = _slots(destination, bins)
    maps = [layer_name(destination, layer) for layer in range(layers)]
    rules = [
        *(f"{_HAS_PORTS} {by_flow} vmap @{map_}" for map_ in maps),
        f"{_HAS_PORTS} return",
        *(f"{by_addresses} vmap @{map_}" for map_ in maps),
    ]
    chain = f"{_IN} steer{destination}"
    commands = [
        *(f"add map {_IN} {map_} {{ typeof {_SLOT} : verdict; flags timeout; }}" for map_ in maps),
        f"flush chain {chain}",
        *(f"add rule {chain} {rule}" for rule in rules),
    ]
    return "\n".join(commands)


def set_ranges(ranges: Mapping[int, AddressRanges], *, replace: bool) -> str:
    spans = {
        f"{dotted_quad(first)}-{dotted_quad(last)}": destination
        for destination, its_ranges in ranges.items()
        for first, last in its_ranges
    }
    commands = []
    for map_, chain in (("steering", "steer"), ("counting", "count")):
        if replace:
            commands.append(f"flush map {_IN} {map_}")
        if spans:
            elements = (f"{span} : goto {chain}{to}" for span, to in spans.items())
            commands.append(_add_elements(map_, elements))
    return "\n".join(commands)


def set_exit(numbers: AgentNumbers, exit_: int, ifindex: int) -> str:
    """The chains that mark a packet for an exit, and that see it out.

    If its interface goes down, the kernel deletes the exit's route and the packet falls to OSPF's,
    which may lead back up the detour: so it is dropped. The mark must come off, or a tunnel's
    outer packet would be routed by it too.
    """
    mark = exit_ * numbers.mark_step
    unmarked = f"meta mark & {numbers.mark_mask ^ 0xFFFFFFFF:#x}"
    return f"""add chain {_IN} via{exit_}
flush chain {_IN} via{exit_}
add rule {_IN} via{exit_} meta mark set {unmarked} | {mark:#x} accept
add chain {_IN} leave{exit_}
flush chain {_IN} leave{exit_}
add rule {_IN} leave{exit_} meta oif != {ifindex} drop
add rule {_IN} leave{exit_} meta mark set {unmarked}
{_add_elements("leaving", [f"{mark:#x} : jump leave{exit_}"])}"""


def new_block(ifindex: int) -> str:
    return f"add chain {_IN} block{ifindex}\nadd rule {_IN} block{ifindex} meta iif {ifindex} drop"


def _add_elements(map_: str, elements: Iterable[str]) -> str:
    return f"add element {_IN} {map_} {{ {', '.join(elements)} }}"


def _slots(destination: int, bins: int) -> tuple[str, str]:
    """The expressions for the slot of a packet with ports, and of one without."""
    tail = f"mod {bins} seed {_SEED:#x} offset {destination * bins}"
    return f"jhash {_FLOW} {tail}", f"jhash {_ADDRESSES} {tail}"
