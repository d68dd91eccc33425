"""The flow simulator against closed forms and a slow twin."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from flowsplit.compare.flowsim.events import blocks
from flowsplit.compare.flowsim.model import parse_model
from flowsplit.compare.flowsim.simulation import simulate_flows
from flowsplit.compare.setup import Outage, RouterSetup
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import Hasher
from flowsplit.core.paths import parse_paths
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.published.reassignment import Reassignment
from flowsplit.policies.registry import REASSIGNMENTS, make_policy

HASHER = Hasher("crc16", seed=5)


def simulate(model, policies, paths="1,2,3,4", **settings):
    router = RouterSetup(parse_paths(paths), HASHER, bins=100, **settings)
    return simulate_flows(parse_model(f"poisson:{model}"), router, policies)


def events(model, end):
    parts = [part for part, _ in blocks(parse_model(f"poisson:{model}"), HASHER, end)]
    times, hashes, changes = map(np.concatenate, zip(*parts, strict=True))
    return times[times <= end], hashes[times <= end], changes[times <= end]


def test_equal_flows_on_two_paths_follow_the_binomial_law():
    counts = np.arange(1, 300)
    errors = [
        stats.binom(n, 0.5).pmf(range(n + 1)) @ abs(np.arange(n + 1) / n - 0.5) for n in counts
    ]
    (outcome,) = simulate("rates=homogeneous,seconds=2e6", ["table"], 2).outcomes
    assert outcome.inaccuracy == pytest.approx(stats.poisson(100).pmf(counts) @ errors, rel=0.02)
    histograms = outcome.histograms
    assert histograms.shares.sum(axis=1) == pytest.approx(1)
    mean = (
        histograms.inaccuracy @ np.arange(len(histograms.inaccuracy)) * histograms.inaccuracy_step
    )
    assert mean == pytest.approx(outcome.inaccuracy, rel=0.01)


@pytest.mark.parametrize("holding", ["exponential", "pareto"])
def test_the_load_is_stationary_from_the_first_moment(holding):
    times, _, changes = events(f"erlangs=20000,holding={holding},rates=1M@3+5M@1", 600)
    assert (np.diff(times) >= 0).all()
    at = np.searchsorted(times, [0, 20, 60, 200, 599], "right") - 1
    assert np.sign(changes).cumsum()[at] == pytest.approx(20_000, rel=0.03)
    assert changes.cumsum()[at] == pytest.approx(20_000 * 2e6, rel=0.04)


@pytest.mark.parametrize("measure", ["rates", "bytes"])
def test_it_equals_an_event_by_event_twin(measure):
    model, targets = (
        f"lifetime=2,erlangs=60,seconds=300,warmup=20,measure={measure}",
        np.arange(1, 5) / 10,
    )
    made = Balancer(make_policy("sbd-"), targets, bins=100, interval=1.0)
    rates, flows, sent = np.zeros((3, 100))
    now = error = changes = flow_seconds = 0.0
    ticks = [(float(tick), None, 0) for tick in range(1, 321)]
    for time, hash_, change in sorted(
        [*zip(*events(model, 320), strict=True), *ticks], key=lambda e: e[0]
    ):
        sent += rates * (time - now)
        if now >= 20:
            shares = np.bincount(made.table, rates, 4) / rates.sum()
            error += np.abs(shares - targets).mean() * (time - now)
            flow_seconds += flows.sum() * (time - now)
        now = time
        if hash_ is None:
            seen = sent if measure == "bytes" else rates
            changes += flows[made.step(time, seen, seen)[:, 0]].sum() * (time >= 20)
            sent[:] = 0
        else:
            rates[hash_ % 100] += change
            flows[hash_ % 100] += np.sign(change)
    (outcome,) = simulate(model, ["sbd-"]).outcomes
    assert outcome.inaccuracy == pytest.approx(error / 300)
    assert outcome.reassignments == changes
    assert outcome.reassignment_rate == pytest.approx(changes / flow_seconds)


class Counted(Reassignment):
    """A subclass may change anything, so it is called from Python like any other policy."""

    calls = 0

    def decide(self, view):
        Counted.calls += 1
        return super().decide(view)


@pytest.mark.parametrize("variant", REASSIGNMENTS)
def test_a_published_policy_decides_the_same_inside_the_kernel_as_from_python(variant):
    Counted.calls, outages = 0, (Outage(3, 900, 1200), Outage(0, 100, 1500))
    policies = [variant, Counted(variant)]
    inside, outside = simulate("seconds=2000,warmup=50", policies, outages=outages).outcomes
    assert Counted.calls == 2050
    assert inside == replace(outside, name=variant)


def test_every_policy_gets_the_same_flows_whatever_its_company():
    alone = simulate("seconds=500", ["mbd-"])
    together = simulate("seconds=500", ["ovs", "hrw", "mbd-"])
    assert together.outcomes[2] == alone.outcomes[0]
    assert together.bits == pytest.approx(alone.bits)


def test_a_failed_path_carries_nothing_until_it_returns():
    (outcome,) = simulate("seconds=2000", ["table"], 2, outages=(Outage(0, 1000, 1500),)).outcomes
    assert outcome.histograms.shares[0, 0] == pytest.approx(0.25)
    assert 60 < outcome.reassignments < 140  # half of some 100 flows, there and back


class Wild(Policy):
    def decide(self, view):
        return [(100, 0)]


def test_an_impossible_move_is_refused():
    with pytest.raises(InputError, match="Wild moved bin 100"):
        simulate("seconds=5", [Wild])


@pytest.mark.parametrize(
    "model", ["erlangs=0", "erlangs=1e7,seconds=1e9", "rates=1M@-1", "rates=1M@inf", "shape=1"]
)
def test_bad_models(model):
    with pytest.raises(InputError, match="model poisson"):
        parse_model(f"poisson:{model}")
