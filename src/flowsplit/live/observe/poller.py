"""Looks at whatever is due, and makes one `Observation` of it."""

import datetime
import math
import selectors
import time
from contextlib import suppress
from dataclasses import dataclass

from flowsplit.linux import netlink
from flowsplit.linux.conntrack import LossWatch
from flowsplit.linux.devices import interface_bytes
from flowsplit.linux.nftread import NftTable
from flowsplit.linux.routes import RoutingWatch
from flowsplit.linux.system import KernelError, boot_id
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.tunnels import TunnelNumbers, tunnel_table
from flowsplit.live.decide.desired import DesiredState, Requests
from flowsplit.live.decide.observation import Applied, MeterReading, Observation, Survey
from flowsplit.live.decide.placement.placer import LONGEST_WAIT
from flowsplit.live.observe import counters
from flowsplit.live.observe.probes import Probes
from flowsplit.live.observe.queues import read_queues
from flowsplit.live.observe.survey import BROAD_PREFIX, RouteScan, take_survey
from flowsplit.live.observe.tunnels import TunnelProber, read_tunnel_counts
from flowsplit.service.warnings import DaemonWarning

# Seconds between surveys.
_SURVEY_EVERY = 60.0  # in case a change sent no netlink event
_SURVEY_OFTEN = 1.0  # when one is awaited that sends none, such as that of src_valid_mark
_SURVEY_GAP = 0.1  # at least: one interface coming up sends many events
# Seconds of scanning routes in one pass. The first is enough for any table that BGP has not filled.
_FIRST_SCAN = 0.1
_LATER_SCAN = 0.015

_LOSSES_AT_ONCE = 256  # ended connections in one pass: about 15 ms of work

# Seconds between readings of the paths' counters, which otherwise go with the probes.
_SHORTEST_READING = 0.1  # less would see single packets
_LONGEST_READING = 0.5  # more would delay the verdict on unanswered connections

_PLACING_BUDGET = 0.04  # of a core, on however slow a machine
# Seconds after which the busy connections are read early, to save an idle daemon a waking.
_BUSY_GAP = LONGEST_WAIT / 4


@dataclass(frozen=True)
class SurveyFailed(DaemonWarning):
    code = "survey-failed"
    text = "{error}"

    error: str


def first_look(plan: Plan, survey: Survey) -> Observation:
    """All that a new plan needs for its first decision."""
    seen = Observation(time.monotonic(), survey=survey, meters=_read_meters(plan, survey))
    seen.queues = read_queues(plan)
    return seen


class Poller:
    """Whoever waits on `selector` calls the data of each ready key."""

    def __init__(self, selector: selectors.BaseSelector, table: str) -> None:
        self._probes = Probes(selector)
        self._tunnel_prober = TunnelProber(selector)
        self._has_tunnels = False
        self._survey_warning: SurveyFailed | None = None
        self._scan = RouteScan()
        self._kernel = netlink.Netlink(netlink.NETFILTER)
        self._table = NftTable(self._kernel, table)
        self._routing = RoutingWatch(BROAD_PREFIX)
        self._losses = LossWatch()
        selector.register(self._routing.socket, selectors.EVENT_READ, self._hear_routing)
        selector.register(self._losses.socket, selectors.EVENT_READ, self._losses.hear)
        self._survey = Survey({}, ())
        self._last_survey = -math.inf
        self._next_survey = 0.0
        self._next_reading = 0.0
        self._next_sample = 0.0
        self._next_busy = math.inf
        self._last_busy = -math.inf
        self._placing_since: float | None = None  # by the processor's clock
        self._placing_cost = 0.0

    def close(self) -> None:
        for part in (self._probes, self._tunnel_prober, self._kernel, self._routing, self._losses):
            part.close()

    @property
    def due(self) -> float:
        heard = self._requests.prompt_answers and self._probes.answers
        if self._requests.far_ends or self._losses.heard or self._scan.under_way or heard:
            return 0.0
        readings = (self._next_survey, self._next_reading, self._next_sample, self._next_busy)
        return min(self._requests.wake, self._requests.queues_at, *readings)

    def follow(self, desired: DesiredState) -> None:
        """Take a decision's requests. Call it before the first `observe`."""
        self._plan = desired.plan
        self._requests: Requests = desired.requests
        self._probes.follow(desired.requests.probes)
        self._tunnel_prober.send(TunnelNumbers(desired.plan), desired.requests.tunnel_probes)
        self._has_tunnels = desired.tunnels is not None
        if desired.requests.survey_often:
            self._next_survey = min(self._next_survey, self._last_survey + _SURVEY_OFTEN)
        if self._placing_since is not None:
            cost = time.thread_time() - self._placing_since
            self._placing_cost += (cost - self._placing_cost) / 8
            self._placing_since = None
        wanted = desired.requests.busy_at
        urgent = not wanted
        self._next_busy = 0.0 if urgent else max(wanted, self._last_busy + self._placing_rest())

    def first_look(self, plan: Plan) -> Observation:
        """What a new plan needs for its first decision. Only at the start does that wait for a
        whole scan of the routes, however long it takes."""
        self._scan.start()
        self._scan.advance(_FIRST_SCAN if self._survey.devices else math.inf)
        return first_look(plan, take_survey(self._scan.routes))

    def reschedule(self) -> None:
        """Make everything due, for a new plan whose intervals may differ."""
        self._next_survey = self._next_reading = self._next_sample = 0.0

    def observe(self, applied: Applied) -> Observation:
        now = time.monotonic()
        seen = Observation(now, applied, answers=self._probes.take_answers())
        seen.tunnel_answers = self._tunnel_prober.take_answers()
        seen.lost = self._losses.lost(_LOSSES_AT_ONCE)
        if now >= self._next_survey or self._scan.under_way:
            self._take_survey(seen, now)
        try:
            self._read(seen, now)
        except KernelError:
            seen.table_unreadable = True
        if seen.survey or now >= self._requests.queues_at:
            seen.queues = read_queues(self._plan)
        seen.now = time.monotonic()
        return seen

    def warnings(self) -> list[DaemonWarning | None]:
        return [self._survey_warning, *self._probes.warnings.values()]

    def host_bytes(self) -> dict[str, int]:
        """The bytes of each LAN host that has lately been active, for the page."""
        found = {}
        with suppress(KernelError):
            found = counters.read_hosts(self._table)
        devices = (self._survey.devices.get(path.interface) for path in self._plan.paths)
        own = [str(entry.address) for device in devices if device for entry in device.addresses]
        found["this router"] = sum(found.pop(address, 0) for address in own)
        return found

    def _placing_rest(self) -> float:
        """Seconds between readings of the busy connections that keep within the budget."""
        return min(self._placing_cost / _PLACING_BUDGET, LONGEST_WAIT)

    def _may_place_early(self, now: float) -> bool:
        is_wanted = self._next_busy < math.inf
        return is_wanted and now >= self._last_busy + max(_BUSY_GAP, self._placing_rest())

    def _hear_routing(self) -> None:
        if self._routing.changed():
            self._next_survey = min(self._next_survey, self._last_survey + _SURVEY_GAP)

    def _take_survey(self, seen: Observation, now: float) -> None:
        """Look at the interfaces at once, even if the routes take longer than this pass."""
        is_due = now >= self._next_survey
        if is_due:
            self._scan.start()
            self._last_survey = now
            self._next_survey = now + _SURVEY_EVERY
        try:
            if self._scan.advance(_FIRST_SCAN if is_due else _LATER_SCAN) or is_due:
                seen.survey = self._survey = take_survey(self._scan.routes)
                self._survey_warning = None
        except KernelError as error:
            self._survey_warning = SurveyFailed(str(error))
            self._next_survey = now + _SURVEY_OFTEN

    def _read(self, seen: Observation, now: float) -> None:
        plan = self._plan
        config = plan.config
        every = min(max(config.health.interval, _SHORTEST_READING), _LONGEST_READING)
        # A little early rather than in a waking of its own, which costs more than the work.
        awake_anyway = now >= self._requests.wake
        reading = now >= self._next_reading - (every / 2 if awake_anyway else 0)
        sampling = now >= self._next_sample
        placing = now >= self._next_busy or ((reading or sampling) and self._may_place_early(now))
        if reading:
            self._next_reading = now + every
            seen.meters = _read_meters(plan, self._survey)
        if reading and self._has_tunnels:
            seen.tunnel_counts = read_tunnel_counts(
                NftTable(self._kernel, tunnel_table(config.name))
            )
            seen.tunnels_unreadable = seen.tunnel_counts is None
        if sampling:  # keep the beat, but after a delay never measure a sliver of an interval
            self._next_sample = max(self._next_sample, now - config.interval / 2) + config.interval
        if placing:
            self._last_busy = now
            self._next_busy = now + LONGEST_WAIT

        if reading or sampling:
            counted = counters.read_counters(self._table, plan)
            seen.counters = counted if reading else None
            seen.bins = counters.read_bins(self._table, plan, counted) if sampling else None
        if self._requests.far_ends:
            seen.far_ends = counters.read_far_ends(self._table)
        if placing:
            self._placing_since = time.thread_time()
            seen.busy = counters.read_busy(self._table, self._requests.series)


def _read_meters(plan: Plan, survey: Survey) -> dict[str, MeterReading] | None:
    metered = [path.interface for path in plan.paths if path.config.quota]
    if not metered:
        return None
    totals = interface_bytes()
    return {
        name: MeterReading(
            identity=f"{name} {survey.devices[name].ifindex} {boot_id()}",
            total=sum(totals[name]),
            today=datetime.date.today(),
        )
        for name in metered
        if name in totals and name in survey.devices
    }
