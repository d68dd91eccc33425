"""What a new config takes over from the state of an earlier one, at a restart or a reload."""

from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Bools, Ints
from flowsplit.core.errors import InputError
from flowsplit.live.config.model import Config
from flowsplit.live.config.plan import Plan, make_plan
from flowsplit.live.status.state import PathState, State
from flowsplit.live.steering import Inheritance


def plan_after(config: Config, earlier: State | None) -> Plan:
    """The plan for `config` that keeps the marks and the seed of an `earlier` state."""
    if earlier is None:
        return make_plan(config, {}, None)
    if earlier.kernel != config.kernel or earlier.name != config.name:
        fix = "Stop the daemon and run `flowsplit run --remove` first."
        raise InputError("name and [kernel] cannot change while installed", fix=fix)
    slots = {path.name: path.slot for path in _renamed(config, earlier)}
    return make_plan(config, slots, earlier.seed)


def inheritance(plan: Plan, earlier: State | None, slots: Ints | None) -> Inheritance | None:
    """`slots` is the kernel's table, if it has one."""
    if earlier is None:
        return None if slots is None else Inheritance(slots)
    if slots is None:
        slots = np.array([earlier.paths[path].slot for path in earlier.table], np.int64)
    paths = _renamed(plan.config, earlier)
    return Inheritance(
        slots, {p.name: p.weight for p in paths}, {p.name: p.regained for p in paths}
    )


def earlier_health(plan: Plan, earlier: State) -> tuple[Bools, list[int]]:
    """Which of the plan's paths were active, and the marks of paths that are gone."""
    paths = {(path.slot, path.interface): path for path in earlier.paths}
    active = np.zeros((len(plan.paths), 2), np.bool_)
    for number, path in enumerate(plan.paths):
        if known := paths.pop((path.slot, path.interface), None):
            active[number] = [link.active for link in known.links]
    return active, [slot * earlier.kernel.mark_step for slot, _ in paths]


def _renamed(config: Config, earlier: State) -> list[PathState]:
    """The earlier paths, each under its new name if only that has changed."""
    before, after = {path.name for path in earlier.paths}, {path.label for path in config.path}
    new_names = {path.interface: path.label for path in config.path if path.label not in before}
    return [
        path if path.name in after else replace(path, name=new_names.pop(path.interface, path.name))
        for path in earlier.paths
    ]
