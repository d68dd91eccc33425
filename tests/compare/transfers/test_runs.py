"""Transfers against processor sharing's closed form, a slow twin, and cases worked by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit import simulate
from flowsplit.compare.comparison import compare
from flowsplit.compare.setup import Outage, RouterSetup
from flowsplit.compare.transfers.bursts import FlowBursts
from flowsplit.compare.transfers.demand import make_demand
from flowsplit.compare.transfers.runs import PathConditions, TransferCase
from flowsplit.compare.transfers.sending import send
from flowsplit.core.hashes import Hasher
from flowsplit.core.keys import random_keys
from flowsplit.core.paths import parse_paths
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy


def passage(
    policy, starts, sizes, traces, lives=0.0, flows=None, delay=0.0, buffer=0.0, seed=0, **settings
):
    starts = np.array(starts, float)
    keys = random_keys(len(starts), np.random.default_rng(0))
    bursts = FlowBursts(
        keys if flows is None else keys[flows], starts, starts + lives, np.array(sizes, float)
    )
    traces = tuple(np.atleast_1d(np.array(trace, float)) for trace in traces)
    router = RouterSetup(
        parse_paths([trace.mean() for trace in traces]), Hasher(seed=seed), **settings
    )
    demand, links = (
        make_demand(bursts, np.ones(1)),
        PathConditions(traces, np.full(len(traces), 2 * delay), buffer),
    )
    return send(policy, TransferCase(demand, router, links))


@pytest.mark.parametrize(("policy", "rate"), [("random", 10e6), ("table", 10e6), ("pooled", 40e6)])
@pytest.mark.parametrize("load", [0.3, 0.6])
def test_mean_time_is_that_of_processor_sharing(policy, rate, load):
    rng = np.random.default_rng(1)
    sizes = rng.lognormal(12, 1, 40_000)
    starts = np.sort(rng.uniform(0, 8 * sizes.sum() / (load * 40e6), len(sizes)))
    waits = passage(policy, starts, sizes, [10e6] * 4).waits
    assert waits.mean() == pytest.approx(8 * sizes.mean() / rate / (1 - load), rel=0.05)


def twin(starts, sizes, rate):
    left, now, ends, coming = {}, 0.0, {}, list(enumerate(zip(starts, sizes, strict=True)))
    while coming or left:
        finish = now + min(left.values()) * len(left) / rate if left else np.inf
        then = min(finish, coming[0][1][0] if coming else np.inf)
        left = {job: bits - (then - now) * rate / len(left) for job, bits in left.items()}
        if (now := then) == finish:
            ends[job := min(left, key=left.get)] = now
            del left[job]
        else:
            job, (_, size) = coming.pop(0)
            left[job] = 8 * size
    return [ends[job] - start for job, start in enumerate(starts)]


@given(
    st.lists(st.tuples(st.floats(0, 5), st.integers(1, 10**6)), min_size=1, max_size=30),
    st.sampled_from(["table", "steady", "quickest"]),
)
def test_each_path_serves_its_transfers_as_the_twin_does(transfers, policy):
    starts, sizes = np.array(sorted(transfers)).T
    found = passage(policy, starts, sizes, [8e6, 2e6], pinned=True, bins=16)
    for path, rate in enumerate([8e6, 2e6]):
        own = found.paths == path
        assert found.waits[own] == pytest.approx(twin(starts[own], sizes[own], rate), abs=1e-6)


def test_a_stream_keeps_its_rate_unless_that_would_starve_the_transfers():
    for stream, share in ((2e6, 8e6), (9e6, 5e6)):
        found = passage("pooled", [0, 1], [stream * 20 / 8, 1e6], [10e6], lives=np.array([20, 0]))
        assert found.waits == pytest.approx([8e6 / share])


@pytest.mark.parametrize(
    ("stream", "size", "cut"),
    [(2e6, 1e6, 0), (9e6, 1e6, 4e6 * 1.6 / 180e6), (9.5e6, 1e7, 4.5e6 * 16 / 190e6)],
)
def test_what_a_stream_gives_up_to_a_transfer_is_counted(stream, size, cut):
    found = passage("pooled", [0, 1], [stream * 20 / 8, size], [10e6], lives=np.array([20, 0]))
    assert found.streams_cut == pytest.approx(cut, abs=1e-12)


def test_a_stream_above_its_paths_capacity_is_cut_to_it():
    found = passage("pooled", [0, 30], [8e6 * 20 / 8, 1], [2e6], lives=np.array([20, 0]))
    assert found.streams_cut == pytest.approx(0.75)


def test_capacity_follows_a_trace_and_repeats_it():
    second_on_second_off = np.repeat([8e6, 0], 10)
    assert passage("table", [0.5], [2e6], [second_on_second_off]).waits == pytest.approx([4.0])
    assert passage("pooled", [0], [3e6], [second_on_second_off, 8e6]).waits == pytest.approx([2.0])


def test_slow_start_takes_a_round_trip_for_each_doubling():
    ten_segments, trip = 15_140, 0.1
    found = passage("table", [0, 9], [ten_segments, 7 * ten_segments], [1e12], delay=trip / 2)
    assert found.waits == pytest.approx([2 * trip, 4 * trip], rel=1e-4)


def test_a_lookup_waits_in_the_queue_that_a_long_download_has_filled():
    idle, behind = (
        passage("table", [0, 20], [size, 100], [10e6], buffer=0.1).waits[1] for size in (1, 1e8)
    )
    assert idle < 0.001
    assert 2 * 0.07 < behind < 2 * 0.1


class Second(Policy):
    def layout(self, bins, targets):
        return np.zeros(bins, int)

    def decide(self, view):
        return [(bin_, 1) for bin_ in np.flatnonzero(view.rates)]


@pytest.mark.parametrize(("pinned", "wait", "changes"), [(False, 2.0, 1), (True, 5.0, 0)])
def test_a_running_transfer_follows_its_bin_except_behind_nat(pinned, wait, changes):
    found = passage(Second, [0], [5e6], [8e6, 32e6], pinned=pinned)
    assert (*found.waits, found.changes) == pytest.approx((wait, changes))


@pytest.mark.parametrize("policy", ["single", "quickest"])
def test_a_transfer_leaves_a_path_that_fails(policy):
    found = passage(policy, [0], [5e6], [32e6, 8e6], outages=(Outage(0, 1, np.inf),), pinned=True)
    assert found.waits == pytest.approx([2.0])


class ByClock(ConnectionPolicy):
    gap = 1.0

    def place(self, view):
        return [int(view.time > 1)]


@pytest.mark.parametrize(("pinned", "paths"), [(True, [0, 0]), (False, [0, 1])])
def test_a_connection_that_comes_back_is_placed_anew_only_if_routed(pinned, paths):
    found = passage(ByClock, [0, 5], [1000, 1000], [8e6, 8e6], flows=[0, 0], pinned=pinned)
    assert found.paths.tolist() == paths


def test_the_gain_of_quickest_is_near_that_of_packet_level_cubic(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "flows.csv"
    sizes = np.minimum(rng.lognormal(np.log(40e3), 2, 1500), 16e6) + 100
    starts = np.sort(rng.uniform(0, 8 * sizes.sum() / 24e6, len(sizes)))
    rows = (
        f"{t:.5f},192.0.2.1,10.0.0.1,443,{2000 + n},tcp,{sizes[n]:.0f}\n"
        for n, t in enumerate(starts)
    )
    path.write_text("start,src,dst,sport,dport,proto,bytes\n" + "".join(rows))
    same = {
        "paths": ["10M"] * 4,
        "policies": ["round-robin", "quickest"],
        "mode": "nat",
        "delays": "1ms",
    }
    packets = simulate(
        path, tcp="cubic", buffer="100ms", warmup=0, duration=starts[-1] + 60, **same
    )
    ours, theirs = (
        [p.completion_mean for p in r.policies] for r in (compare(path, **same), packets)
    )
    assert ours[1] / ours[0] == pytest.approx(theirs[1] / theirs[0], rel=0.15)


def test_round_robins_trials_differ_in_which_large_transfers_meet():
    sizes = np.full(201, 100.0)
    sizes[[0, -1]] = 1e7  # an even number of turns apart, so that an exact rotation joins them
    starts = np.arange(201) / 1000
    met = []
    for seed in range(40):
        paths = passage("round-robin", starts, sizes, [10e6] * 2, seed=seed).paths
        met.append(paths[0] == paths[-1])
        assert np.mean(paths[1:] != paths[:-1]) > 0.9
    assert 0.25 < np.mean(met) < 0.75
