"""Which tunnels are probed, which carry flows, and when their flows must go another way.

A path is *free* while new connections may use it. Any other that works is in *reserve*, unless it
is drained or has spent its quota. A reserve's tunnel carries flows only while no free one does.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.relay import CALL_DETOUR, RelaySection
from flowsplit.live.config.tunnels import TunnelNumbers
from flowsplit.live.decide.desired import Bond, DesiredTunnels, Dropout, TunnelsEnding
from flowsplit.live.decide.health.report import HealthReport
from flowsplit.live.decide.observation import Observation
from flowsplit.live.decide.steering.decider import Steering
from flowsplit.live.decide.tunnels.memory import OpenDropout, TunnelMemory
from flowsplit.live.decide.tunnels.traffic import TunnelTraffic
from flowsplit.live.decide.tunnels.warnings import (
    PortNotAllowed,
    PortsNeedTunnels,
    TunnelSilent,
    TunnelTooNarrow,
)
from flowsplit.live.decide.tunnels.watch import QUICK, TunnelWatch
from flowsplit.relay.control import CONNECTING
from flowsplit.relay.tunnels import TWIN, TunnelProbe, TunnelUse
from flowsplit.service.warnings import DaemonWarning

# Seconds between probes.
_IDLE_GAP = 1.0  # on a free path: no dropout of a second and a half is missed
_TWIN_GAP = 1.0  # while there are calls; what carries it is watched more closely
_WARM_GAP = 20.0  # on a reserve during a call, so that its keys are fresh and its radio awake
_COLD_GAP = 300.0  # on a reserve otherwise. With a handshake each, that is 6 MB a month.

_LONGEST_DROPOUT = 10.0  # seconds; a longer silence is an outage, of which the path's state tells
_SILENT_FOR = 15.0  # seconds, in which WireGuard has tried three handshakes
_SIZE_TRIES = 3
# Seconds without any tunnel, after which its flows are ended.
_DATAGRAMS_WAIT = 4.0  # they then go directly, from another address
_OUTAGE_WAIT = 30.0  # the same while no path is in use: WebRTC gives up then (RFC 7675)
_SESSIONS_WAIT = 100.0  # as for bonded connections
_BLOCKED_FOR = 300.0  # seconds, after which the firewall may have been put right
# Calls are sent twice until they would fill this part of a line, and again once they fit in that.
_CROWDED = 0.5
_ROOMY = 0.35
# Seconds of round trip that the relay may add for QUIC, which fetches pages and can start again.
_QUIC_DETOUR = 0.025


class TunnelDecision(NamedTuple):
    tunnels: DesiredTunnels | None = None  # None if there are to be none
    trouble: str = ""  # why they are given nothing new, if so
    probes: Sequence[TunnelProbe] = ()  # to be sent now
    wake: float = math.inf
    dropouts: Sequence[Dropout] = ()  # that have just ended
    warnings: Sequence[DaemonWarning] = ()
    # For people. The last is by tunnel.
    calls: int = 0
    rates: Mapping[int, float] = {}


class _Roles(NamedTuple):
    free: list[int]
    reserve: list[int]  # in the order of their tiers
    silent: list[int]  # free, and the relay answers there, but not by the tunnel


class TunnelDecider:
    """Decides for one plan, and is the only one to change `memory`."""

    def __init__(self, plan: Plan, memory: TunnelMemory) -> None:
        self._traffic = TunnelTraffic(plan)
        self._plan = plan
        self._memory = memory
        self._numbers = TunnelNumbers(plan)
        self._ordered: TunnelUse | None = None  # as the relay was last told
        known = {n: memory.watches.get(n, TunnelWatch()) for n in (*self._numbers.paths, TWIN)}
        memory.watches = self._watches = known
        memory.dropouts = {n: dropout for n, dropout in memory.dropouts.items() if n in known}
        use = memory.use
        if use and not {*use.carrying, use.second or use.first} <= known.keys():
            memory.use = None

    def decide(
        self, seen: Observation, health: HealthReport, steering: Steering, bond: Bond | None
    ) -> TunnelDecision:
        """Call it on every pass."""
        memory = self._memory
        relay = self._plan.config.relay
        if relay and bond:
            memory.terms = bond.report.tunnels or memory.terms
        if refusal := self._refusal(relay):
            self._forget()
            unforwarded = relay and relay.forward and refusal != CONNECTING
            warnings = [PortsNeedTunnels(refusal)] if unforwarded else []
            return TunnelDecision(trouble=refusal, warnings=warnings)
        assert relay and bond and memory.terms
        now = seen.now
        was_blocked = now < memory.blocked_until
        self._take_in(seen)
        roles = self._roles(now, relay, health, steering, bond)
        if seen.applied.tunnel_trouble:  # which is this router's own, and no line's
            roles.silent.clear()
        use = memory.use = self._choose(now, roles) or memory.use
        works = bool(use and self._may_carry(use.first, roles) and self._watches[use.first].works)
        trouble = seen.applied.tunnel_trouble or self._trouble(now, works, roles)
        if use:
            self._traffic.aim(self._sizes(use, bond))
        report = bond.report
        detour = report.detour or 0.0
        is_narrow = bool(report.shortfall or report.bottleneck)
        takes_sessions = len(roles.free) + len(roles.reserve) > 1 and detour < CALL_DETOUR
        is_newly_blocked = now < memory.blocked_until and not was_blocked
        tunnels = DesiredTunnels(
            terms=memory.terms,
            use=use,
            bins=self._traffic.bins,
            twice=bool(use and self._goes_twice(use, bond)),
            offered=() if trouble else memory.terms.versions,
            takes_calls=relay.calls and detour < CALL_DETOUR,
            takes_sessions=takes_sessions,
            takes_vpns=takes_sessions and not is_narrow,
            takes_quic=takes_sessions and not is_narrow and self._is_near(health, report.detour),
            ending=self._ending(now, works, roles) or ("unproven" if is_newly_blocked else None),
            new_ports=[number for number in roles.free if self._watches[number].changes_port(now)],
        )
        dropouts = list(self._follow_dropouts(now, roles))
        probes = list(self._probes(now, roles))
        wake = min(
            min(watch.verdict_due, watch.next_probe(self._gap(now, number, roles)))
            for number, watch in self._watches.items()
        )
        return TunnelDecision(
            tunnels=tunnels,
            trouble=trouble,
            probes=probes,
            wake=wake,
            dropouts=dropouts,
            warnings=list(self._warnings(relay, roles, trouble)),
            calls=self._traffic.calls,
            rates=self._traffic.rates,
        )

    def _refusal(self, relay: RelaySection | None) -> str:
        terms = self._memory.terms
        if not (relay and relay.tunnels):
            return "this router has tunnels = false"
        if not (self._numbers.fit and self._numbers.paths):
            return "they need six bits in mark_mask, and a path with an interface of its own"
        return terms.refusal if terms else CONNECTING

    def _forget(self) -> None:
        memory = self._memory
        if not self._plan.config.relay:
            memory.terms = None
        memory.use = memory.worked = None
        memory.dropouts.clear()
        self._watches.update({number: TunnelWatch() for number in self._watches})

    def _take_in(self, seen: Observation) -> None:
        memory = self._memory
        for answer in seen.tunnel_answers:
            if watch := self._watches.get(answer.tunnel):
                dropout = memory.dropouts.get(answer.tunnel)
                if dropout and watch.falters and answer.sent > dropout.began:
                    dropout.is_real = True
                watch.hear(answer)
        for watch in self._watches.values():
            watch.judge(seen.now)
        if seen.tunnel_counts:
            self._traffic.count(seen.now, seen.tunnel_counts)
            if self._traffic.is_blocked:
                memory.blocked_until = seen.now + _BLOCKED_FOR
            self._charge_backup()

    def _charge_backup(self) -> None:
        """Put what higher tiers have carried down to the oldest dropout."""
        if dropouts := self._memory.dropouts:
            number, dropout = next(iter(dropouts.items()))
            higher = (n for n in self._numbers.paths if self._tier(n) > self._tier(number))
            dropout.backup_bytes += sum(self._traffic.carried.get(n, 0) for n in higher)

    def _tier(self, tunnel: int) -> int:
        return self._plan.paths[self._numbers.paths[tunnel]].config.level

    def _roles(
        self, now: float, relay: RelaySection, health: HealthReport, steering: Steering, bond: Bond
    ) -> _Roles:
        at = VERSIONS.index(relay.address.version)
        forwarding = steering.forwarding
        by_tcp = {path.slot for path in bond.report.paths if path.round_trip is not None}
        roles = _Roles([], [], [])
        for number, index in self._numbers.paths.items():
            if forwarding.active[index][at]:
                roles.free.append(number)
                watch = self._watches[number]
                is_mute = watch.falters and now - watch.heard > _SILENT_FOR
                if is_mute and self._plan.paths[index].slot in by_tcp:
                    roles.silent.append(number)
            elif health.paths[index][at].up and index not in steering.resting:
                roles.reserve.append(number)
        roles.reserve.sort(key=self._tier)
        return roles

    def _may_carry(self, tunnel: int, roles: _Roles) -> bool:
        """A reserve stands in for a line that has failed, and not for a tunnel that has."""
        unfit = [n for n in roles.free if n in roles.silent or self._is_too_narrow(n)]
        has_free = any(self._watches[number].takes_full_size for number in roles.free)
        stands_in = (has_free or self._memory.worked is not None) and not unfit
        return tunnel in roles.free or (tunnel in roles.reserve and stands_in)

    def _is_too_narrow(self, tunnel: int) -> bool:
        watch = self._watches[tunnel]
        return watch.answers and not watch.takes_full_size and watch.size_tries > _SIZE_TRIES

    def _choose(self, now: float, roles: _Roles) -> TunnelUse | None:
        """How to use the tunnels, or None if none delivers."""
        watches = self._watches
        reserve = [n for n in roles.reserve if self._may_carry(n, roles) and watches[n].works]
        carrying = (
            [number for number in roles.free if watches[number].is_steady(now)]
            or reserve[:1]
            or [number for number in roles.free if watches[number].works]
        )
        before = self._memory.use
        kept = (before.first, before.second) if before else ()
        if not carrying:  # it must still leave a path that may carry nothing more
            if not (before and roles.free) or self._may_carry(before.first, roles):
                return None
            carrying = roles.free[:1]
        # The twin stays where it is, so that the nearer of two like lines is not chosen by chance.
        ranked = sorted(carrying, key=lambda n: (*(n != k for k in kept), watches[n].round_trip))
        # Copies go on by a line that falters, and are heard the moment that it returns.
        spare = [n for n in roles.free if n not in carrying and watches[n].takes_full_size]
        first, second, *_ = [*ranked, *spare, None]
        assert first
        wide = all(watches[number].takes_fragments for number in carrying)
        return TunnelUse(frozenset(carrying), first, second, wide)

    def _trouble(self, now: float, works: bool, roles: _Roles) -> str:
        if now < self._memory.blocked_until:
            return f"this router's firewall drops what is forwarded by {self._numbers.devices}"
        if works:
            return ""
        if not roles.free:
            return "no path is in use"
        if all(self._is_too_narrow(number) for number in roles.free):
            return "the paths lose their full packets"
        if roles.silent:
            return "the relay does not answer by UDP"
        is_known = any(self._watches[number].falters for number in roles.free)
        return "none delivers on a path that may be used" if is_known else CONNECTING

    def _is_near(self, health: HealthReport, detour: float | None) -> bool:
        """Whether the relay is near enough for QUIC. Until the proxy has measured its detour, that
        is taken to be how much farther it is than what the paths' own probes reach."""
        if detour is not None:
            return detour < _QUIC_DETOUR
        return any(
            self._watches[number].least_round_trip - link.round_trip < _QUIC_DETOUR
            for number, index in self._numbers.paths.items()
            for link in health.paths[index]
            if link.round_trip is not None
        )

    def _capacities(self, tunnel: int, bond: Bond) -> tuple[float, float] | None:
        """What a tunnel's path can receive and send, if that is known."""
        path = self._plan.paths[self._numbers.paths[tunnel]]
        for member in bond.capacities:
            if member.slot == path.slot and member.download and member.upload:
                return member.download, member.upload
        stated = (path.config.size("received"), path.config.size("sent"))
        return stated if self._plan.has_capacities else None

    def _sizes(self, use: TunnelUse, bond: Bond) -> dict[int, tuple[float, float]]:
        quick = [n for n in use.carrying if self._numbers.paths[n] not in bond.slow]
        known = {number: self._capacities(number, bond) for number in quick or use.carrying}
        sizes = {number: size for number, size in known.items() if size and min(size)}
        return sizes if len(sizes) == len(known) else dict.fromkeys(known, (1.0, 1.0))

    def _goes_twice(self, use: TunnelUse, bond: Bond) -> bool:
        memory = self._memory
        if use.second is None:
            return False
        known = filter(None, (self._capacities(n, bond) for n in (use.first, use.second)))
        part = max((max(self._traffic.call_rates / size) for size in known if min(size)), default=0)
        memory.crowded = bool(part > (_ROOMY if memory.crowded else _CROWDED))
        return self._watches[TWIN].answers and not memory.crowded

    def _ending(self, now: float, works: bool, roles: _Roles) -> TunnelsEnding | None:
        memory = self._memory
        if works:
            memory.worked = now
            memory.has_datagrams = True
        if memory.worked is None:
            return None
        if now - memory.worked > _SESSIONS_WAIT:
            memory.worked = None
            return "all"
        patience = _DATAGRAMS_WAIT if roles.free else _OUTAGE_WAIT
        if memory.has_datagrams and now - memory.worked > patience:
            memory.has_datagrams = False
            return "datagrams"
        return None

    def _follow_dropouts(self, now: float, roles: _Roles) -> Iterator[Dropout]:
        dropouts = self._memory.dropouts
        for number in roles.free:
            watch = self._watches[number]
            is_new = watch.falters and watch.takes_full_size and watch.unanswered
            if (
                is_new
                and now - max(watch.heard, watch.unanswered[0]) < _IDLE_GAP + watch.round_trip
            ):
                is_busy = now < self._traffic.busy_until
                dropouts.setdefault(number, OpenDropout(watch.unanswered[0], is_busy))
        use = self._memory.use
        for number, dropout in list(dropouts.items()):
            watch = self._watches[number]
            if watch.falters and not (use and self._watches[use.first].works):
                dropout.hidden = False
            if watch.is_steady(now):
                del dropouts[number]
                if dropout.is_real:
                    name = self._plan.paths[self._numbers.paths[number]].name
                    seconds = watch.answers_since - watch.round_trip - dropout.began
                    yield Dropout(name, max(seconds, QUICK), dropout.hidden, dropout.backup_bytes)
            elif watch.falters and now - watch.heard > _LONGEST_DROPOUT:
                del dropouts[number]

    def _gap(self, now: float, tunnel: int, roles: _Roles) -> float:
        """Seconds between a tunnel's probes."""
        use = self._memory.use
        is_calling = now < self._traffic.calling_until
        if tunnel == TWIN:
            if not (use and use.second):
                return math.inf
            return _TWIN_GAP if is_calling or not self._watches[TWIN].answers else _WARM_GAP
        is_used = bool(use and tunnel in use.carrying and self._may_carry(tunnel, roles))
        if tunnel in self._memory.dropouts or (is_used and now < self._traffic.busy_until):
            return QUICK
        if is_used or tunnel in roles.free:
            return _IDLE_GAP
        if tunnel not in roles.reserve:
            return math.inf
        if self._memory.dropouts:
            return _IDLE_GAP
        return _WARM_GAP if is_calling or not self._watches[tunnel].works else _COLD_GAP

    def _probes(self, now: float, roles: _Roles) -> Iterator[TunnelProbe]:
        """Those that are due. The relay takes its orders from those by the first tunnel."""
        use = self._memory.use
        for number, watch in self._watches.items():
            orders = use if use and number == use.first else None
            has_news = orders is not None and orders != self._ordered
            gap = self._gap(now, number, roles)
            is_first = watch.last_sent == -math.inf and gap < math.inf
            if has_news or is_first or now >= watch.next_probe(gap):
                watch.note_sent(now)
                yield TunnelProbe(number, now, orders=orders)
            for size in () if number == TWIN else watch.sizes_to_try(now):
                yield TunnelProbe(number, now, size)
        self._ordered = use

    def _warnings(
        self, relay: RelaySection, roles: _Roles, trouble: str
    ) -> Iterator[DaemonWarning]:
        for number, index in self._numbers.paths.items():
            name = self._plan.paths[index].name
            if number in roles.silent:
                yield TunnelSilent(name, relay.port)
            elif self._is_too_narrow(number):
                yield TunnelTooNarrow(name)
        if relay.forward and self._memory.worked is None and trouble not in ("", CONNECTING):
            yield PortsNeedTunnels(trouble)
        allowed = self._memory.terms.ports if self._memory.terms else ()
        for port in dict.fromkeys(forward.port for forward in relay.forward):
            if not any(first <= port <= last for first, last in allowed):
                yield PortNotAllowed(port)
