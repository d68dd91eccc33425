"""`resilient` beside the kernel's own next-hop groups, bucket for bucket."""

import json

import numpy as np
import pytest

from flowsplit.lab.namespaces import Sandbox
from flowsplit.policies.registry import make_policy
from tests.live.conftest import namespaces  # noqa: F401
from tests.policies.driving import balancer, step

BUCKETS, PATHS = 37, 5


def group(weights):
    return "/".join(f"{path + 1},{weight}" for path, weight in enumerate(weights) if weight)


def buckets(node):
    return json.loads(node.run("ip", "-j", "nexthop", "bucket", "show", "id", "99"))


def test_the_table_is_the_kernels_through_failures_returns_and_new_weights(namespaces):  # noqa: F811
    rng = np.random.default_rng(0)
    weights = [1, 2, 3, 4, 5]
    ours = balancer("resilient", weights, bins=BUCKETS)
    with Sandbox() as sandbox:
        node = sandbox.node()
        node.ip(
            "link set lo up",
            *(f"nexthop add id {path + 1} dev lo" for path in range(PATHS)),
            f"nexthop add id 99 group {group(weights)} type resilient buckets {BUCKETS}",
            "route add 10.0.0.0/8 nhid 99",
        )
        (made,) = json.loads(node.run("ip", "-j", "nexthop", "show", "id", "99"))
        default = make_policy("resilient")
        timers = {name: getattr(default, name) for name in ("idle_timer", "unbalanced_timer")}
        assert timers.items() <= made["resilient_args"].items()

        for round_ in range(20):
            assert [b["bucket"]["nhid"] - 1 for b in buckets(node)] == ours.table.tolist()
            if round_ == 10:  # from here on a look-up has made every bucket busy before each change
                ours.gauges.idle[:] = 0
            if round_ >= 10:
                node.run("sleep", "0.02")  # a bucket used in the tick of its move counts as idle
                node.ip(*(f"route get 10.{round_}.{n // 250}.{n % 250}" for n in range(500)))
            weights = rng.integers(0, 4, PATHS) + np.eye(PATHS, dtype=int)[round_ % PATHS]
            node.ip(f"nexthop replace id 99 group {group(weights)} type resilient")
            ours.retarget(weights.astype(float))


@pytest.mark.parametrize(("options", "wait"), [("idle_timer=5s", None), ("unbalanced_timer=3s", 4)])
def test_a_returning_path_gets_busy_bins_only_when_that_is_overdue(options, wait):
    ours = balancer(f"resilient:{options}", [1, 1], bins=8)
    ours.retarget(np.array([1.0, 0]))
    step(ours, np.ones(8))
    assert not len(ours.retarget(np.array([1.0, 1])))
    moved = [len(step(ours, np.ones(8))) for _ in range(10)]
    assert moved == [4 if second == wait else 0 for second in range(1, 11)]


def test_a_bin_returns_once_it_has_been_idle():
    ours = balancer("resilient:idle_timer=3s", [1, 0], bins=4)
    step(ours, [1, 1, 1, 1])
    ours.retarget(np.array([1.0, 1]))
    assert [step(ours, [1, 1, 0, 1]) for _ in range(4)] == [{}, {}, {2: 1}, {}]
