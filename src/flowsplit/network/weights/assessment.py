"""Costs judged in every snapshot and under every failure, of which a search sees only a few."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.failures import outages
from flowsplit.network.scheme import routing_size
from flowsplit.network.weights.loads import EcmpLoads, LoadCase

MOST_ENTRIES = 30_000_000  # in the tables at one time: 240 MB
# Failures are tried in as many snapshots as keeps routing size times outages below this: seconds.
_FAILURE_WORK = 2e9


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
        self.size = routing_size(topology, demands.sum(axis=0))
        self.work = 0
        self.stressed: Ints = np.zeros(0, np.int64)  # the snapshots in which failures are tried
        peaks = self.assess(topology.weight, failures=False).peaks
        affordable = max(1, int(_FAILURE_WORK / (self.size * len(self.outages))))
        self.stressed = np.argsort(-peaks, kind="stable")[:affordable]

    def assess(self, weight: Floats, *, failures: bool) -> Assessment:
        """The peaks under these weights, which are by link."""
        peaks = []
        for loads in self.batches(weight, self.demands):
            peaks.append(loads.peaks())
            self.work += loads.work
        failure_peaks = [np.zeros((0, len(self.outages)))]
        for loads in self.batches(weight, self.demands[self.stressed]) if failures else ():
            failure_peaks.append(
                np.transpose([loads.peaks_without(links) for links in self.outages])
            )
            self.work += loads.work
        return Assessment(np.concatenate(peaks), np.concatenate(failure_peaks))

    def batches(self, weight: Floats, demands: Floats) -> Iterator[EcmpLoads]:
        """The loads of as many snapshots at a time as memory allows."""
        topology = replace(self.topology, weight=weight)
        step = max(1, MOST_ENTRIES // self.size // 10)  # smaller batches cost no more time
        for start in range(0, len(demands), step):
            yield EcmpLoads(
                topology, [LoadCase(demand) for demand in demands[start : start + step]]
            )
