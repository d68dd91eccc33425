"""The replications of one cell, and the rule for when there are enough."""

import math
from collections import defaultdict
from collections.abc import Sequence

from flowsplit.core.statistics import Estimate, StoppingRule, estimate
from flowsplit.sweeps.jobs import Job, Replication
from flowsplit.sweeps.scenario import Replications
from flowsplit.sweeps.store import Store


class CellRuns:
    """Takes runs in the order of their seeds, and stops at the first that makes it precise.

    So neither the order in which runs finish nor any extra ones in the store change the result.
    """

    def __init__(self, job: Job, rule: Replications, measures: Sequence[str]) -> None:
        self.job = job
        self.least = rule.min if job.is_random else 1
        self.most = rule.max if job.is_random else 1
        self._rule = StoppingRule(
            self.least, math.inf, rule.relative, rule.absolute, rule.confidence
        )
        self._measures = measures
        self.runs: list[Replication] = []
        self.samples: dict[tuple[str, str], list[float]] = defaultdict(list)  # by row and measure
        self.precise = False

    @property
    def finished(self) -> bool:
        return self.precise or len(self.runs) == self.most

    @property
    def done(self) -> float:
        return 1.0 if self.finished else len(self.runs) / self.most

    def needed(self) -> range:
        """The replications that are certain to be used."""
        count = len(self.runs)
        return range(0) if self.finished else range(count, max(count + 1, self.least))

    def catch_up(self, store: Store) -> None:
        while not self.finished:
            run = store.runs.get((self.job.key, self.job.seed(len(self.runs))))
            if run is None:
                return
            self.runs.append(run)
            for row in run.rows:
                for measure, value in row.items():
                    if isinstance(value, int | float):
                        self.samples[row["name"], measure].append(value)
            watched = (
                samples
                for (_, measure), samples in self.samples.items()
                if measure in self._measures
            )
            self.precise = not self.job.is_random or self._rule.is_met(len(self.runs), watched)

    def estimate(self, name: str, measure: str) -> Estimate:
        samples = self.samples[name, measure]
        if not self.job.is_random:
            return Estimate(float(samples[0]), 0.0)
        return estimate(samples, self._rule.confidence)
