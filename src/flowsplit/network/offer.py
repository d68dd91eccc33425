"""The demand that a network is asked to carry: scaled, and without what cannot be reached."""

from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.units import parse_rate, show_rate
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.demands import Demands
from flowsplit.inputs.topology.draft import MAX_RATE
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.exits import entering_elsewhere
from flowsplit.network.scheme import peak
from flowsplit.network.shortest import Shortest, reachable


@dataclass(frozen=True)
class Unreachable:
    """Demand between nodes that no path joins. In a time series, at its peak."""

    pairs: int
    demand: float
    example: tuple[str, str] | None  # the largest


class Offer:
    """The demand, as `matrices[snapshot, source, target]` in bit/s. `total` rescales its peak.

    Models are sized on the `whole` network, so that failed links do not change the demand. All of
    it is then multiplied by `growth`.
    """

    def __init__(
        self,
        topology: Topology,
        demands: Demands,
        total: str | float | None,
        whole: Topology,
        growth: float = 1.0,
    ) -> None:
        self.name = demands.name
        self.times = demands.times
        self.matrices = demands.matrices
        self.assumptions = list(demands.assumptions)
        self._topology = topology
        self._shortest: dict[int, Floats] = {}
        offered = self._peak_total()
        self.scale = self._scale(demands.relative, total, whole)
        self.matrices *= self.scale * growth
        self.total = offered * self.scale * growth
        self.matrices = entering_elsewhere(topology, self.matrices)
        self.unreachable = self._remove_unreachable()
        if not self.matrices.any():
            raise InputError(
                "no path joins any two nodes with demand" if offered else "there is no demand",
                file=self.name,
                fix="Check the demands against the topology.",
            )

    def shortest_load(self, snapshot: int) -> Floats:
        if snapshot not in self._shortest:
            routing = Shortest().route(self._topology, self.matrices[snapshot], 0)
            self._shortest[snapshot] = routing.load
        return self._shortest[snapshot]

    def warnings(self) -> list[str]:
        lost = self.unreachable
        if not lost.example:
            return []
        source, target = (self._topology.node_label(self._topology.index(n)) for n in lost.example)
        return [
            f"{show_rate(lost.demand)} of demand between {lost.pairs:,} of the pairs has no path "
            f"and is left out; the largest is from {source} to {target}."
        ]

    def _scale(self, relative: bool, total: str | float | None, whole: Topology) -> float:
        offered = self._peak_total()
        if total is not None:
            with located("", "total"):
                rate = parse_rate(total)
            within("the total demand in bit/s", rate, 1, MAX_RATE)
            return rate / (offered or 1)
        if not relative:
            return 1.0
        load = Shortest().route(whole, self.matrices[0], 0).load
        scale = 1 / (peak(whole, load) or 1)
        self.assumptions.append(
            f"Assumed a total demand of {show_rate(offered * scale)}, which just fills a link "
            "under shortest paths (set it with --total)."
        )
        return scale

    def _peak_total(self) -> float:
        return float(self.matrices.sum(axis=(1, 2)).max())

    def _remove_unreachable(self) -> Unreachable:
        apart = ~reachable(self._topology)
        lost = self.matrices[:, apart]
        if not lost.any():
            return Unreachable(0, 0.0, None)
        self.matrices[:, apart] = 0
        largest = np.flatnonzero(apart)[lost.max(axis=0).argmax()]
        source, target = (self._topology.nodes[end] for end in divmod(largest, len(apart)))
        pairs = int(lost.any(axis=0).sum())
        return Unreachable(pairs, float(lost.sum(axis=1).max()), (source, target))
