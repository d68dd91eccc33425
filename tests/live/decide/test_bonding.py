"""Which paths are worth having in the bond."""

import pytest

from flowsplit.live.decide.bond.members import BondCandidate, Membership


def idle(*capacities):
    return {slot: BondCandidate(mbit * 1e6, 0, 0, 0) for slot, mbit in enumerate(capacities, 1)}


def busy(slow_rate, queue):
    """Paths of unknown capacity, of which the first carries 18 Mbit/s."""
    return {
        1: BondCandidate(None, 18e6, 18e6, 0.05),
        2: BondCandidate(None, slow_rate, slow_rate, queue),
    }


@pytest.mark.parametrize(
    ("capacities", "excluded"),
    [((18, 1), {2}), ((200, 20), set()), ((30, 15, 5), set()), ((0.3, 0.3), set()), ((1,), set())],
)
def test_a_path_stays_out_if_one_burst_waits_longer_than_it_saves(capacities, excluded):
    assert Membership({}).excluded(0, idle(*capacities)) == excluded


@pytest.mark.parametrize(
    ("rate", "queue", "excluded"),
    [(1e6, 1.0, {2}), (1e6, 0.1, set()), (15e6, 1.0, set()), (0, 2.0, set())],
    ids=["slow and bloated", "slow", "bloated", "dead"],
)
def test_or_if_it_is_seen_to_hold_the_others_back(rate, queue, excluded):
    membership = Membership({})
    membership.weigh(0, busy(rate, queue))
    assert membership.excluded(0, busy(rate, queue)) == set()  # once may be chance
    membership.weigh(0.5, busy(rate, queue))
    assert membership.excluded(0.5, busy(rate, queue)) == excluded


def test_it_is_tried_again_ever_more_seldom_and_at_once_if_it_is_the_last():
    membership, paths = Membership({}), busy(1e6, 1.0)
    tries = []
    for now in range(1000):
        if not membership.excluded(now, paths):
            tries.append(now)
        membership.weigh(now, paths)
    assert tries[::2] == [0, 61, 182, 423, 904]
    assert membership.excluded(999, {2: paths[2]}) == set()
