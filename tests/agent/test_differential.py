"""benchmarks/agent.py runs more seeds."""

import time

from flowsplit.lab.backbone.network import router_address
from flowsplit.lab.namespaces import Sandbox
from tests.agent.differential import A, D, E, HazardLab, M, compare, hazards_of


def test_whatever_arrives_without_agents_arrives_with_them(namespaces, tool):
    tool("vtysh")
    with Sandbox() as sandbox:
        compare(HazardLab(sandbox, hazards_of(0)))


def test_it_does_with_other_hazards_and_then_the_detours_outlive_subscribers(namespaces, tool):
    """Subscribers come and go at the detours' end, on their way, and on OSPF's way."""
    tool("vtysh")
    with Sandbox() as sandbox:
        lab = HazardLab(sandbox, hazards_of(1))
        lab.backbone.frr[D].vtysh("configure", "router ospf", "redistribute connected")
        lab.backbone.frr[E].vtysh("configure", "router ospf", "redistribute kernel")
        compare(lab)

        def bins_by_e():
            return {
                (detour.to_exit, bin_, detour.since)
                for detour in lab.agents.status(A).detours
                for bin_ in detour.bin_numbers
                if router_address(E) in detour.path
            }

        before = bins_by_e()
        for session in range(12):
            change, last = ("add", session) if session < 8 else ("delete", session - 8)
            routers = lab.backbone.routers
            routers[D].ip(f"address {change} 100.64.0.1 peer 100.65.{last}.1 dev lan")
            routers[E].ip(f"route {change} 100.66.{last}.1 dev lan")
            routers[M].ip(f"route {change} 100.67.{last}.1 dev lan")
            time.sleep(0.2)
        assert before and before <= bins_by_e()
