"""The proxy's choice between the relay and going directly, on a virtual clock."""

from ipaddress import ip_address

import pytest

from flowsplit.relay.control import Shortfall
from flowsplit.relay.frames import Destination
from flowsplit.relay.proxy.chooser import BondLine, Chooser
from flowsplit.relay.proxy.trial import TrialResult

A, B, C, D = (Destination(ip_address(f"198.51.100.{n}"), 443) for n in range(1, 5))
ALIKE = ((10, 0.02), (10, 0.02))


class Site:
    """`lines` are each a rate in Mbit/s, or None, and a round trip."""

    def __init__(self, lines=ALIKE):
        self.now = 0.0
        self.chooser = Chooser()
        self.chooser.follow([BondLine(trip, (mbit and mbit * 1e6,) * 2) for mbit, trip in lines])

    def wait(self, seconds):
        self.now += seconds
        self.chooser.tend(self.now)

    def bonds(self, service=A):
        return self.chooser.is_quicker(self.now, service)

    def transfer(self, size, service=A, bonded=1e12, direct=1e12, upward=False):
        """One at these rates, the way that the chooser says. Returns whether that was the relay."""
        by_relay = self.bonds(service)
        transfer = self.chooser.begin(self.now, service.address, by_relay)
        while size > 0:
            step = int(min(size, (bonded if by_relay else direct) / 8 / 4))
            transfer.tally.add(**{"read" if upward else "written": step})
            size -= step
            self.wait(0.25)
        transfer.ended = True
        return by_relay

    def measure_detour(self, detour):
        for _ in range(5):
            self.chooser.note_round_trips(self.now, A.address, 0.02, 0.02 + detour)


@pytest.mark.parametrize(
    ("lines", "detour", "size", "bonded"),
    [
        (ALIKE, 0.0, 10e3, True),
        (ALIKE, 0.0, 100e3, True),
        (ALIKE, 0.05, 10e3, False),
        (ALIKE, 0.05, 100e3, False),
        (ALIKE, 0.05, 4e6, True),
        (((10, 0.01), (10, 0.06)), 0.0, 10e3, False),
        (((20, 0.02), (3, 0.02)), 0.0, 100e3, False),
        (((30, 0.01), (15, 0.03), (5, 0.06)), 0.0, 20e6, True),
        (((200, 0.02), (20, 0.02)), 0.0, 100e6, False),
        (((10, 0.02),), 0.0, 20e6, False),
    ],
)
def test_a_servers_connections_are_bonded_if_their_size_gains(lines, detour, size, bonded):
    site = Site(lines)
    site.measure_detour(detour)
    site.transfer(size)
    assert site.bonds() == bonded


def test_a_far_relay_gets_no_new_server_and_no_server_of_mixed_sizes():
    site = Site()
    site.measure_detour(0.05)
    assert not site.bonds(B)
    ways = [site.transfer(size) for size in (4e6, 4e6, 1e4, 4e6, 4e6, 4e6, 4e6, 4e6)]
    assert ways == [False, True, True, False, False, False, False, True]


def test_one_long_detour_is_soon_measured_again():
    site = Site()
    site.chooser.note_round_trips(0.0, A.address, 0.02, 0.3)
    assert not site.bonds()
    site.wait(3)
    assert site.bonds()


def test_no_connection_is_spent_on_measuring_a_relay_that_is_farther_than_the_server():
    site = Site(((10, 0.045),) * 2)
    site.chooser.note_round_trips(0.0, A.address, 0.02, 0.07)
    assert not any(site.transfer(1e5) or site.bonds(B) for _ in range(2000))
    site.wait(200)
    assert site.bonds(B)  # the routes may have changed


@pytest.mark.parametrize(
    ("lines", "bonded"),
    [
        (ALIKE, True),
        (((30, 0.01), (15, 0.03), (5, 0.06)), True),
        (((10, 0.01), (2, 0.04)), False),
        (((50, 0.02), (5, 0.08)), False),
    ],
)
def test_a_new_server_risks_a_slow_path_only_if_a_download_would_gain_much(lines, bonded):
    assert Site(lines).bonds() == bonded


@pytest.mark.parametrize("upward", [False, True])
@pytest.mark.parametrize("lines", [ALIKE, ((None, 0.02),) * 2])
def test_a_throttled_relay_costs_one_transfer_and_ever_fewer_later(lines, upward):
    site = Site(lines)
    rates = {"bonded": 2.7e6, "direct": 9.6e6, "upward": upward}
    assert [site.transfer(4e6, **rates) for _ in range(3)] == [True, False, False]
    assert site.chooser.shortfall == Shortfall(2.7e6, 9.6e6)
    assert site.bonds(B) == upward  # a new server is taken to be for downloads
    tries = [site.now for _ in range(1000) if site.transfer(4e6, **rates)]
    assert 3 <= len(tries) <= 6
    assert tries[-1] - tries[-2] > 1.5 * (tries[-2] - tries[-3])


def test_a_slow_server_is_not_held_against_the_relay():
    site = Site()
    assert [site.transfer(2e6, bonded=3e6, direct=3e6) for _ in range(3)] == [True, False, True]
    assert site.bonds(B)


def test_but_many_slow_servers_are_tried_directly():
    site = Site()
    ways = [site.transfer(2e6, s, bonded=3e6, direct=9e6) for s in (A, B, C, D, A, B)]
    assert ways == [True, True, True, False, False, False]


def test_a_bond_that_beats_every_line_needs_no_direct_transfer():
    site = Site()
    assert all(site.transfer(8e6, bonded=18e6, direct=9e6) for _ in range(5))


def test_lines_too_fast_for_the_trial_count_as_alike_and_are_tried_against_the_bond():
    site = Site()
    site.chooser.follow([BondLine(0.02, (rate, rate), (True, True)) for rate in (120e6, 500e6)])
    ways = [site.transfer(300e6, bonded=520e6, direct=940e6) for _ in range(3)]
    assert ways == [True, False, False]


def test_a_service_that_the_relay_cannot_reach_is_shunned_ever_longer():
    chooser = Chooser()
    tries = []
    for now in range(1500):
        if chooser.can_reach(now, A):
            tries.append(now)
            chooser.note_unreachable(now, A, answers_router=True)
    assert tries == [0, 40, 200, 800, 1400]
    assert chooser.unreachable == [A]
    chooser.note_answer(1500, A)
    assert chooser.unreachable == []
    assert chooser.has_just_answered(1505, A) and not chooser.has_just_answered(1515, A)


@pytest.mark.parametrize(
    ("rates", "together", "is_narrow"),
    [((3, 3), 3.1, True), ((10, 10), 19, False), ((18, 1), 18, False), ((900, 900), None, False)],
)
def test_a_trial_shows_a_link_that_the_paths_share(rates, together, is_narrow):
    by_slot = dict(enumerate(rates))
    assert bool(TrialResult(by_slot, by_slot, together).bottleneck) == is_narrow
