"""A topology as namespaces: for each node a router with FRR and a host, and shaped links.

    host 10.N.0.2 -- lan -- router 10.255.0.N -- linkC, 10.254.C.0/30 -- router -- lan -- host

N counts the nodes from one, and C is the circuit's number.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.inputs.topology.graph import Topology
from flowsplit.lab.frr import FrrRouter, ospf_config
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.linux.system import KernelError

MAX_ROUTERS = 40  # each takes about 80 MB with its agent
MAX_CIRCUITS = 250  # a /24 each
FRAME = 1514  # bytes: a full Ethernet frame, as a token bucket counts it

_QUEUE = 0.1  # seconds of a link's capacity: about a round trip across a continent
_LEAST_QUEUE = 20  # packets: with fewer, TCP times out where it should slow down
_BURST = 0.01  # seconds of a link's capacity, which covers the kernel's timer tick
_CONVERGENCE = 60.0  # seconds; OSPF with the lab's timers takes two or three
# Linux's own choice of fields reuses the sender's hash, so that every router would split alike.
_CHOSEN_FIELDS = 3
_ADDRESSES_PORTS_AND_PROTOCOL = 0x37
_OSPF_FIRST = (
    "table ip lab { chain out { type filter hook output priority 0;"
    " ip protocol 89 meta priority set 0:7 accept; }; }"
)


def router_address(node: int) -> str:
    return f"10.255.0.{node + 1}"


def host_address(node: int) -> str:
    return f"10.{node + 1}.0.2"


class Backbone:
    """`topology` has whole numbers for weights, and every link has its reverse.

    It is ready, with OSPF converged, when this returns, and ends with the `sandbox`.
    """

    def __init__(self, sandbox: Sandbox, topology: Topology) -> None:
        self.topology = topology
        self.up: Bools = np.ones(len(topology.source), np.bool_)
        self.routers = [sandbox.node() for _ in topology.nodes]
        self.hosts = [sandbox.node() for _ in topology.nodes]
        for node in range(len(topology.nodes)):
            self._lay_cables(node)
        for node in range(len(topology.nodes)):
            self._set_up_router(node)
            self._set_up_host(node)
        self.frr = [self._start_frr(node) for node in range(len(topology.nodes))]
        self._await_routes()

    def interface(self, link: int) -> str:
        """Its name at both ends."""
        return f"link{self.topology.circuits[link]}"

    def address(self, link: int, node: int) -> str:
        """That of the `node` at either end of a link."""
        is_first = node == min(self.topology.source[link], self.topology.target[link])
        return f"10.254.{self.topology.circuits[link]}.{1 if is_first else 2}"

    def links_from(self, node: int) -> list[int]:
        links: list[int] = np.flatnonzero(self.topology.source == node).tolist()
        return links

    def favour_ospf(self) -> None:
        """Let OSPF's packets pass the queues, as an agent would."""
        for router in self.routers:
            router.run("nft", _OSPF_FIRST)

    def cut(self, links: Iterable[int]) -> None:
        """Take these links down. Their far ends lose the carrier."""
        for link in links:
            if self.up[link]:
                self.routers[self.topology.source[link]].ip(f"link set {self.interface(link)} down")
                self.up[self.topology.circuits == self.topology.circuits[link]] = False

    def sent_bytes(self) -> Floats:
        """On each link so far."""
        counters = [router.interface_bytes() for router in self.routers]
        sources = enumerate(self.topology.source)
        return np.array([counters[node][self.interface(link)][1] for link, node in sources], float)

    def expired_ttls(self) -> int:
        """Linux counts them among the header errors, of which the lab has no other kind."""
        total = 0
        for router in self.routers:
            names, values, *_ = Path(f"/proc/{router.pid}/net/snmp").read_text().splitlines()
            total += int(values.split()[names.split().index("InHdrErrors")])
        return total

    def _lay_cables(self, node: int) -> None:
        far_ends = {"lan": self.hosts[node]}
        for link in self.links_from(node):
            if node < self.topology.target[link]:
                far_ends[self.interface(link)] = self.routers[self.topology.target[link]]
        self.routers[node].ip(
            *(
                f"link add name {name} type veth peer name {name} netns {far.pid}"
                for name, far in far_ends.items()
            )
        )

    def _set_up_router(self, node: int) -> None:
        router = self.routers[node]
        commands = [
            f"address add {router_address(node)}/32 dev lo",
            f"address add 10.{node + 1}.0.1/24 dev lan",
            "link set lo up",
            "link set lan up",
        ]
        shaping = ""
        for link in self.links_from(node):
            name = self.interface(link)
            rate = self.topology.capacity[link]
            packets = max(math.ceil(rate / 8 * _QUEUE / FRAME), _LEAST_QUEUE)
            burst = max(rate / 8 * _BURST, 2 * FRAME)
            commands.append(f"address add {self.address(link, node)}/30 dev {name}")
            commands.append(f"link set {name} txqueuelen {packets} up")
            # Inside the bucket is Linux's plain queue, which sends control traffic first.
            bucket = f"tbf rate {rate:.0f}bit burst {burst:.0f} limit {packets * FRAME}"
            shaping += f"qdisc add dev {name} root handle 1: {bucket}\n"
            shaping += f"qdisc add dev {name} parent 1:1 pfifo_fast\n"
        router.ip(*commands)
        router.run("tc", "-batch", "-", text=shaping)
        router.sysctl("ipv4/conf/all/rp_filter", 2)  # loose, whatever this machine's own is
        with suppress(KernelError):  # before Linux 5.14, ECMP can only split by addresses here
            router.sysctl("ipv4/fib_multipath_hash_fields", _ADDRESSES_PORTS_AND_PROTOCOL)
            router.sysctl("ipv4/fib_multipath_hash_policy", _CHOSEN_FIELDS)
            router.sysctl("ipv4/fib_multipath_hash_seed", node + 1)  # from Linux 6.11

    def _set_up_host(self, node: int) -> None:
        self.hosts[node].ip(
            f"address add {host_address(node)}/24 dev lan",
            "link set lo up",
            "link set lan gso_max_segs 1 up",  # or a queue would take many packets for one
            f"route add default via 10.{node + 1}.0.1",
        )

    def _start_frr(self, node: int) -> FrrRouter:
        links = self.links_from(node)
        costs = {self.interface(link): int(self.topology.weight[link]) for link in links}
        config = ospf_config(router_address(node), costs, passive=("lo", "lan"))
        return FrrRouter(self.routers[node], config)

    def _await_routes(self) -> None:
        """Until the first router knows of every link, and all have a route to every host."""

        def knows_every_link() -> bool:
            printed = self.frr[0].vtysh("show ip ospf database router")
            return printed.count("(point-to-point)") == len(self.up)

        def reach_every_host() -> bool:
            others = len(self.frr) - 1
            return all(sum("/24" in to for to in frr.routes()) == others for frr in self.frr)

        if not comes_true(lambda: knows_every_link() and reach_every_host(), _CONVERGENCE, 0.25):
            raise KernelError("OSPF did not converge", fix="Try a smaller network.")
