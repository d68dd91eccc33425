"""Matched scenarios against ns-2. Run with -s to see the figures."""

import numpy as np
import pytest

from flowsplit.packetsim.model import PathModel, make_transfers
from tests.packetsim.ns2 import Scenario, by_ns2, by_us

WIDE = "reno:window=1000"


def endless(count, **options):
    starts = np.random.default_rng(count).uniform(0.1, 2, count)
    return make_transfers(starts, np.inf, **options)


def together(count, **options):
    """SYNs that are dealt in turn, so that both simulators acknowledge over the same paths."""
    return make_transfers(0.1 + 0.002 * np.arange(count), np.inf, **options)


def short_transfers():
    rng = np.random.default_rng(0)
    sizes = 1000 * rng.integers(2, 60, 600)
    return make_transfers(rng.uniform(0, 35, len(sizes)), sizes, paths=0)


SCENARIOS = {
    "one flow": Scenario([PathModel(10e6, 0.02, 25)], endless(1, paths=0), WIDE),
    "one flow held by its window": Scenario([PathModel(10e6, 0.02, 50)], endless(1, paths=0)),
    "many flows": Scenario([PathModel(20e6, 0.02, 100)], endless(40, paths=0), WIDE),
    "small buffer": Scenario([PathModel(10e6, 0.02, 8)], endless(8, paths=0), WIDE),
    "short transfers": Scenario(
        [PathModel(5e6, 0.02, 30)], short_transfers(), duration=45, warmup=0
    ),
    "unequal round trips": Scenario(
        [PathModel(10e6, 0.01, 60)], endless(12, paths=0, extra_rtts=[0, 0.04, 0.12] * 4), WIDE
    ),
    "split, delays 10 and 12 ms": Scenario(
        [PathModel(5e6, 0.010, 30), PathModel(5e6, 0.012, 30)], together(6), WIDE
    ),
    "split, delays 10 and 40 ms": Scenario(
        [PathModel(10e6, 0.01, 50), PathModel(10e6, 0.04, 50)], together(4), WIDE
    ),
    "split over four, with background": Scenario(
        [PathModel(5e6, delay, 40) for delay in (0.02, 0.025, 0.03, 0.04)],
        together(12, paths=[-1] * 10 + [0, 2]),
    ),
    "delayed acknowledgements": Scenario(
        [PathModel(10e6, 0.02, 30)], endless(8, paths=0), f"{WIDE},delayed_acks=true"
    ),
    "cubic": Scenario([PathModel(10e6, 0.03, 50)], endless(3, paths=0), "cubic:window=300"),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_goodput_delay_and_loss_agree(name, tool, tmp_path):
    theirs, ours = by_ns2(tool("ns"), SCENARIOS[name], tmp_path), by_us(SCENARIOS[name])
    for who, found in (("ns-2", theirs), ("ours", ours)):
        print(
            f"\n{name:<34}{who} {found.goodputs.sum() / 1e6:6.2f} Mbit/s "
            f"{found.delay * 1e3:6.2f} ms {found.loss:7.3%} lost {found.completion:6.3f} s",
            end="",
        )
    tolerance = 0.10 if name.startswith("split") else 0.05
    assert ours.goodputs.sum() == pytest.approx(theirs.goodputs.sum(), rel=tolerance)
    assert ours.delay == pytest.approx(theirs.delay, rel=0.10)
    assert theirs.loss / 1.5 <= ours.loss <= theirs.loss * 1.5
    assert ours.completion == pytest.approx(theirs.completion, rel=0.10, nan_ok=True)


def test_long_round_trips_lose_out_as_they_do_in_ns2(tool, tmp_path):
    scenario = SCENARIOS["unequal round trips"]._replace(duration=120)
    theirs, ours = by_ns2(tool("ns"), scenario, tmp_path), by_us(scenario)
    expected, found = (m.goodputs.reshape(4, 3).sum(axis=0) for m in (theirs, ours))
    assert found / found.sum() == pytest.approx(expected / expected.sum(), abs=0.05)
