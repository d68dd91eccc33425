import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from flowsplit.network.optimal import Optimal
from flowsplit.network.scheme import TooLargeError, peak
from flowsplit.network.segments import SegmentRouting
from flowsplit.network.shortest import Ecmp, reachable
from tests.network.builders import assert_conserved, demand, network, random_network


def as_printed(topology, matrix):
    """The two-segment program in its usual form, with a dense column for each pair and waypoint."""
    size = len(matrix)
    reached = reachable(topology)

    def unit_load(source, target):
        one = np.zeros_like(matrix)
        one[source, target] = source != target
        return Ecmp().route(topology, one, 0).load

    loads = {ends: unit_load(*ends) for ends in itertools.product(range(size), repeat=2)}
    pairs = list(zip(*np.nonzero(matrix), strict=True))
    ways = [(s, k, t) for s, t in pairs for k in range(size) if reached[s, k] and reached[k, t]]
    use = np.array([(loads[s, k] + loads[k, t]) * matrix[s, t] for s, k, t in ways])
    return linprog(
        [0] * len(ways) + [1],
        A_ub=np.c_[(use / topology.capacity).T, -np.ones(len(topology.source))],
        b_ub=np.zeros(len(topology.source)),
        A_eq=[[(s, t) == pair for s, _, t in ways] + [0] for pair in pairs],
        b_eq=np.ones(len(pairs)),
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_it_equals_the_plain_program_and_lies_between_ecmp_and_the_optimum(seed):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 6, 8, one_way=0.2)
    matrix = rng.exponential(1e8, (6, 6)) * reachable(topology) * (1 - np.eye(6))
    load = SegmentRouting().route(topology, matrix, 0).load
    assert_conserved(topology, matrix, load)
    assert peak(topology, load) == pytest.approx(as_printed(topology, matrix), rel=1e-4)
    best, today = (peak(topology, s.route(topology, matrix, 0).load) for s in (Optimal(), Ecmp()))
    assert best * 0.9999 <= peak(topology, load) <= today * 1.0001


def test_a_waypoint_opens_a_detour_but_not_a_link_that_no_shortest_path_takes():
    topology = network("AB", "AC", "CB", ("AB", 1e9, 5))
    routing = SegmentRouting().route(topology, demand(topology, AB=1e9), 0)
    assert peak(topology, routing.load) == pytest.approx(1 / 2)  # the optimum is a third
    assert routing.details == {"detoured": pytest.approx(1 / 2)}


def test_no_demand_and_too_much():
    topology = network("AB", "BC")
    assert not SegmentRouting().route(topology, demand(topology), 0).load.any()
    with pytest.raises(TooLargeError, match="segment:limit=9"):
        SegmentRouting(limit=8).check(topology, demand(topology, AC=1))
