"""Failover, gradual return and reloads, on a virtual clock."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.live.config.model import Config
from flowsplit.live.config.plan import make_plan
from flowsplit.live.decide.observation import BinCounts
from flowsplit.live.decide.steering.bins import BinMeter, BinTable, Sample
from flowsplit.live.decide.steering.memory import PathShare

BACKUP = {"backup": True}


def health(*paths):
    return [(bool(up), bool(up)) for up in paths]


def steer(*paths, after=None, slots=None, rates=None, now=0, **settings):
    """With every path up, or else carrying on `after` another."""
    listed = [{"interface": f"wan{n}"} | path for n, path in enumerate(paths, 1)]
    settings = {"mode": "routed", "policy": "table", "bins": 600} | settings
    shares = [PathShare(usable=(True, True), has_worked=True) for _ in paths]
    if after:
        shares = copy.deepcopy(after.paths)
        slots = after.paths_of_bins + 1
    steering = BinTable(make_plan(Config(version=1, path=listed, **settings), {}, 0), shares)
    steering.begin(now, slots, rates)
    return steering


def counts(steering):
    return np.bincount(steering.paths_of_bins, minlength=len(steering.paths)).tolist()


def sample(steering, rates):
    return Sample(np.bincount(steering.paths_of_bins, rates, len(steering.paths)), rates, rates)


def test_bins_return_in_even_steps_over_the_ramp():
    steering = steer({}, {}, {})
    home = steering.paths_of_bins.copy()
    moves = steering.set_health(1, health(1, 0, 1), "wan2 is down")
    assert [(m.source, m.count, m.reason) for m in moves] == [("wan2", 100, "wan2 is down")] * 2
    steering.set_health(100, health(1, 1, 1), "")
    held = {}
    for now in range(100, 132):
        steering.advance(now)
        held.setdefault(counts(steering)[1], now)
    assert list(held) == pytest.approx(range(20, 201, 20), abs=1)
    assert held[200] == 130
    assert (steering.paths_of_bins == home).all()


def test_a_load_aware_policy_also_returns_gradually():
    steering, rates = steer({}, {}, policy="steady"), np.full(600, 1e6)
    steering.set_health(0, health(1, 0), "")
    steering.set_health(1, health(1, 1), "")
    held = []
    for now in range(1, 60):
        steering.advance(now)
        steering.step(now, {"sent": sample(steering, rates)})
        held.append(counts(steering)[1] / 600)
    assert max(held[:3]) < 0.12
    assert 0.25 < held[15] < 0.4
    assert held[-1] == pytest.approx(0.5, abs=0.02)


def test_a_backup_waits_for_the_last_path_and_is_left_gradually():
    steering = steer({}, {}, BACKUP)
    steering.set_health(1, health(0, 1, 1), "")
    assert counts(steering) == [0, 600, 0]
    steering.set_health(2, health(0, 0, 1), "")
    assert counts(steering) == [0, 0, 600]
    steering.set_health(10, health(1, 1, 1), "")
    steering.advance(25)
    assert steering.targets == pytest.approx([0.25, 0.25, 0.5])
    assert 200 < counts(steering)[2] < 400
    steering.advance(40)
    assert counts(steering) == [300, 300, 0]
    assert not steering.active[2].any()


def test_a_backup_stands_in_for_one_ip_version_alone():
    steering = steer({}, BACKUP)
    steering.set_health(1, [(True, False), (True, True)], "")
    assert steering.active.tolist() == [[True, False], [False, True]]
    assert counts(steering) == [600, 0]


def test_the_first_path_back_takes_everything_at_once():
    steering = steer({}, {})
    steering.set_health(1, health(0, 0), "")
    assert not steering.active.any()
    steering.set_health(2, health(0, 1), "")
    assert (counts(steering), steering.paths[1].regained) == ([0, 600], 1)


@given(
    st.sampled_from(["table", "direct", "hrw:bins=600"]),
    st.lists(st.tuples(st.lists(st.booleans(), min_size=4, max_size=4), st.integers(0, 40))),
)
def test_bins_are_only_ever_on_working_paths_and_end_where_they_began(policy, events):
    steering, now = steer({}, {"weight": 2}, {}, BACKUP, policy=policy), 0
    home = steering.paths_of_bins.copy()
    for up, pause in [*events, ([True] * 4, 30)]:
        before, failure = (
            steering.paths_of_bins.copy(),
            all(p.usable[0] or not u for p, u in zip(steering.paths, up, strict=True)),
        )
        steering.set_health(now, health(*up), "")
        if failure and policy == "table":
            assert not np.array(up)[before[before != steering.paths_of_bins]].any()
        steering.advance(now := now + pause)
        assert steering.active[steering.paths_of_bins].all() or not any(up)
    assert (steering.paths_of_bins == home).all()


def test_new_weights_move_the_fewest_and_quietest_bins():
    old = steer({}, {})
    rates = np.arange(600.0)[::-1]
    new = steer({}, {"weight": 2}, after=old, rates=rates)
    assert counts(new) == [200, 400]
    assert np.flatnonzero(new.paths_of_bins != old.paths_of_bins).tolist() == list(
        range(400, 600, 2)
    )


def test_a_restart_carries_on_with_a_gradual_return():
    old = steer({}, {}, BACKUP)
    old.set_health(1, health(0, 0, 1), "")
    old.set_health(2, health(1, 1, 1), "")
    old.advance(17)
    new = steer({}, {}, BACKUP, after=old, now=17)
    assert (new.paths_of_bins == old.paths_of_bins).all()
    assert new.targets == pytest.approx([0.25, 0.25, 0.5])
    new.advance(32)
    assert counts(new) == [300, 300, 0]


def test_after_a_restart_a_pausing_flow_is_not_taken_for_an_idle_bin():
    slots, rates = steer({}, {}).paths_of_bins + 1, np.zeros(600)
    steering = steer({}, {}, policy="steady:moves=idle", slots=slots)
    rates[:10:2] = 1e6
    moved = [steering.step(now, {"sent": sample(steering, rates)}) for now in range(1, 20)]
    assert not any(moved[:14])
    assert any(moved[14:])


def test_a_clean_stop_leaves_new_flows_split_by_weight():
    steering, rates = steer({}, {}, policy="steady:moves=idle"), np.zeros(600)
    for now in range(1, 40):
        rates[np.flatnonzero((steering.paths_of_bins == 0) & (rates == 0))[:1]] = 1e6
        steering.step(now, {"sent": sample(steering, rates)})
    busy = steering.paths_of_bins[rates > 0].tolist()
    assert counts(steering)[1] > 550
    steering.stop(40)
    assert steering.paths_of_bins[rates > 0].tolist() == busy
    assert counts(steering) == pytest.approx([300, 300], abs=20)


def test_one_heavy_bin_does_not_bounce_between_paths():
    steering, rates = steer({}, {}, policy="steady"), np.zeros(600)
    rates[:9] = [100e6, *[1e6] * 8]
    places = []
    for now in range(1, 60):
        steering.step(now, {"sent": sample(steering, rates)})
        places.append(steering.paths_of_bins[0])
    assert np.count_nonzero(np.diff(places)) <= 1


def test_the_tighter_direction_sets_the_targets_and_does_not_dither():
    steering = steer(
        {"capacity": "300M", "upload": "10M"},
        {"capacity": "100M", "upload": "30M"},
        mode="nat",
        policy="steady",
        balance="tighter",
    )
    for now, (down, up, target) in enumerate(
        [(200e6, 4e6, 0.75), (200e6, 22e6, 0.75), (200e6, 36e6, 0.25), (200e6, 18e6, 0.25)], 1
    ):
        totals = {"received": down, "sent": up}
        steering.step(now, {d: sample(steering, np.full(600, t / 600)) for d, t in totals.items()})
        assert steering.targets[0] == pytest.approx(target)


def test_counters_that_restart_give_no_sample_and_never_a_negative_one():
    meter = BinMeter()
    readings = [(0, 1000), (2, 3000), (3, 50), (4, 175)]
    samples = [
        meter.sample(t, {"sent": BinCounts(*np.full((3, 1), n, float))}) for t, n in readings
    ]
    assert [s["sent"].rates[0] if s else None for s in samples] == [None, 8000, None, 1000]
