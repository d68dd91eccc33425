"""Whatever happens to a router, in whatever order, its decisions keep these promises."""

import datetime
import itertools
import os

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from flowsplit.core.keys import TCP, UDP
from tests.live.decide.fake import CAPACITY, HEALTH, RELAY, FakeRouter, config, host_addresses

HISTORIES = int(os.environ.get("FLOWSPLIT_HISTORIES", 250))  # for each site
QUOTA = 10**9
RULES = [
    {"source": [*host_addresses(1).values()], "use": "wan3"},
    {"source": [*host_addresses(2).values()], "use": ["wan2", "wan1"], "otherwise": "refuse"},
    {"source": [*host_addresses(3).values()], "use": [["wan1", "wan2"], "wan3"], "max_delay": 0.1},
]
METERED = {"quota": QUOTA, "when_spent": "refuse"}
SITES = {
    "equals": ({}, {}, {}),
    "backup": ({}, METERED, {"tier": 2}),
    "overflow": ({}, {"tier": 2, "overflow": True} | METERED, {"tier": 3}),
    "last resort": ({"quota": QUOTA}, {"tier": 2}, {"tier": 2, "overflow": True}),
}
LINES = st.sampled_from(["wan1", "wan2", "wan3"])
SETTINGS = st.fixed_dictionaries(
    {
        "policy": st.sampled_from(["quickest", "steady", "table", "hrw:bins=12", "round-robin"]),
        "rule": st.sampled_from([[], RULES]),
        "relay": st.sampled_from([None, RELAY]),
    }
)
PAUSES = st.sampled_from([0.1, 1, 3, 5])


class Histories(RuleBasedStateMachine):
    site = ()

    @initialize(settings=SETTINGS, versions=st.sampled_from([(4,), (4, 6)]))
    def start(self, settings, versions):
        self.settings = settings
        self.router = FakeRouter(config(*self.site, **settings), versions=versions)
        self.router.after_decision = self.check
        self.spent = set()
        self.go_on(1.1)

    @rule(name=LINES, pause=PAUSES)
    def fall_silent_or_answer_again(self, name, pause):
        self.router.lines[name].silent ^= True
        self.go_on(pause)

    @rule(name=LINES, pause=PAUSES)
    def lose_or_regain_ipv6(self, name, pause):
        self.router.lines[name].silent_for_ipv6 ^= True
        self.go_on(pause)

    @rule(pause=PAUSES)
    def lose_or_regain_the_relay(self, pause):
        self.router.relay_answers ^= True
        self.go_on(pause)

    @rule(name=LINES, pause=PAUSES)
    def lose_or_regain_carrier(self, name, pause):
        self.router.lines[name].carrier ^= True
        self.router.lines[name].last_dead = dict.fromkeys((4, 6), self.router.now)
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

    @rule(settings=SETTINGS, pause=PAUSES)
    def edit_the_config(self, settings, pause):
        self.settings = settings
        self.router.reload(config(*self.site, **self.settings))
        self.go_on(pause)

    def go_on(self, seconds):
        """Every host opens connections first."""
        router = self.router
        for host, protocol, version in itertools.product((1, 2, 3, 4), (TCP, UDP), router.versions):
            router.open(host, protocol, len(router.flows), version)
        router.run(seconds)

    def check(self):
        """After every decision."""
        router = self.router
        paths = router.desired.plan.paths
        closed = [paths[index].name for index in router.desired.forwarding.closed]
        assert set(closed) >= self.spent & {
            p.name for p in paths if p.config.when_spent == "refuse"
        }
        in_use = {*router.active(4), *router.active(6)}
        assert not set(closed) & in_use
        assert "policy-failed" not in router.warnings()
        unruled = {each.slot for each in router.desired.assignments if not each.series}
        assert {path.name for path in paths if path.slot in unruled} <= in_use
        bond = router.desired.bond
        assert bool(bond) == bool(self.settings["relay"])
        assert not bond or {path.interface for path in bond.paths} <= set(router.active())
        for preference, choice in zip(
            router.desired.plan.preferences, router.desired.forwarding.choices, strict=True
        ):
            chosen = {paths[index].name for of_version in choice for index in of_version}
            assert not chosen & set(closed)
            assert not preference.refuses or chosen <= {"wan1", "wan2"}
        for flow, _ in router.ended:
            # That a path works again can be known only with its next probe.
            last_dead = router.lines[flow.path].last_dead[flow.version]
            dead = last_dead >= router.now - 2 * HEALTH["interval"]
            unwanted = flow.protocol == UDP and flow.path not in router.options(flow)[0]
            assert dead or unwanted or flow.path in closed
        router.ended.clear()

    def teardown(self):
        """When the faults stop, so do the changes."""
        if not (router := getattr(self, "router", None)):
            return
        for line in router.lines.values():
            line.carrier, line.silent, line.silent_for_ipv6, line.delay = True, False, False, 0.0
        router.drained, router.load, router.relay_answers = frozenset(), 0.0, True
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
        assert all(router.active(version) == best for version in router.versions)
        assert set(router.warnings()) <= {"date-jumped"}
        if bond := router.desired.bond:
            assert [paths[index].name for index in bond.members] == best
        with_bins = {paths[index].name for index in router.desired.bins}
        if self.settings["policy"] == "steady":  # which may send all new connections one way
            assert with_bins <= set(best)
        else:
            assert with_bins == set(best)
        for flow in router.flows:
            assert flow.protocol == TCP or flow.path in (*best, *router.options(flow)[0])

    def is_at_rest(self):
        router = self.router
        memory = router.controller.memory
        for slot, path in memory.steering.paths.items():
            if path.condition not in ("up", "spent") or path.share.regained < 1 or path.overflowing:
                return False
            links = zip(router.versions, memory.health.paths[slot].links, path.links, strict=False)
            for _, health, use in links:
                barred = max(use.barred_until.values(), default=0) >= router.now - 1
                # The next probe of a path that is saving its quota is minutes away.
                if barred and not health.saving_quota:
                    return False
                if not health.up or health.complaint(router.config.health):
                    return False
        return True


@pytest.mark.parametrize("site", SITES)
def test_histories(site):
    machine = type("Histories", (Histories,), {"site": SITES[site]})
    limits = settings(max_examples=HISTORIES, stateful_step_count=8, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=limits)
