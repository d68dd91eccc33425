"""Edge Stream Balance on real packets, for the lab alone.

Each router's kernel hands an `EsbRouter` two kinds of packet through a TUN device: all that its
host sends, and those addressed to it as a waypoint. Between waypoints the kernel forwards alone.
The directory's registrations and look-ups are UDP messages between the routers.
"""

import os
import selectors
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.lab.backbone.network import Backbone, host_address, router_address
from flowsplit.lab.namespaces import Node
from flowsplit.linux.system import KernelError
from flowsplit.network.esb.directory import Directory
from flowsplit.network.esb.fabric import ROUTER_SPACE, EsbSettings, head_address, router_id
from flowsplit.network.esb.linkstate import RouteMap
from flowsplit.network.esb.packet import OVERHEAD, Packet, parse
from flowsplit.network.esb.scheduler import EsbRouter
from flowsplit.network.shortest import NO_LINK

_DEVICE = "esb"
_MTU = 1500
_HOSTS_TABLE = 100
_DIRECTORY_PORT = 7472
_MESSAGE = struct.Struct("!BII")  # its kind, a host, and the ID of the host's router
_MOST_CAPTURED = 10_000  # packets: 15 MB at most
_STOP_POLL = 0.1  # seconds


class _DirectoryMessage(IntEnum):
    REGISTER = 1
    LOOK_UP = 2
    ANSWER = 3


class EsbOverlay:
    """Runs all the routers of a `backbone`, in a thread of its own, until `close`.

    `captured` has the time and bytes of the first packets that the routers sent on.
    """

    def __init__(self, backbone: Backbone, settings: EsbSettings) -> None:
        self.captured: list[tuple[float, bytes]] = []
        self._backbone = backbone
        self._settings = settings
        self._nodes = range(len(backbone.routers))
        self._ids = {router_id(node): node for node in self._nodes}
        self._ring = Directory(self._ids)
        self._shelves: list[dict[int, int]] = [{} for _ in self._nodes]
        self._devices = [_open_device(router) for router in backbone.routers]
        self._sockets = [_directory_socket(router) for router in backbone.routers]
        self._selector = selectors.DefaultSelector()
        for node in self._nodes:
            readable = selectors.EVENT_READ
            self._selector.register(self._devices[node], readable, partial(self._on_packet, node))
            self._selector.register(self._sockets[node], readable, partial(self._on_message, node))
        self.reroute()
        for node in self._nodes:
            self._tell_home(node, _DirectoryMessage.REGISTER, int(IPv4Address(host_address(node))))
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def reroute(self) -> None:
        """Give the kernels their routes to the waypoints, over the links that are up.

        Each leads over the waypoint's own link, which FRR's route to a link's subnet need not.
        """
        backbone = self._backbone
        topology = backbone.topology
        cut = np.flatnonzero(~backbone.up).tolist()
        routes = RouteMap(topology, self._ids.keys(), self._settings.media, cut)
        for node, router in enumerate(backbone.routers):
            commands = []
            for link in np.flatnonzero(backbone.up).tolist():
                waypoint = head_address(link)
                step = routes.next_link(router_id(node), waypoint)
                if topology.target[link] == node:
                    commands.append(f"route replace {IPv4Address(waypoint)} dev {_DEVICE}")
                elif step != NO_LINK:
                    gateway = backbone.address(step, topology.target[step])
                    commands.append(f"route replace {IPv4Address(waypoint)} via {gateway}")
            router.ip(*commands)
        self._routes = routes
        self._routers = [EsbRouter(router_id(n), routes, self._settings) for n in self._nodes]

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._selector.close()
        for node in self._nodes:
            os.close(self._devices[node])
            self._sockets[node].close()

    def _serve(self) -> None:
        while not self._stopping.is_set():
            for key, _ in self._selector.select(_STOP_POLL):
                # A packet that is not IPv4, or has no way on, is dropped as any router would.
                with suppress(InputError, OSError):
                    key.data()

    def _on_packet(self, node: int) -> None:
        packet = parse(os.read(self._devices[node], _MTU))
        router = self._routers[node]
        onward: Packet | None = None
        if packet.destination in ROUTER_SPACE:
            onward, _ = router.forward(packet)
        elif packet.destination in router.cache:
            onward = router.from_host(packet, time.monotonic())
        else:
            self._tell_home(node, _DirectoryMessage.LOOK_UP, packet.destination)
        if onward:
            # The kernel takes one off the TTL on the way in and on the way out, for one router.
            data = bytes(replace(onward, ttl=onward.ttl + 1))
            os.write(self._devices[node], data)
            if len(self.captured) < _MOST_CAPTURED:
                self.captured.append((time.time(), data))

    def _on_message(self, node: int) -> None:
        data, sender = self._sockets[node].recvfrom(_MESSAGE.size)
        kind, host, edge = _MESSAGE.unpack(data)
        shelf = self._shelves[node]
        if kind == _DirectoryMessage.REGISTER:
            shelf[host] = edge
        elif kind == _DirectoryMessage.ANSWER:
            self._routers[node].cache[host] = self._routes.entry(host, edge)
        elif host in shelf:
            answer = _MESSAGE.pack(_DirectoryMessage.ANSWER, host, shelf[host])
            self._sockets[node].sendto(answer, sender)

    def _tell_home(self, node: int, kind: _DirectoryMessage, host: int) -> None:
        """Send a message to the router that keeps the entry of `host`."""
        home = router_address(self._ids[self._ring.home(host)])
        message = _MESSAGE.pack(kind, host, router_id(node))
        self._sockets[node].sendto(message, (home, _DIRECTORY_PORT))


def _open_device(router: Node) -> int:
    """The route's MTU has the kernel fragment a host's packet, or tell the host to send less."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            script = str(Path(__file__).with_name("tun.py"))
            router.start(sys.executable, "-I", "-S", script, _DEVICE, output=theirs.fileno())
        _, descriptors, _, _ = socket.recv_fds(ours, 4096, 1)
    if not descriptors:
        raise KernelError("cannot make a TUN device", fix="ESB needs access to /dev/net/tun.")
    router.ip(
        f"link set {_DEVICE} up",
        f"route add default dev {_DEVICE} mtu {_MTU - OVERHEAD} table {_HOSTS_TABLE}",
        f"rule add iif lan lookup {_HOSTS_TABLE}",
    )
    # No route leads back to the sources of ESB's packets, which are the near ends of links.
    for interface in ("all", *router.interface_bytes()):
        router.sysctl(f"ipv4/conf/{interface}/rp_filter", 0)
    return descriptors[0]


def _directory_socket(router: Node) -> socket.socket:
    made = router.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.setblocking(False)
    made.bind(("", _DIRECTORY_PORT))
    return made
