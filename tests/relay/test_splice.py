"""Two splices joined over the loopback, with their timers a hundred times quicker."""

import asyncio
import socket
import ssl
from contextlib import ExitStack

import pytest

from flowsplit.relay import carrier, splice
from flowsplit.relay.carrier import Carrier, reset
from flowsplit.relay.frames import HEARTBEAT, Frame, Kind
from flowsplit.relay.keys import new_identity, tls_context
from flowsplit.relay.splice import Splice
from flowsplit.relay.tally import Tally


@pytest.fixture
def ends(tool, monkeypatch):
    """Makes pairs of sockets, and of carriers."""
    tool("openssl")
    monkeypatch.setattr(splice, "_CHECK_EVERY", 0.05)
    monkeypatch.setattr(splice, "GONE_AFTER", 1.0)
    monkeypatch.setattr(carrier, "HEARTBEAT_EVERY", 1.1)  # it goes a second early
    monkeypatch.setattr(carrier, "keep_alive", lambda *_: False)
    relay, router = new_identity(), new_identity()
    contexts = (
        tls_context(router, [relay.certificate], server=False),
        tls_context(relay, [router.certificate], server=True),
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
