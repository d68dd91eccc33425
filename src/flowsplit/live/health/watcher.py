"""All that is known about one IP version of one path: its probes, its traffic and any inquiry."""

import math
import selectors
from collections import defaultdict
from collections.abc import Callable, Sequence

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.config.plan import PlannedPath
from flowsplit.live.config.values import Target
from flowsplit.live.health.inquiry import Inquiry
from flowsplit.live.health.probes import Answer, Prober
from flowsplit.live.health.quality import Fill, Quality
from flowsplit.live.health.traffic import TrafficSigns
from flowsplit.live.health.verdict import Health
from flowsplit.live.kernel.links import Link

UNANSWERED = "its connections go unanswered"

_HASTE_IN_DOUBT, _HASTE_DEGRADED = 8, 4
# Seconds for each target. With the neighbour lookups that each brings, in both IP versions, they
# come to about 15 MB a month.
_THRIFT = {"ping": 90.0, "dns": 150.0, "tcp": 150.0, "http": 500.0}
_THRIFT_DOWN = 10.0
_VOUCHES_FOR = 3.0  # seconds, after a witness has answered
_REST = 1.0  # seconds between inquiries
_REST_AFTER_LOSS = 30.0  # between the long ones that measure loss
_REST_WITHOUT_WITNESS = 5.0
_REST_OUT_OF_REACH = 3600.0  # for a routed path whose own address reaches no witness
_VERDICT_LASTS = 60.0  # after the last witness has gone


class Watcher:
    def __init__(
        self, selector: selectors.BaseSelector, settings: HealthConfig, up: bool | None
    ) -> None:
        self.health, self.traffic, self.fill = Health(settings, up), TrafficSigns(), Fill()
        self.inquiry: Inquiry | None = None
        self.next_inquiry = self.next_thorough = 0.0
        self.witnessed = -math.inf  # when a witness last answered through this path
        self.favoured = False  # of several degraded paths, this is the one in use
        self.thrifty = False  # it has a quota, and nothing needs it now
        self._last_probe = -math.inf
        self.on_answer: Callable[[float, float], None] = lambda now, round_trip: None
        self._selector, self.link = selector, Link()
        self._prober: Prober | None = None
        self._purpose: object = None
        self._qualities: dict[Target, Quality] = defaultdict(Quality)
        self._fault = ""
        self._denied = -math.inf  # when a probe last got a wrong answer
        self._condemned_until = -math.inf

    def follow(self, path: PlannedPath, link: Link, settings: HealthConfig) -> None:
        self.path, self.link, self._fault, self.health.settings = path, link, link.fault, settings
        purpose = None if link.fault else (link.ifindex, link.probes, link.borrowed, path.mark)
        if purpose != self._purpose:
            self.close()
            try:
                if purpose and link.probes:
                    self._prober = self.prober(link.probes, self._answered)
                self._purpose = purpose
            except OSError as error:
                self._fault = f"cannot probe: {error.strerror}"

    def prober(self, targets: Sequence[Target], heard: Callable[[float, Answer], None]) -> Prober:
        return Prober(self._selector, self.path, self.link.borrowed, targets, heard)

    def tick(self, now: float) -> float:
        """Judge, and send what is due. Returns when the next probe is."""
        health, due = self.health, math.inf
        if inquiry := self._pursue(now):
            due = inquiry.due
        fault = self._fault or UNANSWERED * (now < self._condemned_until)
        health.set_link(fault, self._prober is not None)
        # A captive portal answers every connection, so its traffic cannot speak for it.
        vouched = health.overdue and self.works(now) and now - self._denied > _VOUCHES_FOR
        health.judge(now, vouched)
        if self._prober is None:
            return due
        if now >= max(health.next_probe, self._last_probe + self._thrift()):
            self._prober.send(now)
            health.sent(now, self._haste())
            self._last_probe = now
        return min(due, max(health.next_probe, self._last_probe + self._thrift()))

    def _thrift(self) -> float:
        """The least time between probes, which on an idle metered path is long."""
        if not self.thrifty or self.health.up is None:
            return 0.0
        if self.health.up:
            return 0.0 if self.health.awaiting else sum(_THRIFT[t.kind] for t in self.link.probes)
        return 0.0 if self.health.answering_since() < math.inf else _THRIFT_DOWN

    def works(self, now: float) -> bool:
        """Whether anything but its own probes shows that it does."""
        return self.traffic.delivering(now) or now - self.witnessed < _VOUCHES_FOR

    @property
    def quality(self) -> Quality | None:
        """Towards the best of the targets that answer, or the witness if that is worse."""
        if self.inquiry and self.inquiry.quality.lossy:
            return self.inquiry.quality
        if not self._qualities:
            return None
        recent = max(q.heard for q in self._qualities.values()) - self.health.settings.down_after
        live = (quality for quality in self._qualities.values() if quality.heard >= recent)
        return min(
            live, key=lambda quality: (quality.lossy, quality.slow, quality.score, quality.delay)
        )

    @property
    def complaint(self) -> str:
        """Why it is degraded, if it is."""
        return quality.complaint if self.health.up and (quality := self.quality) else ""

    def doubtful(self, now: float) -> bool:
        """It may be failing, though that is not yet known."""
        inquiry, quality = self.inquiry, self.quality
        accused = inquiry and (inquiry.accusing or inquiry.quality.doubtful)
        silent = self.health.overdue and not self.works(now)
        return bool(self.health.up and (accused or silent or (quality and quality.doubtful)))

    def close(self) -> None:
        for part in (self._prober, self.inquiry):
            if part:
                part.close()
        self._prober = self.inquiry = self._purpose = None
        self._qualities.clear()
        self._condemned_until = -math.inf

    def _answered(self, now: float, answer: Answer) -> None:
        if not answer.good:
            self._denied = now
            return
        quality, settings = self._qualities[answer.target], self.health.settings
        quality.answered(now, answer.number, answer.round_trip, self.fill, settings)
        self.health.answered(now, answer.round_trip)
        if answer.target == self.link.probes[0]:
            self.on_answer(now, answer.round_trip)

    def _haste(self) -> float:
        """Loss takes many probes to measure, so they go faster once there is some."""
        quality = self.quality
        if not (
            self.health.up and quality and quality.score and quality in self._qualities.values()
        ):
            return 1.0
        return _HASTE_DEGRADED if quality.lossy else _HASTE_IN_DOUBT

    def _pursue(self, now: float) -> Inquiry | None:
        if not (inquiry := self.inquiry):
            return None
        inquiry.fill, inquiry.settings = self.fill, self.health.settings
        self.witnessed = max(self.witnessed, inquiry.heard)
        if inquiry.is_over(now):
            cleared = now - inquiry.heard < _VOUCHES_FOR
            self.next_inquiry = now + (_REST if cleared else _REST_WITHOUT_WITNESS)
            if not (cleared or inquiry.binding):
                self.next_inquiry = now + _REST_OUT_OF_REACH
            if inquiry.thorough:
                self.next_thorough = now + _REST_AFTER_LOSS
            if cleared:
                self._condemned_until = -math.inf
            self.traffic.explained()
            inquiry.close()
            self.inquiry = None
            return None
        # Silent probes are the plainer reason, unless the witnesses gave theirs first.
        if inquiry.condemns(now) and (now < self._condemned_until or not self.health.overdue):
            self._condemned_until = now + _VERDICT_LASTS
        elif now - inquiry.heard < _VOUCHES_FOR:
            self._condemned_until = -math.inf
        if now >= inquiry.due:
            inquiry.send(now)
        return inquiry
