"""One stream's journey through the byte-level routers, as a pcap file."""

import ipaddress
import struct
from dataclasses import replace
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.core.keys import UDP
from flowsplit.core.output import whole_file
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.traffic.pcap_writer import RAW_IP, write_header, write_pcap
from flowsplit.network.esb.domain import EsbDomain, Journey
from flowsplit.network.esb.fabric import EsbSettings
from flowsplit.network.esb.packet import Packet, checksum

# Documentation addresses (RFC 5737).
_SENDER = "192.0.2.1"
_RECEIVER = "198.51.100.1"
_PORTS = (49152, 9)  # to the discard service
_PACKETS = 3  # one for the look-up, and two to show that a stream keeps its waypoints
_PAUSE = 0.1  # seconds from the end of one packet's journey to the next packet
_TTL = 255  # the most there is, since a detour on a large network can be long


def write_journey(
    path: str | Path,
    topology: Topology,
    source: str,
    target: str,
    settings: EsbSettings | None = None,
) -> tuple[Journey, ...]:
    """Send three UDP packets between hosts at two routers of an otherwise idle network.

    Each is captured as sent, on every link and as delivered. The first is lost to the lookup.
    """
    domain = EsbDomain(topology, settings)
    domain.attach(_SENDER, source)
    domain.attach(_RECEIVER, target)
    journeys = []
    frames = []
    now = 0.0
    for number in range(1, _PACKETS + 1):
        data = _datagram(number)
        journeys.append(journey := domain.send(data, now))
        frames.append((now, data))
        for hop in journey.hops:
            frames.append((now, hop.data))
            now += topology.delay[hop.link] + 8 * len(hop.data) / topology.capacity[hop.link]
        if journey.delivered:
            frames.append((now, journey.delivered))
        now += _PAUSE
    if journeys[-1].fate != "delivered":
        raise InputError(
            f"no packet gets from {source} to {target}: {journeys[-1].fate}",
            fix="Choose another source or target.",
        )
    with whole_file(path) as stream:
        write_header(stream, RAW_IP)
        write_pcap(stream, [time for time, _ in frames], [data for _, data in frames])
    return tuple(journeys)


def _datagram(number: int) -> bytes:
    ends = [int(ipaddress.IPv4Address(address)) for address in (_SENDER, _RECEIVER)]
    text = f"flowsplit packet {number}".encode()
    packet = Packet(ends[0], ends[1], UDP, b"", _TTL, identification=number)
    header = struct.pack("!HHH", *_PORTS, 8 + len(text))
    pseudo_header = struct.pack("!IIHH", *ends, UDP, 8 + len(text))  # RFC 768
    check = checksum(pseudo_header + header + text) or 0xFFFF
    return bytes(replace(packet, payload=header + struct.pack("!H", check) + text))
