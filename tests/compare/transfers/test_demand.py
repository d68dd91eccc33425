import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.compare.transfers.bursts import FlowBursts
from flowsplit.compare.transfers.demand import (
    make_demand,
    offered,
    scaled,
)
from flowsplit.core.hashes import flow_ids
from flowsplit.core.keys import TCP, UDP, make_key, random_keys


@pytest.mark.parametrize(
    ("protocol", "port", "seconds", "rate", "stream"),
    [
        (TCP, 443, 60, 3e6, True),
        (TCP, 443, 60, 50e6, False),
        (TCP, 443, 5, 1e5, False),
        (UDP, 443, 5, 1e6, False),
        (UDP, 3478, 5, 1e6, True),
        (UDP, 53, 0, 800, False),
    ],
)
def test_among_records_streams_are_told_from_transfers(protocol, port, seconds, rate, stream):
    key = make_key("192.0.2.1", "10.0.0.1", port, 40_000, protocol)
    bursts = FlowBursts(key, *np.array([[0.0], [seconds], [rate * max(seconds, 1) / 8]]))
    assert make_demand(bursts, np.ones(1)).jobs["rate"] == pytest.approx([rate * stream])


def some_bursts(count=2000):
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, 100, count)
    ends = starts + rng.exponential(2, count)
    return FlowBursts(random_keys(count, rng), starts, ends, rng.lognormal(10, 1, count))


@given(st.floats(0.2, 6))
def test_scaling_multiplies_the_connections_within_the_same_time(scale):
    bursts = some_bursts()
    grown = scaled(bursts, scale, np.random.default_rng(1))
    assert len(set(flow_ids(grown.keys))) == pytest.approx(2000 * scale, abs=1)
    assert grown.sizes.sum() == pytest.approx(scale * bursts.sizes.sum(), rel=0.03)
    assert grown.starts.min() >= 0
    assert grown.ends.max() <= bursts.ends.max() + 1e-9


@given(st.floats(0.01, 50))
def test_the_offered_load_keeps_each_paths_bytes(interval):
    bursts, paths = some_bursts(50), np.arange(50) % 3
    load = offered(bursts, paths, 3, interval)
    assert load.seconds @ load.rates == pytest.approx(8 * np.bincount(paths, bursts.sizes))
