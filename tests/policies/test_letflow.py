import numpy as np
import pytest
from scipy import stats

from flowsplit.core.errors import InputError
from flowsplit.live.config.modes import MODES
from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.run import run_flows
from flowsplit.policies.registry import make_policy
from flowsplit.policies.selectors import select


def paths_taken(pause, seed=0):
    state = make_policy("letflow:gap=50ms").start(np.array([0.7, 0, 0.2, 0.1]), seed)
    return np.array([select(state, 7, n * pause, 1000.0) for n in range(3000)])


def test_each_flowlet_draws_a_usable_path_whatever_the_weights_and_the_last_draw():
    assert len(set(paths_taken(0.049))) == 1
    taken = paths_taken(0.051)
    pairs = np.bincount(4 * taken[:-1:2] + taken[1::2], minlength=16).reshape(4, 4)
    assert not pairs[1].any() and not pairs[:, 1].any()
    assert stats.chisquare(pairs[pairs > 0]).pvalue > 0.001 and (pairs > 0).sum() == 9
    assert (taken == paths_taken(0.051)).all() and (taken != paths_taken(0.051, seed=1)).any()


def test_tcp_finds_the_capacities_that_letflow_does_not_know():
    """The paper's main claim, on two paths of which one is twice as fast."""
    links = [PathModel(20e6, 0.005, 40), PathModel(10e6, 0.005, 40)]
    rng = np.random.default_rng(0)
    flows = make_transfers(rng.uniform(0, 40, 120), 1e6)  # 24 Mbit/s: half would overload path 1
    hashed, let = (
        run_flows(flows, links, policy, duration=60, weights=[1, 1])
        for policy in ("table", "letflow")
    )
    assert let.paths.shares[0] > 0.58 > hashed.paths.shares[0]
    assert np.mean(let.flows.completion) < 0.7 * np.nanmean(hashed.flows.completion)


@pytest.mark.parametrize("mode", MODES)
def test_a_router_refuses_it(mode):
    with pytest.raises(InputError, match="letflow needs packets"):
        MODES[mode].make_policy("letflow")
