"""Hysteresis, on a virtual clock."""

import sys

import numpy as np
import pytest

from flowsplit.live import upkeep
from flowsplit.live.config.model import Config, HealthConfig
from flowsplit.live.config.plan import make_plan
from flowsplit.live.health.verdict import Health
from flowsplit.live.kernel.links import FILTERED, Link
from flowsplit.live.status.journal import Journal


def probed(up=True):
    health = Health(HealthConfig(), up)
    health.set_link("", probed=True)
    return health


def changes(health, answers, seconds, round_trip=0.02):
    """When `health` rises or falls, if a probe sent at time t is answered when `answers(t)`."""
    found, arriving = [], []
    for now in (tick / 100 for tick in range(seconds * 100)):
        before = health.up
        while arriving and arriving[0] <= now:
            health.answered(arriving.pop(0), round_trip)
        health.judge(now)
        if now >= health.next_probe:
            health.sent(now)
            arriving += [now + round_trip] * bool(answers(now))
        if health.up != before:
            found.append((now, health.up))
    return found


@pytest.mark.parametrize("start", [5.0, 5.01, 5.25, 5.49])
def test_silence_is_noticed_within_three_seconds_and_recovery_takes_five(start):
    (fell, _), (rose, _) = changes(probed(), lambda t: not start <= t < 20, 40)
    assert 2 <= fell - start < 2.6
    assert 5 <= rose - 20 < 5.6


def test_heavy_loss_and_long_queues_are_no_failure():
    rng = np.random.default_rng(0)
    assert changes(probed(), lambda _: rng.random() > 0.3, 1000) == []
    assert changes(probed(), lambda _: True, 30, round_trip=1.8) == []


def test_a_flapping_path_stays_down():
    assert [up for _, up in changes(probed(), lambda t: t % 7 < 4, 100)] == [False]


def test_a_daemon_that_was_held_up_does_not_blame_the_path():
    health = probed()
    health.sent(0)
    health.judge(600)
    assert health.up


def test_the_first_answer_is_enough_at_the_start():
    assert changes(probed(None), lambda _: True, 2) == [(0.02, True)]


def test_carrier_falls_at_once_and_must_last_to_count():
    health, seen = Health(HealthConfig(), True), []
    for now in range(12):
        health.set_link("no carrier" if now in (1, 4) else "", probed=False)
        health.judge(now)
        seen.append(health.up)
    assert seen == [True] + [False] * 9 + [True] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="this needs netlink")
@pytest.mark.parametrize(("fault", "pause"), [("", 60), (FILTERED, 1)])
def test_a_filtered_path_is_looked_at_again_soon(monkeypatch, fault, pause):
    monkeypatch.setattr(upkeep, "all_default_hops", dict)
    monkeypatch.setattr(upkeep, "survey", lambda *_: {("a", v): Link(fault=fault) for v in (4, 6)})
    monkeypatch.setattr(upkeep.routing, "installed", lambda *_: [])
    monkeypatch.setattr(upkeep.routing, "try_changes", lambda *_: {})
    keeper = upkeep.Upkeep(Journal())
    with keeper.watch.socket:
        keeper.run(make_plan(Config(version=1, mode="nat", path={"interface": "a"}), {}, 0), 100)
    assert keeper.due == 100 + pause
