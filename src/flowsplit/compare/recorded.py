"""The findings for a recording: first a replay, then trials for each direction's verdict."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import cast

from flowsplit.compare.advice import Advice
from flowsplit.compare.contenders import Contenders, check_size, verdict_seeds
from flowsplit.compare.directions import Site, TrafficSample, find_site
from flowsplit.compare.outcome import SplitOutcome, averaged
from flowsplit.compare.replay.engine import Replayed, replay
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers.bursts import MAX_BURSTS, BurstRecorder
from flowsplit.compare.transfers.trials import Trials
from flowsplit.compare.verdicts import (
    ComparedTraffic,
    Direction,
    Draw,
    Judge,
    Question,
    TrafficFindings,
    find_ways,
)
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, one_of, part_of
from flowsplit.inputs.traffic.model import Flows, Traffic


def examine(
    traffic: Traffic,
    draws: Sequence[Draw],
    contenders: Contenders,
    question: Question,
    progress: Progress,
) -> tuple[float, TrafficFindings]:
    """The interval that was used, and the findings. Each of `draws` makes other such traffic."""
    settings = question.settings
    check_size(contenders, question.router, settings.trials)
    sample = TrafficSample()
    recorder = BurstRecorder()
    chunks = sample.watch(traffic.chunks)
    if settings.lines and not traffic.has_packets:
        chunks = recorder.records(cast(Iterator[Flows], chunks))
    first = replay(
        dataclasses.replace(traffic, chunks=chunks),
        _shrunk(question.router, settings.scale),
        list(contenders.replayed.values()),
        seeds=verdict_seeds(question.router.hasher.seed, settings.trials, 0),
        delays=question.delays,
        may_lengthen_interval=question.may_lengthen_interval,
        keep=True,
        observe=recorder.packets if settings.lines else None,
        progress=part_of(progress, 0, 0.5),
    )
    outcomes = {}
    for name, runs in zip(contenders.replayed, first.trials, strict=True):
        mean = averaged(name, runs)
        outcomes[name] = dataclasses.replace(mean, peak_rate=mean.peak_rate * settings.scale)

    warnings = traffic.tally.warnings
    bursts = recorder.bursts() if settings.lines else None
    if settings.lines and bursts is None:
        warnings.append(
            f"Completion times need at most {MAX_BURSTS:,} flows, so only the shares are judged. "
            "Give a part of the traffic, such as its busiest hour."
        )
    site = question.site or (None if question.filtered else find_site(*sample.taken()))
    router = dataclasses.replace(question.router, interval=first.interval)
    judge = Judge(router, contenders, site or Site((), "one direction"), question)
    ways = find_ways(
        judge.site, *(sample.taken() if bursts is None else (bursts.keys, bursts.sizes))
    )
    if not first.kept and bursts is None and max(ways.values()) < 1:
        warnings.append(
            "The flows could not be kept in a temporary file, so its directions are judged "
            "together. Set TMPDIR to a folder with more room."
        )
        ways = {"all": 1.0}

    directions: list[Direction] = []
    timed = None
    for number, (way, share) in enumerate(ways.items()):
        part = one_of(part_of(progress, 0.5, 0.5), number, len(ways))
        trials = bursts and judge.by_time(bursts, way)
        if bursts and not (trials or number):
            raise InputError(f"--scale {settings.scale:g} leaves no flow", fix="Give a larger one.")
        usage = trials.usage() if trials else None
        if usage and not (usage.transfers or number):
            warnings.append(
                "Every flow keeps its own rate, so there are no transfers to time. Only the shares "
                "are judged, and policies that place connections are left out."
            )
        if trials and usage and usage.transfers:
            found = _by_time(trials, contenders, question, None if number else outcomes, part)
            directions.append(Direction(way, share, found, usage))
            if number == 0:
                timed = trials.case
        else:
            direction = judge.by_shares(first, draws, way, share, part)
            directions.append(dataclasses.replace(direction, usage=usage))
    span = float(max(sample.latest - sample.earliest, first.seconds - first.interval))
    return first.interval, TrafficFindings(
        _described(traffic, first, span),
        outcomes,
        tuple(directions),
        span,
        site,
        first.floor,
        first.oversize_flows,
        first.top_flows,
        tuple(warnings),
        timed,
    )


def _by_time(
    trials: Trials,
    contenders: Contenders,
    question: Question,
    outcomes: dict[str, SplitOutcome] | None,
    progress: Progress,
) -> tuple[Advice, ...]:
    """Advice for each mode. `outcomes`, if given, gain every policy's completion times."""
    of_rows = question.settings.mode or "routed"
    found = {}
    for number, mode in enumerate(sorted(question.modes, key=lambda mode: mode != of_rows)):
        everything = outcomes is not None and mode == of_rows
        part = one_of(progress, number, len(question.modes))
        found[mode] = trials.advise(contenders, mode, everything, part)
    if outcomes is not None:
        for standing in (s for advice in found.values() for s in advice.standings):
            outcome = outcomes.get(standing.name) or trials.split(standing.name, standing)
            if outcome.completion_mean is None:
                outcomes[standing.name] = dataclasses.replace(
                    outcome,
                    completion_mean=standing.completion_mean,
                    completion_p95=standing.completion_p95,
                )
    return tuple(found[mode] for mode in question.modes)


def _shrunk(router: RouterSetup, scale: float) -> RouterSetup:
    """The router with its paths divided by `scale`, which overflow as under more traffic."""
    weights = tuple(weight / scale for weight in router.paths.weights)
    return dataclasses.replace(router, paths=dataclasses.replace(router.paths, weights=weights))


def _described(traffic: Traffic, replayed: Replayed, span: float) -> ComparedTraffic:
    return ComparedTraffic(
        name=traffic.name,
        format=traffic.format,
        synthetic=traffic.synthetic,
        packets=replayed.packets,
        bytes=replayed.bytes,
        flows=replayed.flows,
        seconds=min(replayed.seconds, span or replayed.seconds),
        skipped=traffic.tally.skipped.total(),
        skipped_by_reason=dict(traffic.tally.skipped),
        columns=traffic.tally.columns,
        records=not traffic.has_packets,
    )
