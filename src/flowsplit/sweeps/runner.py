"""`sweep`: a scenario's grid, run to a stated precision."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.frames import check_table_name
from flowsplit.core.parallel import cores
from flowsplit.core.results import Progress, no_progress
from flowsplit.core.units import counted
from flowsplit.inputs.text import located
from flowsplit.inputs.tomlfile import read_toml
from flowsplit.sweeps.dispatch import CellRuns, Dispatcher
from flowsplit.sweeps.engines import ENGINES, Engine, find_engine
from flowsplit.sweeps.grid import Cell, expand, series_name
from flowsplit.sweeps.jobs import make_job
from flowsplit.sweeps.pools import open_pool
from flowsplit.sweeps.result import (
    CellResult,
    Measurement,
    Precision,
    RunRows,
    Sweep,
    paired_difference,
)
from flowsplit.sweeps.scenario import Scenario
from flowsplit.sweeps.store import Store

log = logging.getLogger("flowsplit")

MAX_JOBS = 1024  # each is a process on this machine
_MOST_WARNINGS = 10  # more would bury the result


def sweep(
    scenario: str | Path,
    *,
    output: str | Path | None = None,
    per_seed: str | Path | None = None,
    store: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Sweep:
    """Run the grid of the TOML file `scenario`, and write the tidy table to any `output`.

    `per_seed` names a table for the single runs.

    Runs go to `jobs` local processes (by default one for each core; with 1, this process), or to
    the Dask cluster at `scheduler`. The numbers are the same either way. Each finished run is
    kept in `store`, by default `NAME.results.jsonl` beside the scenario, and is never repeated.
    """
    if jobs is not None:
        within("the number of jobs", jobs, 1, MAX_JOBS)
        if scheduler:
            raise InputError("--jobs is for local runs", fix="Give it or --scheduler, not both.")
    plan = read_toml(scenario, Scenario)
    with located(str(scenario)):
        engine = find_engine(ENGINES[plan.engine])
        measures = _measures(plan, engine)
        cells = expand(plan, engine)
        folder = Path(scenario).absolute().parent
        series = [
            CellRuns(make_job(plan.engine, cell.arguments, folder), plan.replications, measures)
            for cell in cells
        ]
    kept = Store(Path(store or default_store(scenario)))
    inputs = (scenario, kept.path, *{f for s in series for f in s.job.files})
    if output:
        check_table_name(output, *inputs)
    if per_seed:
        check_table_name(per_seed, output, *inputs)
    for one in series:
        one.catch_up(kept)
    before = set(kept.runs)
    if unfinished := {s: c.label for s, c in zip(series, cells, strict=True) if not s.finished}:
        with located(str(scenario)):
            _run(unfinished, kept, jobs or cores(), scheduler, progress)
    result = _summarise(plan, measures, cells, series, before, kept)
    if output:
        result.write(output)
    if per_seed:
        result.write_runs(per_seed)
    return result


def default_store(scenario: str | Path) -> Path:
    return Path("sweep" if str(scenario) == "-" else scenario).with_suffix(".results.jsonl")


def _measures(plan: Scenario, engine: Engine) -> tuple[str, ...]:
    for measure in plan.measures:
        if measure not in engine.measures:
            raise unknown("measure", measure, engine.measures).at(place="key measures")
    return tuple(dict.fromkeys(plan.measures)) or engine.measures[:1]


def _run(
    labels: dict[CellRuns, str], store: Store, jobs: int, scheduler: str | None, progress: Progress
) -> None:
    try:
        with open_pool(jobs, scheduler) as pool:
            dispatcher = Dispatcher(labels, store, pool)
            dispatcher.check()
            dispatcher.run(progress)
    except KeyboardInterrupt:
        if store.runs:
            log.info(
                "Stopped. %s has %s to go on from.", store.path, counted(len(store.runs), "run")
            )
        raise


def _summarise(
    plan: Scenario,
    measures: tuple[str, ...],
    cells: Sequence[Cell],
    series: Sequence[CellRuns],
    stored_before: set[tuple[str, int]],
    store: Store,
) -> Sweep:
    rule = plan.replications
    seeds = [tuple(map(one.job.seed, range(len(one.runs)))) for one in series]
    used = [(one.job.key, seed) for one, own in zip(series, seeds, strict=True) for seed in own]
    axes = list(plan.grid)
    runs = [tuple(_numbers(run.rows, axes) for run in one.runs) for one in series]
    return Sweep(
        title=plan.title,
        engine=plan.engine,
        settings=plan.settings,
        grid=plan.grid,
        measures=measures,
        precision=Precision(rule.confidence, rule.relative, rule.absolute),
        reused=sum(run in stored_before for run in used),
        cells=tuple(
            CellResult(cell.parameters, own, one.precise, rows)
            for cell, own, one, rows in zip(cells, seeds, series, runs, strict=True)
        ),
        measurements=tuple(_measurements(series, runs, axes, rule.confidence)),
        warnings=tuple(_warnings(series, measures, store)),
    )


def _numbers(rows: Sequence[dict[str, Any]], axes: Sequence[str]) -> RunRows:
    return {
        series_name(row["name"], axes): {k: v for k, v in row.items() if isinstance(v, int | float)}
        for row in rows
    }


def _measurements(
    series: Sequence[CellRuns],
    runs: Sequence[Sequence[RunRows]],
    axes: Sequence[str],
    confidence: float,
) -> Iterator[Measurement]:
    for cell, one in enumerate(series):
        baseline = next(iter(runs[cell][0]), "")
        for (row, measure), samples in one.samples.items():
            name = series_name(row, axes)
            mean, half_width = one.estimate(row, measure)
            found = Measurement(
                cell, name, measure, mean, _finite(half_width), len(samples), baseline
            )
            gap = paired_difference(runs[cell], name, baseline, measure, confidence)
            if gap and name != baseline:
                width = _finite(gap.half_width) if one.job.is_random else 0.0
                found = replace(found, difference=gap.mean, difference_half_width=width)
            yield found


def _finite(half_width: float) -> float | None:
    return half_width if math.isfinite(half_width) else None


def _warnings(series: Sequence[CellRuns], measures: Sequence[str], store: Store) -> Iterator[str]:
    given = list(dict.fromkeys(text for one in series for run in one.runs for text in run.warnings))
    yield from given[:_MOST_WARNINGS]
    if len(given) > _MOST_WARNINGS:
        yield f"{store.path} holds {counted(len(given) - _MOST_WARNINGS, 'more warning')}."
    found = {measure for one in series for _, measure in one.samples}
    for measure in (measure for measure in measures if measure not in found):
        yield f"No run gave {measure}: it needs other settings."
    if store.damaged:
        yield f"{store.path}: passed over {counted(store.damaged, 'incomplete line')}."
