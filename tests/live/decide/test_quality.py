"""Loss and delay, on a virtual clock."""

import numpy as np
import pytest

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.decide.health.quality import Fill, Quality
from flowsplit.live.decide.health.traffic import Contacts, TrafficSigns

SETTINGS, IDLE, FULL = HealthConfig(), Fill(), Fill(True, True, True)


def complaints(round_trip, seconds, fill=IDLE):
    """When there are any. `round_trip(t)` is None for a lost probe; later ones hurry."""
    quality, now, number, found = Quality(), 0.0, 0, []
    while now < seconds:
        number += 1
        if (took := round_trip(now)) is not None:
            quality.answered(now, number, took, fill, SETTINGS)
        found += [now] * bool(quality.complaint)
        now += SETTINGS.interval / (8 if quality.score else 4 if took is None else 1)
    return found


def losing(part, seed):
    rng = np.random.default_rng(seed)
    return lambda _: None if rng.random() < part else 0.02


def test_heavy_loss_is_found_within_15_seconds_nearly_always():
    found = [complaints(losing(0.15, seed), 15) for seed in range(200)]
    assert sum(map(bool, found)) >= 180


@pytest.mark.parametrize("fill", [IDLE, FULL])
@pytest.mark.parametrize(("part", "least", "most"), [(0.15, 0, 10), (0.01, 198, 200)])
def test_a_cross_probe_seldom_clears_a_lossy_path_and_soon_a_good_one(part, least, most, fill):
    def is_cleared(seed):
        quality, round_trip = Quality(), losing(part, seed)
        for number in range(200):
            if round_trip(0) is not None:
                quality.answered(number / 10, number, 0.02, fill, SETTINGS)
            if quality.cleared or quality.lossy:
                break
        return quality.cleared

    assert least <= sum(map(is_cleared, range(200))) <= most


def test_light_loss_a_silence_and_a_full_line_raise_no_alarm():
    assert complaints(losing(0.005, 0), 20_000) == []
    assert complaints(lambda t: None if 10 < t < 14 else 0.02, 60) == []
    assert complaints(losing(0.2, 0), 100, FULL) == []
    assert complaints(lambda t: 0.02 if t < 5 else 0.9, 100, FULL) == []


def test_delay_is_judged_against_the_paths_own_with_hysteresis():
    rng = np.random.default_rng(0)
    assert complaints(lambda _: rng.uniform(0.6, 0.8), 1000) == []
    slow = complaints(lambda t: 0.02 if t < 10 or t > 40 else 0.3 if t < 20 else 0.1, 60)
    assert (slow[0], slow[-1]) == pytest.approx((13, 45), abs=0.6)


def test_calls_are_unanswered_only_after_their_time():
    signs, seen = TrafficSigns(), []
    for tick, (calls, answers) in enumerate([(0, 0), (5, 5), (7, 5), (7, 5), (8, 5), (8, 6)]):
        signs.counted(tick / 4, Contacts(calls, answers))
        seen.append(signs.unanswered(tick / 4))
    assert seen == [False, False, False, False, True, False]


def test_a_slow_first_answer_does_not_become_the_usual_round_trip():
    """Or else it would hide a queue that starts soon after."""
    assert complaints(lambda now: 0.25 if not now else 0.001 if now < 1 else 0.111, 10)
