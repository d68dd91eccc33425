"""Which paths each rule's new flows take, given how the paths are doing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from flowsplit.live.config.model import VERSIONS, HealthConfig
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.rules import Preference
from flowsplit.live.decide.desired import Choice
from flowsplit.live.decide.health.report import HealthReport, LinkReport
from flowsplit.live.decide.steering.memory import LinkUse, PathUse

_WELL_WITHIN = 0.8  # of a limit: a path that has broken it must get back under this
_LEAST_SAMPLES = 20  # probes, before one that is lost says anything about a limit


class _PathOptions(NamedTuple):
    """One IP version of every path."""

    links: list[tuple[LinkUse, LinkReport]]
    working: list[bool]
    sound: list[bool]  # and not degraded, spent or drained
    active: list[bool]


def choose_paths(
    now: float,
    plan: Plan,
    paths: Sequence[PathUse],
    health: HealthReport,
    active: Sequence[Sequence[bool]],
    barred: Sequence[bool],
) -> tuple[Choice, ...]:
    """The choice for each of the plan's preferences. It notes which paths break their limits."""
    if not plan.preferences:
        return ()
    by_version = []
    for at in range(len(VERSIONS)):
        options = _PathOptions([], [], [], [row[at] for row in active])
        for path, reports, is_barred in zip(paths, health.paths, barred, strict=True):
            report = reports[at]
            options.links.append((path.links[at], report))
            options.working.append(report.up and not is_barred)
            options.sound.append(report.condition == "up" and not (is_barred or path.resting))
        by_version.append(options)
    return tuple(
        tuple(_choose(now, plan, preference, options) for options in by_version)
        for preference in plan.preferences
    )


def _choose(
    now: float, plan: Plan, preference: Preference, options: _PathOptions
) -> tuple[int, ...]:
    """The paths for a rule: good ones of its own, else any good ones if it may use them, else its
    own as they are."""
    good = [
        sound and _meets_limits(now, preference, use, report, plan.config.health)
        for sound, (use, report) in zip(options.sound, options.links, strict=True)
    ]
    if members := _first_fit(plan, preference, good):
        return members
    others = tuple(path for path, is_good in enumerate(good) if is_good and options.active[path])
    if others and not preference.refuses:
        return () if len(others) == sum(options.active) else others
    return _first_fit(plan, preference, options.sound) or _first_fit(
        plan, preference, options.working
    )


def _meets_limits(
    now: float, preference: Preference, use: LinkUse, report: LinkReport, settings: HealthConfig
) -> bool:
    max_delay = math.inf if preference.max_delay is None else preference.max_delay
    max_loss = math.inf if preference.max_loss is None else preference.max_loss
    if max_delay == max_loss == math.inf or not (quality := report.figures):
        return True
    limits = f"{max_delay} {max_loss}"
    barred = now < use.barred_until.get(limits, -math.inf)
    part = _WELL_WITHIN if barred else 1.0
    lossy = quality.samples >= _LEAST_SAMPLES and quality.loss > part * max_loss
    if lossy or quality.delay > part * max_delay:
        use.barred_until[limits] = now + settings.up_after
        return False
    return not barred


def _first_fit(plan: Plan, preference: Preference, fit: Sequence[bool]) -> tuple[int, ...]:
    """The paths that are `fit` in the first group that has any."""
    fitting = (tuple(p for p in map(plan.index, group) if fit[p]) for group in preference.use)
    return next(filter(None, fitting), ())
