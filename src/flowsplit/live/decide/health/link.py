"""All that is known about one IP version of one path: its probes, its traffic, any cross probe."""

import copy
import math
from dataclasses import dataclass, field

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.decide.health.cross_probe import CrossProbe
from flowsplit.live.decide.health.quality import Fill, Quality
from flowsplit.live.decide.health.traffic import TrafficSigns
from flowsplit.live.decide.health.verdict import Verdict
from flowsplit.live.decide.links import NO_GATEWAY, Uplink
from flowsplit.live.decide.observation import Answer

UNANSWERED = "its connections go unanswered"

# Loss takes about a hundred probes to measure, so they go this much faster once there is some.
_HASTE_IN_DOUBT = 8
_HASTE_DEGRADED = 4
# Seconds between probes of an idle metered path, for each target. With the neighbour lookups that
# each brings, in both IP versions, they come to about 15 MB a month.
_THRIFT = {"ping": 90.0, "dns": 150.0, "tcp": 150.0, "http": 500.0}
_THRIFT_IN_TROUBLE = 10.0  # it gets no traffic until probes show that it has recovered
_VOUCHES_FOR = 3.0  # seconds, after a witness has answered: a few of its slowest rounds
_VERDICT_LASTS = 60.0  # after the last witness has gone; then traffic must try the path again

# Seconds between cross probes, so that the far ends are not pestered.
REST = 1.0
_REST_WITHOUT_WITNESS = 5.0
_REST_AFTER_LOSS = 30.0  # between the long ones that measure loss
_REST_OUT_OF_REACH = 3600.0  # for a routed path whose own address reaches no witness


@dataclass
class LinkHealth:
    link: Uplink | None = None  # None until it has been looked at
    gateway_grace: float = math.inf  # until when a gateway that has vanished is still used
    verdict: Verdict = field(default_factory=Verdict)
    traffic: TrafficSigns = field(default_factory=TrafficSigns)
    fill: Fill = field(default_factory=Fill)
    favoured: bool = False  # of several degraded paths, this is the one in use
    thrifty: bool = False  # it has a quota, and nothing needs it now

    rounds: int = 0  # of probes
    last_probe: float = -math.inf
    qualities: dict[str, Quality] = field(default_factory=dict)  # by target
    presumed: Quality | None = None  # of targets that have not answered yet
    denied: float = -math.inf  # when a probe last got a wrong answer

    cross_probe: CrossProbe | None = None
    next_cross_probe: float = 0.0
    next_thorough: float = 0.0
    witnessed: float = -math.inf  # when a witness last answered through this path
    condemned_until: float = -math.inf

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
            self.condemned_until = -math.inf

    def resume(self) -> None:
        """After a restart. Nobody listened for the last probes' answers, so they were not lost.
        And what must hold for some time starts again, since nobody saw whether it held."""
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
        self._pursue(now, settings)
        condemned = UNANSWERED if now < self.condemned_until else ""
        verdict.set_link(self.uplink.fault or condemned, self.probed)
        # A captive portal answers every connection, so its traffic cannot speak for it.
        vouched = verdict.overdue and self.works(now) and now - self.denied > _VOUCHES_FOR
        verdict.judge(now, settings, vouched)
        if now >= self._next_probe():
            self.rounds += 1
            self.last_probe = now
            verdict.sent(now, settings, self._haste(settings))
        crossing = self.cross_probe.due if self.cross_probe else math.inf
        return min(self._next_probe(), crossing, self.gateway_grace)

    def works(self, now: float) -> bool:
        """Whether anything but its own probes shows that it does."""
        return self.traffic.delivering(now) or now - self.witnessed < _VOUCHES_FOR

    def is_dead(self, now: float) -> bool:
        """Not merely down: a path that answers again, or that delivers, keeps its connections."""
        silent = bool(self.verdict.fault) or self.verdict.overdue
        return not self.up and (bool(self.uplink.fault) or (silent and not self.works(now)))

    def quality(self, settings: HealthConfig) -> Quality | None:
        """Towards the best of the targets that answer, or the witness if that is worse."""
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
        """It may be failing, though that is not yet known."""
        if not self.up:
            return False
        quality = self.quality(settings)
        cross = self.cross_probe
        accused = cross and (cross.accusing or cross.quality.doubtful)
        silent = self.verdict.overdue and not self.works(now)
        return bool(accused or silent or (quality and quality.doubtful))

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
        return max(self.verdict.next_probe, self.last_probe + self._thrift())

    def _thrift(self) -> float:
        """The least time between probes, which on an idle metered path is long."""
        if not self.thrifty or self.verdict.up is None:
            return 0.0
        if not self.up:
            return 0.0 if self.verdict.answering_since() < math.inf else _THRIFT_IN_TROUBLE
        if self.verdict.lost:
            return 0.0
        if any(quality.complaint for quality in self.qualities.values()):
            return _THRIFT_IN_TROUBLE
        return sum(_THRIFT[target.kind] for target in self.uplink.probes)

    def _haste(self, settings: HealthConfig) -> float:
        quality = self.quality(settings)
        of_witness = self.cross_probe and quality is self.cross_probe.quality
        if not (self.up and quality and quality.score) or of_witness:
            return 1.0
        return _HASTE_DEGRADED if quality.lossy else _HASTE_IN_DOUBT

    def _pursue(self, now: float, settings: HealthConfig) -> None:
        if not (cross := self.cross_probe):
            return
        self.witnessed = max(self.witnessed, cross.heard)
        cleared = now - cross.heard < _VOUCHES_FOR
        if cross.is_over(now, settings):
            self._end_cross_probe(now, cross, cleared)
            return
        # Silent probes are the plainer reason, unless the witnesses gave theirs first.
        first = now < self.condemned_until or not self.verdict.overdue
        if cross.condemns(now, settings) and first:
            self.condemned_until = now + _VERDICT_LASTS
        elif cleared:
            self.condemned_until = -math.inf
        if now >= cross.due:
            cross.send(now, settings)

    def _end_cross_probe(self, now: float, cross: CrossProbe, cleared: bool) -> None:
        if cleared:
            self.condemned_until = -math.inf
            rest = REST
        else:
            rest = _REST_WITHOUT_WITNESS if cross.binding else _REST_OUT_OF_REACH
        self.next_cross_probe = now + rest
        if cross.thorough:
            self.next_thorough = now + _REST_AFTER_LOSS
        self.traffic.explained()
        self.cross_probe = None


def _lost_only_its_gateway(old: Uplink, new: Uplink) -> bool:
    same_interface = old.ifindex == new.ifindex and bool(new.addresses or not old.addresses)
    return new.fault == NO_GATEWAY and not old.fault and same_interface


def _probing(link: Uplink) -> object:
    """What has been measured holds for as long as this stays the same."""
    return None if link.fault else (link.ifindex, link.probes, link.borrowed)
