"""The gate: where the first packet of a flow waits until the proxy has chosen its way.

    LAN -> the owner's forward chain -> nftables logs it and drops it -> the proxy
                                                                           ├─ send_directly
                                                                           └─ divert

So the owner's firewall has always allowed a flow that the proxy hears of, and nothing has answered
the client yet. The proxy sends the packet on as it was, by the path that it had been given. Or it
makes a conntrack entry that leads the flow to a socket of its own, and sends the packet there.

If the proxy does neither within a second, the client sends its SYN again, and nftables lets that go
directly. Conntrack has room for only one entry, so the two cannot both succeed.
"""

import ipaddress
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from flowsplit.linux import conntrack, netlink
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.nflog import LoggedPacket, PacketLog
from flowsplit.linux.packets import checksum
from flowsplit.linux.system import ip_versions
from flowsplit.linux.values import Address, ConnectionProgress, Endpoints, TrackedConnection
from flowsplit.relay.control import DIRECT_PRIORITY, PROXIED_PRIORITY
from flowsplit.relay.frames import Destination

_AT_ONCE = 64  # packets that are read before other work gets its turn
_OBSTRUCTIONS = 3  # which show a firewall
_LOOPBACK = {4: "127.0.0.1", 6: "::1"}
_IPV6_HEADER = 40  # bytes; nftables offers no packet with further headers
_UDP_HEADER = 8
_CHECKSUM_AT = {socket.IPPROTO_TCP: 16, socket.IPPROTO_UDP: 6}


class OfferedPacket(NamedTuple):
    """A packet that nftables has handed over."""

    terms: str  # FREE, TUNNEL, HELD, ONLY or COPY
    mark: int  # its path's, with any bits that the owner's rules gave its connection
    protocol: int
    ends: Endpoints
    packet: bytes

    @property
    def destination(self) -> Destination:
        return Destination(self.ends.destination, self.ends.port)

    @property
    def datagram(self) -> bytes:
        """The payload, if it is a packet of UDP."""
        return self.packet[_header_length(self.packet) + _UDP_HEADER :]


def read_offer(logged: LoggedPacket) -> OfferedPacket | None:
    """The offer in a logged packet, or None if that is not a whole packet of TCP or UDP."""
    packet = logged.packet
    if len(packet) < 20:
        return None
    start = _header_length(packet)
    if packet[0] >> 4 == 4:
        protocol, addresses = packet[9], packet[12:20]
    else:
        protocol, addresses = packet[6], packet[8:_IPV6_HEADER]
    segment = bytearray(packet[start:])
    if protocol not in _CHECKSUM_AT or len(segment) < _CHECKSUM_AT[protocol] + 2:
        return None
    # The checksum may have been left for a network card to fill in.
    field = slice(_CHECKSUM_AT[protocol], _CHECKSUM_AT[protocol] + 2)
    segment[field] = bytes(2)
    summed = addresses + struct.pack("!HH", protocol, len(segment)) + segment
    segment[field] = (checksum(summed + bytes(len(summed) % 2)) or 0xFFFF).to_bytes(2)
    half = len(addresses) // 2
    source, destination = map(ipaddress.ip_address, (addresses[:half], addresses[half:]))
    source_port, port = struct.unpack_from("!HH", segment)
    ends = Endpoints(source, source_port, destination, port)
    return OfferedPacket(logged.prefix, logged.mark, protocol, ends, packet[:start] + segment)


def _header_length(packet: bytes) -> int:
    return 4 * (packet[0] & 0xF) if packet[0] >> 4 == 4 else _IPV6_HEADER


class Gate:
    """Takes the packets of the log group `group`. Raises OSError if another program has it."""

    def __init__(self, group: int) -> None:
        self.mark_mask = 0
        self.obstructions = 0  # times in a row that a packet has not passed between LAN and proxy
        self._log = PacketLog(group)
        self._kernel = netlink.Netlink(netlink.NETFILTER)
        self._outward = {v: _raw_socket(v, DIRECT_PRIORITY) for v in ip_versions()}
        self._inward = {v: _raw_socket(v, PROXIED_PRIORITY) for v in ip_versions()}

    def fileno(self) -> int:
        return self._log.socket.fileno()

    def take_blocked(self) -> bool:
        """Whether a firewall has been found between the LAN and the proxy since the last call."""
        if self.obstructions < _OBSTRUCTIONS:
            return False
        self.obstructions = 0
        return True

    def offers(self) -> Iterator[OfferedPacket]:
        return filter(None, map(read_offer, self._log.packets(_AT_ONCE)))

    def send_directly(self, offer: OfferedPacket) -> None:
        """Send the packet on by its path. If that fails, the client will send it again."""
        raw = self._outward[offer.ends.source.version]
        with suppress(OSError):
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", offer.mark))
            raw.sendto(offer.packet, (str(offer.ends.destination), 0))

    def divert(self, offer: OfferedPacket, port: int) -> Destination:
        """Lead the flow to this port of the router's. Returns the client as a socket there sees it.

        Raises OSError if it cannot, as when the flow has meanwhile gone directly. The packet itself
        has still to be delivered.
        """
        to = (own_address_towards(offer.ends.source), port)
        mark = offer.mark | self.mark_mask
        conntrack.redirect(self._kernel, offer.protocol, offer.ends, to, mark)
        # If another flow from the same port is here already, this one has been given a new port.
        entry = conntrack.find(self._kernel, offer.protocol, offer.ends)
        if not entry:
            raise ConnectionResetError
        return Destination(entry.reply.destination, entry.reply.port)

    def deliver(self, offer: OfferedPacket) -> None:
        """Send a packet of a diverted flow to the proxy's socket, by the loopback."""
        version = offer.ends.source.version
        with suppress(OSError):
            self._inward[version].sendto(offer.packet, (_LOOPBACK[version], 0))

    def establish(self, offer: OfferedPacket) -> None:
        """Have a firewall take a flow's later packets for established, since it has allowed it."""
        conntrack.establish(self._kernel, offer.protocol, offer.ends)

    def tracked(self, offer: OfferedPacket) -> TrackedConnection | None:
        return conntrack.find(self._kernel, offer.protocol, offer.ends)

    def is_diverted(self, offer: OfferedPacket) -> bool:
        entry = self.tracked(offer)
        return bool(entry and entry.destination_translated)

    def forget(self, offer: OfferedPacket) -> None:
        """Undo `divert`."""
        conntrack.forget(self._kernel, offer.protocol, offer.ends)

    def forget_if_reset(self, offer: OfferedPacket) -> None:
        """Undo `divert` for a connection that has ended with a reset. Conntrack would keep it for
        ten seconds, and lead a new one from the same port to the listener, past the gate."""
        progress = self.progress(offer.ends)
        if progress and progress.ended and not progress.answered:
            self.forget(offer)

    def progress(self, ends: Endpoints) -> ConnectionProgress | None:
        return conntrack.progress(self._kernel, ends)


def _raw_socket(version: int, priority: int) -> socket.socket:
    raw = socket.socket(FAMILIES[version], socket.SOCK_RAW, socket.IPPROTO_RAW)
    raw.setblocking(False)
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
    return raw


def own_address_towards(host: Address) -> Address:
    """The address from which the router would call this host."""
    with socket.socket(FAMILIES[host.version], socket.SOCK_DGRAM) as asking:
        asking.connect((str(host), 1))  # which sends nothing
        return Destination.of(asking.getsockname()).address
