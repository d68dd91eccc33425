from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.packetsim import simulator as simulator_module
from flowsplit.packetsim.events import DATA
from flowsplit.packetsim.model import PathModel, Setup, make_transfers
from flowsplit.packetsim.run import run_flows
from flowsplit.packetsim.simulator import Simulator
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import parse_tcp
from flowsplit.packetsim.workload import fixed, poisson_transfers
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import make_policy

LINK = PathModel(10e6, 0.02, 100)


class Shuffle(Policy):
    def decide(self, view):
        return enumerate(view.rng.integers(len(view.targets), size=len(view.table)))


def simulator(links, chunks, policy="table", tcp="reno", duration=10.0, interval=0.1):
    targets = np.full(len(links), 1 / len(links))
    setup = Setup(links, targets, parse_tcp(tcp), duration, 0.0, 4, interval, 0)
    return Simulator(setup, make_policy(policy), chunks, lambda flows: None)


links = st.lists(
    st.builds(PathModel, st.floats(1e6, 1e8), st.floats(0, 0.1), st.integers(2, 30)),
    min_size=1,
    max_size=4,
)
flows = st.lists(
    st.tuples(st.floats(0, 1), st.integers(1, 300_000), st.sampled_from([3e5, 5e6, np.inf])),
    min_size=1,
    max_size=25,
).map(lambda rows: np.array(sorted(rows)).T)
policies = st.sampled_from(
    ["table", "packet", "flowlet:gap=1ms", "fast-switching:cache=2", Shuffle]
)
tcps = st.sampled_from(
    [
        *("reno", "reno:window=200,initial=10", "reno:delayed_acks=true"),
        *("cubic", "cubic:window=7", "cubic:rack=true", "linux", "linux:window=7"),
    ]
)


@given(links, flows, policies, tcps)
def test_every_byte_arrives(links, flows, policy, tcp):
    starts, sizes, rates = flows[:, ::-1]
    transfers = make_transfers(starts, sizes, rates=rates)
    run = run_flows(transfers, links, policy, tcp=tcp, duration=3000, interval=60, bins=4)
    assert run.flows.delivered.tolist() == sizes.tolist()
    assert (run.flows.completion >= 3 * min(link.delay for link in links)).all()
    assert (run.paths.sent == run.paths.arrived + run.paths.dropped).all()
    assert run.paths.goodput.sum() * 3000 / 8 == pytest.approx(sizes.sum())


@given(links, flows, policies, tcps)
def test_packets_are_conserved_at_every_moment(links, flows, policy, tcp):
    running = simulator(links, [make_transfers(*flows[:2], rates=flows[2])], policy, tcp, 1.5)

    def check(_):
        net = running.net
        due = net.heap["event"][: net.control["due"][0]].tolist()
        for index in due:  # which grows, until it holds every line to its end
            if net.events["next"][index] != NONE:
                due.append(net.events["next"][index])
        live = net.flows["events"] > 0
        kept = [n for n in (*net.flows["held"][live], *net.senders["oldest"][live]) if n != NONE]
        for index in kept:  # delayed acknowledgements, and RACK's lines of transmissions
            if net.events["kind"][index] != DATA and net.events["next"][index] != NONE:
                kept.append(net.events["next"][index])
        assert len(due) + len(kept) + net.control["free_events"][0] == len(net.events)
        pending = net.events[due]
        data = pending[(pending["kind"] == DATA) & (pending["segment"] > 0)]
        gone = (net.meters["arrived"] + net.meters["dropped"]).sum(axis=0)
        flying = np.bincount(data["path"], minlength=len(links))
        assert (net.meters["sent"].sum(axis=0) == gone + flying).all()
        assert (net.links["queued"] <= net.links["buffer"]).all()

    running.run(check)


def test_a_short_flow_takes_a_handshake_and_slow_start():
    run = run_flows(make_transfers(1, 14_000, extra_rtts=0.01), [PathModel(1e12, 0.02)], duration=2)
    # The SYN and windows of 2 and 4 make round trips; the last 8 segments go one way.
    assert run.flows.completion[0] == pytest.approx(3 * 0.05 + 0.02, abs=1e-6)
    assert run.flows.rtt[0] == pytest.approx(0.05, abs=1e-6)


def test_window_rate_and_link_each_limit_a_flow():
    transfers = make_transfers([0, 0, 0], np.inf, rates=[np.inf, 1.04e6, np.inf], bins=[0, 1, 2])
    links = [PathModel(1e9, 0.02), PathModel(1e9, 0.02), PathModel(2.08e6, 0.02)]
    run = run_flows(transfers, links, duration=20, warmup=2, bins=3, weights=[1, 1, 1])
    assert run.flows.goodput == pytest.approx([20 * 8000 / 0.04, 1e6, 2e6], rel=0.005)
    assert run.flows.rtt == pytest.approx([0.04, 0.04, 20 * 8000 / 2e6], rel=0.005)
    assert run.paths.utilisation[2] == pytest.approx(1, rel=0.001)


def test_a_lost_syn_is_sent_again_after_one_second():
    run = run_flows(make_transfers([0, 0], 100), [PathModel(1e9, 0.01, 1)], duration=5)
    assert run.flows.completion == pytest.approx([0.03, 1.03], abs=1e-4)


def test_cubic_follows_the_curve_of_rfc_9438():
    flow = make_transfers(0, np.inf)
    running = simulator(
        [PathModel(50e6, 0.05, 200)], [flow], tcp="cubic", duration=90, interval=0.01
    )
    seen = []
    running.run(lambda done: seen.append((done * 90, running.net.senders["cwnd"].max())))
    times, windows = np.array(seen).T
    cuts = np.flatnonzero(windows[1:] < 0.9 * windows[:-1]) + 1
    w_max, checked = 0.0, 0
    for cut, end in pairwise(cuts):
        peak = windows[cut - 1]
        w_max = 0.85 * peak if peak < w_max else peak  # fast convergence
        if windows[cut] < 0.5 * peak:  # a timeout, which forgets the curve
            w_max = 0.0
        if times[cut] < 10:  # slow start's overshoot is still being repaired
            continue
        assert windows[cut] == pytest.approx(0.7 * peak, rel=0.01)
        start = cut + np.flatnonzero(windows[cut:] > windows[cut])[0]
        k = np.cbrt((w_max - 0.7 * peak) / 0.4)
        curve = 0.4 * (times[start:end] - times[start] - k) ** 3 + w_max
        assert windows[start:end] == pytest.approx(curve, rel=0.02)
        checked += 1
    assert checked >= 4


def test_the_policy_sees_bins_and_buffers_but_no_background():
    views = []

    class Spy(Policy):
        def decide(self, view):
            views.append([a.copy() for a in (view.rates, view.packets, view.idle, view.occupancy)])

    transfers = make_transfers([0, 0.25], [np.inf, 500], paths=[1, NONE], bins=2)
    run_flows(transfers, [PathModel(1e9, 0.01), PathModel(1e6, 0, 40)], Spy, duration=2, bins=4)
    [(rates, packets, idle, occupancy)] = views
    assert rates.tolist() == [0, 0, 8 * (40 + 540), 0]
    assert packets.tolist() == [0, 0, 2, 0]
    assert idle == pytest.approx([np.inf, np.inf, 1 - 0.27, np.inf], abs=1e-4)
    assert occupancy == pytest.approx([0, 20 / 40], abs=1 / 40)


def test_memory_follows_active_flows_not_all_flows():
    def pools(duration):
        chunks = poisson_transfers(fixed("5kB"), 5e6, np.zeros(1), duration, 0)
        running = simulator([LINK], chunks, duration=duration, interval=1)
        running.run()
        return sum(array.nbytes for array in running.net._replace(arrivals=np.zeros(0)))

    assert pools(300) == pools(30)


def test_too_many_active_flows_are_refused(monkeypatch):
    monkeypatch.setattr(simulator_module, "MAX_ACTIVE_FLOWS", 32)
    with pytest.raises(InputError, match="more than 32 flows are active"):
        run_flows(make_transfers(np.zeros(33), np.inf), [LINK], duration=1)


@pytest.mark.parametrize(
    "bad",
    [{"sizes": 0}, {"sizes": np.nan}, {"starts": -1}, {"rates": 0}, {"paths": 1}, {"bins": -2}],
)
def test_impossible_flows_are_refused(bad):
    with pytest.raises(InputError, match="a flow"):
        run_flows(make_transfers(**{"starts": 0, "sizes": 1} | bad), [LINK], duration=1)
