"""Whether a connection is worth bonding, on four idle paths of 10 Mbit/s and 20 ms."""

from types import SimpleNamespace

import numpy as np
import pytest

from flowsplit.live.decide.bond.decider import _is_quicker


@pytest.mark.parametrize(
    ("size", "detour", "bonded"),
    [(40e3, 0.0, True), (40e3, 0.05, False), (20e6, 0.05, True)],
)
def test_a_far_relay_is_used_only_for_large_downloads(size, detour, bonded):
    view = SimpleNamespace(
        typical=SimpleNamespace(size=size, round_trips=3, uploads=0),
        received=SimpleNamespace(capacities=np.full(4, 10e6), busy=np.zeros(4)),
        targets=np.full(4, 0.25),
        round_trips=np.full(4, 0.02),
    )
    assert _is_quicker(view, range(4), detour) == bonded
