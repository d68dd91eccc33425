"""The agent's rule, on real FRR: whatever arrives without it arrives with it, by allowed ways.

      +- B, C, F -+      OSPF sends A's traffic by M, whose link is said to be far too slow. B, C
    A ----- M ----- D    and F each get a hazard, by the seed. E has none, and the highest cost. All
      +---- E ----+      four route to D by way of A, so what they turn back loops. D is the exit,
                         with NAT, and its host stands for the internet.

Each router stamps the probes that it forwards, so a probe that arrives shows its way.
"""

import random
import socket
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from flowsplit.lab.backbone.agents import BackboneAgents
from flowsplit.lab.backbone.network import Backbone, host_address, router_address
from flowsplit.lab.backbone.plan import buildable
from flowsplit.lab.programs import comes_true
from tests.network.builders import link, network

WAYS = (("AM", 1), ("MD", 1), ("AB", 1), ("BD", 4), ("AC", 1), ("CD", 4), ("AE", 1), ("ED", 9))
WAYS += (("AF", 1), ("FD", 4))
TOPOLOGY = buildable(network(*((ends, 100e6, cost) for ends, cost in WAYS)))
A, B, C, D, E, F, M = (TOPOLOGY.index(name) for name in "ABCDEFM")
INTERVAL = 0.5
SCHEME = f"dmlb:interval={INTERVAL},bins=8,moves=8,hold=400"
BY_DEFAULT = "198.18.0.1"
BY_BGP = "203.0.113.1"
BY_FORWARDING_ADDRESS = "192.0.2.1"
FLOWS = 24  # of each kind
PORTS = (9000, 4784)
_RECEIVE_TTL = 12
_SO_NO_CHECK = 11
_MTU_DISCOVER = 10


def wait_for(condition, seconds=60):
    assert comes_true(condition, seconds, 0.05), "the condition never came true"


def address(node, last):
    return f"10.{node + 1}.0.{last}"


@contextmanager
def sending(node, to, rate):
    """UDP from 50 ports, at `rate` bit/s."""
    sockets = [node.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(50)]
    stop = threading.Event()

    def send():
        start = time.monotonic()
        sent = 0
        while not stop.wait(0.01):
            while sent < (time.monotonic() - start) * rate / 8000:
                with suppress(OSError):
                    sockets[sent % 50].sendto(bytes(958), socket.MSG_DONTWAIT, (to, 9))
                sent += 1

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        for one in sockets:
            one.close()


def hops(sender, receiver, to):
    """The TTL with which each flow's packet arrives."""
    with receiver.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("", 9000))
        listener.setsockopt(socket.IPPROTO_IP, _RECEIVE_TTL, 1)
        listener.settimeout(1)
        for flow in range(FLOWS):
            with sender.socket(socket.AF_INET, socket.SOCK_DGRAM) as one:
                one.bind(("", 20000 + flow))
                one.sendto(bytes([flow]), (to, 9000))
        arrived = {}
        with suppress(TimeoutError):
            while len(arrived) < FLOWS:
                data, ((_, _, ttl),), _, _ = listener.recvmsg(1, 64)
                arrived[data[0]] = int.from_bytes(ttl, sys.byteorder)
    return arrived


class Probe(NamedTuple):
    """One kind of packet. Unless it `may_detour`, it must keep its way."""

    may_detour: bool
    to: str = host_address(D)
    node: int = A
    source: str = ""
    from_router: bool = False
    size: int = 100
    port: int = PORTS[0]
    options: tuple = ()


PROBES = {
    "small": Probe(True),
    "full": Probe(True, size=1472),
    "fragmented": Probe(True, size=4000, options=((_MTU_DISCOVER, 0),)),
    "voice": Probe(True, options=((socket.IP_TOS, 0xB8),)),
    "by the default route": Probe(True, BY_DEFAULT, size=1472),
    "by BGP": Probe(True, BY_BGP, size=1472),
    "by a forwarding address": Probe(True, BY_FORWARDING_ADDRESS),
    **{f"from {name}": Probe(True, BY_DEFAULT, TOPOLOGY.index(name)) for name in "BCEF"},
    "short TTL": Probe(False, options=((socket.IP_TTL, 4),)),
    "CS6": Probe(False, options=((socket.IP_TOS, 0xC0),)),
    "BFD": Probe(False, port=PORTS[1]),
    "to a router": Probe(False, router_address(D)),
    "to a router's LAN address": Probe(False, address(D, 1)),
    "from a router": Probe(False, from_router=True),
    "from a router's LAN address": Probe(False, node=E, source=address(E, 1), from_router=True),
    "by an early rule": Probe(False, source=address(A, 100)),
    "by a late rule": Probe(False, source=address(A, 101)),
    "by a rule on the way": Probe(False, source=address(A, 102)),
    "into a blackhole on the way": Probe(False, address(D, 66)),
}


def narrow_link(lab, node):
    """FRR would refuse a neighbour with another MTU, so both ends change."""
    for end in (node, D):
        lab.backbone.routers[end].ip(f"link set {lab.interface(node, D)} mtu 1400")


def narrow_radio(lab, node):
    """A token bucket drops any packet that is larger than its burst."""
    queue = ("root", "handle", "1:", "tbf", "rate", "100mbit", "burst", "1400", "limit", "100000")
    lab.backbone.routers[node].run("tc", "qdisc", "replace", "dev", lab.interface(node, D), *queue)


def drained_router(lab, node):
    lab.backbone.frr[node].vtysh("configure", "router ospf", "max-metric router-lsa administrative")


def costly_link(lab, node):
    name = lab.interface(node, D)
    lab.backbone.frr[node].vtysh("configure", f"interface {name}", "ip ospf cost 65535")


def firewall(lab, node):
    chain = f"type filter hook forward priority 0; ip saddr {address(A, 0)}/24 drop"
    lab.backbone.routers[node].run("nft", f"table inet filter {{ chain forward {{ {chain}; }}; }}")


def legacy_firewall(lab, node):
    lab.backbone.routers[node].run("iptables-legacy", "--policy", "FORWARD", "DROP")


def ingress_filter(lab, node):
    hook = f"type filter hook ingress device {lab.interface(A, node)} priority 0"
    chain = f"{hook}; udp dport {PORTS[0]} ip saddr {address(A, 0)}/24 drop"
    lab.backbone.routers[node].run("nft", f"table netdev filter {{ chain in {{ {chain}; }}; }}")


def ipsec_policy(lab, node):
    lab.backbone.routers[node].ip(f"xfrm policy add src {address(A, 0)}/24 dir fwd action block")


def rule_for_a_port(lab, node):
    lab.backbone.routers[node].ip(f"rule add priority 200 ipproto udp dport {PORTS[0]} blackhole")


def rule_for_a_source(lab, node):
    lab.backbone.routers[node].ip(f"rule add priority 30000 from {address(A, 2)} prohibit")


def another_exit(lab, node):
    lab.backbone.routers[node].ip(f"route add default via {host_address(node)} metric 1")
    lab.backbone.routers[node].ip(f"route add blackhole {address(D, 0)}/25")


HAZARDS = (
    narrow_link,
    drained_router,
    rule_for_a_source,
    another_exit,
    costly_link,
    narrow_radio,
    firewall,
    rule_for_a_port,
    legacy_firewall,
    ingress_filter,
    ipsec_policy,
)


def concerns(hazard, probe):
    """Some hazards are only for some packets, and others may pass them."""
    if hazard in (rule_for_a_source, ipsec_policy):
        return probe.node == A
    return hazard is not another_exit or probe.to != BY_FORWARDING_ADDRESS


class HazardLab:
    def __init__(self, sandbox, hazards, scheme=SCHEME):
        self.backbone = backbone = Backbone(sandbox, TOPOLOGY)
        self.agents = BackboneAgents(backbone, scheme)
        self.hazards = dict(zip("BCF", hazards, strict=False))
        self._open_the_exit()
        self._add_policies()
        for name, hazard in self.hazards.items():
            hazard(self, TOPOLOGY.index(name))
        for node, router in enumerate(backbone.routers):
            probes = f"ip frag-off & 0x1fff == 0 udp dport {{ {PORTS[0]}, {PORTS[1]} }}"
            stamp = f"type filter hook forward priority 0; {probes} @th,{64 + 16 * node},16 set 1"
            router.run("nft", f"table ip stamps {{ chain forward {{ {stamp}; }}; }}")
        expected = {"0.0.0.0/0", "192.0.2.0/24"}
        wait_for(lambda: all(expected <= backbone.frr[node].routes().keys() for node in (A, E, M)))
        wait_for(lambda: "203.0.113.0/24" in backbone.routers[A].run("ip", "route"))

    def interface(self, near, far):
        return self.backbone.interface(link(TOPOLOGY, TOPOLOGY.nodes[near] + TOPOLOGY.nodes[far]))

    def _open_the_exit(self):
        backbone = self.backbone
        backbone.hosts[D].ip(
            "route add local 192.0.0.0/3 dev lo", f"address add {address(D, 66)} dev lan"
        )
        prefixes = ("default", "192.0.2.0/24", "203.0.113.0/24")
        backbone.routers[D].ip(*(f"route add {to} via {host_address(D)}" for to in prefixes))
        outward = 'oifname "lan" ip daddr != 10.0.0.0/8'
        translation = f"type nat hook postrouting priority 100; {outward} masquerade"
        backbone.routers[D].run("nft", f"table ip nat {{ chain out {{ {translation}; }}; }}")
        backbone.frr[D].vtysh(
            "configure",
            "access-list forwarded seq 1 permit 192.0.2.0/24",
            "router ospf",
            "default-information originate",
            "distribute-list forwarded out kernel",
            "redistribute kernel",
        )
        for node, peer in ((A, D), (D, A)):
            neighbour = f" neighbor {router_address(peer)}"
            lines = ["router bgp 65000", " no bgp network import-check"]
            lines += [f"{neighbour} remote-as 65000", f"{neighbour} update-source lo"]
            lines += [f"{neighbour} timers connect 1", " address-family ipv4 unicast"]
            lines += ["  network 203.0.113.0/24"] if node == D else []
            backbone.frr[node].start("bgpd", "\n".join(lines) + "\n")

    def _add_policies(self):
        backbone = self.backbone
        backbone.hosts[A].ip(*(f"address add {address(A, n)} dev lan" for n in (100, 101, 102)))
        gateway = backbone.address(link(TOPOLOGY, "AM"), M)
        backbone.routers[A].ip(
            f"route add default via {gateway} table 9",
            f"rule add priority 100 from {address(A, 100)} lookup 9",
            f"rule add priority 30000 from {address(A, 101)} iif lan lookup 9",
        )
        backbone.routers[M].ip(
            f"rule add from {address(A, 102)} lookup main",
            f"route add blackhole {address(D, 66)}",
        )

    def start_agents(self, capacity="100k"):
        self.agents.configure(A, link=[{"interface": self.interface(A, M), "capacity": capacity}])
        self.agents.start(range(len(TOPOLOGY.nodes)))
        self.agents.await_peers(INTERVAL)

    @contextmanager
    def surge(self):
        """Until most of it is on detours, both to D's own prefixes and to D as an exit."""

        def has_moved():
            loads = {one.neighbour: one.load or 0 for one in self.agents.status(A).links}
            return loads[router_address(M)] < 200e3 and sum(loads.values()) > 700e3

        with ExitStack() as stack:
            for to in (host_address(D), BY_DEFAULT):
                stack.enter_context(sending(self.backbone.hosts[A], to, 400e3))
            wait_for(has_moved)
            yield

    def probe(self):
        """For each kind and flow that arrives: the routers that it passed, and how it came out."""
        backbone = self.backbone
        with ExitStack() as stack:
            receivers = {}
            for node in (*backbone.hosts, backbone.routers[D]):
                for port in PORTS:
                    receiver = stack.enter_context(node.socket(socket.AF_INET, socket.SOCK_DGRAM))
                    receiver.bind(("", port))
                    receivers[receiver] = node.pid
            arrived = {}
            for name, probe in PROBES.items():
                for flow in range(FLOWS):
                    self._send(name, probe, flow)
                time.sleep(0.02)
                _collect(receivers, arrived)
            time.sleep(0.2)
            _collect(receivers, arrived)
        return arrived

    def _send(self, name, probe, flow):
        nodes = self.backbone.routers if probe.from_router else self.backbone.hosts
        with nodes[probe.node].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_SOCKET, _SO_NO_CHECK, 1)  # the stamps would spoil it
            for option in probe.options:
                sender.setsockopt(socket.IPPROTO_IP, *option)
            sender.bind((probe.source, 20000 + flow))
            stamps = bytes(2 * len(TOPOLOGY.nodes))
            with suppress(OSError):  # the host has learnt a smaller MTU, or a rule refuses
                sender.sendto(
                    (stamps + f"{name}#{flow}".encode()).ljust(probe.size), (probe.to, probe.port)
                )


def _collect(receivers, arrived):
    for receiver, place in receivers.items():
        with suppress(BlockingIOError):
            while True:
                data, (source, _) = receiver.recvfrom(5000, socket.MSG_DONTWAIT)
                way = {name for node, name in enumerate(TOPOLOGY.nodes) if data[2 * node + 1]}
                name, flow = data[2 * len(TOPOLOGY.nodes) :].decode().strip().split("#")
                arrived[name, int(flow)] = (way, place, source)


def hazards_of(seed):
    """The first seeds go through all of them."""
    return HAZARDS[3 * seed : 3 * seed + 3] or random.Random(seed).sample(HAZARDS, 3)


def compare(lab):
    """Raises AssertionError at any harm. Returns how many probes arrived, and on a detour."""
    lab.probe()  # so that neighbours are resolved
    alone = lab.probe()
    assert {name for name, _ in alone} >= {n for n in PROBES if n[:4] not in ("from", "into")}
    lab.start_agents()
    expired = lab.backbone.expired_ttls()
    with lab.surge():
        helped = lab.probe()
    assert helped.keys() == alone.keys(), {name for name, _ in helped.keys() ^ alone.keys()}
    assert lab.backbone.expired_ttls() == expired
    detoured = [key for key in alone if helped[key] != alone[key]]
    for name, flow in detoured:
        way, *outcome = helped[name, flow]
        usual_way, *usual_outcome = alone[name, flow]
        assert PROBES[name].may_detour, f"a probe {name} went by {way}"
        assert outcome == usual_outcome, f"a probe {name} came out elsewhere"
        met = [lab.hazards[router] for router in way - usual_way if router in lab.hazards]
        assert not any(concerns(one, PROBES[name]) for one in met), f"a probe {name} went by {way}"
    for name in ("full", "by the default route", "by BGP", "by a forwarding address"):
        assert name in {name for name, _ in detoured}, f"no probe {name} was detoured"
    return len(helped), len(detoured)
