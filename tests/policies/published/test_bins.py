"""The policies of the papers and of other software, against their definitions."""

from collections import OrderedDict
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.policies.registry import REASSIGNMENTS, make_policy
from flowsplit.policies.selectors import select
from tests.policies.driving import balancer, step


def reassign(variant, table, rates, weights):
    """Section III-B of Martin et al., in exact arithmetic."""
    paths = range(len(weights))
    targets = [Fraction(weight, sum(weights)) for weight in weights]
    bins = sorted((b for b in range(len(rates)) if rates[b]), key=lambda b: -rates[b])
    excess = [sum(rates[b] for b in bins if table[b] == p) - targets[p] * sum(rates) for p in paths]
    single, progressive, pool = variant.startswith("sbd"), "-" in variant, []
    for path in [max(paths, key=excess.__getitem__)] if single else paths:
        left = [b for b in bins if table[b] == path] if excess[path] > 0 else []
        for b in left.copy():
            if (rates[b] <= excess[path] or (single and progressive)) and not (single and pool):
                pool.append(b)
                left.remove(b)
                excess[path] -= rates[b]
        if progressive and not single and excess[path] > 0:
            pool.append(left[-1])
            excess[path] -= rates[left[-1]]
    moves = {}
    for b in sorted(pool, key=bins.index):
        allowed = [p for p in paths if not single or p != table[b]]
        path = min(allowed, key=excess.__getitem__)
        if variant.endswith("rdbr") and excess[path] + rates[b] > 0:
            path = min(allowed, key=lambda p: (excess[p] + rates[b]) / targets[p])
        excess[path] += rates[b]
        if path != table[b]:
            moves[b] = path
    return moves


@pytest.mark.parametrize("variant", REASSIGNMENTS)
@given(seed=st.integers(0, 1 << 30), bins=st.integers(1, 150))
def test_reassignment_follows_the_paper(variant, seed, bins):
    rng = np.random.default_rng(seed)
    weights = [[1, 1], [1, 1, 2, 4], [1, 3, 5, 7]][seed % 3]  # targets that floats hold exactly
    table, rates = rng.integers(0, len(weights), bins), rng.choice([0, 0, 1, 1, 2, 7, 32], bins)
    moves = step(balancer(variant, weights, table, bins), rates)
    assert moves == reassign(variant, table.tolist(), rates.tolist(), weights)


def thr_moves(spec, occupancy=(0, 0, 0)):
    made = balancer(spec, [1, 1, 1], [0, 0, 1, 2], bins=4, interval=0.08)
    packets, idle = np.array([10.0, 6, 5, 1]), np.array([0.001, 0.07, 0, 0])
    return step(made, packets * 1e5, packets=packets, idle=idle, occupancy=np.array(occupancy))


@pytest.mark.parametrize("counters", ["bytes", "packets"])
def test_thr_trades_size_against_silence_by_beta(counters):
    assert thr_moves(f"thr:beta=0,counters={counters}") == {0: 2}
    assert thr_moves(f"thr:beta=100,counters={counters}") == {1: 2}  # 6 + 7 beats 10 + 0.1


def test_thr_sends_nothing_to_a_full_buffer():
    assert thr_moves("thr:beta=0", (0, 0, 0.9)) == {0: 1}
    assert thr_moves("thr:beta=0", (0.9, 0.9, 0.9)) == {}


def test_thr_smooths_by_alpha():
    for alpha, second in ((1, {1: 0}), (0.1, {0: 1})):
        made = balancer(f"thr:alpha={alpha},beta=0", [1, 1], [0, 1, 0], bins=3)
        assert step(made, [0, 0, 100]) == {2: 1}
        assert step(made, [1, 5, 0]) == second


def after(seconds, spec, table, rates, weights=(1, 1)):
    made = balancer(spec, weights, table)
    moves = [step(made, np.array(rates) * 1e6) for _ in range(seconds)]
    assert not any(moves[:-1])
    return moves[-1]


def test_ovs_fills_half_the_gap_heaviest_first_every_ten_seconds():
    assert after(10, "ovs", [0, 0, 0, 0, 1], [9, 5, 3, 1, 2]) == {1: 1, 2: 1}


def test_ovs_leaves_a_lone_bucket_and_a_small_gap_alone():
    assert after(10, "ovs", [0, 1], [9, 1]) == {}
    assert after(10, "ovs", [0, 0, 1], [100, 1, 99]) == {}
    assert after(10, "ovs", [0, 0], [0.03, 0.03]) == {}


def test_libteam_deals_everything_afresh_every_five_seconds():
    assert after(5, "libteam", [1, 0, 0], [5, 3, 2]) == {0: 0, 1: 1, 2: 1}
    assert after(5, "libteam", [1, 1, 1, 1], [1, 1, 1, 1], weights=(3, 1)) == {0: 0, 2: 0, 3: 0}


def test_round_robin_is_never_a_packet_off_its_weights():
    state = make_policy("packet").start(np.array([0.5, 0, 0.3, 0.2]))
    counts = np.zeros(4)
    for sent in range(1, 200):
        counts[select(state, 1, 0.0, 100.0)] += 1
        assert np.abs(counts - sent * state.targets).max() < 1


@given(st.lists(st.integers(1, 12), max_size=200), st.integers(1, 8))
def test_fast_switching_forgets_its_oldest_flow(flows, size):
    state = make_policy(f"fast-switching:cache={size}").start(np.full(4, 0.25))
    cache, turn = OrderedDict(), 0
    for flow in flows:
        if flow not in cache:
            cache[flow], turn = turn % 4, turn + 1
            if len(cache) > size:
                cache.popitem(last=False)
        assert select(state, flow, 0.0, 100.0) == cache[flow]


def test_a_flowlet_changes_path_only_after_its_gap_or_a_failure():
    state = make_policy("flowlet:gap=50ms").start(np.full(2, 0.5))
    assert [select(state, 7, t, 1000.0) for t in (0.0, 0.04, 0.08, 0.14)] == [0, 0, 0, 1]
    state.targets[:] = 1, 0
    assert select(state, 7, 0.141, 1000.0) == 0
