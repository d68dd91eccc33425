"""UDP by the relay keeps its address for as long as it gets through."""

import asyncio
import socket
import time
from types import SimpleNamespace

import pytest

from flowsplit.lab.relay import RELAY
from flowsplit.lab.site import SERVER
from flowsplit.relay import outbox
from flowsplit.relay.frames import Frame, Kind
from flowsplit.relay.outbox import Outbox, Pace, post
from flowsplit.relay.proxy.signatures import is_bulk
from tests.live.rig import PATIENCE, wait_for
from tests.relay.bonded import Bonded, Call, firewall


def test_a_flow_stays_while_it_gets_through(make_rig):
    rig = make_rig("nat")
    Bonded(rig)
    stream = Call(rig)
    seen_as = wait_for(stream)
    assert seen_as[0] == RELAY[4]

    # One way only, to a host that answers on another port. And to a peer whose NAT is still closed.
    one_way = Call(rig, port=5006)
    punching, peer = Call(rig, 6), (SERVER[6], 5008)
    told = wait_for(punching)
    senders = set()
    began = time.monotonic()
    for _ in range(20):
        one_way.near.send(b"voice")
    while time.monotonic() - began < 2:
        one_way.near.send(b"voice")
        senders.add(one_way.far.recvfrom(9)[1])
        punching.near.sendto(b"knock", peer)
        assert {stream(1400) for _ in range(20)} <= {seen_as, None}
    assert [address for address, _ in senders] == [RELAY[4]]
    opened = Call(rig, 6, port=peer[1])
    opened.near = punching.near
    opened.near.connect(peer)
    assert wait_for(opened) == told

    def next_flow():
        """Of the same service, which is known once it has been heavy."""
        assert {stream(1400) for _ in range(100)} <= {seen_as, None}
        with rig.client.socket(socket.AF_INET, socket.SOCK_DGRAM) as another:
            another.sendto(b"new", (SERVER[4], 5004))
        stream.far.settimeout(PATIENCE)
        while (heard := stream.far.recvfrom(2000))[0] != b"new":
            pass
        return heard[1][0]

    wait_for(lambda: next_flow() != RELAY[4])


def test_a_flow_that_does_not_get_through_goes_directly(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig)
    assert wait_for(Call(rig))[0] == RELAY[4]
    firewall(bond.relay.node, "output", "udp dport 5006 drop;")
    firewall(rig.provider, "forward", 'iifname "relay" udp dport 5007 reject;')
    for version in (4, 6):
        for port in (5006, 5007):  # the relay knows of these, so not even the first is lost
            call = Call(rig, version, port)
            call.far.settimeout(PATIENCE)
            assert call()[0] != RELAY[version]
    firewall(rig.provider, "forward", 'iifname "relay" udp dport 5008 drop;')
    assert wait_for(Call(rig, port=5008))[0] != RELAY[4]

    large = Call(rig, port=5009)
    assert wait_for(large)[0] == RELAY[4]
    assert wait_for(lambda: large(20_000))[0] != RELAY[4]

    tunnel = Call(rig, port=5010)
    tunnel.near.send(b"\1\0\0\0" + bytes(144))  # WireGuard's first
    assert wait_for(tunnel)[0] != RELAY[4]


@pytest.mark.parametrize(
    ("datagram", "bulk"),
    [
        (b"\xc3\0\0\0\1" + bytes(1195), True),  # QUIC's Initial
        (b"\x38" + b"session!" + bytes(5), True),  # OpenVPN's reset
        (b"d1:ad2:id20:" + bytes(20) + b"e1:q4:ping1:t2:aa1:y1:qe", True),  # BitTorrent's DHT
        (b"\x80\0\0\0\1" + bytes(167), False),  # RTP whose numbers happen to read as QUIC's version
        (b"\0\1\0\0\x21\x12\xa4\x42" + bytes(12), False),  # STUN
        (b"ACK sip:bob@192.0.2.4 SIP/2.0\r\n", False),
        (b"", False),
    ],
)
def test_a_first_datagram_shows_what_is_no_call(datagram, bulk):
    assert is_bulk(datagram) == bulk


class StalledPath(Outbox):
    """One whose carrier takes nothing until `drain`."""

    def __init__(self, channel):
        self.sent = []
        super().__init__(SimpleNamespace(socket=channel, version=2, send=self._send))

    async def _send(self, frame):
        self.sent.append(frame)

    def drain(self):
        async def briefly():
            running = asyncio.create_task(self.run())
            for _ in range(200):
                await asyncio.sleep(0)
            running.cancel()

        asyncio.run(briefly())
        return self.sent


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(outbox, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.fixture
def paths():
    with socket.socket() as channel:
        yield StalledPath(channel), StalledPath(channel)


def test_a_burst_waits_but_stale_datagrams_go_and_a_ping_overtakes(clock, paths):
    stale, fresh = (Frame(Kind.DATAGRAM, bytes([age]) * 1200) for age in (1, 0))
    post(stale, paths, Pace())
    clock.now = 1.0
    pace = Pace()
    for _ in range(150):
        post(fresh, paths, pace)
    paths[0].put(Frame(Kind.PING))
    assert paths[0].drain() == [Frame(Kind.PING), *[fresh] * 150]
    assert paths[1].drain() == [fresh] * 150


def test_a_heavy_flow_takes_one_path_and_then_the_next(clock, paths):
    pace = Pace()
    pace.count(500_000)
    first, second, third = (Frame(Kind.DATAGRAM, bytes([n])) for n in range(3))
    for clock.now, frame in ((0.0, first), (0.01, second), (0.1, third)):
        post(frame, paths, pace)
    assert [path.drain() for path in paths] == [[first, second], [third]]
