"""Paths that merge into one more link before the receiver."""

import numpy as np
import pytest

from flowsplit.packetsim.model import PathModel, Setup, make_transfers
from flowsplit.packetsim.simulator import Simulator
from flowsplit.packetsim.state import BACKGROUND, SPLIT
from flowsplit.packetsim.tcp import parse_tcp
from flowsplit.policies.registry import make_policy


def run(transfers, merging, duration):
    links = [PathModel(5e6, 0.01, 30)] * 4
    tcp = parse_tcp("reno:window=100")
    setup = Setup(links, np.full(4, 0.25), tcp, duration, 0, 4, 1, 0, merging=merging)
    flows = []
    simulator = Simulator(
        setup, make_policy("table"), [transfers], lambda f: flows.append(f.copy())
    )
    simulator.run()
    return simulator.net, np.concatenate(flows)


def test_neighbours_share_one_links_rate_and_the_background_does_not():
    split = make_transfers(np.zeros(9), np.inf, bins=[0, 1, 2] * 3, paths=[-1] * 8 + [3])
    carried = 8 * run(split, 2, 10)[0].meters["carried_bytes"] / 10
    assert carried[SPLIT].reshape(2, 2).sum(axis=1) == pytest.approx([5e6, 5e6], rel=0.05)
    assert carried[BACKGROUND, 3] > 4e6


def test_a_second_link_adds_one_packets_time_and_every_packet_is_accounted_for():
    one = make_transfers([0], 1000)
    alone, merged = (run(one, merging, 1)[0].meters["delay_sum"].sum() for merging in (1, 2))
    assert merged - alone == pytest.approx(8 * 1040 / 5e6)

    net, flows = run(make_transfers(np.zeros(40), 2e5, bins=np.arange(40)), 4, 200)
    sent, arrived, dropped = (net.meters[name].sum() for name in ("sent", "arrived", "dropped"))
    assert sent == arrived + dropped and dropped > 0
    assert flows["delivered"].tolist() == [2e5] * 40
    assert net.control["free_events"][0] == len(net.events)
