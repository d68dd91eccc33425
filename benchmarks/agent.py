"""One DMLB agent's cost, and the protocol's safety on a virtual clock.

    python benchmarks/agent.py [--small] [mesh] [table] [exits] [forwarding]
                               [histories] [differential]

All but `histories` need namespaces. `table`, `exits` and `differential` need FRR, and `mesh` needs
ospf/bird-mesh.txt in $FLOWSPLIT_SAMPLES. The last two take minutes, and run only if named.
"""

import base64
import json
import select
import socket
import subprocess
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np
import psutil
from measure import FLOWSPLIT, SMALL, chosen, sample, show

from flowsplit.agent.apply.dataplane import AgentDataplane
from flowsplit.agent.config import AgentNumbers
from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import AddressSet
from flowsplit.agent.decide.decider import shared_terms
from flowsplit.agent.decide.probes import link_token
from flowsplit.agent.decide.traffic import count_one_in
from flowsplit.agent.decide.values import (
    Admission,
    AgentSettings,
    DesiredForwarding,
    LinkName,
    Port,
    RouterPolicy,
    SlotEntry,
)
from flowsplit.agent.state import agent_instance, agent_status
from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.adjacencies import adjacencies
from flowsplit.inputs.ospf.dumps import read_dump
from flowsplit.lab.backbone.agents import BackboneAgents
from flowsplit.lab.backbone.network import Backbone, host_address, router_address
from flowsplit.lab.backbone.plan import buildable
from flowsplit.lab.namespaces import Sandbox
from flowsplit.linux.nftables import Nftables
from flowsplit.network.dmlb.messages import Confirmation
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.service.datagrams import DatagramSigner
from flowsplit.service.instance import Instance

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the networks that the tests build

SETTINGS = AgentSettings(DmlbSettings(), bytes(32), 7471, {}, False)
UDP_SEGMENT = 103


def number(address):
    return int(IPv4Address(address))


def subnet(destination):
    """The first address of the /24 behind a router."""
    return number("100.64.0.0") + (destination << 8)


class Mesh:
    """A real agent on one router of bird-mesh.txt. A script stands in for its vtysh, and this
    process for the other 590 agents, which report their loads and confirm every order."""

    def __init__(self, sandbox, file):
        links = adjacencies(read_dump(file.read_text()))
        self.links = defaultdict(list)  # each router's own address, neighbour and cost
        for at, link in enumerate(links):
            address = IPv4Address("172.16.0.1") + 4 * at
            self.links[link.router].append((address, link.neighbour, link.cost))
        self.own = max(self.links, key=lambda router: len(self.links[router]))
        self.router = sandbox.node()
        self.router.entry += ["env", "STATE_DIRECTORY=/run/lasting"]
        self.others = sandbox.node()
        self.host = sandbox.node()
        self._lay_cables()
        self._stand_in_for_vtysh()
        self.channel = self.others.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.agent_address = (str(self.links[self.own][0][0]), SETTINGS.port)
        self.channel.bind(("", SETTINGS.port))
        self.signers = defaultdict(lambda: DatagramSigner(SETTINGS.key, shared_terms(SETTINGS), 0))

    def _lay_cables(self):
        self.router.sysctl("ipv4/ip_forward", 1)
        near = [f"address add {self.own}/32 dev lo", "link set lo up"]
        far = ["link set lo up", "route add local 10.0.0.0/8 dev lo"]
        for at, (address, _, _) in enumerate(self.links[self.own]):
            name = f"link{at}"
            near.append(
                f"link add name {name} up type veth peer name {name} netns {self.others.pid}"
            )
            near.append(f"address add {address}/30 dev {name}")
            far += [f"address add {address + 1}/30 dev {name}", f"link set {name} up"]
        self.router.ip(*near)
        self.others.ip(*far)
        gateway = self.links[self.own][0][0] + 1
        self.router.ip(
            f"link add name lan up type veth peer name lan netns {self.host.pid}",
            "address add 192.168.0.1/24 dev lan",
            *(
                f"route add {to} via {gateway} proto ospf"
                for at, router in enumerate(self.links)
                for to in (router, f"{IPv4Address(subnet(at))}/24")
                if router != self.own
            ),
        )
        self.host.ip("address add 192.168.0.2/24 dev lan", "link set lan up")
        self.host.ip("route add default via 192.168.0.1")

    def _stand_in_for_vtysh(self):
        interfaces = {}
        neighbours = defaultdict(list)
        indexes = {
            k["ifname"]: k["ifindex"] for k in json.loads(self.router.run("ip", "-j", "link"))
        }
        for at, (address, neighbour, _) in enumerate(self.links[self.own]):
            name = f"link{at}"
            interfaces[name] = {"ifIndex": indexes[name], "area": "0.0.0.0", "bandwidthMbit": 1000}
            neighbours[neighbour].append(
                {"ifaceName": f"{name}:{address}", "address": str(address + 1)}
            )
        lsas = [self._lsa(at, router) for at, router in enumerate(self.links)]
        database = {"routerId": self.own, "routerLinkStates": {"areas": {"0.0.0.0": lsas}}}
        answers = ({"interfaces": interfaces}, {"neighbors": neighbours}, {}, database)
        text = "\n".join(json.dumps(answer, indent=2) for answer in answers)
        self.router.path(Path("/run/answers")).write_text(text)
        self.router.path(Path("/run/key")).write_bytes(base64.b64encode(SETTINGS.key))
        self.router.path(Path("/run/agent.toml")).write_text(
            'version = 1\nkey_file = "key"\nvtysh = ["sh", "-c", "cat /run/answers"]\n'
            '[[link]]\ninterface = "link0"\ncapacity = "2M"\n'
        )

    def _lsa(self, at, router):
        stubs = ((router, "255.255.255.255"), (str(IPv4Address(subnet(at))), "255.255.255.0"))
        entries = [
            {"linkType": "Stub", "networkAddress": to, "networkMask": mask, "tos0Metric": 1}
            for to, mask in stubs
        ] + [
            {
                "linkType": "point-to-point",
                "neighborRouterId": neighbour,
                "routerInterfaceAddress": str(address),
                "tos0Metric": cost,
            }
            for address, neighbour, cost in self.links[router]
        ]
        return {"lsaType": "router-LSA", "advertisingRouter": router, "routerLinks": entries}

    def say(self, sender, messages):
        for body in wire.bodies(map(wire.encode, messages)):
            datagram = self.signers[sender].sign(sender, number(self.own), time.time(), body)
            self.channel.sendto(datagram, self.agent_address)

    def report(self, rng, with_news):
        for router, links in self.links.items():
            for address, to, _ in links:
                if with_news and to == self.own:
                    token = link_token(
                        SETTINGS.key, LinkName(number(router), int(address), number(to))
                    )
                    self.channel.sendto(token.ljust(1472), self.agent_address)
        for router, links in self.links.items():
            if router != self.own:
                loads = [
                    wire.ReportedLoad(int(address), number(to), rng.uniform(0, 7e8), 1e9)
                    for address, to, _ in links
                ]
                mtus = [wire.ReportedMtu(*load[:2], False, 1500) for load in loads]
                news = [*wire.mtu_reports(mtus), wire.AddressReport(()), RouterPolicy()]
                self.say(
                    number(router), [*wire.load_reports(False, loads), *(news if with_news else [])]
                )

    def confirm(self, seconds):
        """Returns the new orders that were asked for."""
        new = []
        while select.select([self.channel], [], [], seconds)[0]:
            seconds = 0
            datagram = self.channel.recv(2000)
            receiver = int.from_bytes(datagram[5:9])
            body = self.signers[receiver].verify(receiver, time.time(), datagram).body
            asked = [m for m in wire.decode(body, 100) if isinstance(m, wire.NamedAdvertisement)]
            answers = [
                wire.ScopedConfirmation(Confirmation(m.id, m.passed_at), m.scope) for m in asked
            ]
            self.say(receiver, answers)
            new += [message.emitted for message in asked]
        return new

    def run(self, seconds, rate):
        """Send `rate` bit/s over link0, to every router. Returns how long each decision took."""
        rng = np.random.default_rng(0)
        sender = self.host.socket(socket.AF_INET, socket.SOCK_DGRAM)
        start = time.time()
        sent = 0
        reported = start // 10
        first_order = {}
        while (now := time.time()) < start + seconds:
            if now // 10 > reported:
                reported = now // 10
                self.report(rng, with_news=rate == 0 or reported % 6 == 0)
            for step in self.confirm(0.01):
                if step > start:
                    first_order.setdefault(step, time.time())
            while sent < (now - start) * rate / 8000:
                to = IPv4Address(subnet(int(rng.integers(len(self.links)))) + 1)
                with suppress(OSError):
                    sender.sendto(bytes(958), (str(to), int(rng.integers(1024, 65536))))
                sent += 1
        return [when - step - SETTINGS.dmlb.wait for step, when in first_order.items()]


class Cost:
    """A process's share of a core within a `with` block, and the most memory that it has had."""

    def __init__(self, process):
        self._process = psutil.Process(process.pid)

    def __enter__(self):
        self._start = (time.monotonic(), sum(self._process.cpu_times()[:4]))
        return self

    def __exit__(self, *_):
        used = sum(self._process.cpu_times()[:4]) - self._start[1]
        self._share = used / (time.monotonic() - self._start[0])

    def __str__(self):
        peak = Path(f"/proc/{self._process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
        return f"{self._share:.1%} of a core, at most {int(peak) / 1024:.0f} MB"


def mesh():
    if not (file := sample("ospf/bird-mesh.txt")):
        return show("an agent on 591 routers", "left out: $FLOWSPLIT_SAMPLES has no bird-mesh.txt")
    with Sandbox() as sandbox:
        network = Mesh(sandbox, file)
        router = network.router
        process = router.start(*FLOWSPLIT, "agent", "/run/agent.toml", output=subprocess.DEVNULL)
        network.run(12, 0)
        degree = len(network.links[network.own])
        show("an agent on bird-mesh.txt", f"{len(network.links)} routers; it has {degree} links")
        phases = (("calm", 10, 0), ("in a surge", 20, 4e6))
        if not SMALL:
            phases = (("calm", 30, 0), ("in a surge", 50, 4e6))
        for name, seconds, rate in phases:
            with Cost(process) as cost:
                decisions = network.run(seconds, rate)
            orders = agent_status(router.path(agent_instance(router.pid).state_file)).orders
            show(f"  {name} (targets 3% and 80 MB)", f"{cost}; {orders:,} orders")
        show("  its slowest decision (target 0.5 s)", f"{max(decisions):.2f} s")


class FullTable:
    """Real FRR routers. A has two BGP exits, D and X, and a detour to D by B.

    X --- A --- D        The million routes are written straight into A's kernel, as zebra
           \\   /         would write them: bgpd alone would need gigabytes. Each /24 goes to
             B           an exit chosen at random, so that few merge into ranges.
    """

    def __init__(self, sandbox, routes):
        from tests.network.builders import link, network

        topology = buildable(network(("AD", 100e6), ("AB", 100e6), ("BD", 100e6), ("AX", 100e6)))
        self.a, d, x = map(topology.index, "ADX")
        self.backbone = backbone = Backbone(sandbox, topology)
        self.router = backbone.routers[self.a]
        self.direct = link(topology, "AD")
        self.gateways = [
            backbone.address(self.direct, d),
            backbone.address(link(topology, "AX"), x),
        ]
        backbone.routers[d].ip(f"route add default via {host_address(d)}")
        backbone.frr[d].vtysh("configure", "router ospf", "default-information originate")
        self._start_bgp(self.a, [d, x])
        for exit_ in (d, x):
            self._start_bgp(exit_, [self.a], f" network 203.0.{exit_}.0/24")
        self.rng = np.random.default_rng(0)
        self.prefixes = number("11.0.0.0") + (
            self.rng.choice(7_000_000, routes, replace=False) << 8
        )
        self.exits = self.rng.integers(2, size=routes)
        self.agents = BackboneAgents(backbone, "dmlb")
        capacity = [{"interface": backbone.interface(self.direct), "capacity": "2M"}]
        self.agents.configure(self.a, link=capacity)
        for rows in np.array_split(np.arange(routes), 20):  # `ip` leaks memory on each line
            self._write(rows)

    def _start_bgp(self, node, peers, *more):
        lines = ["router bgp 65000", " no bgp network import-check"]
        for neighbour in map(router_address, peers):
            options = ("remote-as 65000", "update-source lo", "timers connect 1")
            lines += [f" neighbor {neighbour} {option}" for option in options]
        self.backbone.frr[node].start("bgpd", "\n".join([*lines, *more, ""]))

    def _write(self, rows):
        self.router.ip(
            *(
                f"route replace {socket.inet_ntoa(int(self.prefixes[row]).to_bytes(4))}/24"
                f" via {self.gateways[self.exits[row]]} proto bgp metric 20"
                for row in rows
            )
        )

    def flood(self):
        """The longest that an order waits for the loop, while 50,000 routes change and the agent
        then reads the whole table again. It is refused at the end of the next pass."""
        state = self.router.path(agent_instance(self.router.pid).state_file)
        self.exits[-50_000:] ^= 1
        self._write(range(max(len(self.exits) - 50_000, 0), len(self.exits)))
        waits = []
        for _ in range(20 if SMALL else 100):
            start = time.monotonic()
            with suppress(InputError):
                Instance.of_state_file(state).order("nothing")
            waits.append(time.monotonic() - start)
            time.sleep(0.1)
        return max(waits)

    def run(self, seconds, rate):
        """Twenty routes change their exit each second, which is several times the internet's
        average. `rate` bit/s go to 500 of D's prefixes."""
        sender = self.backbone.hosts[self.a].socket(socket.AF_INET, socket.SOCK_DGRAM)
        busy = self.prefixes[:1000][self.exits[:1000] == 0]
        start = time.monotonic()
        sent = changes = 0
        while (elapsed := time.monotonic() - start) < seconds:
            if changes < elapsed * 20:
                rows = self.rng.integers(1000, len(self.exits), 10)
                self.exits[rows] ^= 1
                self._write(rows)
                changes += len(rows)
            while sent < elapsed * rate / 8000:
                to = str(IPv4Address(int(self.rng.choice(busy)) + 1))
                sender.sendto(bytes(958), (to, int(self.rng.integers(1024, 65536))))
                sent += 1
            time.sleep(0.01)


def table():
    routes = 20_000 if SMALL else 1_000_000
    with Sandbox() as sandbox:
        network = FullTable(sandbox, routes)
        agents = network.agents
        started = time.monotonic()
        agents.start(range(4))
        agents.await_peers(SETTINGS.dmlb.interval)
        show(
            f"an agent with {routes:,} BGP routes",
            f"met its peers in {time.monotonic() - started:.0f} s",
        )
        phases = (("calm (targets 5% and 150 MB)", 30, 0), ("in a surge (target 3%)", 70, 2.2e6))
        for name, seconds, rate in phases:
            with Cost(agents.processes[network.a]) as cost:
                network.run(seconds / 3 if SMALL else seconds, rate)
            show(f"  {name}", str(cost))
        before = network.backbone.sent_bytes()[network.direct]
        network.run(5, rate)
        stayed = (network.backbone.sent_bytes()[network.direct] - before) * 8 / 5 / rate
        bins = sum(detour.bins for detour in agents.status(network.a).detours)
        show("  of the surge, on detours", f"{1 - stayed:.0%}, in {bins} bins")
        show("  its slowest answer in a flood of routes (target 0.5 s)", f"{network.flood():.2f} s")
        show("  packets that looped", f"{network.backbone.expired_ttls()}")


def surge_to(address):
    """The parts of 5 Mbit/s that arrive over a link of 3, without agents and then with them."""
    from tests.agent.differential import A, D, HazardLab, M, sending

    rate = 5e6
    with Sandbox() as sandbox:
        lab = HazardLab(sandbox, hazards=(), scheme="dmlb:interval=1")
        bucket = ("root", "handle", "1:", "tbf", "rate", "3mbit", "burst", "5k", "limit", "40k")
        lab.backbone.routers[A].run("tc", "qdisc", "change", "dev", lab.interface(A, M), *bucket)

        def delivered_after(seconds):
            time.sleep(seconds)
            before = counted_bytes()
            time.sleep(1 if SMALL else 5)
            sent, arrived = counted_bytes() - before
            return arrived / sent

        def counted_bytes():
            sender, receiver = (lab.backbone.hosts[n].interface_bytes()["lan"] for n in (A, D))
            return np.array([sender[1], receiver[0]])

        with sending(lab.backbone.hosts[A], address, rate):
            alone = delivered_after(1)
        lab.start_agents(capacity="3M")
        with sending(lab.backbone.hosts[A], address, rate):
            return alone, delivered_after(1 if SMALL else 12), lab.backbone.expired_ttls()


def exits():
    from tests.agent.differential import BY_BGP, BY_DEFAULT, BY_FORWARDING_ADDRESS

    routes = {
        "the default route": BY_DEFAULT,
        "a prefix from iBGP": BY_BGP,
        "a forwarding address": BY_FORWARDING_ADDRESS,
    }
    names = list(routes)[: 1 if SMALL else None]
    with ProcessPoolExecutor(len(names)) as pool:
        for name, outcome in zip(names, pool.map(surge_to, map(routes.get, names)), strict=True):
            alone, helped, looped = outcome
            show(f"a surge toward {name}", f"OSPF {alone:.0%}; DMLB {helped:.1%}; {looped} TTLs")


def install_orders():
    """In the router's namespace: 591 destinations, and 1,000 orders of five bins for 50 of them.
    Destination 0 is the server, so all of its packets are on a detour. The links are taken
    for 1 Gbit/s."""
    port = Port("out", socket.if_nametoindex("out"), subnet(0) + 2)
    ranges = {at: AddressSet.of([(subnet(at), subnet(at) + 255)]) for at in range(591)}
    entries = dict.fromkeys(
        range(5000), (SlotEntry(port, time.monotonic() + 3600, False, Admission(least_ttl=26)),)
    )
    routers = AddressSet.of_addresses(range(number("172.16.0.1"), number("172.16.40.0"), 4))
    with Nftables() as nftables:
        AgentDataplane(nftables.run, SETTINGS, AgentNumbers()).apply(
            DesiredForwarding(ranges, entries, count_one_in(1e9, SETTINGS.dmlb.interval), routers)
        )


def line(sandbox):
    client, router, server = (sandbox.node() for _ in range(3))
    router.sysctl("ipv4/ip_forward", 1)
    for host, name, prefix in ((client, "in", "10.0.0"), (server, "out", "100.64.0")):
        router.ip(
            f"link add name {name} up type veth peer name lan netns {host.pid}",
            f"address add {prefix}.1/24 dev {name}",
        )
        host.ip(f"address add {prefix}.2/24 dev lan", "link set lan up")
        host.ip(f"route add default via {prefix}.1")
    return client, router, server


def tcp_turn(client, server):
    listener = server.socket(socket.AF_INET, socket.SOCK_STREAM)
    listener.bind(("", 0))
    listener.listen()
    sender = client.socket(socket.AF_INET, socket.SOCK_STREAM)
    sender.connect(("100.64.0.2", listener.getsockname()[1]))
    receiver, _ = listener.accept()
    data = bytearray(1 << 20)

    def turn():
        for _ in range(20):
            left = sender.send(data, socket.MSG_DONTWAIT)
            while left:
                left -= receiver.recv_into(data, left)

    return turn


def udp_turn(client, server, size):
    """The client's kernel cuts each send into 40 packets, so that Python's share is small."""
    client.ip("link set lan gso_max_segs 1")
    receiver = server.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.bind(("", 0))
    sender = client.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
    data = bytes(40 * size)

    def turn():
        for _ in range(50):
            sender.sendto(data, ("100.64.0.2", receiver.getsockname()[1]))

    return turn


def forwarding():
    """A packet crosses the router within its sender's system call, so the sender's CPU time
    measures it. The two routers take short turns, since a machine's speed drifts."""
    with Sandbox() as sandbox:
        lines = [line(sandbox), line(sandbox)]
        lines[1][1].run(sys.executable, str(Path(__file__).absolute()), "--install")
        for name, make_turn in (
            ("TCP", tcp_turn),
            ("UDP of 1,400 bytes", lambda *ends: udp_turn(*ends, 1400)),
            ("UDP of 64 bytes", lambda *ends: udp_turn(*ends, 64)),
        ):
            turns = [make_turn(client, server) for client, _, server in lines]
            times = np.array([list(map(cpu_time, turns)) for _ in range(10 if SMALL else 200)])
            low, middle, high = np.quantile(times[:, 0] / times[:, 1], [0.25, 0.5, 0.75])
            speed = f"{middle:.2f} (quartiles {low:.2f} and {high:.2f})"
            show(f"{name}, 1,000 orders over no rules (target 0.85)", speed)


def cpu_time(function):
    start = time.thread_time()
    function()
    return time.thread_time() - start


def histories():
    """A history that loops a packet, or leaves an order behind, raises an error."""
    from tests.agent.histories import history

    seeds = range(1000, 1004 if SMALL else 1500)
    for hazards in (False, True):
        with ProcessPoolExecutor() as pool:
            counts = sum(
                pool.map(partial(history, hazards=hazards), seeds, chunksize=10), Counter()
            )
        outcome = "with hazards, and no loop or harm" if hazards else "without a loop"
        show(
            f"{len(seeds):,} histories {outcome}",
            ", ".join(f"{n:,} {k}" for k, n in counts.items()),
        )


def differential():
    """A probe that is lost, or takes a way that it should not, raises an error."""
    from tests.agent.differential import HazardLab, compare, hazards_of

    for seed in range(1 if SMALL else 8):
        with Sandbox() as sandbox:
            arrived, detoured = compare(HazardLab(sandbox, hazards_of(seed)))
        names = ", ".join(hazard.__name__ for hazard in hazards_of(seed))
        show(names, f"the same {arrived} probes arrived, {detoured} by a detour")


if __name__ == "__main__":
    if "--install" in sys.argv:
        install_orders()
    else:
        for part in chosen(mesh, table, exits, forwarding, unless_named=[histories, differential]):
            part()
