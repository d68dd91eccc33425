"""The daemon's state at this moment, gathered from what it remembers and its journal."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.measures import inaccuracy, shares
from flowsplit.live.apply.table.chains import spare_table
from flowsplit.live.config.model import VERSIONS, HealthConfig
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.conditions import Condition, link_condition, path_condition
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.state import (
    BondState,
    LinkState,
    PathState,
    PreferenceState,
    RuleState,
    State,
)
from flowsplit.policies.connections.base import ConnectionView
from flowsplit.relay.control import ProxyReport


def snapshot(controller: Controller, journal: Journal, **more: Any) -> State:
    """`more` are the fields that only the daemon knows."""
    plan = controller.plan
    config = plan.config
    steering = controller.steering
    loads = _rates(controller, steering.direction)
    targets = steering.targets
    columns = zip(VERSIONS, zip(*controller.forwarding.active, strict=True), strict=True)
    return State.model_construct(
        version=1,
        name=config.name,
        updated=time.time(),
        clock=time.monotonic(),
        mode=config.mode,
        policy=config.policy,
        placing=plan.placing,
        interval=config.interval,
        seed=plan.seed,
        fields=plan.key_fields,
        direction=steering.direction,
        translates=plan.translates,
        sticky=config.sticky,
        destinations=tuple(map(str, config.destinations)),
        kernel=config.kernel,
        paths=tuple(_paths(controller, journal)),
        table=steering.table.tolist(),
        spares={
            version: spare_table(plan, usable).tolist()
            for version, usable in columns
            if any(usable) and not all(usable)
        },
        inaccuracy=float(inaccuracy(loads, targets)) if loads.any() and targets.any() else None,
        moved=journal.bins_moved,
        repairs=journal.repairs,
        moves=tuple(journal.moves),
        events=tuple(journal.events),
        relay=_bond(controller),
        problems=journal.problems,
        preferences=tuple(
            PreferenceState(
                preference.refuses,
                tuple(tuple(plan.paths[index].name for index in some) for some in choice),
            )
            for preference, choice in zip(
                plan.preferences, controller.forwarding.choices, strict=True
            )
        ),
        **more,
    )


def rule_states(plan: Plan) -> tuple[RuleState, ...]:
    numbers = plan.preference_numbers
    return tuple(
        RuleState(rule.name, rule.conditions, rule.versions, numbers[rule.preference] - 1)
        for rule in plan.config.rule
    )


def _rates(controller: Controller, direction: str) -> Floats:
    sample = controller.samples.get(direction)
    return sample.path_rates if sample else np.zeros(len(controller.paths))


def _paths(controller: Controller, journal: Journal) -> Iterator[PathState]:
    plan = controller.plan
    settings = plan.config.health
    carried: Floats = shares(_rates(controller, controller.steering.direction))
    bins = np.bincount(controller.steering.table, minlength=len(plan.paths))
    view = controller.placement.view if controller.placement else None
    members = controller.bond.members if controller.bond else ()
    for index, (path, known) in enumerate(zip(plan.paths, controller.paths, strict=True)):
        active = controller.forwarding.active[index]
        word, _ = path_condition(path, known, settings)
        yield PathState(
            name=path.name,
            interface=path.interface,
            state=_role(known.share.regained, any(active)) if word == "up" else word,
            slot=path.slot,
            weight=known.share.weight or 0.0,
            regained=known.share.regained,
            target=known.share.target,
            share=carried.item(index),
            sent=_rates(controller, "sent").item(index),
            received=_rates(controller, "received").item(index),
            bins=bins.item(index),
            failures=journal.failures[path.name],
            sources=tuple(map(str, path.config.sources)),
            links=tuple(
                _link(version, link.health, in_use, settings)
                for version, link, in_use in zip(VERSIONS, known.links, active, strict=True)
            ),
            tier=path.config.level,
            drained=known.drained,
            quota=path.config.quota,
            quota_used=controller.memory.quotas.used(path.name) if path.config.quota else None,
            stated=path.config.capacity,
            bonded=controller.bond_meter.rates.item(index) if index in members else None,
            **(_learnt(view, index, plan) if view else {}),
        )


def _bond(controller: Controller) -> BondState | None:
    relay = controller.plan.config.relay
    if not (relay and (bond := controller.bond)):
        return None
    report = controller.memory.bond.report or ProxyReport()
    return BondState(
        address=str(relay.address),
        state="down" if bond.trouble else "bonding" if bond.wanted else "ready",
        reason=bond.trouble,
        connections=report.connections,
        calls=report.calls,
        detour=report.detour,
    )


def _learnt(view: ConnectionView, path: int, plan: Plan) -> dict[str, Any]:
    """A guess that rests on nothing is left out."""
    received, sent = (
        load.capacities.item(path) if load.known is None or load.known[path] else None
        for load in (view.received, view.sent)
    )
    learnt = {"upload": sent, "busy_sending": view.sent.busy.item(path)}
    if "received" in plan.mode.watched:
        learnt |= {"capacity": received, "busy_receiving": view.received.busy.item(path)}
    return learnt


def _role(regained: float, active: bool) -> Condition:
    """Of a path that is up."""
    if not active:
        return "standby"
    return "returning" if regained < 1 else "up"


def _link(version: int, link: LinkHealth, active: bool, settings: HealthConfig) -> LinkState:
    gateway = str(link.uplink.gateway) if link.uplink.gateway else None
    _, reason = link_condition(link, settings)
    quality = link.quality(settings)
    figures = (quality.loss, quality.delay, quality.jitter) if quality and link.up else ()
    return LinkState(version, link.up, active, reason, gateway, link.verdict.round_trip, *figures)
