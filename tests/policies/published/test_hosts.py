import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flowsplit.core.errors import InputError
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import make_policy

DISTRIBUTED = ("distributed", "nearest", "hybrid")
SIGNIFICANCE = 1e-3


def site(policy, table, targets, costs=None, seed=0):
    balancer = Balancer(
        make_policy(policy), np.array(targets, float), bins=len(table), interval=1, seed=seed
    )
    balancer.table[:] = table
    balancer.view.costs = None if costs is None else np.array(costs, float)
    return balancer


def step(balancer, rates, path_rates=None):
    rates = np.array(rates, float)
    return balancer.step(1.0, rates, rates, path_rates=path_rates)


def plain_greedy(table, rates, weights, costs):
    """In whole numbers: loads are scaled by the sum of the weights."""
    table, paths = list(table), range(len(weights))

    def excess(path):
        load = sum(rate for rate, at in zip(rates, table, strict=True) if at == path)
        return load * sum(weights) - weights[path] * sum(rates)

    for host in sorted(range(len(table)), key=lambda host: -rates[host]):
        if 0 < rates[host] * sum(weights) <= excess(table[host]):
            under = [path for path in paths if excess(path) < 0]
            table[host] = min(under, key=lambda path: (costs[host][path], excess(path)))
    return table


@given(st.integers(0, 10_000), st.integers(1, 60), st.sampled_from(["rank", "cost"]))
def test_greedy_equals_its_plain_twin(seed, hosts, by):
    rng = np.random.default_rng(seed)
    weights = rng.permutation([1, 3, 4, 8]).tolist()  # shares are exact in binary
    table, rates = rng.integers(0, 4, hosts), rng.integers(0, 30, hosts).tolist()
    costs = rng.integers(1, 4, (hosts, 4))
    balancer = site(f"greedy:by={by}", table, weights, costs)
    step(balancer, rates)
    assert balancer.table.tolist() == plain_greedy(table, rates, weights, costs * (by == "cost"))


def test_greedy_passes_over_a_host_larger_than_the_excess():
    balancer = site("greedy", [0, 0, 0, 1], [1, 1])
    assert step(balancer, [10, 3, 1, 6]).tolist() == [[1, 1], [2, 1]]


def test_the_papers_greedy_takes_the_busiest_host_even_if_it_overshoots():
    balancer = site("greedy:fit=false", [0, 0, 0, 1], [1, 1])
    assert step(balancer, [10, 3, 1, 6]).tolist() == [[0, 1]]
    equal = site("greedy:fit=false", np.arange(25) % 4, [1] * 4)
    assert len(step(equal, np.ones(25))) == 1  # 7, 6, 6 and 6 hosts: the excess moves once


@pytest.mark.parametrize("policy", DISTRIBUTED)
def test_theorem_3_1_the_expected_traffic_moved_is_the_rank(policy):
    rng = np.random.default_rng(1)
    table, rates = rng.choice(4, 400, p=[0.45, 0.35, 0.15, 0.05]), rng.lognormal(0, 1, 400)
    loads = np.bincount(table, rates)
    balancer = site(policy, table, [1] * 4, rng.random((400, 4)))
    moved = []
    for _ in range(2000):
        balancer.table[:] = table
        hosts = step(balancer, rates)[:, 0]
        moved.append(np.bincount(table[hosts], rates[hosts], 4))
    moved, ranks = np.array(moved), loads - loads.mean()
    assert not moved[:, 2:].any()
    for path in (0, 1):
        assert stats.ttest_1samp(moved[:, path], ranks[path]).pvalue > SIGNIFICANCE
        assert stats.ttest_1samp(moved[:, path], 1.05 * ranks[path]).pvalue < SIGNIFICANCE
        chance = ranks[path] / loads[path]
        variance = chance * (1 - chance) * (rates[table == path] ** 2).sum()
        assert moved[:, path].var() == pytest.approx(variance, rel=0.15)


def arrivals(policy, costs):
    """Where 20,000 hosts of path 0 go, when paths 1 to 3 have ranks 1:2:3."""
    hosts = 20_000
    costs = None if costs is None else np.tile(costs, (hosts, 1))
    balancer = site(policy, np.zeros(hosts, int), [1] * 4, costs)
    step(balancer, np.ones(hosts), np.array([10.0, 3, 2, 1]))
    return np.bincount(balancer.table, minlength=4)[1:]


def follows(counts, chances):
    expected = counts.sum() * np.array(chances)
    assert not counts[expected == 0].any()
    return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    ("policy", "costs"), [("distributed", [0, 1, 2, 3]), ("hybrid", [5] * 4), ("hybrid", None)]
)
def test_arrivals_are_in_proportion_to_rank(policy, costs):
    assert follows(arrivals(policy, costs), [1 / 6, 2 / 6, 3 / 6])


@pytest.mark.parametrize("costs", [[1, 2, 3], [3, 1, 2], [1, 1, 2], [1, 2, 2]])
def test_hybrid_follows_the_enumerated_game(costs):
    ranks, chances = np.array([1, 2, 3]), np.zeros(3)
    by_cost = stats.rankdata(-np.array(costs))
    for first, second, third in itertools.permutations(range(3)):
        by_rank = {first: 3, second: 2, third: 1}
        winner = max(range(3), key=lambda path: (by_rank[path] + by_cost[path], by_rank[path]))
        chances[winner] += ranks[first] / 6 * ranks[second] / (6 - ranks[first])
    assert follows(arrivals("hybrid", [0, *costs]), chances)


def test_hybrid_spreads_clustered_hosts_and_cost_alone_does_not():
    nearest, hybrid = arrivals("nearest", [0, 1, 2, 3]), arrivals("hybrid", [0, 1, 2, 3])
    assert nearest[0] > 10_000 and not nearest[1:].any()
    assert hybrid.min() > 0.2 * hybrid.sum()


def test_nearest_is_even_among_equal_costs():
    assert follows(arrivals("nearest", [0, 2, 1, 1]), [0, 0.5, 0.5])


@pytest.mark.parametrize("policy", DISTRIBUTED)
def test_a_host_decides_from_flooded_figures_and_its_own_costs_alone(policy):
    rng = np.random.default_rng(2)
    table, costs = rng.integers(0, 5, 600), rng.random((600, 5))
    flooded = np.array([30.0, 20, 3, 2, 1])
    ours = site(policy, table, [1] * 5, costs)
    step(ours, rng.random(600), flooded)
    costs[300:] = rng.random((300, 5))
    other = site(policy, table, [1] * 5, costs)
    step(other, np.zeros(600), flooded)
    assert (ours.table[:300] != table[:300]).any()
    assert (ours.table[:300] == other.table[:300]).all()


def test_gain_scales_the_chance_of_leaving():
    assert arrivals("distributed:gain=0.5", None).sum() == pytest.approx(6000, rel=0.04)
    with pytest.raises(InputError, match="gain"):
        make_policy("hybrid:gain=2")


@pytest.mark.parametrize("policy", ["greedy", *DISTRIBUTED])
def test_nothing_moves_when_idle_or_balanced_or_to_a_failed_path(policy):
    balancer = site(policy, np.arange(90) % 3, [1, 1, 1, 0])
    assert not len(step(balancer, np.zeros(90)))
    assert not len(step(balancer, np.full(90, 0.1)))
    assert set(step(balancer, np.where(np.arange(90) % 3, 1, 9))[:, 1]) == {1, 2}
