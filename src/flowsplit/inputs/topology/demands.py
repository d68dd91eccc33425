"""Demands between a network's nodes: from a model, from files, or from the topology's own file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.specs import configure, split_spec
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import MAX_RATE
from flowsplit.inputs.topology.graph import Topology

MAX_SNAPSHOTS = 10_000  # a month of five-minute polls
MAX_SERIES_ENTRIES = 100_000_000  # 800 MB
SNAPSHOT_SECONDS = 300.0  # where nothing gives the time: the usual polling interval


DemandsLike: TypeAlias = str | Path | Floats | None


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


def uniform(topology: Topology) -> Floats:
    """One equal demand for each ordered pair."""
    return np.ones((len(topology.nodes),) * 2)


def gravity(topology: Topology) -> Floats:
    """Demands in proportion to the capacity that is attached to each of their two ends."""
    users = attached_capacity(topology)
    return np.outer(users, users)


def hotspot(topology: Topology, node: str, share: float = 0.5) -> Floats:
    """Demands of which `share` is downloaded from `node`. The rest follow gravity."""
    within("share", share, 0, 1)
    matrix = (1 - share) * gravity(topology)
    matrix[topology.index(node)] += share * attached_capacity(topology)
    return matrix


_MODELS: dict[str, Callable[..., Floats]] = {
    "uniform": uniform,
    "gravity": gravity,
    "hotspot": hotspot,
}


def make_demands(source: DemandsLike, topology: Topology) -> Demands:
    """A model (`uniform`, `gravity`, `hotspot:NODE`), a file, a directory of files or a matrix.

    The default is the topology's own demands, or else gravity. Traffic from a node to itself
    uses no link and is left out.
    """
    if isinstance(source, np.ndarray):
        demands = Demands("a matrix", _checked(source, topology)[None])
    elif source is None and topology.demand is not None:
        notes = topology.notes_on("demand")
        demands = Demands("its own", topology.demand[None].copy(), assumptions=notes)
    elif source is None or (_model_name(source) in _MODELS and not Path(source).is_file()):
        return _from_model(str(source or "gravity"), topology)
    else:
        from flowsplit.inputs.topology.demandfiles import read_demands

        demands = read_demands(Path(source), topology)
    if not _clear_diagonals(demands.matrices):
        return demands
    note = "Left out the demand from nodes to themselves."
    return replace(demands, assumptions=(*demands.assumptions, note))


def _model_name(source: str | Path) -> str:
    return str(source).partition(":")[0].lower()


def _from_model(spec: str, topology: Topology) -> Demands:
    name, _, rest = spec.partition(":")
    with located("", f"demands {name}"):
        options = {"node": rest} if rest and "=" not in rest else split_spec(spec)[1]
        matrices = configure(_MODELS[name.lower()], options, topology)[None]
    _clear_diagonals(matrices)
    return Demands(spec, matrices, relative=True)


def attached_capacity(topology: Topology) -> Floats:
    """Each node's share of the capacity of all links."""
    ends = np.concatenate([topology.source, topology.target])
    attached = np.bincount(ends, np.tile(topology.capacity, 2), len(topology.nodes))
    users: Floats = attached / attached.sum()
    return users


def _checked(matrix: Floats, topology: Topology) -> Floats:
    size = len(topology.nodes)
    if matrix.shape != (size, size) or not ((matrix >= 0) & (matrix <= MAX_RATE)).all():
        raise InputError(
            "cannot use this demand matrix", fix=f"Give {size} by {size} rates, none negative."
        )
    return matrix.astype(np.float64)


def _clear_diagonals(matrices: Floats) -> bool:
    """Remove the demand from nodes to themselves, and return whether there was any."""
    nodes = np.arange(matrices.shape[1])
    found = bool(matrices[:, nodes, nodes].any())
    matrices[:, nodes, nodes] = 0
    return found
