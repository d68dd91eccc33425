"""Particular stories, on the fake router."""

from pathlib import Path

import pytest

from flowsplit.core.keys import TCP, UDP
from flowsplit.live.saved.state import read_state
from tests.live.decide.fake import CAPACITY, HEALTH, RELAY, FakeRouter, config

OVERFLOW = ({}, {"tier": 2, "overflow": True})
CARRYING_ON = {
    "reload": lambda router: router.reload(router.config),
    "another hook": lambda router: router.reload(
        router.config.model_copy(update={"on_change": ("/bin/true",)})
    ),
    "restart": FakeRouter.restart,
    "upgrade": lambda router: router.restart(with_memory=False),
}


def started(*paths, **settings):
    router = FakeRouter(config(*paths, **settings))
    router.run(2)
    return router


@pytest.mark.parametrize("how", CARRYING_ON)
def test_calls_stay_on_an_overflow_path(how):
    router = started(*OVERFLOW)
    router.load = 1.5 * CAPACITY
    router.run(5)
    call = router.open(4, choice=1)
    assert call.path == "wan2"
    before = router.kernel()
    CARRYING_ON[how](router)
    router.run(30)
    assert (router.kernel(), router.flows) == (before, [call])
    router.load = 0
    router.run(15)
    assert (router.active(), router.flows) == (["wan1"], [])


@pytest.mark.parametrize("how", ["reload", "another hook", "restart"])
def test_calls_stay_on_the_backup_of_a_slow_path(how):
    router = started({}, {"tier": 2})
    router.lines["wan1"].delay = 0.5
    router.run(6)
    call = router.open(4)
    assert call.path == "wan2"
    CARRYING_ON[how](router)
    router.run(30)
    assert router.flows == [call]
    assert [event.state for event in router.events] == ["degraded"]


def test_a_late_answer_on_each_side_of_a_restart_does_not_degrade_a_path():
    router = started({}, {})
    router.lines["wan1"].delay = 0.5
    router.run(2)
    router.restart(away=10)
    router.run(1.5)
    assert router.events == []
    router.run(4)
    assert [event.state for event in router.events] == ["degraded"]


def test_a_lull_on_each_side_of_a_restart_does_not_end_overflow():
    router = started(*OVERFLOW)
    router.load = 1.5 * CAPACITY
    router.run(5)
    call = router.open(4, choice=1)
    router.load = 0
    router.run(3)
    router.restart(away=10)
    router.run(3)
    assert router.flows == [call]
    router.run(10)
    assert router.flows == []


def test_an_answer_on_each_side_of_a_restart_does_not_bring_a_path_back():
    router = started({}, {}, health=HEALTH | {"up_after": 5})
    router.lines["wan1"].silent = True
    router.run(4)
    router.lines["wan1"].silent = False
    router.run(2.5)
    router.restart(away=10)
    router.run(2)
    assert router.active() == ["wan2"]
    router.run(6)
    assert router.active() == ["wan1", "wan2"]


def test_a_rule_that_keeps_one_host_on_the_backup_keeps_no_other_there():
    router = started({}, {"tier": 2}, rule={"source": "192.168.1.1", "use": "wan2"})
    router.lines["wan1"].silent = True
    router.run(4)
    kept, other, download = router.open(1), router.open(4), router.open(4, TCP)
    assert kept.path == other.path == download.path == "wan2"
    router.lines["wan1"].silent = False
    router.run(10)
    assert router.flows == [kept, download]


def test_calls_leave_a_backup_that_was_drained_or_slow_when_the_main_path_returned():
    for trouble in ("drained", "slow"):
        router = started({}, {"tier": 2})
        router.lines["wan1"].silent = True
        router.run(4)
        assert router.open(4).path == "wan2"
        router.drained = frozenset({"wan2"} if trouble == "drained" else ())
        router.lines["wan2"].delay = 0.5 if trouble == "slow" else 0
        router.run(6)
        router.lines["wan1"].silent = False
        router.run(10)
        router.drained = frozenset()
        router.run(2)
        assert router.flows == []


def test_the_first_path_to_answer_gains_nothing_at_the_start():
    router = FakeRouter(config({}, {}, {}))
    router.lines["wan2"].silent = True
    router._answers = router._answers[:1]
    router.decide()
    assert router.active() == []
    router.run(3)
    assert sorted(router.desired.bins) == [0] * 6 + [2] * 6


def test_the_event_comes_with_the_failover_and_its_ending():
    router = started({}, {})
    flow = router.open(4)
    router.lines["wan1"].carrier = False
    router.decide(survey=True)
    assert router.desired.events == [("wan1", "down", "no carrier")]
    assert (router.active(), router.ended[0][0]) == (["wan2"], flow)


def test_a_removed_path_loses_its_connections_and_no_other_does():
    router = started({}, {})
    router.reload(config({}))
    assert {(ending.mark, ending.which) for ending in router.desired.endings} == {(2 << 24, "all")}


def test_an_idle_metered_path_is_hardly_probed_until_it_is_needed():
    router = started({}, {"quota": 10**9, "tier": 2})
    router.probes.clear()
    router.run(300)
    assert (router.probes["wan1"], router.probes["wan2"]) == (300, 3)
    router.lines["wan1"].silent = True
    router.run(4)
    assert router.active() == ["wan2"]


@pytest.mark.parametrize(
    ("evict", "left"), [("all", []), ("datagrams", [TCP]), ("none", [TCP, UDP])]
)
def test_evict_chooses_what_a_backup_loses(evict, left):
    router = started({}, {"tier": 2, "evict": evict})
    router.lines["wan1"].silent = True
    router.run(4)
    assert [router.open(4, protocol).path for protocol in (TCP, UDP)] == ["wan2"] * 2
    router.lines["wan1"].silent = False
    router.run(10)
    assert [flow.protocol for flow in router.flows] == left


def test_when_every_path_falls_silent_no_connection_ends():
    router = started({}, {})
    flows = [router.open(4, TCP, choice) for choice in (0, 1)]
    for silent in (True, False):
        for line in router.lines.values():
            line.silent = silent
        router.run(10)
        assert len(router.active()) == (0 if silent else 2)
    assert router.flows == flows


@pytest.mark.parametrize("policy", ["quickest", "steady"])
def test_a_rules_use_is_an_order_of_preference_with_groups(policy):
    rule = {"source": "192.168.1.1", "use": [["wan2", "wan3"], "wan4"]}
    router = FakeRouter(config({}, {}, {}, {}, policy=policy, rule=rule), lines=4)
    router.run(2)
    for failing, left in (("", {2, 3}), ("wan2", {3}), ("wan3", {4}), ("wan4", {1})):
        if failing:
            router.lines[failing].silent = True
        router.run(4)
        assert {router.open(1, TCP, n).path for n in range(8)} == {f"wan{n}" for n in left}


def test_the_warning_that_a_bin_policy_failed_ends_once_it_works():
    router = started({}, {}, policy="tests.live.policies:Stumbles")
    for router.load, warnings in ((CAPACITY, ["policy-failed"]), (0, [])):
        router.run(3)
        assert router.warnings() == warnings


def test_the_warning_about_the_relay_goes_with_the_relay():
    router = started({}, {}, relay=RELAY)
    router.relay_answers = False
    router.run(3)
    assert router.warnings() == ["relay-not-in-use"]
    router.reload(config({}, {}))
    assert router.warnings() == []


def test_the_relays_events_go_on_from_the_last_through_a_restart():
    router = started({}, {}, relay=RELAY)
    for router.relay_answers in (False, False, True, True):
        router.restart()
        router.run(5)
    assert [event[:2] for event in router.logged] == [("relay", "down"), ("relay", "up")]


@pytest.mark.parametrize(("seconds", "ended"), [(20, False), (40, True)])
def test_calls_stay_with_the_relay_through_a_short_outage_of_every_path(seconds, ended):
    router = started({}, {}, relay=RELAY)
    endings = []
    router.after_decision = lambda: endings.append(router.desired.end_calls)
    for carrier in (False, True):
        for line in router.lines.values():
            line.carrier = carrier
        router.decide(survey=True)
        router.run(seconds)
    assert any(endings) == ended


def test_every_kind_of_change_is_one_event():
    router = FakeRouter(config(*OVERFLOW, relay=RELAY), versions=(4, 6))
    router.run(5)
    wan1 = router.lines["wan1"]
    for subject, fault, bad, good, expected in (
        (
            wan1,
            "silent_for_ipv6",
            True,
            False,
            [("wan1", "down for IPv6"), ("wan1", "up for IPv6")],
        ),
        (router, "relay_answers", False, True, [("relay", "down"), ("relay", "up")]),
        (router.lines["wan2"], "silent", True, False, [("wan2", "down"), ("wan2", "up")]),
        (router, "load", 2e7, 0, [("wan2", "taking overflow"), ("wan2", "taking no overflow")]),
    ):
        router.logged.clear()
        for value in (bad, good):
            setattr(subject, fault, value)
            router.run(20)
        assert [event[:2] for event in router.logged] == expected


def test_the_first_version_of_the_memory_is_carried_over_whole():
    """It was saved with wan2 taking overflow, wan3 drained and dead, and wan4 slow."""
    state = read_state(Path(__file__).parents[2] / "formats" / "router-state-1-memory-1.json")
    metered = {"tier": 2, "overflow": True, "quota": 10**12}
    rule = {"source": "192.168.1.1", "use": "wan2", "max_delay": 0.1}
    router = FakeRouter(config({}, metered, {}, {}, rule=rule), lines=4)
    router.now = 1015.0
    router.drained = None  # nobody has given an order since
    router.take_over(state)
    assert (router.events, router.desired.endings) == ([], [])
    assert router.desired.bins.tolist() == state.table
    shown = router.state()
    assert [(path.state, path.drained, path.links) for path in shown.paths] == [
        (path.state, path.drained, path.links) for path in state.paths
    ]
    assert shown.paths[1].quota_used >= state.paths[1].quota_used > 0


@pytest.mark.parametrize(("queue", "target"), [(0.08, 0.2), (0.0, 0.5)])
def test_steady_gives_a_path_that_is_full_below_its_stated_capacity_a_lower_target(queue, target):
    router = started(*[{"capacity": 4 * CAPACITY}] * 2, policy="steady")
    router.load = 2 * CAPACITY  # which is all that the fake's lines carry
    router.lines["wan2"].delay = queue
    router.run(5)
    assert router.state().paths[1].target == pytest.approx(target, abs=0.01)
    router.load = router.lines["wan2"].delay = 0
    router.run(65)
    assert router.state().paths[1].target == 0.5
