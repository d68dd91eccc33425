"""`two-choices` beside the closed forms of Mitzenmacher's supermarket model."""

import numpy as np
import pytest

from flowsplit.policies.connections.base import ConnectionView, Load, Typical, next_turns
from flowsplit.policies.registry import make_policy


def view_of(weights):
    count = len(weights)
    received, sent = (Load(*np.zeros((4, count))) for _ in range(2))
    targets = np.array(weights) / sum(weights)
    ones, zeros, doubtful = np.ones(count), np.zeros(count), np.zeros(count, bool)
    rng = np.random.default_rng(0)
    return ConnectionView(
        0, 1, targets, ones, received, sent, zeros, zeros, doubtful, Typical(), rng
    )


@pytest.mark.parametrize("choices", [1, 2, 3])
def test_the_part_of_the_queues_with_i_customers_or_more(choices):
    servers, load = 100, 0.7
    policy = make_policy(f"two-choices:choices={choices}")
    view = view_of([1] * servers)
    queues = view.received.busy
    rng = np.random.default_rng(1)
    samples = []
    for chance, server in zip(rng.random(30_000), rng.integers(0, servers, 30_000), strict=True):
        samples.append(queues[server])
        if chance < load / (1 + load):
            queues[next_turns(policy, view, 1)] += 1
        elif queues[server]:
            queues[server] -= 1
    found = [(np.array(samples[5000:]) >= i).mean() for i in (1, 2, 3)]
    expected = [load ** sum(choices**power for power in range(i)) for i in (1, 2, 3)]
    assert found == pytest.approx(expected, abs=0.04)


def test_connections_follow_the_weights_and_shun_a_doubtful_path():
    policy = make_policy("two-choices")
    view = view_of([3, 1, 0])
    assert np.bincount(list(policy.place(view))) == pytest.approx([96, 32], abs=4)
    view = view_of([1, 1])
    view.received.busy[0] = 1000
    view.doubtful[1] = True
    assert np.mean(list(policy.place(view))) == pytest.approx(0.25, abs=0.1)  # drawn twice
