"""Single failures: both directions of one link go, and the scheme routes what still has a path."""

from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, no_progress
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import Scheme, peak
from flowsplit.network.shortest import Shortest, reachable


@dataclass(frozen=True)
class Failure:
    source: str
    target: str
    max_utilisation: float
    unreachable: float  # bit/s that the failure leaves without a path


def parse_failures(choice: str | int) -> int | None:
    """How many of the busiest links to fail; None to decide by the network's size."""
    text = str(choice).strip().lower()
    if text.isdecimal() and len(text) < 10:
        return int(text)
    if text not in ("auto", "all", "none"):
        raise InputError(f"failures is {choice!r}", fix="Give auto, all, none or a number.")
    return {"auto": None, "all": 1 << 30, "none": 0}[text]


def busiest_circuits(topology: Topology, load: Floats) -> list[int]:
    circuits: list[int] = np.argsort(-np.bincount(topology.circuits, load), kind="stable").tolist()
    return circuits


def try_failures(
    scheme: Scheme,
    topology: Topology,
    demand: Floats,
    circuits: list[int],
    seed: int,
    progress: Progress = no_progress,
) -> list[Failure]:
    """Each of `circuits` failed in turn. The worst comes first."""
    failures = []
    for circuit in circuits:
        failures.append(_fail(scheme, topology, demand, circuit, seed))
        progress(len(failures) / len(circuits))
    return _worst_first(failures)


def screen_failures(
    scheme: Scheme,
    topology: Topology,
    demand: Floats,
    circuits: list[int],
    seed: int,
    progress: Progress = no_progress,
) -> list[Failure]:
    """`try_failures` for a slow scheme that starts from shortest paths and improves on them.

    A failure is not run if shortest paths already do better under it than the worst so far.
    """
    start = {c: _fail(Shortest(), topology, demand, c, seed).max_utilisation for c in circuits}
    failures: list[Failure] = []
    for circuit in sorted(circuits, key=start.__getitem__, reverse=True):
        if any(failure.max_utilisation >= start[circuit] for failure in failures):
            break
        failures.append(_fail(scheme, topology, demand, circuit, seed))
        progress(len(failures) / len(circuits))
    return _worst_first(failures)


def _fail(scheme: Scheme, topology: Topology, demand: Floats, circuit: int, seed: int) -> Failure:
    up = topology.circuits != circuit
    left = topology.only(up)
    routable = demand * reachable(left)
    worst = peak(left, scheme.route(left, routable, seed).load) if routable.any() else 0.0
    return Failure(*topology.ends(int(up.argmin())), worst, float((demand - routable).sum()))


def _worst_first(failures: list[Failure]) -> list[Failure]:
    return sorted(failures, key=lambda failure: -failure.max_utilisation)
