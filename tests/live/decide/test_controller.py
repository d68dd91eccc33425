"""Particular stories, on the fake router."""

import pytest

from flowsplit.core.keys import TCP
from tests.live.decide.fake import CAPACITY, HEALTH, FakeRouter, config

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
