"""The UDP socket over which agents talk."""

import socket
import struct
from collections.abc import Iterable
from contextlib import suppress

from flowsplit.agent.decide.values import OutgoingDatagram, dotted_quad
from flowsplit.core.errors import InputError
from flowsplit.service.datagrams import MAX_DATAGRAM

_NETWORK_CONTROL = 0xC0  # DSCP CS6, as OSPF has it: RFC 4594, section 3.2
_BUFFER = 4 << 20  # bytes: all routers report at the same moment
_FORCED_BUFFERS = (32, 33)  # SO_SNDBUFFORCE and SO_RCVBUFFORCE, which pass the machine's limit
_PACKET_INFO = 8  # IP_PKTINFO
_BY_INTERFACE = struct.Struct("i8x")  # in_pktinfo; with an index of zero, the route decides
_MOST_AT_ONCE = 1024  # datagrams, so that a flood of them cannot keep the loop from its timers


class AgentChannel:
    def __init__(self, port: int) -> None:
        self._port = port
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _NETWORK_CONTROL)
        for option in (socket.SO_SNDBUF, socket.SO_RCVBUF, *_FORCED_BUFFERS):
            with suppress(PermissionError):
                self.socket.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
        try:
            self.socket.bind(("", port))
        except OSError as error:
            self.socket.close()
            raise InputError(
                f"cannot listen on UDP port {port}: {error.strerror}",
                fix="Stop the agent that is running, or give all routers another port.",
            ) from None

    def receive(self) -> list[bytes]:
        """A probe, or any other long datagram, is cut to one byte more than a signed one has."""
        datagrams: list[bytes] = []
        with suppress(BlockingIOError):
            while len(datagrams) < _MOST_AT_ONCE:
                datagrams.append(self.socket.recv(MAX_DATAGRAM + 1))
        return datagrams

    def send(self, datagrams: Iterable[OutgoingDatagram]) -> None:
        for address, data, ifindex in datagrams:
            way_out = (socket.IPPROTO_IP, _PACKET_INFO, _BY_INTERFACE.pack(ifindex))
            with suppress(OSError):  # one that has no route is as good as lost, which is allowed
                self.socket.sendmsg([data], [way_out], 0, (dotted_quad(address), self._port))

    def close(self) -> None:
        self.socket.close()
