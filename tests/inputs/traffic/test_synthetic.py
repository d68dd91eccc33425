import numpy as np

from flowsplit.inputs.traffic.synthetic import SECONDS, synthetic_traffic


def test_the_workload_is_ordered_steady_and_heavy_tailed():
    traffic = synthetic_traffic(0)
    keys, times, sizes, _ = map(np.concatenate, zip(*traffic.chunks, strict=True))
    assert traffic.synthetic and traffic.has_packets and traffic.tally.done == 1
    assert 1e6 < len(times) < 2e6
    assert times[0] >= 0 and times[-1] < SECONDS and (np.diff(times) >= 0).all()
    assert sizes.min() >= 66 and sizes.max() == 1514
    assert 0.1 < (keys["version"] == 6).mean() < 0.7
    load = np.bincount((times // 10).astype(int), sizes)
    assert load.max() < 2.5 * load.min()
    _, flows = np.unique(
        keys["src_high"] ^ keys["src_low"] << 16 ^ keys["dport"], return_inverse=True
    )
    volumes = np.sort(np.bincount(flows, sizes))
    assert len(volumes) > 15_000
    assert volumes[-len(volumes) // 100 :].sum() > 0.7 * volumes.sum()


def test_the_seed_decides_the_packets():
    first, again, other = (next(synthetic_traffic(seed).chunks) for seed in (1, 1, 2))
    assert all(np.array_equal(a, b) for a, b in zip(first, again, strict=True))
    assert not np.array_equal(first.times, other.times)
