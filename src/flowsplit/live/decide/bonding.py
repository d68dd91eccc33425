"""Whether new connections should go by the relay, and which paths the bond may use."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flowsplit.linux.values import Address, MptcpEndpoint
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.relay import CROWDED
from flowsplit.live.decide.desired import Bond, Forwarding
from flowsplit.policies.connections.base import ConnectionView
from flowsplit.relay.control import CONNECTING, BondPath, ProxyReport

_PROXY_PATIENCE = 1.5  # seconds without a report: six have been missed
_PROXY_START = 10.0  # seconds for its first, even in an emulator
_EFFICIENCY = 0.97  # what is left of a path after the headers of MPTCP and TLS
_CROWD_MEMORY = 20.0  # seconds: much longer than a burst of downloads, or a lull between two
_QUIET_START = 10  # connections that count as having found the paths idle, so that a few say little
_CALL_DETOUR = 0.1  # seconds of round trip: a third of what ITU-T G.114 allows a call in all
_FIRST_ENDPOINT = 177  # and the slot are an endpoint's number, clear of those that `ip` hands out
_MOST_ENDPOINTS = 8  # of the kernel's
# If this many calls in a row have been redirected and none has reached the proxy, a firewall is in
# the way. They are then left alone for a while.
_UNHEARD_CALLS = 3
_BLOCKED_FOR = 300.0


@dataclass
class BondMemory:
    report: ProxyReport | None = None
    heard: float | None = None  # when that came; None after a restart
    redirected: int | None = None  # connections, as counted when the proxy last took one
    suspected: bool = False
    blocked_until: float = -math.inf
    worked: bool = False
    # Fading sums over recent connections: their number, and how full they found the paths.
    arrivals: float = 0.0
    fullness_met: float = 0.0

    @property
    def crowding(self) -> float:
        return self.fullness_met / (self.arrivals + _QUIET_START)

    def hear(self, now: float, report: ProxyReport) -> None:
        if not self.report or report.accepted != self.report.accepted:
            self.redirected = None
            self.suspected = False
        self.report = report
        self.heard = now

    def notice(self, view: ConnectionView) -> None:
        """Take in each new view."""
        used = view.targets > 0
        if used.any():
            loads = (view.received, view.sent)
            fullness = max(load.rates[used].sum() / load.capacities[used].sum() for load in loads)
            opened = float(view.opened.sum())
            kept = math.exp(-view.interval / _CROWD_MEMORY)
            self.arrivals = self.arrivals * kept + opened
            self.fullness_met = self.fullness_met * kept + opened * float(min(fullness, 1))

    def count(self, now: float, redirected: int) -> None:
        """Take in how many connections nftables has sent to the proxy."""
        if self.redirected is None or redirected < self.redirected:
            self.redirected = redirected
        elif self.suspected:  # and a whole reading has passed without word of them
            self.blocked_until = now + _BLOCKED_FOR
            self.redirected = None
            self.suspected = False
        else:
            self.suspected = redirected - self.redirected >= _UNHEARD_CALLS


def our_endpoint_ids() -> range:
    return range(_FIRST_ENDPOINT, 256)


def decide_bond(
    now: float, plan: Plan, memory: BondMemory, forwarding: Forwarding, view: ConnectionView | None
) -> Bond:
    assert plan.config.relay
    version = plan.config.relay.address.version
    sources = dict(_sources(plan, forwarding, version))
    report = memory.report or ProxyReport()
    stripping = {path.slot for path in report.paths if path.strips_mptcp}
    answering = {path.slot for path in report.paths if path.round_trip is not None}
    paths = {index: plan.paths[index] for index in sources}
    members = [index for index, path in paths.items() if path.slot in answering - stripping]
    endpoints = [
        MptcpEndpoint(
            _FIRST_ENDPOINT + path.slot,
            sources[index],
            forwarding.links[path.slot, version].ifindex,
        )
        for index, path in paths.items()
        if path.slot not in stripping
    ]
    trouble = _trouble(now, memory, bool(members))
    refusal = trouble or ("the relay is full" if report.full else "")
    detour = max(report.detour or 0.0, 0.0)
    quicker = report.spare > 0 and memory.crowding < CROWDED and _is_quicker(view, members, detour)
    return Bond(
        paths=tuple(BondPath(p.slot, p.interface, str(sources[i])) for i, p in paths.items()),
        endpoints=tuple(endpoints[:_MOST_ENDPOINTS]),
        members=tuple(members),
        trouble=refusal,
        works=not trouble,
        available=() if refusal else report.versions,
        wanted=report.versions if quicker and not refusal else (),
        calls=report.versions
        if plan.config.relay.calls and not refusal and detour < _CALL_DETOUR
        else (),
    )


def _sources(plan: Plan, forwarding: Forwarding, version: int) -> Iterator[tuple[int, Address]]:
    """Each path that new connections may use, by index, and the router's address on it."""
    for index, path in enumerate(plan.paths):
        link = forwarding.links[path.slot, version]
        own = link.addresses or filter(None, [link.borrowed])
        if forwarding.active[index][VERSIONS.index(version)] and not path.shared:
            yield from ((index, address) for address in list(own)[:1])


def _trouble(now: float, memory: BondMemory, answers: bool) -> str:
    if memory.heard is None:
        memory.heard = now
    if not memory.report:
        return CONNECTING if now - memory.heard < _PROXY_START else "the proxy does not start"
    if now - memory.heard > _PROXY_PATIENCE:
        return "the proxy does not answer"
    if now < memory.blocked_until:
        return "a firewall keeps the LAN's connections from the proxy"
    if answers:
        return ""
    if any(path.round_trip is not None for path in memory.report.paths):
        return "every path strips the MPTCP option"
    return next((path.trouble for path in memory.report.paths), "no path is in use")


def _is_quicker(view: ConnectionView | None, members: Sequence[int], detour: float) -> bool:
    """Whether a typical connection would finish sooner bonded than on the best path alone.

    Bonded, it gets a share of every path. It also saves the round trip of a handshake, and adds the
    detour to each of the others.
    """
    if len(members) < 2 or not view:
        return len(members) >= 2
    typical = view.typical
    load = view.sent if typical.uploads > 0.5 else view.received
    shares = load.capacities * (view.targets > 0) / (load.busy + 1)
    best = int(np.argmax(shares))
    bits = 8 * typical.size
    round_trip = view.round_trips[best]
    direct = typical.round_trips * round_trip + bits / max(shares[best], 1)
    bonded = (typical.round_trips - 1) * (round_trip + detour)
    bonded += bits / max(_EFFICIENCY * shares[list(members)].sum(), 1)
    return bool(bonded < direct)
