"""Probes the tunnels, and reads what they have carried."""

import selectors
import socket
import struct
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from flowsplit.linux.nftread import NftTable
from flowsplit.linux.system import KernelError
from flowsplit.live.config.tunnels import TUNNEL_BINS, TunnelNumbers
from flowsplit.live.decide.observation import TunnelAnswer, TunnelCounts
from flowsplit.live.decide.tunnels.traffic import WAYS
from flowsplit.relay.tunnels import MIRROR, MIRROR_PORT, WIDE_MTU, TunnelProbe

_AT_ONCE = 64  # answers that are read before other work gets its turn
_PACKET_INFO = 8  # IP_PKTINFO


class TunnelProber:
    """It has a socket only once there is a tunnel to probe."""

    def __init__(self, selector: selectors.BaseSelector) -> None:
        self.answers: list[TunnelAnswer] = []
        self._selector = selector
        self._socket: socket.socket | None = None

    def close(self) -> None:
        if self._socket:
            self._selector.unregister(self._socket)
            self._socket.close()
        self._socket = None

    def send(self, numbers: TunnelNumbers, probes: Sequence[TunnelProbe]) -> None:
        """A probe that cannot be sent is one that gets no answer."""
        for probe in probes:
            with suppress(OSError):
                channel = self._socket or self._open()
                mark = struct.pack("I", numbers.pin)  # so that it is not steered
                channel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
                index = socket.if_nametoindex(numbers.device(probe.tunnel))
                # in_pktinfo, by which it needs no route, and may be as large as the interface
                by_device = (socket.IPPROTO_IP, _PACKET_INFO, struct.pack("i8x", index))
                channel.sendmsg([probe.pack()], [by_device], 0, (str(MIRROR), MIRROR_PORT))

    def take_answers(self) -> list[TunnelAnswer]:
        self._hear()
        answers = self.answers
        self.answers = []
        return answers

    def _open(self) -> socket.socket:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._selector.register(self._socket, selectors.EVENT_READ, self._hear)
        return self._socket

    def _hear(self) -> None:
        with suppress(OSError):
            for _ in range(_AT_ONCE if self._socket else 0):
                assert self._socket
                payload, sender = self._socket.recvfrom(WIDE_MTU)
                probe = TunnelProbe.unpack(payload)
                now = time.monotonic()
                if sender == (str(MIRROR), MIRROR_PORT) and 0 < probe.sent <= now:
                    self.answers.append(TunnelAnswer(probe.tunnel, probe.sent, probe.size, now))


def read_tunnel_counts(table: NftTable) -> TunnelCounts | None:
    """None if the table is not all there."""
    with suppress(KernelError):
        counters = table.counters()
        columns = np.zeros((2, len(WAYS), TUNNEL_BINS))
        for way, name in enumerate(WAYS):
            bins = table.records(name)
            if len(bins) != TUNNEL_BINS or "proven" not in counters:
                return None
            columns[:, way, bins["key"]] = bins["bytes"], bins["packets"]
        return TunnelCounts(counters, columns[0], columns[1], len(table.keys("paces")))
    return None
