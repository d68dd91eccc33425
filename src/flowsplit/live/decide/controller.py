"""From what is remembered and what was observed to the state that the kernel should have.

    health -> shaping -> steering -> placement -> bond -> tunnels

Like a protocol without I/O, it is driven by whoever owns the sockets and the clock: daemon.py, a
dry run, or the tests' fake kernel.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.bond.decider import BondDecider, BondDecision
from flowsplit.live.decide.bond.warnings import bond_warnings
from flowsplit.live.decide.desired import DesiredState, Requests
from flowsplit.live.decide.health.monitor import HealthMonitor
from flowsplit.live.decide.health.report import HealthReport
from flowsplit.live.decide.memory import Memory
from flowsplit.live.decide.observation import Observation
from flowsplit.live.decide.placement.placer import Placement, Placer
from flowsplit.live.decide.shaping.decider import Shaping, ShapingDecider
from flowsplit.live.decide.steering.decider import Steering, SteeringDecider
from flowsplit.live.decide.tunnels.decider import TunnelDecider, TunnelDecision
from flowsplit.relay.control import CONNECTING


class Decisions(NamedTuple):
    """What each part returned in one pass."""

    health: HealthReport
    steering: Steering
    placement: Placement
    bond: BondDecision
    tunnels: TunnelDecision
    shaping: Shaping


class Controller:
    """Decides for one plan. `slots` are those that the kernel's bins point at, if it has any, and
    `rates` what each of those bins has lately carried."""

    def __init__(
        self,
        now: float,
        plan: Plan,
        memory: Memory,
        slots: Ints | None = None,
        rates: Floats | None = None,
    ) -> None:
        self.plan = plan
        self.memory = memory
        self._health = HealthMonitor(plan, memory.health)
        self._shaping = ShapingDecider(plan, memory.shaping)
        self._steering = SteeringDecider(now, plan, memory.steering, slots, rates)
        self._placer = Placer(now, plan, memory.placement, self._steering.policy)
        self._bond = BondDecider(plan, memory.bond)
        self._tunnels = TunnelDecider(plan, memory.tunnels)
        self._capacities: Floats | None = None

    def successor(self, now: float, plan: Plan) -> Self:
        """A controller for a new plan. This one is left as it is, in case the new one fails."""
        following = type(self)(now, plan, copy.deepcopy(self.memory), *self._steering.handover())
        following._placer.inherit(self._placer)
        return following

    def decide(self, seen: Observation) -> DesiredState:
        """What should be so, after this observation. The first must have a survey."""
        health = self._health.assess(seen, self._capacities)
        shaping = self._shaping.decide(seen, health)
        if shaping.ceilings is not None:  # a shaped path is full without a queue for probes to meet
            health = health._replace(ceilings=np.minimum(health.ceilings, shaping.ceilings))
        steering = self._steering.decide(seen, health)
        placement = self._placer.decide(seen, health, steering, shaping.limits)
        bond = self._bond.decide(seen, steering.forwarding, placement.view)
        tunnels = self._tunnels.decide(seen, health, steering, bond.bond)
        self._capacities = placement.capacities
        self.latest = Decisions(health, steering, placement, bond, tunnels, shaping)
        return DesiredState(
            plan=self.plan,
            routing=steering.routing,
            forwarding=steering.forwarding,
            bins=steering.bins,
            bond=bond.bond,
            tunnels=tunnels.tunnels,
            drop_tunnels=tunnels.trouble != CONNECTING,
            shaping=shaping.paths,
            assignments=placement.assignments,
            let_strays_pass=steering.let_strays_pass,
            endings=steering.endings,
            resets=steering.resets,
            end_calls=bond.end_calls,
            events=steering.events,
            requests=Requests(
                wake=min(health.wake, tunnels.wake),
                probes={**health.probes, **shaping.probes} if shaping.probes else health.probes,
                prompt_answers=health.awaits_answers,
                far_ends=health.wants_far_ends,
                survey_often=health.awaits_settings,
                busy_at=placement.due,
                series=placement.series,
                tunnel_probes=tunnels.probes,
                queues_at=shaping.due,
            ),
            warnings=(
                *health.warnings,
                *steering.warnings,
                *placement.warnings,
                *bond_warnings(self.plan, bond.bond),
                *tunnels.warnings,
                *shaping.warnings,
            ),
        )
