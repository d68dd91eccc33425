"""Whatever happens to a router, in whatever order, its decisions keep these promises."""

import datetime
import os

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from flowsplit.core.keys import TCP, UDP
from tests.live.decide.fake import CAPACITY, HEALTH, FakeRouter, config

HISTORIES = int(os.environ.get("FLOWSPLIT_HISTORIES", 500))  # for each site
QUOTA = 10**9
RULES = [
    {"source": "192.168.1.1", "use": "wan3"},
    {"source": "192.168.1.2", "use": ["wan2", "wan1"], "otherwise": "refuse"},
    {"source": "192.168.1.3", "use": [["wan1", "wan2"], "wan3"], "max_delay": 0.1},
]
METERED = {"quota": QUOTA, "when_spent": "refuse"}
SITES = {
    "equals": ({}, {}, {}),
    "backup": ({}, METERED, {"tier": 2}),
    "overflow": ({}, {"tier": 2, "overflow": True} | METERED, {"tier": 3}),
    "last resort": ({"quota": QUOTA}, {"tier": 2}, {"tier": 2, "overflow": True}),
}
LINES = st.sampled_from(["wan1", "wan2", "wan3"])
POLICIES = st.sampled_from(["table", "hrw:bins=12", "round-robin"])
PAUSES = st.sampled_from([0.1, 1, 3, 5])


class Histories(RuleBasedStateMachine):
    site = ()

    @initialize(policy=POLICIES, ruled=st.booleans())
    def start(self, policy, ruled):
        self.settings = {"policy": policy, "rule": RULES if ruled else []}
        self.router = FakeRouter(config(*self.site, **self.settings))
        self.router.after_decision = self.check
        self.spent = set()
        self.go_on(1.1)

    @rule(name=LINES, pause=PAUSES)
    def fall_silent_or_answer_again(self, name, pause):
        self.router.lines[name].silent ^= True
        self.go_on(pause)

    @rule(name=LINES, pause=PAUSES)
    def lose_or_regain_carrier(self, name, pause):
        self.router.lines[name].carrier ^= True
        self.router.lines[name].last_dead = self.router.now
        self.router.decide(survey=True)
        self.go_on(pause)

    @rule(name=LINES, pause=PAUSES)
    def slow_down_or_recover(self, name, pause):
        self.router.lines[name].delay = 0.5 - self.router.lines[name].delay
        self.go_on(pause)

    @rule(name=LINES, pause=PAUSES)
    def drain_or_undo(self, name, pause):
        self.router.drained ^= {name}
        self.go_on(pause)

    @rule(pause=PAUSES)
    def fill_up_or_calm_down(self, pause):
        self.router.load = 1.5 * CAPACITY - self.router.load
        self.go_on(pause)

    @rule()
    def spend_the_quota(self):
        for name, path in zip(self.router.lines, self.site, strict=True):
            if "quota" in path:
                self.router.lines[name].received += QUOTA
                self.router.decide(survey=True)
                self.spent.add(name)
        self.go_on(0.1)

    @rule(days=st.sampled_from([-20_000, -40, 0, 365]))
    def set_the_date(self, days):
        self.router.today = datetime.date(2027, 5, 20) + datetime.timedelta(days)
        self.router.decide(survey=True)

    @rule(restart=st.booleans())
    def reload_or_restart(self, restart):
        router = self.router
        router.decide(survey=True)
        before = (router.kernel(), list(router.flows), list(router.events))
        if restart:
            router.restart()
        else:
            router.reload(config(*self.site, **self.settings))
        assert (router.kernel(), router.flows, router.events) == before
        assert not router.desired.endings

    @rule(policy=POLICIES, ruled=st.booleans(), pause=PAUSES)
    def edit_the_config(self, policy, ruled, pause):
        self.settings = {"policy": policy, "rule": RULES if ruled else []}
        self.router.reload(config(*self.site, **self.settings))
        self.go_on(pause)

    def go_on(self, seconds):
        """Every host opens connections first."""
        for host in (1, 2, 3, 4):
            for protocol in (TCP, UDP):
                self.router.open(host, protocol, len(self.router.flows))
        self.router.run(seconds)

    def check(self):
        """After every decision."""
        router = self.router
        paths = router.desired.plan.paths
        closed = [paths[index].name for index in router.desired.forwarding.closed]
        assert set(closed) >= self.spent & {
            p.name for p in paths if p.config.when_spent == "refuse"
        }
        assert not set(closed) & set(router.active())
        for preference, choice in zip(
            router.desired.plan.preferences, router.desired.forwarding.choices, strict=True
        ):
            chosen = {paths[index].name for index in choice[0]}
            assert not chosen & set(closed)
            assert not preference.refuses or chosen <= {"wan1", "wan2"}
        for flow, _ in router.ended:
            # That a path works again can be known only with its next probe.
            dead = router.lines[flow.path].last_dead >= router.now - 2 * HEALTH["interval"]
            unwanted = flow.protocol == UDP and flow.path not in router.options(flow)[0]
            assert dead or unwanted or flow.path in closed
        router.ended.clear()

    def teardown(self):
        """When the faults stop, so do the changes."""
        if not (router := getattr(self, "router", None)):
            return
        for line in router.lines.values():
            line.carrier, line.silent, line.delay = True, False, 0.0
        router.drained, router.load = frozenset(), 0.0
        router.decide(survey=True)
        deadline = router.now + 60
        router.run(2)
        while not self.is_at_rest():
            assert router.now < deadline
            router.run(1)
        settled = router.kernel()
        router.run(2)
        assert router.kernel() == settled

        paths = router.desired.plan.paths
        ranks = {path.name: (path.name in self.spent, path.config.level) for path in paths}
        best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        assert router.active() == best
        assert {paths[index].name for index in router.desired.bins} == set(best)
        for flow in router.flows:
            assert flow.protocol == TCP or flow.path in (*best, *router.options(flow)[0])

    def is_at_rest(self):
        now = self.router.now
        return all(
            path.condition in ("up", "spent")
            and path.share.regained == 1
            and not path.overflowing
            and not path.links[0].health.complaint(self.router.config.health)
            and (
                path.links[0].health.thrifty  # whose next probe is minutes away
                or max(path.links[0].barred_until.values(), default=0) < now - 1
            )
            for path in self.router.controller.paths
        )


@pytest.mark.parametrize("site", SITES)
def test_histories(site):
    machine = type("Histories", (Histories,), {"site": SITES[site]})
    limits = settings(max_examples=HISTORIES, stateful_step_count=8, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=limits)
