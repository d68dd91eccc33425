import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import BUILT_IN, make_policy
from flowsplit.policies.steady.placement import differences
from tests.policies.driving import balancer, step

TABLE_POLICIES = [name for name in BUILT_IN if isinstance(make_policy(name), Policy)]

weights = st.lists(st.integers(0, 20), min_size=2, max_size=12).filter(any)


@given(weights, st.integers(1, 2000))
def test_each_path_gets_its_share_of_bins_to_within_one(weights, bins):
    counts = np.bincount(balancer("table", weights, bins=bins).table, minlength=len(weights))
    assert np.abs(counts - bins * np.array(weights) / sum(weights)).max() < 1
    assert not counts[np.array(weights) == 0].any()


@pytest.mark.parametrize("spec", ["table", "hrw", "mbd-"])
def test_a_failure_and_its_end_move_only_that_paths_bins(spec):
    made = balancer(spec, [1, 2, 3, 4])
    before = made.table.copy()
    moved = made.retarget(np.array([1.0, 0, 3, 4]))[:, 0]
    assert set(moved) == set(np.flatnonzero(before == 1))
    assert np.bincount(made.table) / made.bins == pytest.approx([1 / 8, 0, 3 / 8, 4 / 8], abs=0.01)
    made.retarget(np.array([0.0, 0, 3, 4]))
    made.retarget(np.array([1.0, 2, 3, 4]))
    assert (made.table == before).all()


def test_direct_hashing_disturbs_healthy_paths_too():
    made = balancer("direct", [1, 1, 1, 1])
    assert len(made.retarget(np.array([1.0, 1, 1, 0]))) / made.bins == 3 / 4


def test_bins_can_return_gradually():
    made = balancer("table", [1, 1], bins=200)
    made.retarget(np.array([1.0, 0]))
    assert len(made.retarget(np.ones(2), give_back=0.25)) == 25
    assert len(made.retarget(np.ones(2))) == 75


def test_new_weights_move_the_fewest_bins():
    made = balancer("table", [1, 1], bins=100)
    assert len(made.reweigh(np.array([7.0, 3]))) == 20
    assert np.bincount(made.table).tolist() == [70, 30]


@pytest.mark.parametrize("spec", TABLE_POLICIES)
def test_no_policy_uses_a_path_of_weight_zero_or_trips_on_silence(spec):
    rng, made = np.random.default_rng(3), balancer(spec, [2, 0, 1, 1, 0], bins=64, interval=5.0)
    for busy in (0, 0.5, 0, 0.02, 1, 0.5, 0):
        rates = 1e6 * rng.pareto(1.2, made.bins) * (rng.random(made.bins) < busy)
        step(made, rates)
        assert set(made.table) <= {0, 2, 3}


class Returns(Policy):
    def __init__(self, moves):
        self.moves = moves

    def decide(self, view):
        return self.moves


@pytest.mark.parametrize("moves", [[(0, 1)], {0: 1}, [(0, 0), (0, 1), (1, 1)], np.array([[0, 1]])])
def test_moves_may_take_any_plain_form(moves):
    assert step(balancer(Returns(moves), [1, 1], bins=2), [1, 1]) == {0: 1}


@pytest.mark.parametrize("moves", [[(9, 0)], [(-1, 0)], [(0, 2)], [(0, 7)], [(0.5, 1)], 3, [1, 2]])
def test_impossible_moves_are_refused_and_change_nothing(moves):
    made = balancer(Returns(moves), [1, 1, 0], bins=4)
    with pytest.raises(InputError, match="Returns"):
        step(made, [1, 1])
    assert made.table.tolist() == [0, 1, 0, 1]


def test_a_kernels_array_of_moves_is_passed_on_without_conversion():
    made = balancer(Returns(None), [1, 1], bins=2)
    made.policy.moves = differences(np.array([0, 1]), np.array([1, 1]))
    assert made.propose() is made.policy.moves
