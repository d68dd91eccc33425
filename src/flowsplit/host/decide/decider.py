"""From announcements and this machine's routes to the border that each bin should use."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address

from flowsplit.host.config import HostConfig, host_policy
from flowsplit.host.decide.borders import ASK_AFTER, GONE_AFTER, SILENCE, Border
from flowsplit.host.decide.chooser import BorderChooser
from flowsplit.host.decide.values import (
    ADDRESS_BINS,
    NO_SLOT,
    OWN_BIN,
    BorderEnding,
    BorderWay,
    Hearing,
    HostDesired,
    HostForwarding,
    HostObservation,
    HostSurvey,
)
from flowsplit.service.announcements import BEAT, NOTICE_EVERY, LineState
from flowsplit.service.datagrams import Discard
from flowsplit.service.warnings import DaemonWarning

_GATHERING = 1.5 * BEAT  # after the first border is heard, for the others to be
_COMPLAINT_LASTS = 10.0  # seconds
_MOST_COMPLAINTS = 8  # since anybody can send a datagram with a wrong key
_IDLE = 5.0  # seconds between decisions while nothing is due
_FAR_COST = 1.0  # if neither stated nor in OSPF: more than that of a border on the link
_CAUSES = {
    Discard.KEY: "it has another key",
    Discard.CLOCK: "its clock and this one differ by over 2 s. Run NTP on both",
    Discard.VERSION: "they are of a later release",
}


@dataclass(frozen=True)
class BorderIgnored(DaemonWarning):
    code = "border-ignored"
    text = "the announcements of {address} are ignored, since {cause}"

    address: IPv4Address
    cause: str


@dataclass(frozen=True)
class HostPolicyFailed(DaemonWarning):
    code = "policy-failed"
    text = "the policy failed, so only failures move this host: {error}"

    error: str


class HostDecider:
    """`earlier` are the ways that the kernel has, whose connections must keep their slots."""

    def __init__(
        self, config: HostConfig, survey: HostSurvey, earlier: Iterable[BorderWay] = ()
    ) -> None:
        self.borders = {way.address: Border(way.address, way.slot) for way in earlier}
        self.chooser = BorderChooser(host_policy(config.policy), config.seed)
        self.in_use: list[Border] = []
        self._complaints: dict[IPv4Address, tuple[BorderIgnored, float]] = {}
        self._failure: HostPolicyFailed | None = None
        self._gathered = math.inf
        self._placed_for: list[IPv4Address] | None = None  # the borders that every bin has one of
        self._own: Border | None = None  # this machine's choice, as the last event said
        self.config = config
        self.configure(config, survey)

    def configure(self, config: HostConfig, survey: HostSurvey) -> None:
        self.chooser.policy = host_policy(config.policy)
        self.config = config
        self._survey = survey
        for address in config.borders:
            self._border(address, -math.inf)
        self._take_survey(survey)

    @property
    def warnings(self) -> list[DaemonWarning | None]:
        return [self._failure, *(warning for warning, _ in self._complaints.values())]

    @property
    def is_border(self) -> bool:
        return any(border.is_self and border.latest for border in self.borders.values())

    def decide(self, seen: HostObservation) -> HostDesired:
        now = seen.now
        if seen.survey:
            self._take_survey(seen.survey)
        for hearing in seen.hearings:
            self._hear(now, hearing)
        self._complaints = {a: each for a, each in self._complaints.items() if now < each[1]}
        events: list[tuple[str, str, str]] = []
        endings: list[BorderEnding] = []
        for border in self.borders.values():
            usual = _FAR_COST if border.is_far else 0.0
            border.cost = seen.costs.get(
                border.address, self.config.costs.get(border.address, usual)
            )
            self._judge(now, border, events, endings)
        self._choose(now)
        own = next((b for b in self.in_use if b.slot == self.chooser.slots[OWN_BIN]), None)
        if own is not self._own and not self.is_border:
            state = f"using {own.address}" if own else "routing as usual"
            events.append(
                ("this host", state, self.chooser.reason if own else "no border is usable")
            )
        self._own = own
        queries = list(self._queries(now))
        notices = list(self._notices(now))
        return HostDesired(
            self._forwarding(), self._choices, endings, queries, notices, events, self._wake(now)
        )

    def move(self, address: IPv4Address, bin_: int) -> bool:
        """Give a bin this border, if that is in use."""
        named = self.borders[address].latest if address in self.borders else None
        for border in self.in_use:
            is_named = named and border.latest and border.latest.border == named.border
            if is_named and bin_ < len(self.chooser.slots):
                self.chooser.slots[bin_] = border.slot
                self.chooser.reason = "it was ordered" if bin_ == OWN_BIN else self.chooser.reason
                self._placed_for = None
                return True
        return False

    def _take_survey(self, survey: HostSurvey) -> None:
        self._survey = survey
        self._placed_for = None
        bins = 1 + ADDRESS_BINS if survey.forwards and self.config.lan != () else 1
        if bins != len(self.chooser.slots):
            self.chooser.resize(bins)
        for border in self.borders.values():
            border.locate(survey)

    def _border(self, address: IPv4Address, now: float) -> Border | None:
        """The border at this address. A new one takes a free slot, or the longest silent one's."""
        if address in self.borders:
            return self.borders[address]
        border = Border(address, NO_SLOT)
        border.locate(self._survey)
        if border.is_far and address not in self.config.borders:
            return None
        taken = {other.slot for other in self.borders.values()}
        border.slot = next(
            (slot for slot in self.config.kernel.slots if slot not in taken), NO_SLOT
        )
        if border.slot == NO_SLOT:
            unlisted = (b for b in self.borders.values() if b.address not in self.config.borders)
            oldest = min(unlisted, key=lambda other: other.heard, default=None)
            if not oldest or now - oldest.heard < GONE_AFTER:
                return None
            border.slot = self.borders.pop(oldest.address).slot
        self.borders[address] = border
        return border

    def _hear(self, now: float, hearing: Hearing) -> None:
        address, announcement, discard = hearing
        has_room = address in self._complaints or len(self._complaints) < _MOST_COMPLAINTS
        if discard in _CAUSES and has_room:
            warning = BorderIgnored(address, _CAUSES[discard])
            self._complaints[address] = (warning, now + _COMPLAINT_LASTS)
        if announcement and (border := self._border(address, now)):
            self._complaints.pop(address, None)
            self._gathered = min(self._gathered, now + _GATHERING)
            border.latest = announcement
            border.heard = now
            if any(announcement.mac):
                border.mac = announcement.mac
            if announcement.by_tunnel:
                border.tunnel_proved = now

    def _judge(
        self,
        now: float,
        border: Border,
        events: list[tuple[str, str, str]],
        endings: list[BorderEnding],
    ) -> None:
        state, reason = border.condition(now)
        works = state not in ("silent", "unreachable", "down")
        if works and (obstacle := self._obstacle(border)):
            state = "unused"
            reason = obstacle
        if state != border.state:
            events.append((str(border.address), state, reason))
        if border.usable and not works:
            endings.append(BorderEnding(border.slot, datagrams=False, is_own=border.is_self))
        if border.is_gone(now) and not border.ended:
            endings.append(BorderEnding(border.slot, datagrams=True, is_own=border.is_self))
        border.ended = border.is_gone(now)
        border.state = state
        border.reason = reason
        border.usable = works and state != "unused"

    def _obstacle(self, border: Border) -> str:
        """Why a border that works may not be used, if so."""
        survey = self._survey
        exits = {hop.interface for hop in survey.defaults}
        is_listed = border.address in self.config.borders
        if border.is_far and not is_listed:
            return "it is not on a link of this machine"
        if self.is_border:
            return ""
        if not exits.intersection(self._plain_interfaces()):
            return "the default route is a tunnel's, or there is none"
        way = survey.towards.get(border.address, "") if border.is_far else border.link
        if way not in exits and not is_listed:
            return f"the default route does not go by {way}"
        if way not in exits and way in survey.devices and survey.devices[way].strict_filter:
            return f"the strict rp_filter of {way} would drop its replies"
        return ""

    def _plain_interfaces(self) -> list[str]:
        """Those that are no VPN's. A tap's kind is "tun" too."""
        devices = self._survey.devices.values()
        return [
            d.name for d in devices if not d.point_to_point and d.kind != "tun" and d.ifindex > 1
        ]

    def _choose(self, now: float) -> None:
        usable: dict[int, tuple[Border, LineState]] = {}
        # A border that is heard at two addresses counts once, by its nearest.
        for border in sorted(self.borders.values(), key=lambda b: (b.is_far, b.cost, b.slot)):
            if border.usable and border.latest and now >= self._gathered:
                usable.setdefault(border.latest.border, (border, border.latest.state))
        best = min((state for _, state in usable.values()), default=LineState.DOWN)
        self.in_use = [border for border, state in usable.values() if state == best]
        self.in_use.sort(key=lambda border: border.slot)
        moves = self.chooser.moves
        placing_for = [border.address for border in self.in_use]
        is_placed = placing_for == self._placed_for
        if not is_placed:
            self._placed_for = placing_for
            gateways = {hop.gateway for hop in self._survey.defaults}
            gateway = next((b for b in self.in_use if {b.address} == gateways), None)
            self.chooser.place(self.in_use, gateway)
        try:
            self.chooser.balance(now, self.in_use)
        except Exception as error:  # a user's policy must not take failover down with it
            self._failure = HostPolicyFailed(repr(error))
        if moves != self.chooser.moves:
            self._failure = None
        if not is_placed or moves != self.chooser.moves:
            own = {border.slot for border in self.in_use if border.is_self}
            slots = self.chooser.slots.tolist()
            self._choices = tuple(NO_SLOT if slot in own else slot for slot in slots)

    def _forwarding(self) -> HostForwarding:
        others = [border for border in self.borders.values() if not border.is_self]
        ways = tuple(
            BorderWay(border.slot, border.address, border.link, border.aliases)
            for border in others
            if border.link or border.address in self.config.borders
        )
        heard = (border.latest for border in self.borders.values() if border.latest)
        common = HostForwarding(
            ways,
            usual_works=self._usual_works(),
            line_addresses=frozenset(address for latest in heard for address in latest.addresses),
        )
        if self.is_border:  # what comes in by its lines is not for it to steer
            names = {name for way in ways for name in (way.interface, *way.aliases) if name}
            links = tuple(sorted(names))
            peers = tuple(border.mac for border in others if any(border.mac))
            return common._replace(lan=self.config.lan or links, is_border=True, peers=peers)
        plain = self._plain_interfaces()
        if self.config.borders:  # OSPF may move the default route while connections are open
            exits = [name for name in plain if self._survey.devices[name].addresses]
        else:
            exits = [way.interface for way in ways if way.interface in plain]
        return common._replace(exits=tuple(sorted(set(exits))), lan=self.config.lan)

    def _usual_works(self) -> bool:
        """Whether the default route is likely to work. Behind a gateway that is no border, or whose
        address is VRRP's, it may lead to any of them."""
        gateways = {hop.gateway for hop in self._survey.defaults}
        borders = [border for border in self.borders.values() if border.latest]
        usual = [border for border in borders if border.is_self or border.address in gateways]
        if usual:
            return all(border.usable for border in usual)
        return not any(border.state == "down" for border in borders)

    def _next_query(self, now: float, border: Border) -> float:
        if border.address in self.config.borders:
            quiet = 0.0 if border.is_far else border.heard + 1.2 * BEAT
            return max(quiet, border.asked + BEAT)
        if border.is_far or now - border.heard >= SILENCE:
            return math.inf
        return max(border.heard + ASK_AFTER, border.asked + BEAT / 2)

    def _queries(self, now: float) -> Iterator[tuple[IPv4Address, int]]:
        for border in self.borders.values():
            if now >= self._next_query(now, border):
                border.asked = now
                if not border.is_far or now - border.tunnel_proved > 1.5 * BEAT:
                    yield border.address, NO_SLOT
                if border.is_far:
                    yield border.address, border.slot

    def _notices(self, now: float) -> Iterator[IPv4Address]:
        for border in self.in_use:
            if border.link and not border.is_self and now >= border.notified + NOTICE_EVERY:
                border.notified = now
                yield border.address

    def _wake(self, now: float) -> float:
        times = [now + _IDLE, self._gathered]
        for border in self.borders.values():
            times += [border.heard + SILENCE, border.heard + GONE_AFTER]
            times += [border.tunnel_proved + SILENCE, self._next_query(now, border)]
        return min(time for time in times if time > now)
