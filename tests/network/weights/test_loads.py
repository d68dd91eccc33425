"""The compiled, incremental ECMP against the plain one, and both against RFC 2328's tables."""

from dataclasses import replace

import numpy as np
import pytest

from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network import failures
from flowsplit.network.scheme import peak
from flowsplit.network.shortest import Ecmp, reachable
from flowsplit.network.weights import loads as tables
from flowsplit.network.weights.loads import EcmpLoads, LoadCase
from tests.inputs.ospf.printouts import frr_text, random_parts
from tests.network.builders import assert_conserved, random_network


@pytest.fixture(params=range(12))
def case(request, tmp_path):
    """Half have one-way links, and half areas and shared networks."""
    rng = np.random.default_rng(request.param)
    if request.param % 2:
        topology = random_network(rng, 9, 9, one_way=0.2)
    else:
        (tmp_path / "dump").write_text(frr_text(random_parts(rng, areas=3)))
        topology = read_topology(tmp_path / "dump")
    size = len(topology.nodes)
    return rng, topology, rng.random((size, size)) * 1e9 * reachable(topology) * (1 - np.eye(size))


def test_loads_follow_any_changes_of_cost(case):
    rng, topology, demand = case
    loads = EcmpLoads(topology, [LoadCase(demand), LoadCase(2 * demand)])
    for _ in range(15):
        costs = loads.costs.copy()
        costs[rng.integers(len(costs), size=2)] = rng.integers(1, 6, 2)
        changed = replace(topology, weight=costs[topology.channels.sending])
        expected = Ecmp().route(changed, demand, 0).load
        assert_conserved(topology, demand, expected)
        assert loads.peaks_with(costs) == pytest.approx(peak(changed, expected) * np.array([1, 2]))
        loads.set_costs(costs)
        by_channel = topology.channels.members() @ expected
        np.testing.assert_allclose(loads.tables.load[0], by_channel, atol=1)


@pytest.mark.parametrize("log_entries", [1 << 16, 4])
def test_failures_agree_with_routing_afresh(case, monkeypatch, log_entries):
    _, topology, demand = case
    monkeypatch.setattr(tables, "_LOG_ENTRIES", log_entries)
    chosen = failures.outages(topology)[:8]

    def figures(tried):
        return np.array(sorted((f.max_utilisation, f.unreachable) for f in tried)).sum(axis=0)

    slow = failures.try_failures(Ecmp(), topology, demand, chosen, 0)
    quick = failures.reroute_failures(topology, demand, chosen)
    np.testing.assert_allclose(figures(quick), figures(slow))
