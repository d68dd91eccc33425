"""`quickest` and its peers: on made-up counters, and over simulated TCP."""

from collections import Counter

import numpy as np
import pytest

import flowsplit
from flowsplit.policies.connections.base import next_turns
from flowsplit.policies.connections.observer import BUCKETS, Observer, Reading
from flowsplit.policies.registry import make_policy

TICK = 0.04


class Router:
    """Counts connections that arrive at given rates, on paths said to be of `stated` Mbit/s."""

    def __init__(self, *stated):
        self.stated, self.time, self.sizes = np.array(stated, float), 0.0, {}
        self.observer = Observer(self.stated.repeat(2) * 1e6, True, False, 0)
        self.doubtful = np.zeros(len(stated), bool)

    def run(self, seconds, rates, round_trip=None):
        """`rates(t)` gives each row's connections' Mbit/s."""
        for _ in range(round(seconds / TICK)):
            self.time += TICK
            now = {
                r * BUCKETS + n: x
                for r, some in rates(self.time).items()
                for n, x in enumerate(some)
            }
            self.sizes = {
                key: self.sizes.get(key, 0) + x * 1e6 * TICK / 8 for key, x in now.items()
            }
            if round_trip and round(self.time / TICK) % 12 == 0:
                self.observer.probed(self.time, 0, round_trip)
            keys, sizes = np.array(list(now), int), np.array(list(self.sizes.values()))
            reading = Reading(self.time, keys, sizes, 0 * sizes, 0 * self.stated)
            self.view = self.observer.view(reading, self.stated / self.stated.sum(), self.doubtful)
        return self

    def turns(self, count):
        return next_turns(make_policy("quickest"), self.view)[:count]

    @property
    def capacity(self):
        return self.view.received.capacities[0] / 1e6


def sharing(total):
    return lambda t: {0: total * np.array([0.5 + 0.3 * np.sin(9 * t), 0.5 - 0.3 * np.sin(9 * t)])}


def test_a_burst_is_spread_and_downloads_count_but_streams_do_not():
    assert sorted(Router(10, 10, 10).run(1, lambda _: {}).turns(3)) == [0, 1, 2]
    assert Router(10, 10).run(2, lambda _: {0: [5, 5], 2: [10]}).turns(1) == [1]
    assert Router(40, 10).run(5, lambda _: {0: [0.3] * 12}).turns(1) == [0]
    assert Router(12, 10).run(5, lambda _: {1: [12]}).turns(1) == [1]  # a full upload


def test_a_doubtful_path_gets_no_more_than_its_share():
    router = Router(10, 10)
    router.doubtful[1] = True
    turns = router.run(2, lambda _: {0: [2] * 5}).turns(8)
    assert turns[0] == 0
    assert Counter(turns)[1] <= 4


def test_capacity_falls_without_pings_and_the_path_gets_another_chance():
    router = Router(20, 20).run(3, sharing(5))
    assert router.capacity == pytest.approx(5, rel=0.05)
    assert router.run(5, lambda _: {}).capacity < 6
    assert router.run(30, lambda _: {}).capacity == 20
    assert router.run(1, lambda _: {0: [50]}).capacity == pytest.approx(50)


def test_one_connection_proves_a_limit_only_if_probes_queue():
    router = Router(20, 20).run(2, lambda _: {}, round_trip=0.01)
    assert router.run(5, lambda _: {0: [3]}, round_trip=0.011).capacity == 20
    assert router.run(2, lambda _: {0: [3]}, round_trip=0.09).capacity == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("servers", [1, 2, 6])
def test_slow_servers_do_not_pass_for_a_slow_line(servers):
    rng, router = np.random.default_rng(servers), Router(20, 20)
    seen = [
        router.run(1, lambda _: {0: rng.uniform(0.5, 1.5, servers)}).capacity for _ in range(60)
    ]
    assert np.mean(seen) > 19


def test_behind_nat_it_beats_round_robin_which_beats_random():
    runs = flowsplit.simulate(
        paths="10M,10M,10M,10M", mode="nat", tcp="cubic", sizes="web", load=0.7, background=0,
        delays="1ms", buffer="100ms", duration=240, seed=7,
        policies=["random", "round-robin", "quickest"],
    ).policies  # fmt: skip
    random, round_robin, quickest = (run.completion_mean for run in runs)
    assert quickest < 0.8 * round_robin < 0.8 * random
    assert [run.reordered for run in runs] == [0, 0, 0]


class Wild(flowsplit.ConnectionPolicy):
    def place(self, view):
        yield 7


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [(Wild, "placed a connection on path 7"), ("flowlet", "NAT would break")],
)
def test_what_cannot_work_is_refused(policy, complaint):
    with pytest.raises(flowsplit.InputError, match=complaint):
        flowsplit.simulate(paths=2, mode="nat", duration=1, policies=policy)


@pytest.mark.parametrize(("stated", "turns"), [((2000, 200), [0, 0]), ((20, 10), [0, 1])])
def test_a_connection_too_small_to_fill_a_fast_lines_queue_drives_none_away(stated, turns):
    router = Router(*stated).run(0.2, lambda t: {})
    router.view.typical = router.view.typical._replace(size=5e4)
    assert router.turns(2) == turns
