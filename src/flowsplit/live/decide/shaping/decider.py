"""Which paths are shaped, at which rates, and how their delay is to be probed."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.linux.values import Network
from flowsplit.live.config.model import VERSIONS, is_private
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.config.values import Target
from flowsplit.live.decide.desired import ProbeSeries, ShapedLink, ShapedPath
from flowsplit.live.decide.health.report import HealthReport
from flowsplit.live.decide.observation import Answer, Observation, PathQueues, ProbeKey
from flowsplit.live.decide.shaping.follower import LineFollower
from flowsplit.live.decide.shaping.targets import TargetChoice, lightest
from flowsplit.live.decide.shaping.warnings import (
    DeafSenders,
    ForeignQueue,
    ModemProbed,
    OwnersQueue,
    TargetsSilent,
)
from flowsplit.service.warnings import DaemonWarning

# Seconds between readings of the queues. While a path is busy, a probe goes with each.
_BUSY_EVERY = 0.05
_IDLE_EVERY = 0.25
_IDLE_PROBES = 2.0  # seconds between those of an idle path, which keep track of the far clock
_FIRST_PROBES = 4  # of a new target, to learn its round trip and its clock before any load
_IPV6_LAN = 64  # bits of prefix
_CABLE_SHARING = ("macvlan", "ipvlan")  # kinds of interface whose packets pass another's hooks
_FULL_LASTS = 60.0  # seconds, as for the ceilings that the paths' health finds


@dataclass
class PathShaping:
    interface: str
    capacities: list[float | None] = field(default_factory=lambda: [None, None])  # bit/s, in, out
    stated: list[float] = field(default_factory=list)  # the config's, when those were measured


@dataclass
class ShapingMemory:
    paths: dict[int, PathShaping] = field(default_factory=dict)  # by slot


class ShaperReport(NamedTuple):
    kind: str  # of queue
    rates: tuple[float, ...]  # bit/s, in and out; infinite until the line has been found full
    loaded_delay: float | None
    target: Target | None  # whose delay it follows


class Shaping(NamedTuple):
    """The defaults are for a plan that shapes no path."""

    paths: tuple[ShapedPath, ...] = ()
    reports: Mapping[int, ShaperReport] = {}  # by slot, of those whose queues are in place
    # With a row for each path, in and out: the bit/s that traffic is held to, or else infinity.
    limits: Floats | None = None  # just now
    ceilings: Floats | None = None  # of late
    due: float = math.inf  # when to read the queues
    probes: Mapping[ProbeKey, ProbeSeries] = {}
    warnings: Sequence[DaemonWarning] = ()


class _PathShaper:
    """A path's follower, and the one of its targets whose answers that is given."""

    def __init__(self, path: PlannedPath, memory: PathShaping) -> None:
        given = path.config
        stated = [given.size(way) if given.capacity else math.inf for way in ("received", "sent")]
        if stated != memory.stated:  # the owner may know of a new line
            memory.stated = stated
            memory.capacities = [None, None]
        self.path = path
        self.memory = memory
        self.line = LineFollower(stated, memory.capacities)
        self.owners = ""  # the kind of any queue of the owner's
        self.choice = TargetChoice()
        self.rounds = 0
        self.first_rounds = 0  # up to which an idle path is probed at each reading
        self.probed_at = -math.inf

    def hear(self, answer: Answer, targets: Sequence[Target]) -> None:
        choice = self.choice
        if answer.series.role == "usual":
            idle = not self.line.is_busy(answer.time)
            if choice.hear(answer, targets, idle) and choice.target:
                self.line.retarget(copy.deepcopy(choice.delays[choice.target]))
                self.first_rounds = self.rounds + _FIRST_PROBES
            elif idle and answer.target == choice.target:  # or else its own probes are better timed
                self.line.hear(answer)
        elif choice.target and answer.target == lightest(choice.target):
            self.line.hear(answer)


class ShapingDecider:
    """Decides for one plan, and is the only one to change `memory`."""

    def __init__(self, plan: Plan, memory: ShapingMemory) -> None:
        self._plan = plan
        remembered = zip(plan.paths, plan.fit(memory.paths, PathShaping), strict=True)
        self._shapers = {p.slot: _PathShaper(p, known) for p, known in remembered if p.config.shape}
        self._latest = Shaping()
        self._beside: list[Network] = []  # those of interfaces that may share a path's cable

    def decide(self, seen: Observation, health: HealthReport) -> Shaping:
        """Call it on every pass. What `quickest` has learnt is left out: connections that compete
        may do so at a slow server, and the line must not be held to that."""
        if not self._shapers:
            return self._latest
        if seen.survey:
            guests = (each for each in seen.survey.devices.values() if each.kind in _CABLE_SHARING)
            self._beside = [entry.network for device in guests for entry in device.addresses]
        for answer in seen.answers:
            slot, _, role = answer.series
            if answer.good and slot in self._shapers and role in ("usual", "shaping"):
                shaper = self._shapers[slot]
                # An IP version without a target of the owner's probes the gateway: the modem.
                shaper.hear(answer, shaper.path.config.probe or _targets(health, slot))
        if seen.queues is not None:
            for shaper in self._shapers.values():
                self._count(seen.now, shaper, seen.queues[shaper.path.slot])
        if seen.queues is not None or seen.survey:
            self._latest = self._conclude(seen, health)
        return self._latest

    def _count(self, now: float, shaper: _PathShaper, queues: PathQueues) -> None:
        path = shaper.path
        shaper.owners = queues.owners
        if queues.owners or not queues.ours:
            return
        shaper.line.count(now, queues.ours)
        shaper.memory.capacities = list(shaper.line.measured)
        is_due = now >= shaper.probed_at + _IDLE_PROBES and not self._plan.is_costly(path)
        if is_due or shaper.rounds < shaper.first_rounds or shaper.line.is_busy(now):
            shaper.rounds += 1
            shaper.probed_at = now

    def _conclude(self, seen: Observation, health: HealthReport) -> Shaping:
        now = seen.now
        paths = []
        reports = {}
        probes: dict[ProbeKey, ProbeSeries] = {}
        limits, ceilings = np.full((2, len(self._plan.paths), 2), np.inf)
        for slot, shaper in self._shapers.items():
            if shaper.owners or not health.links[slot, VERSIONS[0]].ifindex:
                continue
            ways = shaper.line.ways
            left = tuple(way.queue_rate(now) for way in ways)
            pairs = zip(ways, left, strict=True)
            rates = tuple(way.rate if held < math.inf else math.inf for way, held in pairs)
            link = _link(shaper.path, health, self._beside)
            paths.append(ShapedPath(link, left, shaper.line.round_trip))
            if not (kind := seen.applied.shapers.get(slot)):
                continue
            reports[slot] = ShaperReport(
                kind, rates, shaper.line.loaded_delay, shaper.choice.target
            )
            index = self._plan.index(shaper.path.name)
            limits[index] = [way.rate if way.full_at == now else math.inf for way in ways]
            ceilings[index] = [w.rate if now - w.full_at < _FULL_LASTS else math.inf for w in ways]
            probes |= _probes(shaper, health)
        is_busy = any(self._shapers[slot].line.is_busy(now) for slot in reports)
        due = now + (_BUSY_EVERY if is_busy else _IDLE_EVERY)
        warnings = [each for shaper in self._shapers.values() for each in _warnings(shaper, health)]
        return Shaping(tuple(paths), reports, limits, ceilings, due, probes, warnings)


def _targets(health: HealthReport, slot: int) -> list[Target]:
    return [target for version in VERSIONS for target in health.links[slot, version].probes]


def _probes(shaper: _PathShaper, health: HealthReport) -> dict[ProbeKey, ProbeSeries]:
    if not (target := shaper.choice.target):
        return {}
    key = ProbeKey(shaper.path.slot, target.address.version)
    if not (usual := health.probes.get(key)):
        return {}
    return {
        key._replace(role="shaping"): ProbeSeries(usual.way, (lightest(target),), shaper.rounds)
    }


def _link(path: PlannedPath, health: HealthReport, beside: list[Network]) -> ShapedLink:
    uplinks = [health.links[path.slot, version] for version in VERSIONS]
    attached = [network for uplink in uplinks for network in uplink.attached] + beside
    return ShapedLink(
        slot=path.slot,
        interface=path.interface,
        ifindex=uplinks[0].ifindex,
        mtu=uplinks[0].mtu,
        nearby=tuple(n for n in attached if _is_on_this_side(n)),
        probed=tuple(dict.fromkeys(target.address for target in _targets(health, path.slot))),
    )


def _is_on_this_side(attached: Network) -> bool:
    """A public IPv4 network is the provider's, with other customers in it."""
    if attached.version == 6:
        return attached.prefixlen >= _IPV6_LAN
    return is_private(attached.network_address)


def _warnings(shaper: _PathShaper, health: HealthReport) -> Iterator[DaemonWarning]:
    path = shaper.path
    if kind := shaper.owners:
        yield OwnersQueue(path.name, path.interface, kind, kind if kind == "ingress" else "root")
        return
    gateway = health.links[path.slot, VERSIONS[0]].gateway
    if path.config.probe is None and gateway and is_private(gateway):
        yield ModemProbed(path.name, str(gateway))
    if shaper.line.is_unheard:
        yield TargetsSilent(path.name)
    if shaper.line.standoff.is_on:
        yield ForeignQueue(path.name)
    if shaper.line.inbound.lifted.is_on:
        yield DeafSenders(path.name)
