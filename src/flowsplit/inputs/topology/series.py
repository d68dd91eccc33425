"""Demand matrices over time, whichever model or file they came from."""

from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.graph import Topology

MAX_SNAPSHOTS = 10_000  # a month of five-minute polls
MAX_SERIES_ENTRIES = 100_000_000  # 800 MB
SNAPSHOT_SECONDS = 300.0  # where nothing gives the time: the usual polling interval


@dataclass(frozen=True, eq=False)
class Demands:
    name: str
    matrices: Floats  # bit/s, indexed [snapshot, source, target]
    times: tuple[float, ...] = (0.0,)  # of the snapshots, in seconds after the first
    relative: bool = False  # a model, which gives proportions and no total
    assumptions: tuple[str, ...] = ()


def empty_series(snapshots: int, topology: Topology) -> Floats:
    size = len(topology.nodes)
    most = min(MAX_SNAPSHOTS, MAX_SERIES_ENTRIES // size**2)
    if snapshots > most:
        raise InputError(
            f"there are {snapshots:,} snapshots", fix=f"Give at most {most:,} for this network."
        )
    return np.zeros((snapshots, size, size))
