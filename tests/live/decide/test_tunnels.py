"""Which tunnel carries what, on a virtual clock."""

import numpy as np
import pytest

from flowsplit.relay.tunnels import TunnelTerms
from tests.live.decide.fake import RELAY, FakeRouter, config

VOICE = 100e3
BACKUP = {"tier": 2}


def tunnelled(*paths, call=0.0, **settings):
    router = FakeRouter(config(*paths, **{"relay": RELAY} | settings)).offer_tunnels()
    router.call_rate = call
    router.run(5)
    return router


def silence_heard(router, seconds):
    """The longest time in the next `seconds` for which a call would not get through both ways."""
    longest = silent = 0.0
    for _ in range(round(seconds / 0.02)):
        router.run(0.02)
        tunnels = router.desired.tunnels
        gets_through = all(
            any(router.tunnel_delivers(n) for n in (use.first, tunnels.twice and use.second) if n)
            for use in (tunnels.use, router.relay_use)
        )
        silent = 0.0 if gets_through else silent + 0.02
        longest = max(longest, silent)
    return longest


def dropout(router, line, seconds):
    router.lines[line].silent = True
    heard = silence_heard(router, seconds)
    router.lines[line].silent = False
    return max(heard, silence_heard(router, 8))


@pytest.mark.parametrize("line", ["wan1", "wan2", "wan3"])
def test_a_call_on_free_paths_hears_nothing_of_a_dropout(line):
    router = tunnelled({}, {}, {}, call=VOICE)
    assert dropout(router, line, 3) == 0
    assert router.desired.tunnels.use.carrying == {1, 2, 3}


@pytest.mark.parametrize("seconds", [0.5, 1.5, 3, 20])
def test_a_backup_stands_in_within_a_third_of_a_second_and_then_rests(seconds):
    router = tunnelled({}, BACKUP, call=VOICE)
    assert 0.2 < dropout(router, "wan1", seconds) <= 0.3
    assert router.relay_use == ({1}, 1, None, True)
    assert not router.tunnel_endings
    count, hidden, used = vars(router.state().relay.dropouts).values()
    assert count == hidden == (1 if seconds < 10 else 0)
    assert used <= (seconds + 2) * 1.4 * VOICE / 8


def test_a_dropout_is_recorded_on_a_quiet_line_and_as_heard_without_another():
    router = tunnelled({})
    dropout(router, "wan1", 1.5)
    assert vars(router.state().relay.dropouts) == {"count": 1, "hidden": 0, "backup_bytes": 0}


def test_an_idle_backup_is_probed_a_dozen_times_an_hour():
    router = tunnelled({}, BACKUP)
    before = router.tunnel_probes[2], router.probes["wan2"]
    router.run(600)
    assert router.tunnel_probes[2] - before[0] <= 2
    assert router.probes["wan2"] - before[1] <= 7


@pytest.mark.parametrize("when_spent", ["refuse", "last-resort"])
def test_a_backup_that_has_spent_its_quota_hides_no_dropout(when_spent):
    router = tunnelled({}, BACKUP | {"quota": 1e6, "when_spent": when_spent}, call=VOICE)
    router.lines["wan2"].received += 2e6
    router.run(2)
    probes = router.tunnel_probes[2]
    assert dropout(router, "wan1", 0.8) >= 0.78
    assert router.tunnel_probes[2] == probes


def test_a_drained_path_loses_its_flows_to_the_others():
    router = tunnelled({}, {}, call=VOICE)
    router.drained = frozenset({"wan1"})
    assert silence_heard(router, 3) == 0
    assert router.relay_use == ({2}, 2, None, True)


@pytest.mark.parametrize(
    ("largest", "warning"), [(0, "tunnel-silent"), (1300, "tunnel-too-narrow")]
)
def test_a_backup_does_not_stand_in_for_a_line_that_only_bars_the_tunnel(largest, warning):
    router = FakeRouter(config({}, BACKUP, relay=RELAY)).offer_tunnels()
    router.lines["wan1"].largest_datagram = largest
    router.run(30)
    assert not router.desired.tunnels.offered and not router.relay_use
    assert warning in router.warnings()


def test_a_backup_gives_up_when_the_main_line_begins_to_bar_the_tunnel():
    router = tunnelled({}, BACKUP, call=VOICE)
    router.lines["wan1"].largest_datagram = 0
    router.run(25)
    assert router.tunnel_endings == ["datagrams"]
    assert not router.desired.tunnels.offered
    assert 2 not in router.desired.tunnels.use.carrying


def test_flows_leave_a_dead_relay_datagrams_first():
    router = tunnelled({}, {}, call=VOICE)
    router.relay_answers = False
    router.run(1)
    assert not router.desired.tunnels.offered and not router.tunnel_endings
    router.run(4)
    assert router.tunnel_endings == ["datagrams"]
    router.run(100)
    assert router.tunnel_endings == ["datagrams", "all"]
    router.relay_answers = True
    router.run(3)
    assert router.desired.tunnels.offered


def test_calls_go_once_while_their_copies_would_fill_a_line():
    router = tunnelled({}, {"capacity": 2e6}, call=VOICE)
    assert router.desired.tunnels.twice
    router.call_rate = 2e6
    router.run(3)
    assert not router.desired.tunnels.twice
    router.call_rate = VOICE
    router.run(3)
    assert router.desired.tunnels.twice


def test_the_policy_parts_two_heavy_flows_that_share_a_tunnel():
    router = tunnelled({}, {}, policy="quickest")
    shared = np.flatnonzero(np.array(router.desired.tunnels.bins) == 1)[:2].tolist()
    router.tunnelled = dict.fromkeys(shared, 5e6)
    router.run(10)
    assert {router.desired.tunnels.bins[bin_] for bin_ in shared} == {1, 2}


@pytest.mark.parametrize("with_memory", [True, False])
def test_a_restart_ends_nothing_and_blames_no_line(with_memory):
    router = tunnelled({}, BACKUP, call=VOICE)
    router.restart(with_memory, away=20)
    router.run(5)
    assert router.desired.tunnels.use == ({1}, 1, None, True)
    assert not router.tunnel_endings and not router.state().relay.dropouts.count


def test_either_end_can_turn_them_off():
    router = tunnelled({}, {})
    router.terms = TunnelTerms("the relay has tunnels = false")
    router.run(1)
    assert router.desired.drop_tunnels and not router.desired.tunnels
    assert router.state().relay.tunnel_reason == router.terms.refusal
    refusing = tunnelled({}, {}, relay=RELAY | {"tunnels": False})
    assert not refusing.desired.tunnels and not refusing.tunnel_probes


@pytest.mark.parametrize("seed", range(12))
def test_in_any_history_calls_find_a_line_that_works_and_may_be_used(seed):
    rng = np.random.default_rng(seed)
    paths = [{}, {"tier": int(rng.integers(1, 3))}, {"tier": int(rng.integers(1, 4))}]
    router = tunnelled(*paths, call=VOICE)
    for _ in range(12):
        line = router.lines[f"wan{rng.integers(1, 4)}"]
        line.silent = not line.silent
        if rng.random() < 0.2:
            router.restart()
        router.run(rng.choice([0.1, 0.7, 3, 12]))
    router.run(25)
    tiers = {n: path.get("tier", 1) for n, path in enumerate(paths, 1) if router.tunnel_delivers(n)}
    if tiers:
        best = {number for number, tier in tiers.items() if tier == min(tiers.values())}
        assert router.desired.tunnels.use.carrying == router.relay_use.carrying == best
        assert router.desired.tunnels.offered
