"""A site with a border router for each line.

    hosts ---+--- border 1   wan ------ line1   internet
             +--- border 2   wan ------ line2   198.51.100.2
    a LAN, or routers

Line N is 100.64.N.0/24, with the provider at 1 and the border at 2.
"""

import base64
import json
import secrets
import subprocess
from collections.abc import Sequence
from ipaddress import IPv4Address
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from flowsplit.host.status.state import HOST_INSTANCE, HostStatus, host_status
from flowsplit.inputs.topology.graph import Topology
from flowsplit.lab.frr import FrrRouter, ospf_config
from flowsplit.lab.namespaces import Node, Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.lab.site import FLOWSPLIT, LASTING, SERVER, gateway, last_words, prepare
from flowsplit.lab.site import uplink_address as line_address
from flowsplit.linux.system import KernelError, program
from flowsplit.service.instance import Instance, NoState

HOST_CONFIG = Path("/run/host.toml")
BORDER_CONFIG = Path("/run/router.toml")

_KEY_FILE = Path("/run/site.key")
_QUEUE = 0.1  # seconds that a line's buffer holds
_BURST = 3028  # bytes: two frames
_PATIENCE = 180.0  # seconds for thirty daemons to start on one slow core
_OSPF_DEAD = 30  # seconds: no link fails here, but a busy machine delays hellos


class LabHost(NamedTuple):
    node: Node
    address: str
    chooser: Node  # that runs the daemon for it: itself, or its access router


class BorderSite:
    """The internet and the borders. `build_lan` or `build_network` then adds the rest."""

    def __init__(self, sandbox: Sandbox, capacities: Sequence[float], log: IO[bytes]) -> None:
        self.capacities = capacities
        self.hosts: list[LabHost] = []
        self.addresses: list[str] = []  # the borders', within the site
        self.settings: dict[str, object] = {}  # that every host's config needs
        self.daemons: dict[tuple[Node, str], subprocess.Popen[bytes]] = {}  # by node and command
        self._sandbox = sandbox
        self._log = log
        self._key = base64.b64encode(secrets.token_bytes(32))
        self.internet = self.node(forwards=False)
        self.internet.ip(f"address add {SERVER[4]}/32 dev lo")
        self.internet.sysctl("ipv4/tcp_no_metrics_save", 1)  # or one run's loss slows the next
        self.borders = [self._border(line, rate) for line, rate in enumerate(capacities, 1)]

    def node(self, forwards: bool) -> Node:
        node = self._sandbox.node()
        node.entry += [program("env"), f"STATE_DIRECTORY={LASTING}"]
        prepare(node, forwards)
        node.path(_KEY_FILE).touch(0o600)
        node.path(_KEY_FILE).write_bytes(self._key)
        return node

    def build_lan(self, hosts: int) -> None:
        """One LAN, whose hosts all have the first border for their gateway."""
        self._switch = self.node(forwards=False)
        self._switch.ip("link add name switch up type bridge")
        for line, border in enumerate(self.borders, 1):
            self.addresses.append(f"10.0.0.{line}")
            self._plug(border, self.addresses[-1])
        for _ in range(hosts):
            self.add_host(self.addresses[0])

    def add_host(self, default_gateway: str) -> LabHost:
        node = self.node(forwards=False)
        self.hosts.append(LabHost(node, str(IPv4Address("10.0.1.1") + len(self.hosts)), node))
        self._plug(node, self.hosts[-1].address)
        node.ip(f"route add default via {default_gateway}")
        return self.hosts[-1]

    def build_network(self, topology: Topology, hosts: int, rng: np.random.Generator) -> None:
        """OSPF routers, of which the first are the borders. The hosts are behind the others."""
        access = [self.node(forwards=True) for _ in topology.nodes[len(self.borders) :]]
        routers = [*self.borders, *access]
        costs: list[dict[str, int]] = [{} for _ in routers]
        links = zip(
            topology.source.tolist(), topology.target.tolist(), topology.weight, strict=True
        )
        for number, (near, far, weight) in enumerate(links):
            costs[near][f"to{far}"] = max(round(weight), 1)
            if near < far:
                first = IPv4Address("10.128.0.1") + 4 * number
                _join(routers[near], f"to{far}", first, routers[far], f"to{near}", first + 1, 30)
        places = rng.integers(len(access), size=hosts)
        for place in np.unique(places).tolist():
            self._add_access_lan(access[place], place, int(np.count_nonzero(places == place)))
        for number, router in enumerate(routers):
            address = f"10.255.0.{number + 1}"
            router.ip(f"address add {address}/32 dev lo")
            config = ospf_config(address, costs[number], ["lo", "lan"], _OSPF_DEAD)
            if router in self.borders:
                self.addresses.append(address)
                config += " default-information originate\n"
            FrrRouter(router, config)
        self.settings = {"borders": self.addresses, "lan": "lan"}

    @property
    def choosers(self) -> list[Node]:
        return list(dict.fromkeys(host.chooser for host in self.hosts))

    def start_borders(self, interval: float, *more: str) -> None:
        for line, border in enumerate(self.borders, 1):
            lines = ["version = 1", 'mode = "nat"', *more, "[[path]]", 'interface = "wan"']
            lines += [f"capacity = {self.capacities[line - 1]:.0f}", "[announce]"]
            lines += [f'key_file = "{_KEY_FILE}"', f"interval = {interval}"]
            border.path(BORDER_CONFIG).write_text("\n".join(lines))
            self.start(border, "run", BORDER_CONFIG)

    def start_host(self, node: Node, **settings: object) -> None:
        """Start the node's daemon with these settings, or have the running one take them."""
        values = {"version": 1, "key_file": str(_KEY_FILE)} | self.settings | settings
        lines = (f"{key} = {json.dumps(value)}\n" for key, value in values.items())
        node.path(HOST_CONFIG).write_text("".join(lines))
        if (node, "host") in self.daemons and self.daemons[node, "host"].poll() is None:
            _instance(node).order("reload")
        else:
            self.start(node, "host", HOST_CONFIG)

    def start(self, node: Node, command: str, config: Path) -> None:
        self.daemons[node, command] = node.start(*FLOWSPLIT, command, str(config), output=self._log)

    def status(self, node: Node) -> HostStatus | None:
        try:
            return host_status(_instance(node).state_file)
        except NoState:
            return None

    def await_borders(self, node: Node) -> None:
        """Wait until the node's daemon has chosen among all the borders."""

        def has_chosen() -> bool:
            if not ((status := self.status(node)) and status.running):
                return False
            working = {border.address for border in status.borders if border.state == "up"}
            has_choice = status.choice or any(border.share for border in status.borders)
            return bool(has_choice) and working.issuperset(self.addresses)

        daemons = [self.daemons[each, "run"] for each in self.borders] + [
            self.daemons[node, "host"]
        ]
        comes_true(lambda: has_chosen() or any(d.poll() for d in daemons), _PATIENCE, 0.1)
        if not has_chosen():
            raise KernelError(f"a host did not find all borders: {last_words(self._log)}")

    def move(self, host: LabHost, border: int) -> None:
        behind = None if host.chooser is host.node else host.address
        _instance(host.chooser).order("move", border=self.addresses[border], address=behind)

    def received(self) -> list[int]:
        """The bytes that each line has delivered."""
        counters = self.internet.interface_bytes()
        return [counters[f"line{line + 1}"][1] for line in range(len(self.borders))]

    def _border(self, line: int, capacity: float) -> Node:
        border = self.node(forwards=True)
        device = f"line{line}"
        _join(border, "wan", line_address(line, 4), self.internet, device, gateway(line, 4), 24)
        border.ip(f"route add default via {gateway(line, 4)}")
        self.internet.ip(f"link set {device} gso_max_segs 1")
        burst = max(capacity / 8 / 100, _BURST)
        bucket = (
            f"rate {capacity:.0f}bit burst {burst:.0f} limit {burst + capacity / 8 * _QUEUE:.0f}"
        )
        self.internet.run("tc", *f"qdisc add dev {device} root tbf {bucket}".split())
        return border

    def _plug(self, node: Node, address: str) -> None:
        port = f"port{node.pid}"
        self._switch.ip(
            f"link add name {port} up master switch type veth peer name lan netns {node.pid}"
        )
        node.ip(f"address add {address}/16 dev lan", "link set lan up")

    def _add_access_lan(self, router: Node, number: int, hosts: int) -> None:
        """Hosts that run nothing: addresses of one node."""
        node = self.node(forwards=False)
        first = IPv4Address("10.64.0.1") + 1024 * number
        addresses = [str(first + 1 + host) for host in range(hosts)]
        _join(router, "lan", first, node, "lan", addresses[0], 22)
        node.ip(
            *(f"address add {address}/22 dev lan" for address in addresses[1:]),
            f"route add default via {first}",
        )
        self.hosts += [LabHost(node, address, router) for address in addresses]


def _instance(node: Node) -> Instance:
    return Instance(node.path(HOST_INSTANCE.folder), HOST_INSTANCE.name)


def _join(
    near: Node, name: str, address: object, far: Node, far_name: str, far_end: object, length: int
) -> None:
    near.ip(
        f"link add name {name} up type veth peer name {far_name} netns {far.pid}",
        f"address add {address}/{length} dev {name}",
    )
    far.ip(f"address add {far_end}/{length} dev {far_name}", f"link set {far_name} up")
