"""The daemon's state at this moment, gathered from what it remembers and its journal."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.measures import inaccuracy, shares
from flowsplit.live.apply.table.chains import spare_table
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.tunnels import TunnelNumbers
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.health.report import LinkReport
from flowsplit.live.decide.shaping.decider import ShaperReport
from flowsplit.live.decide.steering.decider import path_condition
from flowsplit.live.decide.steering.memory import Condition
from flowsplit.live.saved.state import (
    BondState,
    LinkState,
    PathState,
    PreferenceState,
    RuleState,
    ShaperState,
    State,
    TunnelState,
)
from flowsplit.live.status.journal import Journal
from flowsplit.policies.connections.base import ConnectionView
from flowsplit.relay.control import CONNECTING


def snapshot(controller: Controller, journal: Journal, **more: Any) -> State:
    """The state as of the last decision. `more` are the fields that only the daemon knows."""
    plan = controller.plan
    config = plan.config
    steering = controller.latest.steering
    loads = _rates(controller, _direction(controller))
    targets = np.array(steering.targets)
    columns = zip(VERSIONS, zip(*steering.forwarding.active, strict=True), strict=True)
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
        direction=_direction(controller),
        translates=plan.translates,
        sticky=config.sticky,
        destinations=tuple(map(str, config.destinations)),
        kernel=config.kernel,
        paths=tuple(_paths(controller, journal)),
        table=steering.bins.tolist(),
        spares={
            version: spare_table(plan, usable).tolist()
            for version, usable in columns
            if any(usable) and not all(usable)
        },
        inaccuracy=float(inaccuracy(loads, targets)) if loads.any() and targets.any() else None,
        moved=journal.bins_moved,
        repairs=journal.repairs,
        moves=tuple(journal.moves),
        relay=_bond(controller, journal),
        preferences=tuple(
            PreferenceState(
                preference.refuses,
                tuple(tuple(plan.paths[index].name for index in some) for some in choice),
            )
            for preference, choice in zip(
                plan.preferences, steering.forwarding.choices, strict=True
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


def _direction(controller: Controller) -> str:
    return controller.memory.steering.direction


def _rates(controller: Controller, direction: str) -> Floats:
    sample = controller.latest.steering.samples.get(direction)
    return sample.path_rates if sample else np.zeros(len(controller.plan.paths))


def _paths(controller: Controller, journal: Journal) -> Iterator[PathState]:
    plan = controller.plan
    health, steering, placement, bond_decision, _, shaping = controller.latest
    memory = controller.memory.steering
    carried: Floats = shares(_rates(controller, _direction(controller)))
    bins = np.bincount(steering.bins, minlength=len(plan.paths))
    view = placement.view
    bond = bond_decision.bond
    for index, (path, links) in enumerate(zip(plan.paths, health.paths, strict=True)):
        known = memory.paths[path.slot]
        active = steering.forwarding.active[index]
        word, _ = path_condition(path, known, links)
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
            links=tuple(map(_link, VERSIONS, links, active)),
            tier=path.config.level,
            drained=known.drained,
            quota=path.config.quota,
            quota_used=memory.quotas.used(path.name) if path.config.quota else None,
            stated=path.config.capacity,
            bonded=bond.rates[index] if bond and index in bond.members else None,
            shaper=_shaper(shaping.reports.get(path.slot)),
            **(_learnt(view, index, plan) if view else {}),
        )


def _shaper(report: ShaperReport | None) -> ShaperState | None:
    if not report:
        return None
    download, upload = (rate if rate < math.inf else None for rate in report.rates)
    probe = f"{target.kind} {target.address}" if (target := report.target) else ""
    return ShaperState(report.kind, download, upload, report.loaded_delay, probe)


def _bond(controller: Controller, journal: Journal) -> BondState | None:
    relay = controller.plan.config.relay
    if not (relay and (bond := controller.latest.bond.bond)):
        return None
    report = bond.report
    tunnelled = controller.latest.tunnels
    shortfall = report.shortfall
    is_failing_over = bond.works and bond.trouble == CONNECTING
    in_use: Literal["bonding", "ready"] = "bonding" if bond.wanted and not shortfall else "ready"
    return BondState(
        address=str(relay.address),
        state="down" if bond.trouble and not is_failing_over else in_use,
        reason=bond.trouble,
        connections=report.connections,
        calls=report.calls + tunnelled.calls,
        detour=report.detour,
        bonded_rate=shortfall.bonded if shortfall else None,
        direct_rate=shortfall.direct if shortfall else None,
        bottleneck=report.bottleneck,
        slow_paths=tuple(controller.plan.paths[index].name for index in bond.slow),
        unreachable=report.unreachable,
        tunnels=tuple(_tunnels(controller)),
        tunnel_reason=tunnelled.trouble,
        calls_twice=bool(tunnelled.tunnels and tunnelled.tunnels.twice),
        dropouts=journal.dropouts,
    )


def _tunnels(controller: Controller) -> Iterator[TunnelState]:
    decision = controller.latest.tunnels
    use = decision.tunnels and decision.tunnels.use
    for number, index in TunnelNumbers(controller.plan).paths.items() if decision.tunnels else ():
        watch = controller.memory.tunnels.watches[number]
        role: Literal["carrying", "ready"] = (
            "carrying" if use and number in use.carrying else "ready"
        )
        yield TunnelState(
            path=controller.plan.paths[index].name,
            state=role if watch.works else "silent",
            round_trip=watch.round_trip if watch.answers else None,
            rate=decision.rates.get(number, 0.0),
        )


def _learnt(view: ConnectionView, path: int, plan: Plan) -> dict[str, Any]:
    """A path's capacities and busy connections, less any guess that rests on nothing."""
    received, sent = (
        load.capacities.item(path) if load.known is None or load.known[path] else None
        for load in (view.received, view.sent)
    )
    learnt = {"upload": sent, "busy_sending": view.sent.busy.item(path)}
    if "received" in plan.mode.watched:
        learnt |= {"capacity": received, "busy_receiving": view.received.busy.item(path)}
    return learnt


def _role(regained: float, active: bool) -> Condition:
    """The state of a path that is up."""
    if not active:
        return "standby"
    return "returning" if regained < 1 else "up"


def _link(version: int, link: LinkReport, active: bool) -> LinkState:
    gateway = str(link.uplink.gateway) if link.uplink.gateway else None
    state = LinkState(version, link.up, active, link.reason, gateway, link.round_trip)
    if link.up and (figures := link.figures):
        return replace(state, loss=figures.loss, delay=figures.delay, jitter=figures.jitter)
    return state
