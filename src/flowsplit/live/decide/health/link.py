"""All that is known about one IP version of one path: its probes, its traffic, any cross probe."""

import copy
import math
from dataclasses import dataclass, field

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.decide.health.cross_probe import CrossProbe
from flowsplit.live.decide.health.quality import Fill, Quality
from flowsplit.live.decide.health.traffic import TrafficSigns
from flowsplit.live.decide.health.uplinks import Fault, Uplink
from flowsplit.live.decide.health.verdict import Verdict
from flowsplit.live.decide.observation import Answer

# Loss takes about a hundred probes to measure, so they go this much faster once there is some.
_SPEEDUP_IN_DOUBT = 8
_SPEEDUP_DEGRADED = 4
# Seconds between probes of an idle metered path, for each target. With the neighbour lookups that
# each brings, in both IP versions, they come to about 15 MB a month.
_METERED_GAP = {"ping": 90.0, "dns": 150.0, "tcp": 150.0, "http": 500.0}
_METERED_GAP_IN_TROUBLE = 10.0  # it gets no traffic until probes show that it has recovered
_ANSWER_COUNTS_FOR = 3.0  # seconds, for one to a cross probe: a few of its slowest rounds
_HOLD_DOWN = 60.0  # seconds after a failed cross probe has ended; then traffic tries the path again

# Seconds between cross probes, so that the far ends are not pestered.
CROSS_PROBE_GAP = 1.0
_GAP_AFTER_SILENCE = 5.0  # no far end answered by either path
_GAP_AFTER_LOSS = 30.0  # between the long ones that measure loss
_GAP_OUT_OF_REACH = 3600.0  # for a routed path whose own address reaches no far end


@dataclass
class LinkHealth:
    link: Uplink | None = None  # None until it has been looked at
    gateway_grace: float = math.inf  # until when a gateway that has vanished is still used
    verdict: Verdict = field(default_factory=Verdict)
    traffic: TrafficSigns = field(default_factory=TrafficSigns)
    fill: Fill = field(default_factory=Fill)
    favoured: bool = False  # of several degraded paths, this is the one in use
    saving_quota: bool = False  # it has a quota, and nothing needs it now

    rounds: int = 0  # of probes
    last_probe: float = -math.inf
    qualities: dict[str, Quality] = field(default_factory=dict)  # by target
    presumed: Quality | None = None  # of targets that have not answered yet
    denied: float = -math.inf  # when a probe last got a wrong answer

    cross_probe: CrossProbe | None = None
    next_cross_probe: float = 0.0
    next_thorough: float = 0.0
    cross_probe_answered: float = -math.inf  # when one last was, through this path
    held_down_until: float = -math.inf

    @property
    def uplink(self) -> Uplink:
        return self.link or Uplink()

    @property
    def up(self) -> bool:
        return bool(self.verdict.up)

    @property
    def probed(self) -> bool:
        return bool(self.uplink.probes) and not self.uplink.fault

    def follow(self, now: float, link: Uplink, settings: HealthConfig) -> None:
        """Take the link as it now is."""
        old = self.link
        # A DHCP client that deletes its route before adding the next has not lost the path.
        if old and _lost_only_its_gateway(old, link):
            self.gateway_grace = min(self.gateway_grace, now + settings.down_after)
            if now < self.gateway_grace:
                return
        self.gateway_grace = math.inf
        self.link = link
        if old and _probing(old) != _probing(link):
            self.qualities.clear()
            self.presumed = None
            self.cross_probe = None
            self.held_down_until = -math.inf

    def resume(self) -> None:
        """Prepare for a restart. The last probes do not count as lost, since nobody listened. And
        what must hold for some time starts again, since nobody saw whether it held."""
        self.verdict.forget_losses()
        self.verdict.next_probe = 0.0
        if not self.up:
            self.verdict.good_since = math.inf
        self.last_probe = -math.inf
        self.traffic = TrafficSigns()
        for quality in self.qualities.values():
            quality.resume()
        if self.cross_probe:
            self.cross_probe.quality.resume()

    def hear(self, answer: Answer, settings: HealthConfig) -> None:
        role = answer.series.role
        if role == "usual":
            self._hear_probe(answer, settings)
        elif self.cross_probe and answer.good and role == "suspect":
            self.cross_probe.answered(answer, self.fill, settings)
        elif self.cross_probe and answer.good:
            self.cross_probe.control_answered(answer.time)

    def judge(self, now: float, settings: HealthConfig) -> float:
        """Judge, and count the rounds of probes that are due. Returns when the next is."""
        verdict = self.verdict
        self._continue_cross_probe(now, settings)
        held_down = Fault.UNANSWERED if now < self.held_down_until else Fault.NONE
        verdict.set_link(self.uplink.fault or held_down, self.probed)
        # A captive portal answers every connection, so its traffic cannot speak for it.
        is_captive = now - self.denied <= _ANSWER_COUNTS_FOR
        traffic_seen = verdict.overdue and self.works(now) and not is_captive
        verdict.judge(now, settings, traffic_seen)
        if now >= self._next_probe():
            self.rounds += 1
            self.last_probe = now
            verdict.sent(now, settings, self._probe_speedup(settings))
        crossing = self.cross_probe.due if self.cross_probe else math.inf
        return min(self._next_probe(), crossing, self.gateway_grace)

    def works(self, now: float) -> bool:
        """Whether its traffic or a cross probe shows that it works."""
        return self.traffic.delivering(now) or now - self.cross_probe_answered < _ANSWER_COUNTS_FOR

    def is_dead(self, now: float) -> bool:
        """Whether it is down, and neither answers again nor delivers any traffic."""
        silent = bool(self.verdict.fault) or self.verdict.overdue
        return not self.up and (bool(self.uplink.fault) or (silent and not self.works(now)))

    def quality(self, settings: HealthConfig) -> Quality | None:
        """The figures of the best target that answers, or of a cross probe that is lossy."""
        if self.cross_probe and self.cross_probe.quality.lossy:
            return self.cross_probe.quality
        if not self.qualities:
            return self.presumed
        recent = max(quality.heard for quality in self.qualities.values()) - settings.down_after
        live = (quality for quality in self.qualities.values() if quality.heard >= recent)
        return min(live, key=lambda q: (q.lossy, q.slow, q.score, q.delay))

    def complaint(self, settings: HealthConfig) -> str:
        """Why it is degraded, if it is."""
        return quality.complaint if self.up and (quality := self.quality(settings)) else ""

    def doubtful(self, now: float, settings: HealthConfig) -> bool:
        """Whether it may be failing, though that is not yet known."""
        if not self.up:
            return False
        quality = self.quality(settings)
        cross = self.cross_probe
        failing = cross and (cross.is_failing or cross.quality.doubtful)
        silent = self.verdict.overdue and not self.works(now)
        return bool(failing or silent or (quality and quality.doubtful))

    def _hear_probe(self, answer: Answer, settings: HealthConfig) -> None:
        if not answer.good:
            self.denied = answer.time
            return
        target = " ".join(map(str, answer.target))
        if target not in self.qualities:
            self.qualities[target] = copy.deepcopy(self.presumed) or Quality()
        quality = self.qualities[target]
        quality.answered(answer.time, answer.number, answer.round_trip, self.fill, settings)
        self.verdict.answered(answer.time, answer.round_trip, settings)

    def _next_probe(self) -> float:
        if not self.probed:
            return math.inf
        return max(self.verdict.next_probe, self.last_probe + self._least_probe_gap())

    def _least_probe_gap(self) -> float:
        """The least time between probes, which on an idle metered path is long."""
        if not self.saving_quota or self.verdict.up is None:
            return 0.0
        if not self.up:
            return 0.0 if self.verdict.answering_since() < math.inf else _METERED_GAP_IN_TROUBLE
        if self.verdict.lost:
            return 0.0
        if any(quality.complaint for quality in self.qualities.values()):
            return _METERED_GAP_IN_TROUBLE
        return sum(_METERED_GAP[target.kind] for target in self.uplink.probes)

    def _probe_speedup(self, settings: HealthConfig) -> float:
        quality = self.quality(settings)
        of_cross_probe = self.cross_probe and quality is self.cross_probe.quality
        if not (self.up and quality and quality.score) or of_cross_probe:
            return 1.0
        return _SPEEDUP_DEGRADED if quality.lossy else _SPEEDUP_IN_DOUBT

    def _continue_cross_probe(self, now: float, settings: HealthConfig) -> None:
        if not (cross := self.cross_probe):
            return
        self.cross_probe_answered = max(self.cross_probe_answered, cross.heard)
        cleared = now - cross.heard < _ANSWER_COUNTS_FOR
        if cross.is_over(now, settings):
            self._end_cross_probe(now, cross, cleared)
            return
        # Silent probes are the plainer reason to show, unless the cross probe failed first.
        first = now < self.held_down_until or not self.verdict.overdue
        if cross.has_failed(now, settings) and first:
            self.held_down_until = now + _HOLD_DOWN
        elif cleared:
            self.held_down_until = -math.inf
        if now >= cross.due:
            cross.send(now, settings)

    def _end_cross_probe(self, now: float, cross: CrossProbe, cleared: bool) -> None:
        if cleared:
            self.held_down_until = -math.inf
            gap = CROSS_PROBE_GAP
        else:
            gap = _GAP_AFTER_SILENCE if cross.conclusive else _GAP_OUT_OF_REACH
        self.next_cross_probe = now + gap
        if cross.thorough:
            self.next_thorough = now + _GAP_AFTER_LOSS
        self.traffic.explained()
        self.cross_probe = None


def _lost_only_its_gateway(old: Uplink, new: Uplink) -> bool:
    same_interface = old.ifindex == new.ifindex and bool(new.addresses or not old.addresses)
    return new.fault is Fault.NO_GATEWAY and not old.fault and same_interface


def _probing(link: Uplink) -> object:
    """How the link is probed. What was measured holds for as long as this stays the same."""
    return None if link.fault else (link.ifindex, link.probes, link.borrowed)
