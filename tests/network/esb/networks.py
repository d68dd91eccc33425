"""Small networks and packets for the ESB tests."""

import ipaddress
import struct

import numpy as np

from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.domain import EsbDomain
from flowsplit.network.esb.packet import Packet

SENDER, RECEIVER = "10.0.0.1", "10.0.0.2"


def network(links, capacities=None):
    """From text such as "AB BC": each pair of letters is a duplex link."""
    pairs = links.split()
    nodes = tuple(sorted(set("".join(pairs))))
    ends = np.array([[nodes.index(letter) for letter in pair] for pair in pairs])
    capacity = np.repeat(np.array(capacities or [1e6] * len(pairs), float), 2)
    ones = np.ones(2 * len(pairs))
    return Topology("test", nodes, ends.ravel(), ends[:, ::-1].ravel(), capacity, ones, ones / 1e3)


def tangle(rng):
    """A few routers with parallel, one-way and looped links, leaves, and unequal weights."""
    nodes = int(rng.integers(2, 10))
    ends = rng.integers(0, nodes, (int(rng.integers(nodes, 3 * nodes)), 2))
    ends = np.vstack((ends, ends[rng.random(len(ends)) < 0.8, ::-1]))
    capacity, weight = rng.choice([1e6, 2e6, 4e6], len(ends)), rng.integers(1, 4, len(ends)) * 1.0
    names = tuple(f"r{node}" for node in range(nodes))
    return Topology("tangle", names, *ends.T.copy(), capacity, weight, np.zeros(len(ends)))


def number(address):
    return int(ipaddress.IPv4Address(address))


def datagram(port=1, size=100, source=SENDER, destination=RECEIVER, **fields):
    payload = struct.pack("!HH", port, 9).ljust(size - 20, b"\0")
    return bytes(Packet(number(source), number(destination), 17, payload, **fields))


def between(topology, source, target, settings=None, **options):
    """A domain with a host at each of two routers, and the lookup done."""
    domain = EsbDomain(topology, settings, **options)
    domain.attach(SENDER, source)
    domain.attach(RECEIVER, target)
    domain.send(datagram(size=24))
    return domain


def route(topology, journey):
    """The routers that a journey passed, as one word."""
    ends = [topology.ends(hop.link) for hop in journey.hops]
    return "".join(tail for tail, _ in ends[:1]) + "".join(head for _, head in ends)
