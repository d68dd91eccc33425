"""benchmarks/agent.py runs more seeds."""

import time

import pytest

from flowsplit.lab.namespaces import Sandbox
from tests.agent.differential import A, D, E, HazardLab, M, compare


@pytest.mark.parametrize("seed", range(2))
def test_whatever_arrives_without_agents_arrives_with_them(namespaces, tool, seed):
    tool("vtysh")
    with Sandbox() as sandbox:
        compare(sandbox, seed)


def test_detours_outlive_subscribers_at_their_end_on_their_way_and_on_ospfs(namespaces, tool):
    tool("vtysh")
    with Sandbox() as sandbox:
        lab = HazardLab(sandbox, hazards=())
        for node in (D, E, M):
            lab.backbone.frr[node].vtysh("configure", "router ospf", "redistribute connected")
        lab.start_agents()
        with lab.surge():
            time.sleep(2)
        time.sleep(1)
        before = lab.probe()
        events = lab.agents.status(A).events
        for session in range(30):
            node = (D, E, M)[session % 3]
            change, peer = ("add", session) if session < 18 else ("delete", session - 18)
            addresses = f"100.64.{node}.1 peer 100.65.0.{2 * peer}"
            lab.backbone.routers[node].ip(f"address {change} {addresses} dev lan")
            time.sleep(0.1)
        assert lab.probe() == before
        assert lab.agents.status(A).events == events
