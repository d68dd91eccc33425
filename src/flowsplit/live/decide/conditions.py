"""A word for how a path is doing, and the events that tell of a change."""

from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias

from flowsplit.core.units import show_size
from flowsplit.live.config.model import HealthConfig
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.decide.desired import PathEvent
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.memory import PathMemory

Condition: TypeAlias = Literal["up", "returning", "standby", "degraded", "drained", "spent", "down"]


def link_condition(link: LinkHealth, settings: HealthConfig) -> tuple[Condition, str]:
    """For one IP version, with the reason."""
    if not link.up:
        return "down", link.verdict.reason
    complaint = link.complaint(settings)
    return "degraded" if complaint else "up", complaint


def path_condition(
    path: PlannedPath, known: PathMemory, settings: HealthConfig
) -> tuple[Condition, str]:
    """For the path as a whole, with the reason."""
    links = [link.health for link in known.links]
    if not any(link.up for link in links):
        return "down", max(links, key=lambda link: link.uplink.routable).verdict.reason
    if known.drained:
        return "drained", "an operator asked for it"
    if known.spent:
        return "spent", f"it has used its quota of {show_size(path.config.quota or 0)}"
    complaint = next(filter(None, (link.complaint(settings) for link in links)), "")
    return "degraded" if complaint else "up", complaint


def is_judged(path: PathMemory) -> bool:
    """Whether each IP version has either answered or had its time to."""
    return all(link.health.verdict.up is not None for link in path.links)


def new_events(plan: Plan, paths: Sequence[PathMemory]) -> Iterator[PathEvent]:
    for path, known in zip(plan.paths, paths, strict=True):
        word, reason = path_condition(path, known, plan.config.health)
        if word != known.condition and (word != "down" or is_judged(known)):
            yield PathEvent(path.name, word, reason or f"it was {known.condition}")
            known.condition = word
