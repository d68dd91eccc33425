"""The runs behind Chim and Yeung's tables. Whatever is not set here is `simulate`'s default."""

from typing import Any, NamedTuple

from flowsplit.packetsim.contenders import steady_for
from flowsplit.packetsim.outcome import TcpOutcome
from flowsplit.packetsim.scenario import DS3, default_delays
from flowsplit.packetsim.simulation import DEFAULT_LOAD, simulate

STEADY = steady_for(default_delays(8).tolist())

# The paper's two subnets are alike, so the background is as heavy as the split traffic. It is
# spread evenly over the paths, whatever their rates.
_FACTORS = (2, 2, 1, 1, 1, 1, 0.5, 0.5)
_EQUAL = {"background": DEFAULT_LOAD}
_UNEQUAL = {
    "paths": [DS3 * factor for factor in _FACTORS],
    "targets": (2, 2, 1, 1, 1, 1, 0, 0),
    "background": [DEFAULT_LOAD / factor for factor in _FACTORS],
}


class ThrExperiment(NamedTuple):
    policies: tuple[str, ...]
    options: dict[str, Any]


_SHARED = ("packet", "table", "fast-switching", "thr", "flowlet", STEADY)
EXPERIMENTS = {
    "equal": ThrExperiment(("direct", *_SHARED, "single"), _EQUAL),
    "unequal": ThrExperiment(_SHARED, _UNEQUAL),
    "light": ThrExperiment(("table", "thr", STEADY), {}),
    "options": ThrExperiment(("thr:beta=300", "thr:beta=500", "thr:gamma=1"), _EQUAL),
    "T 0.5 s": ThrExperiment(("thr",), _EQUAL | {"interval": 0.5}),
    "T 1 s": ThrExperiment(("thr",), _EQUAL | {"interval": 1.0}),
}


def run_experiment(job: tuple[str, int]) -> tuple[TcpOutcome, ...]:
    name, seed = job
    policies, options = EXPERIMENTS[name]
    return simulate(
        policies=policies, seed=seed, hash="crc32", fields="4-tuple", **options
    ).policies
