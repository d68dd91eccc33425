"""Parts of both ends, joined over the loopback, with their timers many times quicker."""

import asyncio
import socket
import ssl
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from flowsplit.relay import carrier, splice
from flowsplit.relay.carrier import Carrier, reset
from flowsplit.relay.frames import HEARTBEAT, Destination, Frame, Hello, Kind
from flowsplit.relay.keys import new_identity, tls_context
from flowsplit.relay.proxy.pool import CarrierPool
from flowsplit.relay.server import router
from flowsplit.relay.server.router import ServedRouter
from flowsplit.relay.splice import Splice
from flowsplit.relay.tally import Tally
from tests.live.rig import PATIENCE


@pytest.fixture
def ends(tool, monkeypatch):
    """Makes pairs of sockets, and of carriers."""
    tool("openssl")
    monkeypatch.setattr(splice, "_CHECK_EVERY", 0.05)
    monkeypatch.setattr(splice, "GONE_AFTER", 1.0)
    monkeypatch.setattr(carrier, "HEARTBEAT_EVERY", 1.1)  # it goes a second early
    monkeypatch.setattr(carrier, "keep_alive", lambda *_: False)
    relays, routers = new_identity(), new_identity()
    contexts = (
        tls_context(routers, [relays.certificate], server=False),
        tls_context(relays, [routers.certificate], server=True),
    )
    with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as stack:

        def sockets():
            pair = socket.create_connection(listener.getsockname()), listener.accept()[0]
            for end in pair:
                stack.enter_context(end).setblocking(False)
            return pair

        async def carriers():
            pair = list(map(Carrier, sockets(), contexts))
            await asyncio.gather(*(end.shake_hands() for end in pair))
            for end in pair:
                stack.callback(end.close)
            return pair

        yield sockets, carriers


def test_heartbeats_keep_a_quiet_connection_and_their_absence_resets_it(ends):
    sockets, carriers = ends

    async def story():
        (client, plain), (near, far) = sockets(), await carriers()
        running = asyncio.create_task(Splice(plain, near, Tally()).run())
        for _ in range(12):  # for longer than it waits
            assert await far.receive() == HEARTBEAT
            await far.send(HEARTBEAT)
        with pytest.raises(TimeoutError):
            await running
        with pytest.raises(ConnectionResetError):
            client.recv(1)

    asyncio.run(story())


def test_a_client_that_has_closed_is_let_go_though_its_server_never_closes(ends, monkeypatch):
    sockets, carriers = ends
    monkeypatch.setattr(splice, "HEARTBEAT_EVERY", 1)
    monkeypatch.setattr(splice, "GONE_AFTER", 60.0)

    async def story():
        (client, at_proxy), (at_relay, _), (near, far) = sockets(), sockets(), await carriers()
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_LINGER2, 1)  # and not the usual minute
        client.close()
        passages = (Splice(at_proxy, near, Tally()), Splice(at_relay, far, Tally()))
        await asyncio.wait_for(asyncio.gather(*(each.run() for each in passages)), PATIENCE)
        assert at_proxy.fileno() == at_relay.fileno() == -1

    asyncio.run(story())


def test_a_spare_carrier_sends_heartbeats_so_that_no_provider_forgets_it(ends):
    _, carriers = ends

    async def story():
        near, far = await carriers()
        pool = CarrierPool(None, lambda: None)
        pool.give_back(near, pool.generation)
        for _ in range(2):
            hearing = asyncio.create_task(far.receive())
            async with asyncio.timeout(PATIENCE):
                while not hearing.done():
                    pool.tend()
                    await asyncio.sleep(0.01)
            assert hearing.result() == HEARTBEAT

    asyncio.run(story())


async def ordered(carriers, listener):
    """A relay's service for a router which has asked it to connect to the listener."""
    host = SimpleNamespace(hello=Hello(1, ()), may_reach=lambda _: True, files_used=lambda: 0)
    served = ServedRouter("home", host)
    near, far = await carriers()
    serving = asyncio.create_task(served.serve(far))
    served.carriers.add(serving)
    await near.receive()
    await near.send(Frame(Kind.OPEN, Destination.of(listener.getsockname()).pack()))
    return served, serving, near


def test_a_router_that_falls_silent_has_its_connections_reset(ends, monkeypatch):
    monkeypatch.setattr(splice, "GONE_AFTER", PATIENCE)

    async def story():
        served, serving, near = await ordered(ends[1], listener)
        assert (await near.receive()).kind == Kind.OPENED
        served.tend()
        assert not serving.cancelling()
        monkeypatch.setattr(router, "GONE_AFTER", 0.0)
        served.tend()
        await asyncio.wait([serving], timeout=PATIENCE)
        assert served.status().connections == 0

    with socket.create_server(("127.0.0.1", 0)) as listener:
        asyncio.run(story())
        with listener.accept()[0] as server, pytest.raises(ConnectionResetError):
            server.recv(1)


def test_the_relay_stops_connecting_when_the_router_has_gone_directly(ends, monkeypatch):
    monkeypatch.setattr(router, "_CONNECT_PATIENCE", None)

    async def story():
        served, serving, near = await ordered(ends[1], listener)
        near.socket.shutdown(socket.SHUT_WR)
        with pytest.raises((ConnectionError, ssl.SSLError)):
            await asyncio.wait_for(serving, PATIENCE)
        assert served.refused["unreachable"] == 1

    # With its queue full, the listener drops every SYN.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        asyncio.run(story())


def test_a_server_that_answers_and_resets_before_the_relay_looks_has_been_reached():
    async def story():
        connecting = asyncio.create_task(carrier.connect(channel, listener.getsockname()))
        await asyncio.sleep(0)
        server = listener.accept()[0]
        server.sendall(b"421 busy")
        reset(server)
        await connecting

    with socket.create_server(("127.0.0.1", 0)) as listener, socket.socket() as channel:
        channel.setblocking(False)
        asyncio.run(story())
        assert channel.recv(99) == b"421 busy"


def test_a_failed_write_on_one_carrier_leaves_the_others_alone(ends):
    """On Python 3.13, the error stays on OpenSSL's queue unless it is cleared."""
    _, carriers = ends

    async def story():
        (near, far), (other, other_far) = await carriers(), await carriers()
        reset(far.socket)
        with pytest.raises((ConnectionError, ssl.SSLError)):
            while True:
                await near.send(Frame(Kind.DATA, bytes(1000)))
        waiting = asyncio.create_task(other.receive())
        await asyncio.sleep(0)
        await other_far.send(HEARTBEAT)
        assert await waiting == HEARTBEAT

    asyncio.run(story())
