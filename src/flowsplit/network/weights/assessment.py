"""Costs judged in every snapshot and under every failure, of which a search sees only a few."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.exits import entering_elsewhere, parting_exits
from flowsplit.network.failures import outages
from flowsplit.network.scheme import routing_size
from flowsplit.network.shortest import ecmp_loads
from flowsplit.network.weights.loads import EcmpLoads, LoadCase, exact

MOST_ENTRIES = 30_000_000  # in the tables at one time: 240 MB
# Failures are tried in as many snapshots as keeps routing size times outages below this: seconds.
_FAILURE_WORK = 4e8
_LONG_SERIES = 40  # snapshots, from which one routing matrix is quicker than the compiled tables


class Assessment(NamedTuple):
    peaks: Floats  # by snapshot
    failure_peaks: Floats  # [one of `Assessor.stressed`, outage]; empty if they were not tried

    @property
    def peak(self) -> float:
        return float(self.peaks.max())

    @property
    def failure_peak(self) -> float:
        """The peak after the worst failure, and never less than the peak without one."""
        return float(self.failure_peaks.max(initial=self.peak))


class Assessor:
    def __init__(self, topology: Topology, demands: Floats) -> None:
        self.topology = topology
        self.demands = demands
        self.outages = outages(topology)
        self._parting = parting_exits(topology, self.outages)
        self.size = routing_size(topology, demands.sum(axis=0))
        self.work = 0
        self.stressed: Ints = np.zeros(0, np.int64)  # the snapshots in which failures are tried
        peaks = self.assess(topology.weight, failures=False).peaks
        affordable = max(1, int(_FAILURE_WORK / (self.size * len(self.outages))))
        self.stressed = np.argsort(-peaks, kind="stable")[:affordable]

    def assess(self, weight: Floats, *, failures: bool) -> Assessment:
        """The peaks under these weights, which are by link."""
        peaks = (self.intact_loads(weight) / self.topology.channels.capacity).max(axis=1)
        by_outage: list[list[float]] = [[] for _ in self.outages]
        for outage, load in self._after_failures(weight) if failures else ():
            by_outage[outage] += (load / self.topology.channels.capacity).max(axis=1).tolist()
        return Assessment(peaks, np.transpose(by_outage))

    def peak_loads(self, weight: Floats, *, failures: bool = False) -> Floats:
        """Each channel's load under these weights, in its own worst snapshot and failure."""
        highest: Floats = self.intact_loads(weight).max(axis=0)
        for _, load in self._after_failures(weight) if failures else ():
            highest = np.maximum(highest, load.max(axis=0))
        return highest

    def intact_loads(self, weight: Floats) -> Floats:
        """The channels' loads in each snapshot (row)."""
        if len(self.demands) >= _LONG_SERIES:
            self.work += _LONG_SERIES * self.size
            by_link = ecmp_loads(replace(self.topology, weight=exact(weight)), self.demands)
            by_channel: Floats = by_link @ self.topology.channels.members().T
            return by_channel
        found = []
        for loads in self.batches(weight, self.demands):
            found.append(loads.tables.load)
            self.work += loads.work
        return np.concatenate(found)

    def case(self, snapshot: int, outage: int | None) -> LoadCase:
        if outage is None:
            return LoadCase(self.demands[snapshot])
        return LoadCase(self._demands_in(outage, [snapshot])[0], self.outages[outage])

    def _demands_in(self, outage: int, snapshots: list[int]) -> Floats:
        if outage not in self._parting:
            return self.demands[snapshots]
        left = self.topology.without(self.outages[outage])
        return entering_elsewhere(left, self.demands[snapshots])

    def _after_failures(self, weight: Floats) -> Iterator[tuple[int, Floats]]:
        """Outages, each with the channels' loads in the next few of the `stressed` snapshots."""
        snapshots = self.stressed.tolist()
        ordinary = [outage for outage in range(len(self.outages)) if outage not in self._parting]
        for group in filter(None, [ordinary, *([outage] for outage in self._parting)]):
            for loads in self.batches(weight, self._demands_in(group[0], snapshots)):
                for outage in group:
                    yield outage, loads.without(self.outages[outage])[0]
                self.work += loads.work

    def batches(self, weight: Floats, demands: Floats) -> Iterator[EcmpLoads]:
        """The loads of as many snapshots at a time as memory allows."""
        topology = replace(self.topology, weight=weight)
        step = max(1, MOST_ENTRIES // self.size // 10)  # smaller batches cost no more time
        for start in range(0, len(demands), step):
            yield EcmpLoads(
                topology, [LoadCase(demand) for demand in demands[start : start + step]]
            )
