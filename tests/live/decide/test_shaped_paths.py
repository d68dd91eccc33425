"""Shaping inside the controller, on a virtual clock. Its rule is tested in test_shaping.py."""

import math
from ipaddress import ip_address

import pytest
from pydantic import ValidationError

from flowsplit.core.errors import InputError
from flowsplit.linux.values import Counted
from flowsplit.live.config.values import Target
from flowsplit.live.decide.observation import Answer, PathQueues, ProbeKey, QueueCounts
from flowsplit.live.decide.shaping.targets import TargetChoice
from tests.live.decide.fake import CAPACITY, FakeRouter, config

SHAPING = ProbeKey(1, 4, "shaping")
TICK = 0.05
MODEM, FIRST, SECOND = (
    Target("ping", ip_address(address)) for address in ("192.168.0.1", "192.0.2.1", "192.0.2.2")
)
RESOLVER = Target("dns", ip_address("192.0.2.53"), 53)


class ShapedRouter(FakeRouter):
    """Its first path downloads as fast as its shaper and its line allow, while `is_loaded`."""

    def __init__(self, path=(), versions=(4,), **settings):
        self.owners = ""
        self.is_loaded = False
        self.dead_targets = set()
        self.line_rate = CAPACITY
        self.foreign_wait = 0.0  # seconds that someone else keeps in the modem
        self._carried = 0.0  # bytes
        super().__init__(config({"shape": True} | dict(path), {}, **settings), versions=versions)

    @property
    def rates(self):
        return self.desired.shaping[0].rates

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            line = self.lines["wan1"]
            rate = min(self.rates[0], 2 * self.line_rate) if self.is_loaded else 0
            line.delay = min(max(line.delay + (rate / self.line_rate - 1) * TICK, 0), 0.6)
            line.delay = max(line.delay, self.foreign_wait)
            self._carried += min(rate, self.line_rate) * TICK / 8
            self._pass_time(self.now + TICK + 1e-6)
            self.decide()

    def observe_more(self, seen):
        seen.answers = [each for each in seen.answers if each.target not in self.dead_targets]
        is_in_place = bool(self.desired and self.desired.shaping)
        seen.applied = seen.applied._replace(shapers={1: "cake"} if is_in_place else {})
        if seen.survey or self.now >= self.desired.requests.queues_at:
            sizes = (round(self._carried), 0)
            ours = [QueueCounts(Counted(bytes=n, packets=n // 1500), n) for n in sizes]
            seen.queues = {1: PathQueues(self.owners, ours if is_in_place else [])}


def test_a_config_without_it_reads_no_queue_and_sends_no_more_probes():
    router = FakeRouter(config({}, {}))
    router.run(5)
    assert not router.desired.shaping
    assert router.desired.requests.queues_at == math.inf
    assert {key.role for key in router.desired.requests.probes} == {"usual"}
    assert router.state().paths[0].shaper is None


def test_quickest_has_the_shapers_rate_and_neither_sinks():
    router = ShapedRouter(policy="quickest")
    router.line_rate = CAPACITY / 4
    router.run(3)
    router.is_loaded = True
    for _ in range(4):
        router.run(15)
        path = router.state().paths[0]
        assert path.state == "up"
        assert path.shaper.download == pytest.approx(router.line_rate, rel=0.25)
        assert path.capacity == pytest.approx(router.line_rate, rel=0.15)


def test_a_learnt_rate_outlasts_a_reload_and_a_restart():
    router = ShapedRouter()
    router.line_rate = CAPACITY / 4
    router.run(3)
    router.is_loaded = True
    router.run(20)
    for interruption in (lambda: router.reload(router.config), router.restart):
        interruption()
        assert router.rates[0] == pytest.approx(router.line_rate, rel=0.25)


def test_a_corrected_capacity_replaces_what_was_learnt():
    router = ShapedRouter()
    router.line_rate = CAPACITY / 4
    router.run(3)
    router.is_loaded = True
    router.run(10)
    router.reload(config({"shape": True, "capacity": 5 * CAPACITY}, {}))
    assert router.rates[0] > 4 * CAPACITY


@pytest.mark.parametrize(("path", "idle_rounds"), [({}, 30), ({"quota": "1GB"}, 0)])
def test_only_a_busy_path_is_probed_often(path, idle_rounds):
    def rounds_in(seconds):
        before = router.desired.requests.probes[SHAPING].rounds
        router.run(seconds)
        return router.desired.requests.probes[SHAPING].rounds - before

    router = ShapedRouter(path)
    router.run(10)
    assert rounds_in(60) == pytest.approx(idle_rounds, rel=0.15)
    router.is_loaded = True
    assert rounds_in(10) > 180


def chosen(*waits):
    """The target that is followed after rounds in which each waits so long, or is silent."""
    choice = TargetChoice()
    targets = list(waits[0])
    for number, each in enumerate([dict.fromkeys(targets, 0.0), *waits]):
        for target, wait in each.items():
            if wait is not None:
                answer = Answer(SHAPING, target, number, number / 2 + wait, 0.02 + wait)
                choice.hear(answer, targets, idle=False)
    return choice.target


def test_the_target_is_the_likeliest_to_meet_the_lines_queue():
    assert chosen({MODEM: 0, FIRST: 0}) == FIRST
    assert chosen({FIRST: 0, RESOLVER: 0}) == RESOLVER
    assert chosen(*[{FIRST: 0, RESOLVER: 0.1}] * 8) == RESOLVER


def test_a_slow_or_silent_target_is_left_but_not_for_a_queue_that_delays_all():
    assert chosen(*[{FIRST: 0.04, SECOND: 0}] * 8) == SECOND
    assert chosen(*[{FIRST: None, SECOND: 0}] * 8) == SECOND
    for rounds in range(1, 9):
        assert chosen(*[{FIRST: 0.4, SECOND: 0.4}] * rounds) == FIRST


def test_the_gateway_does_not_stand_in_for_a_dead_target():
    router = ShapedRouter({"probe": "192.0.2.1"}, versions=(4, 6))
    router.is_loaded = True
    router.run(3)
    router.dead_targets = {FIRST}
    router.run(20)
    assert "shaper-targets-silent" in router.warnings()
    assert router.rates[0] < CAPACITY
    router.dead_targets = set()
    router.run(3)
    assert "shaper-targets-silent" not in router.warnings()


def test_a_queue_that_no_cut_drains_is_warned_of_while_it_lasts():
    router = ShapedRouter()
    router.run(3)
    router.is_loaded = True
    router.run(3)
    for step in range(30):
        router.foreign_wait = 0.06 + step * 0.01
        router.run(0.25)
    assert "shaper-foreign-queue" in router.warnings()
    assert router.rates[0] > 0.9 * CAPACITY
    router.foreign_wait = router.lines["wan1"].delay = 0.0
    router.run(4)
    assert "shaper-foreign-queue" not in router.warnings()


def test_probing_only_a_home_router_is_warned_of():
    path = {"gateway": str(MODEM.address)}
    assert "modem-probed" in ShapedRouter(path).warnings()
    assert "modem-probed" not in ShapedRouter(path | {"probe": "192.0.2.1"}).warnings()


def test_the_owners_queue_is_named_for_as_long_as_it_is_there():
    router = ShapedRouter()
    router.owners = "cake"
    router.run(1)
    assert (router.desired.shaping, router.warnings()) == ((), ["owners-queue"])
    router.owners = ""
    router.run(1)
    assert router.state().paths[0].shaper.queue == "cake"
    assert router.warnings() == []


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        ([{"shape": True, "probe": []}], "has no probe"),
        ([{"shape": True}, {"interface": "wan1", "name": "b"}], "shares wan1"),
    ],
)
def test_what_cannot_be_shaped_is_refused(paths, cause):
    with pytest.raises((InputError, ValidationError), match=cause):
        config(*paths)
