"""Replay against a slow, obvious twin, and on the edges of time."""

import itertools
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.compare.replay import ordering
from flowsplit.compare.replay.engine import replay
from flowsplit.compare.replay.spreading import FlowRecords
from flowsplit.compare.setup import RouterSetup, parse_outages
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import Hasher
from flowsplit.core.keys import random_keys
from flowsplit.core.paths import parse_paths
from flowsplit.inputs.traffic.model import SEGMENT, Flows, Packets, ReadTally, Traffic
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import make_policy

KEYS = random_keys(3000, np.random.default_rng(0))


def packets(flows, times, sizes, chunk=1 << 16):
    columns = (
        KEYS[flows],
        np.array(times, float),
        np.array(sizes, np.int64),
        np.zeros(len(flows), SEGMENT),
    )
    chunks = (Packets(*(c[at : at + chunk] for c in columns)) for at in range(0, len(flows), chunk))
    return Traffic("test", "packets", True, chunks, ReadTally())


def records(*rows):
    flows, starts, ends, sizes = (np.array(column) for column in zip(*rows, strict=True))
    chunk = Flows(KEYS[flows], starts * 1.0, ends * 1.0, sizes * 1.0, np.zeros(len(rows)))
    return Traffic("test", "flows", False, iter([chunk]), ReadTally())


def router(paths="1,1", **settings):
    return RouterSetup(parse_paths(paths), Hasher(), **settings)


def twin(flows, times, sizes, spec, weights, delays):
    targets = np.array(weights) / sum(weights)
    made, bins = (
        Balancer(make_policy(spec), targets, bins=16, interval=1.0),
        Hasher().bins(KEYS, 16),
    )
    loads, last, arrived, counts = [], {}, defaultdict(float), Counter()
    for second, group in itertools.groupby(
        zip(flows, times, sizes, strict=True), lambda p: p[1] // 1
    ):
        load, per_bin, active = np.zeros(len(weights)), np.zeros((2, 16)), set()
        for flow, time, size in group:
            path = made.table[bins[flow]]
            load[path] += 8 * size
            per_bin[:, bins[flow]] += 8 * size, 1
            counts["changes"] += (
                flow in last and last[flow][0] != path and time - last[flow][1] < 15
            )
            counts["reordered"] += time + delays[path] < arrived[flow]
            last[flow], arrived[flow] = (path, time), max(arrived[flow], time + delays[path])
            active.add(flow)
        counts["active"] += len(active)
        loads.append(load)
        made.step(second + 1, *per_bin)
    loads = np.array(loads)
    errors = np.abs(loads / loads.sum(axis=1, keepdims=True) - targets).mean(axis=1)
    return {
        "inaccuracy": errors.mean(),
        "deviation": np.abs(loads.sum(axis=0) / loads.sum() - targets).sum(),
        "peak": (loads / targets).max() / loads.sum(axis=1).max(),
        "peak_rate": loads.max(),
        "overflow": np.maximum(loads - weights, 0).sum() / loads.sum(),
        "reassignments": counts["changes"],
        "reassignment_rate": counts["changes"] / counts["active"],
        "reordered": counts["reordered"] / len(flows),
    }, np.quantile(errors, 0.95, method="inverted_cdf")


@given(st.integers(0, 1 << 30), st.sampled_from(["table", "sbd-", "mbd-"]), st.integers(20, 700))
def test_every_measure_equals_the_twins_however_the_input_is_chunked(seed, spec, chunk):
    rng = np.random.default_rng(seed)
    flows, sizes = rng.zipf(1.4, 600) % 3000, rng.integers(40, 1500, 600)
    gaps = rng.exponential(0.02, 600) + 20 * (rng.random(600) < 0.005)
    times, delays = gaps.cumsum() - gaps[0], np.array([0.01, 0.2, 0.05])
    traffic, weights = packets(flows, times, sizes, chunk), [50_000, 100_000, 150_000]
    result = replay(traffic, router(weights, bins=16), [spec], delays=delays)
    expected, p95 = twin(flows, times, sizes, spec, weights, delays)
    outcome = result.trials[0][0]
    assert {name: getattr(outcome, name) for name in expected} == pytest.approx(expected)
    assert outcome.inaccuracy_p95 == pytest.approx(p95, abs=1e-4)
    assert (result.packets, result.bytes, result.flows) == (600, sizes.sum(), len(set(flows)))
    assert result.floor <= outcome.inaccuracy + 1e-12


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=5))
def test_no_placement_of_whole_flows_beats_the_floor(sizes):
    targets, count = np.array([0.5, 0.3, 0.2]), len(sizes)
    floor = replay(packets(np.arange(count), [0] * count, sizes), router("5,3,2"), ["table"]).floor
    placements = itertools.product(range(3), repeat=count)
    best = min(np.abs(np.bincount(p, sizes, 3) / sum(sizes) - targets).mean() for p in placements)
    assert floor <= best + 1e-12
    if count == 1:
        assert floor == pytest.approx(best)


def test_an_oversized_flow_is_named():
    result = replay(packets([0, 1, 0, 1], [0, 0, 1, 1], [900, 100] * 2), router(), ["table"])
    assert (result.floor, result.oversize_flows) == (pytest.approx(0.4), 1)
    assert (result.top_flows[0].bytes, result.top_flows[0].oversize_seconds) == (1800, 2)


class Spy(Policy):
    """Sends everything to the second path, as soon as it is asked."""

    def decide(self, view):
        return [(bin_, 1) for bin_ in range(len(view.table))]


def test_a_decision_affects_only_later_intervals():
    traffic = packets([0, 0], [0.0, 1.5], [100, 300])
    assert replay(traffic, router(bins=1), [Spy]).trials[0][0].shares == (0.25, 0.75)


def test_huge_gaps_cost_nothing_and_steps_back_are_reported():
    traffic = packets([0, 1, 2, 3, 4], [5, 4.9, 1.8e13, 6, 7.5], [100] * 5)
    assert replay(traffic, router(interval=0.001), ["steady"]).seconds == pytest.approx(0.003)
    assert "steps back by over 1 s at 1 place" in traffic.tally.warnings[0]


@pytest.mark.parametrize("spec", ["table", "hrw", "fast-switching"])
def test_an_outage_moves_only_the_failed_paths_flows(spec):
    flows, times = np.tile(np.arange(400), 6), np.repeat(np.arange(6), 400)
    failing = router("a=1,b=1,c=2", outages=parse_outages("a=2s-4s", parse_paths("a=1,b=1,c=2")))
    outcome = replay(packets(flows, times, [100] * 2400), failing, [spec]).trials[0][0]
    on_a = outcome.timeline.shares[:, 0] * 400
    assert on_a[2] == on_a[3] == 0
    assert outcome.reassignments == pytest.approx(on_a[0] + on_a[5])
    assert on_a[5] == (0 if spec == "fast-switching" else on_a[0])  # a cache has no way back


def test_a_records_bytes_are_spread_over_its_life():
    result = replay(
        records((1, 10.5, 10.5, 50), (0, 10, 14, 4000)), router("1G,1G", bins=1), ["table"]
    )
    assert (result.bytes, result.seconds) == (4050, 4)
    assert result.trials[0][0].peak_rate == 8 * 1050


def test_records_give_the_same_when_they_are_sorted_on_disk(monkeypatch):
    rng = np.random.default_rng(5)
    starts = np.append(0, rng.uniform(0, 50, 999).round(1))
    ends, sizes = starts + rng.choice([0, 0.3, 1, 7], 1000), rng.integers(1, 9999, 1000) * 1.0
    columns = KEYS[rng.integers(0, 40, 1000)], starts, ends, sizes, np.ones(1000)
    for name, value in (("_RUN", 100), ("_BLOCK", 16), ("_BLOCKS_AT_ONCE", 3)):
        monkeypatch.setattr(ordering, name, value)
    chunks = (Flows(*(c[at : at + 70] for c in columns)) for at in range(0, 1000, 70))
    pieces = list(FlowRecords(Traffic("test", "flows", False, chunks, ReadTally())).pieces(1.0))
    expected = np.zeros(58)
    for start, end, size in zip(starts, ends, sizes, strict=True):
        if end == start:
            expected[int(start)] += size
        else:
            expected += size * np.diff(np.clip(np.arange(59), start, end)) / (end - start)
    numbers = [piece.interval for piece in pieces]
    assert numbers == sorted(numbers)
    assert np.bincount(numbers, [p.sizes.sum() for p in pieces], 58) == pytest.approx(expected)


def test_records_that_span_years_take_a_longer_interval_or_are_refused():
    traffic = records((0, 0, 3e7, 1e9))
    assert replay(traffic, router(), ["table"], may_lengthen_interval=True).interval == 3600
    with pytest.raises(InputError, match="30,000,000 intervals"):
        replay(records((0, 0, 3e7, 1e9)), router(), ["table"])


def test_per_packet_policies_say_that_they_need_packets():
    with pytest.raises(InputError, match="flowlet needs packets"):
        replay(records((0, 0, 1, 10)), router(), ["flowlet"])


@given(st.lists(st.floats(-1e11, 1e11) | st.sampled_from([1.7e9, 1.7e9 + 3e-7, 0.0, -0.0])))
def test_records_are_ordered_as_by_a_stable_sort(times):
    times = np.array(times, float)
    assert ordering._order(times).tolist() == np.argsort(times, kind="stable").tolist()


def test_a_short_burst_has_a_small_share_over_time_however_large_it_is():
    lasting = [(flow, 0, 100, 1e4) for flow in range(1, 201)]
    found = replay(records((0, 50, 51, 1e12), *lasting), router(), ["table"])
    assert found.top_flows[0].share > 0.99
    assert found.largest_share == pytest.approx(0.01)
