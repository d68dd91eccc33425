"""Hysteresis, on a virtual clock."""

import numpy as np
import pytest

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.decide.health.verdict import Verdict

SETTINGS = HealthConfig()


def probed(up=True):
    health = Verdict(up, tried=up is not None)
    health.set_link("", probed=True)
    return health


def changes(health, answers, seconds, round_trip=0.02):
    """When `health` rises or falls, if a probe sent at time t is answered when `answers(t)`."""
    found, arriving = [], []
    for now in (tick / 100 for tick in range(seconds * 100)):
        before = health.up
        while arriving and arriving[0] <= now:
            health.answered(arriving.pop(0), round_trip, SETTINGS)
        health.judge(now, SETTINGS)
        if now >= health.next_probe:
            health.sent(now, SETTINGS)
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
    health.sent(0, SETTINGS)
    health.judge(600, SETTINGS)
    assert health.up


def test_the_first_answer_is_enough_at_the_start():
    assert changes(probed(None), lambda _: True, 2) == [(0.02, True)]


def test_carrier_falls_at_once_and_must_last_to_count():
    health, seen = Verdict(True, tried=True), []
    for now in range(12):
        health.set_link("no carrier" if now in (1, 4) else "", probed=False)
        health.judge(now, SETTINGS)
        seen.append(health.up)
    assert seen == [True] + [False] * 9 + [True] * 2


def test_a_first_lease_is_used_at_its_first_answer():
    health = Verdict()
    health.set_link("no gateway", probed=False)
    health.judge(0, SETTINGS)
    assert health.up is False
    health.set_link("", probed=True)
    health.answered(30, 0.02, SETTINGS)
    assert health.up
