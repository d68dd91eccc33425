"""The daemon's state at this moment, gathered from its parts."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.measures import inaccuracy, shares
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.duty import Duty
from flowsplit.live.health.watcher import Watcher
from flowsplit.live.kernel.chains import spare_table
from flowsplit.live.kernel.situation import Choice
from flowsplit.live.quota import Quotas
from flowsplit.live.status.journal import Journal, condition
from flowsplit.live.status.state import Condition, LinkState, PathState, PreferenceState, State
from flowsplit.live.steering import Steering, weights_by_name
from flowsplit.policies.connections.base import ConnectionView


def snapshot(
    journal: Journal,
    steering: Steering,
    rows: Sequence[Sequence[Watcher]],
    view: ConnectionView | None,
    duty: Duty,
    quotas: Quotas,
    choices: Sequence[Choice],
) -> State:
    plan, config = steering.plan, steering.plan.config
    rates = {
        way: sample.path_rates if (sample := journal.samples.get(way)) else np.zeros(len(rows))
        for way in ("sent", "received")
    }
    loads, targets, weights = rates[steering.direction], steering.targets, weights_by_name(plan)
    carried: Floats = shares(loads)
    bins = np.bincount(steering.table, minlength=len(rows))
    paths = tuple(
        PathState(
            name=path.name,
            interface=path.interface,
            state=_condition(steering, index, condition(rows[index], duty, index)[0]),
            slot=path.slot,
            weight=weights[path.name],
            regained=steering.regained(index),
            target=targets.item(index),
            share=carried.item(index),
            sent=rates["sent"].item(index),
            received=rates["received"].item(index),
            bins=bins.item(index),
            failures=journal.failures[path.name],
            sources=tuple(map(str, path.config.sources)),
            links=tuple(map(_link, VERSIONS, rows[index], steering.active[index].tolist())),
            tier=path.config.level,
            drained=duty.drained.item(index),
            quota=path.config.quota,
            quota_used=quotas.used(path.name) if path.config.quota else None,
            stated=path.config.capacity,
            **(_learnt(view, index, config.pins) if view else {}),
        )
        for index, path in enumerate(plan.paths)
    )
    return State.model_construct(
        version=1,
        name=config.name,
        process=journal.process,
        updated=time.time(),
        mode=config.mode,
        policy=config.policy,
        placing=plan.placing,
        interval=config.interval,
        seed=plan.seed,
        fields=config.key_fields,
        direction=steering.direction,
        translates=config.translates,
        sticky=config.sticky,
        destinations=tuple(map(str, config.destinations)),
        kernel=config.kernel,
        paths=paths,
        table=steering.table.tolist(),
        spares={
            version: spare_table(plan, usable).tolist()
            for version, usable in zip(VERSIONS, steering.active.T, strict=True)
            if usable.any() and not usable.all()
        },
        inaccuracy=float(inaccuracy(loads, targets)) if loads.any() and targets.any() else None,
        moved=journal.bins_moved,
        repairs=journal.repairs,
        moves=tuple(journal.moves),
        events=tuple(journal.events),
        rules=journal.rules,
        preferences=tuple(
            PreferenceState(
                preference.refuses,
                tuple(tuple(plan.paths[n].name for n in some) for some in choice),
            )
            for preference, choice in zip(plan.preferences, choices, strict=True)
        ),
    )


def _learnt(view: ConnectionView, path: int, pins: bool) -> dict[str, Any]:
    """Without pins only what is sent is watched. A guess that rests on nothing is left out."""
    received, sent = (
        load.capacities.item(path) if load.known is None or load.known[path] else None
        for load in (view.received, view.sent)
    )
    return {
        "capacity": received if pins else None,
        "upload": sent,
        "busy_receiving": view.received.busy.item(path) if pins else None,
        "busy_sending": view.sent.busy.item(path),
    }


def _condition(steering: Steering, path: int, word: Condition) -> Condition:
    if word != "up":
        return word
    if not steering.active[path].any():
        return "standby"
    return "returning" if steering.regained(path) < 1 else "up"


def _link(version: int, watcher: Watcher, active: bool) -> LinkState:
    health, gateway = watcher.health, str(watcher.link.gateway) if watcher.link.gateway else None
    reason, quality = health.reason or watcher.complaint, watcher.quality
    figures = (quality.loss, quality.delay, quality.jitter) if quality and health.up else ()
    return LinkState(version, bool(health.up), active, reason, gateway, health.round_trip, *figures)
