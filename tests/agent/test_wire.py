import random
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import EVERYWHERE, AddressSet
from flowsplit.agent.decide.values import (
    AgentObservation,
    Barrier,
    DestinationName,
    LinkName,
    RouterPolicy,
)
from flowsplit.network.dmlb.messages import Confirmation, Objection, OrderId, Rejection, Withdrawal
from flowsplit.network.dmlb.settings import MAX_BINS, MAX_HOPS
from flowsplit.service.datagrams import MAX_BODY, MAX_DATAGRAM, DatagramSigner, Discard, Verified
from tests.agent.histories import BINS, KEY
from tests.agent.test_histories import surge

FORMATS = Path(__file__).parents[1] / "formats"
NOW = 1.8e9
SCOPE = wire.ScopeDigests(1, 2)

words = st.integers(0, 2**32 - 1)
finite = st.floats(allow_nan=False, allow_infinity=False)
rates = st.floats(1, 2.0**40, width=32)


@st.composite
def messages(draw, routers=words, addresses=words, serials=None, bins=MAX_BINS):
    way = draw(st.lists(routers, min_size=2, max_size=MAX_HOPS + 1, unique=True))
    path = tuple(LinkName(a, draw(addresses), b) for a, b in pairwise(way))
    id_ = OrderId(way[0], draw(st.integers(0, 2**64 - 1) if serials is None else serials))
    some_bins = tuple(sorted(draw(st.sets(st.integers(0, bins - 1), min_size=1))))
    times = tuple(draw(st.lists(finite, min_size=1, max_size=len(path))))
    rank = [draw(finite) for _ in range(3)]
    lease = draw(st.floats(0.1, wire.MAX_LEASE))
    loads = draw(
        st.lists(st.builds(wire.ReportedLoad, addresses, routers.filter(bool), rates, rates))
    )
    listed = AddressSet.of_addresses(way)
    basic = wire.ScopeDigests(draw(words))
    scope = wire.ScopeDigests(*[draw(st.sampled_from([EVERYWHERE.digest, listed.digest]))] * 2)
    choices = [
        wire.NamedAdvertisement(id_, path, some_bins, path[0], *rank, lease, basic, times),
        wire.NamedAdvertisement(id_, path, some_bins, path[0], *rank, lease, scope, times, True),
        wire.ScopedConfirmation(Confirmation(id_, times), scope),
        wire.Notice(DestinationName(way[-1], True), draw(st.sampled_from(wire.NoticeKind))),
        wire.MtuReport((wire.ReportedMtu(draw(addresses), way[1], True, draw(words) >> 16),)),
        wire.AddressReport(tuple(way)),
        RouterPolicy(draw(st.sampled_from(Barrier)), frozenset(way), listed, listed),
        wire.list_pages(listed)[0],
        Confirmation(id_, times),
        Withdrawal(id_, some_bins),
        Rejection(id_, draw(st.sampled_from(Objection))),
        wire.NamedAlarm(path[0], draw(rates)),
        wire.load_reports(draw(st.booleans()), loads)[0],
    ]
    return draw(st.sampled_from(choices))


@given(st.lists(messages(), max_size=8))
def test_messages_come_back_whole_and_in_order(sent):
    bodies = list(wire.bodies(map(wire.encode, sent)))
    assert all(len(body) <= MAX_BODY for body in bodies)
    assert [message for body in bodies for message in wire.decode(body, MAX_BINS)] == sent


def test_the_largest_messages_fit_a_datagram():
    path = tuple(LinkName(router, 0, router + 1) for router in range(MAX_HOPS))
    largest = wire.NamedAdvertisement(
        OrderId(0, 0), path, tuple(range(MAX_BINS)), path[0], 0, 0, 0, 1, SCOPE, (0,) * MAX_HOPS
    )
    reports = wire.load_reports(False, [wire.ReportedLoad(0, 0, 1, 1)] * 500)
    assert sum(len(report.loads) for report in reports) == 500
    scattered = AddressSet.of_addresses(range(0, 2 * wire.MOST_RANGES, 2))
    some = scattered.widest(wire.MOST_POLICY_RANGES)
    reports += [
        *wire.list_pages(scattered),
        *wire.mtu_reports([wire.ReportedMtu(0, 0, False, 0)] * 500),
        wire.AddressReport(tuple(range(wire.MOST_ADDRESSES))),
        RouterPolicy(Barrier.NONE, frozenset(range(wire.MOST_EXITS)), some, some),
    ]
    assert all(wire.decode(wire.encode(report), 1) for report in reports)
    assert max(len(wire.encode(message)) for message in (largest, *reports)) <= MAX_BODY
    assert MAX_DATAGRAM + 28 <= 1280


@settings(max_examples=60)
@given(messages())
def test_a_damaged_body_is_refused_or_read_as_something_that_can_be_said(message):
    encoded = wire.encode(message)
    rng = random.Random(encoded)
    for _ in range(40):
        body = bytearray(encoded[: rng.choice([len(encoded), rng.randrange(len(encoded))])])
        for _ in range(rng.randrange(4) if body else 0):
            body[rng.randrange(len(body))] = rng.choice([0, 255, 127, rng.randrange(256)])
        try:
            read = wire.decode(bytes(body), MAX_BINS)
        except wire.MalformedMessageError:
            continue
        assert wire.decode(b"".join(map(wire.encode, read)), MAX_BINS) == read


def test_a_path_that_returns_to_a_router_is_refused():
    path = (LinkName(1, 0, 2), LinkName(2, 0, 1), LinkName(1, 0, 3))
    looping = wire.NamedAdvertisement(OrderId(1, 0), path, (0,), path[0], 0, 0, 0, 1, SCOPE, (0,))
    with pytest.raises(wire.MalformedMessageError, match="twice"):
        wire.decode(wire.encode(looping), 100)


@settings(max_examples=12)
@given(st.data())
def test_no_authentic_message_crashes_an_agent(data):
    """A faulty peer names real routers, links and orders in senseless ways.

    It can loop packets, by withdrawing an order that it still obeys, so that is not checked.
    """
    world = surge()
    world.demand = {}
    world._check = lambda *_: None
    machine = world.machines[2]
    decider = machine.decider
    serials = st.sampled_from([0, *(order.deviation.id.serial for order in decider.router.orders)])
    few = st.integers(1, 4)
    peer = DatagramSigner(KEY, decider._signer._terms, 0)
    now = machine.steady_offset + world.now * machine.steady_rate
    wall = machine.wall_offset + world.now
    datagrams = []
    for message in data.draw(st.lists(messages(few, few, serials, BINS), min_size=16, max_size=16)):
        if isinstance(message, wire.NamedAdvertisement) and message.scope.sources is None:
            message = message._replace(
                scope=wire.ScopeDigests(machine.area.ranges[4, False].digest)
            )
        datagrams.append(peer.sign(data.draw(few), 2, wall, wire.encode(message)))
    decider.step(AgentObservation(now, wall, machine.area, datagrams=datagrams))
    assert not decider.network.peers.discarded[Discard.MALFORMED]
    world.run(2)


def signers():
    return DatagramSigner(KEY, 7, NOW - 10), DatagramSigner(KEY, 7, NOW - 10)


def test_any_changed_or_missing_byte_fails_before_it_is_parsed():
    sender, receiver = signers()
    datagram = sender.sign(1, 2, NOW, b"body")
    for at in range(len(datagram)):
        changed = datagram[:at] + bytes([datagram[at] ^ 1]) + datagram[at + 1 :]
        assert receiver.verify(2, NOW, changed) == Verified(discard=Discard.KEY)
        assert receiver.verify(2, NOW, datagram[:at]).discard in (Discard.KEY, Discard.SIZE)
    assert receiver.verify(2, NOW, datagram) == Verified(b"body", 1)


def test_replays_are_refused_even_by_another_router_or_after_a_restart():
    sender, receiver = signers()
    first, second = (sender.sign(1, 2, NOW + 1, b"") for _ in range(2))
    assert receiver.verify(3, NOW, second).discard is Discard.RECEIVER
    assert receiver.verify(2, NOW, second).discard is None
    assert receiver.verify(2, NOW, second).discard is Discard.REPLAY
    assert receiver.verify(2, NOW, first).discard is Discard.REPLAY
    assert DatagramSigner(KEY, 7, NOW).verify(2, NOW, second).discard is Discard.REPLAY
    assert DatagramSigner(KEY, 7, NOW + 9).verify(2, NOW + 9, second).discard is Discard.CLOCK


def test_routers_hear_each_other_again_once_their_clocks_are_set_back():
    sender, receiver = signers()
    assert receiver.verify(2, NOW + 9e6, sender.sign(1, 2, NOW + 9e6, b"")).discard is None
    heard = [receiver.verify(2, NOW + t, sender.sign(1, 2, NOW + t, b"")).discard for t in (0, 3)]
    assert heard == [Discard.REPLAY, None]


def test_another_version_and_an_oversized_datagram_are_refused(monkeypatch):
    sender, receiver = signers()
    assert receiver.verify(2, NOW, sender.sign(1, 2, NOW, bytes(2000))).discard is Discard.SIZE
    datagram = sender.sign(1, 2, NOW, b"")
    monkeypatch.setattr("flowsplit.service.datagrams.VERSION", 2)
    assert receiver.verify(2, NOW, datagram) == Verified(sender=1, discard=Discard.VERSION)


PATH = (LinkName(1, 11, 2), LinkName(2, 22, 3))
ONE_OF_EACH = [
    wire.LoadReport(False, (wire.ReportedLoad(11, 2, 9e6, 1e7),)),
    wire.NamedAdvertisement(
        OrderId(1, 5), PATH, (0, 99), PATH[0], NOW, NOW, -20, 12, wire.ScopeDigests(77), (3.5,)
    ),
    Confirmation(OrderId(1, 5), (3.5,)),
    Withdrawal(OrderId(1, 5), (99,)),
    Rejection(OrderId(1, 5), Objection.NO_SUCH_PATH),
    wire.NamedAlarm(PATH[1], 1e6),
]


def test_version_1_of_the_messages_stays_as_it_is():
    released = bytes.fromhex((FORMATS / "agent-datagram-1.hex").read_text())
    sender, receiver = signers()
    assert sender.sign(1, 2, NOW, b"".join(map(wire.encode, ONE_OF_EACH))) == released
    assert wire.decode(receiver.verify(2, NOW, released).body, 100) == ONE_OF_EACH


LISTED = AddressSet.of([(10, 20), (1 << 24, (1 << 32) - 1)])
EXTENDED_KINDS = [
    ONE_OF_EACH[0]._replace(extended=True, has_just_started=True),
    wire.MtuReport((wire.ReportedMtu(11, 2, False, 1500),)),
    wire.AddressReport((7, 8)),
    RouterPolicy(Barrier.FIREWALL, frozenset([3]), LISTED, EVERYWHERE),
    *wire.list_pages(LISTED),
    ONE_OF_EACH[1]._replace(scope=wire.ScopeDigests(LISTED.digest, 2), to_exit=True),
    wire.ScopedConfirmation(ONE_OF_EACH[2], SCOPE),
    wire.Notice(DestinationName(3, exit=True), wire.NoticeKind.MTU),
]


def test_the_extended_kinds_stay_as_they_are():
    saved = bytes.fromhex((FORMATS / "agent-messages-extended-1.hex").read_text())
    assert b"".join(map(wire.encode, EXTENDED_KINDS)) == saved
    assert wire.decode(saved, 100) == EXTENDED_KINDS
