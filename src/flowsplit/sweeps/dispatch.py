"""Keeps a pool busy until every cell has enough replications."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress
from flowsplit.core.statistics import Estimate, StoppingRule, estimate
from flowsplit.sweeps.jobs import Job, Replication, execute
from flowsplit.sweeps.pools import Pool
from flowsplit.sweeps.scenario import Replications
from flowsplit.sweeps.store import Store

_POLL_SECONDS = 1.0  # how soon a cluster's new or lost workers are noticed


class CellRuns:
    """One cell's runs, in the order of their seeds, up to the first that makes it precise.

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


class Dispatcher:
    """Starts and collects runs. `labels` has the unfinished cells, each with its name in errors."""

    def __init__(self, labels: Mapping[CellRuns, str], store: Store, pool: Pool) -> None:
        self._labels = labels
        self._store = store
        self._pool = pool
        self._running: dict[Future[Any], tuple[CellRuns, int]] = {}
        self._started: set[tuple[str, int]] = set()

    def check(self) -> None:
        """Let the engine see each cell's arguments, so that the last is not refused hours later."""
        unchecked = deque(series for series in self._labels if not series.runs)
        while unchecked or self._running:
            while unchecked and len(self._running) < self._pool.concurrency():
                series = unchecked.popleft()
                self._start(series, series.job.seed(0), check_only=True)
            self._collect()

    def run(self, progress: Progress) -> None:
        for series in self._labels:
            series.catch_up(self._store)
        unfinished = {series: series.done for series in self._labels if not series.finished}
        left = sum(1 - done for done in unfinished.values())
        while unfinished:
            wanted = self._wanted(unfinished)
            while len(self._running) < self._pool.concurrency() and (choice := next(wanted, None)):
                self._start(*choice, check_only=False)
            keys = self._collect()
            for series in [series for series in unfinished if series.job.key in keys]:
                series.catch_up(self._store)
                left -= series.done - unfinished[series]
                unfinished[series] = series.done
                if series.finished:
                    del unfinished[series]
            progress(min(1 - left / len(self._labels), 1.0))

    def _wanted(self, unfinished: Mapping[CellRuns, float]) -> Iterator[tuple[CellRuns, int]]:
        """Runs that are needed, cell by cell; then, for idle workers, those that may be."""
        certain = ((series, number) for series in unfinished for number in series.needed())
        most = next(iter(unfinished)).most  # alike for all
        possible = (
            (series, number)
            for ahead in range(1, most)
            for series in unfinished
            if (number := len(series.runs) + ahead) < most
        )
        for series, number in itertools.chain(certain, possible):
            run = series.job.key, series.job.seed(number)
            if run not in self._started and run not in self._store.runs:
                self._started.add(run)
                yield series, run[1]

    def _start(self, series: CellRuns, seed: int, check_only: bool) -> None:
        self._running[self._pool.submit(execute, series.job, seed, check_only)] = series, seed

    def _collect(self) -> set[str]:
        """Store the runs that end next, and return their keys."""
        ended, _ = wait(self._running, _POLL_SECONDS, FIRST_COMPLETED)
        self._pool.concurrency()  # which notices a cluster that has gone
        keys = set()
        for future in sorted(ended, key=lambda f: f.cancelled() or f.exception() is not None):
            series, seed = self._running.pop(future)
            outcome = future.result()
            if isinstance(outcome, Replication):
                self._store.add(series.job.key, seed, outcome)
                keys.add(series.job.key)
            elif outcome is not None and not series.finished:
                raise _in_cell(outcome, self._labels[series])
        return keys


def _in_cell(error: InputError, label: str) -> InputError:
    where = (f"cell {label}" if label else "", error.file, error.place)
    return InputError(error.cause, place=", ".join(filter(None, where)), fix=error.fix)
