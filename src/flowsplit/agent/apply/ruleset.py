"""The agent's nftables table, as text.

Just before routing, a packet's destination address leads to a chain for its destination. There its
hash, plus an offset for the destination, gives its slot. The slot is looked up in the destination's
maps, one layer after another, whose elements are the orders and time out by themselves. A hit leads
to a chain that decides whether the order admits the packet, and if so marks it. A routing rule,
after all of the operator's, sends that mark to a table with one route. Any other packet is left to
OSPF. Just after routing the mark comes off, so that no other program sees it, and the packet is
counted by its slot and its interfaces.
"""

from collections.abc import Iterable

from flowsplit.agent.config import AgentNumbers
from flowsplit.agent.decide.addresses import AddressSet
from flowsplit.agent.decide.values import Admission, RulePlace, dotted_quad

# The second is used by an agent that starts while the first still has its predecessor's orders.
TABLES = ("flowsplit_agent", "flowsplit_agent_2")
FAMILY = 2  # NFPROTO_IPV4
HASH_SEED = 0x646D6C62  # "dmlb": any number will do, if all routers have the same

# The names of sets and maps.
COUNTS = "counts"
UNPLACED = "unplaced"
FOREIGN_MARKS = "foreign_marks"
OWN_MARKS = "own_marks"
ROUTERS = "routers"
STEERING = "steering"
COUNTING = "counting"
LAYER = "layer"

# Network control, which never starts on a detour: IGMP, RSVP, EIGRP, OSPF, PIM and VRRP; BGP and
# LDP; BFD (RFC 5881, 5883 and 7130); and whatever has DSCP CS6 or CS7 (RFC 4594).
CONTROL_PROTOCOLS = (2, 46, 88, 89, 103, 112)
CONTROL_PORTS = (179, 646, 3784, 3785, 4784, 6784)
_LEAST_CONTROL_DSCP = 48

_SLOT = "numgen inc mod 2"  # as a type: `typeof jhash` would crash `nft list ruleset`
_MOST_COUNTS = 131_072  # a hundred bins for 600 destinations, over two ways: 8 MB to read
_MOST_UNPLACED = 2048  # addresses; the busiest are the likeliest to come first
_LAST = 1000  # as a priority: after NAT, and after anyone else has set or saved a mark
_FIRST = -1000
_CONTROL = "0:7"  # TC_PRIO_CONTROL, which pfifo_fast and prio send first
# Ports count only in a whole packet that may not be fragmented. Otherwise a router that reassembles
# fragments and one that does not would put the same packet in different bins.
_HAS_PORTS = "ip frag-off & 0x7fff == 0x4000 ip protocol @ported"
_ADDRESSES = "ip saddr . ip daddr"
_FLOW = f"{_ADDRESSES} . ip protocol . th sport . th dport"


def remove_table(name: str) -> str:
    return f"add table ip {name}\ndelete table ip {name}"


def layer_name(destination: int, layer: int) -> str:
    """After each change the kernel checks every way through the table. If destinations shared
    their maps, that would take the number of destinations times the number of elements."""
    return f"{LAYER}{layer}to{destination}"


class Ruleset:
    """Each method returns the commands for one change. `port` is that of the agents."""

    def __init__(self, name: str, numbers: AgentNumbers, bins: int, port: int) -> None:
        self.name = name
        self._in = f"ip {name}"
        self._numbers = numbers
        self._bins = bins
        self._port = port

    def empty_table(self) -> str:
        """It replaces any of its name."""
        mask = self._numbers.mark_mask
        unmark = f"meta mark & {mask:#x} @{OWN_MARKS} meta mark set {self._without_our_bits()}"
        service_ports = {*CONTROL_PORTS, self._port}
        exemptions = "\n    ".join(self._exemptions())
        return f"""{remove_table(self.name)}
table {self._in} {{
  set ported {{ type inet_proto; elements = {{ 6, 17 }}; }}
  set control_protocols {{ type inet_proto; elements = {_listed(CONTROL_PROTOCOLS)}; }}
  set control_ports {{ type inet_service; elements = {_listed(sorted(service_ports))}; }}
  set {ROUTERS} {{ type ipv4_addr; flags interval; }}
  set {OWN_MARKS} {{ type mark; }}
  set {FOREIGN_MARKS} {{ type mark; flags dynamic, timeout; timeout 10m; size 16; }}
  set {COUNTS} {{ typeof {_SLOT} . meta iif . meta oif; flags dynamic; size {_MOST_COUNTS}; }}
  set {UNPLACED} {{ typeof ip daddr . meta oif; flags dynamic; size {_MOST_UNPLACED}; }}
  map {STEERING} {{ type ipv4_addr : verdict; flags interval; }}
  map {COUNTING} {{ type ipv4_addr : verdict; flags interval; }}
  chain prerouting {{
    type filter hook prerouting priority {_LAST};
    meta mark & {mask:#x} != 0 goto marked
    ip daddr vmap @{STEERING}
  }}
  chain marked {{ update @{FOREIGN_MARKS} {{ meta mark & {mask:#x} }}; }}
  chain forward {{
    type filter hook forward priority {_FIRST};
    meta mark & {mask:#x} != 0 {unmark}
    ip dscp cs6 jump control
    goto sample
  }}
  chain input {{
    type filter hook input priority {_FIRST};
    meta mark & {mask:#x} != 0 {unmark}
  }}
  chain output {{ type filter hook output priority {_LAST}; ip dscp cs6 jump control; }}
  chain control {{
    ip protocol 89 meta priority set {_CONTROL} accept
    udp dport {self._port} meta priority set {_CONTROL} accept
  }}
  chain sample {{ goto count; }}
  chain count {{
    {exemptions}
    ip daddr vmap @{COUNTING}
    add @{UNPLACED} {{ ip daddr . meta oif }}
  }}
}}"""

    def new_destination(self, destination: int) -> str:
        by_flow, by_addresses = self._slots(destination)
        count = f"update @{COUNTS} {{{{ {{}} . meta iif . meta oif counter }}}}"
        rules = [f"{_HAS_PORTS} {count.format(by_flow)} return", count.format(by_addresses)]
        return (
            f"add chain {self._in} steer{destination}\n{self._chain(f'count{destination}', rules)}"
        )

    def set_sampling(self, one_in: int) -> str:
        return self._chain("sample", [f"numgen random mod {one_in} 0 goto count"])

    def steer_destination(self, destination: int, layers: int) -> str:
        """Have this destination's packets looked up in so many layers."""
        by_flow, by_addresses = self._slots(destination)
        maps = [layer_name(destination, layer) for layer in range(layers)]
        rules = [
            *(f"{_HAS_PORTS} {by_flow} vmap @{map_}" for map_ in maps),
            f"{_HAS_PORTS} return",
            *(f"{by_addresses} vmap @{map_}" for map_ in maps),
        ]
        kind = f"{{ typeof {_SLOT} : verdict; flags timeout; }}"
        commands = [f"add map {self._in} {map_} {kind}" for map_ in maps]
        return "\n".join([*commands, self._chain(f"steer{destination}", rules)])

    def set_outlet(self, outlet: int, place: RulePlace) -> str:
        """The chains that mark a packet for an outlet: `via` any packet, and `enter` those that may
        start on a detour. One whose mark an operator's rule asks for whole must stay as it is."""
        mark = outlet * self._numbers.mark_step
        via = self._chain(
            f"via{outlet}", [f"meta mark set {self._without_our_bits()} | {mark:#x} accept"]
        )
        rules = [
            f"meta mark & {mask:#x} == {value & mask:#x} return" for value, mask in place.marks
        ]
        enter = self._chain(f"enter{outlet}", [*rules, *self._exemptions(), f"goto via{outlet}"])
        return f"{via}\n{enter}\nadd element {self._in} {OWN_MARKS} {{ {mark:#x} }}"

    def set_admission(self, chain: str, outlet: int, admission: Admission) -> str:
        """A packet that is not admitted goes back to try the next layer."""
        rules = []
        if admission.skipped_destinations:
            rules.append(f"ip daddr {_ranges(admission.skipped_destinations)} return")
        if admission.skipped_sources:
            rules.append(f"ip saddr {_ranges(admission.skipped_sources)} return")
        if admission.upstream is not None:
            rules.append(f"meta iif {admission.upstream} goto via{outlet}")
        return self._chain(chain, [*rules, f"ip ttl >= {admission.least_ttl} goto enter{outlet}"])

    def new_block(self, ifindex: int) -> str:
        return self._chain(f"block{ifindex}", [f"meta iif {ifindex} drop"])

    def _exemptions(self) -> list[str]:
        is_whole = "ip frag-off & 0x3fff == 0 ip protocol @ported"
        return [
            f"ip saddr @{ROUTERS} return",
            f"ip daddr @{ROUTERS} return",
            f"ip dscp >= {_LEAST_CONTROL_DSCP} return",
            "ip protocol @control_protocols return",
            f"{is_whole} th dport @control_ports return",
            f"{is_whole} th sport @control_ports return",
        ]

    def _chain(self, name: str, rules: list[str]) -> str:
        """It is made if need be, and then has just these rules."""
        chain = f"{self._in} {name}"
        added = (f"add rule {chain} {rule}" for rule in rules)
        return "\n".join([f"add chain {chain}", f"flush chain {chain}", *added])

    def _without_our_bits(self) -> str:
        return f"meta mark & {self._numbers.mark_mask ^ 0xFFFFFFFF:#x}"

    def _slots(self, destination: int) -> tuple[str, str]:
        """The expressions for the slot of a packet with ports, and of one without."""
        tail = f"mod {self._bins} seed {HASH_SEED:#x} offset {destination * self._bins}"
        return f"jhash {_FLOW} {tail}", f"jhash {_ADDRESSES} {tail}"


def _listed(items: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, items))} }}"


def _ranges(addresses: AddressSet) -> str:
    return _listed(
        [f"{dotted_quad(first)}-{dotted_quad(last)}" for first, last in addresses.ranges]
    )
