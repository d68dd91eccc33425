"""Whether new connections should go by the relay, and which paths the bond may use."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.linux.values import Address, MptcpEndpoint
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.relay import CROWDED
from flowsplit.live.decide.bond.memory import BondMemory
from flowsplit.live.decide.bond.meter import BondMeter
from flowsplit.live.decide.desired import Bond, Forwarding
from flowsplit.live.decide.observation import Observation
from flowsplit.policies.connections.base import ConnectionView
from flowsplit.relay.control import CONNECTING, BondPath, ProxyReport

_PROXY_PATIENCE = 1.5  # seconds without a report: six have been missed
_PROXY_START = 10.0  # seconds for its first, even in an emulator
_EFFICIENCY = 0.97  # what is left of a path after the headers of MPTCP and TLS
_CALL_DETOUR = 0.1  # seconds of round trip: a third of what ITU-T G.114 allows a call in all
_FIRST_ENDPOINT = 177  # and the slot are an endpoint's number, clear of those that `ip` hands out
_MOST_ENDPOINTS = 8  # of the kernel's


class BondDecision(NamedTuple):
    bond: Bond | None  # None without a [relay]
    heavy: Sequence[tuple[str, int]]  # UDP services that are to be reached directly
    end_calls: bool  # the relay has just been lost, or has left the config


class BondDecider:
    """Decides for one plan, and is the only one to change `memory`."""

    def __init__(self, plan: Plan, memory: BondMemory) -> None:
        self._plan = plan
        self._memory = memory
        self._meter = BondMeter(plan)

    def decide(
        self, seen: Observation, forwarding: Forwarding, view: ConnectionView | None
    ) -> BondDecision:
        """Call it on every pass. `view` is the placing policy's latest, if there is one."""
        memory = self._memory
        reports = seen.applied.proxy_reports
        bond = None
        if self._plan.config.relay:
            for report in reports:
                memory.hear(seen.now, report)
            if seen.counters is not None:
                memory.count(seen.now, seen.counters["redirected"].packets)
                self._meter.count(seen.now, seen.counters)
            if view and seen.busy is not None:
                memory.notice(view)
            bond = decide_bond(seen.now, self._plan, memory, forwarding, view)
            bond = bond._replace(rates=tuple(self._meter.rates.tolist()))
        worked = memory.worked
        memory.worked = bool(bond and bond.works)
        heavy = [service for report in reports for service in report.heavy]
        return BondDecision(bond, heavy, end_calls=worked and not memory.worked)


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
        report=report,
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
    shares = np.where(view.targets > 0, load.capacities, 0.0) / (load.busy + 1)
    best = int(np.argmax(shares))
    bits = 8 * typical.size
    round_trip = view.round_trips[best]
    direct = typical.round_trips * round_trip + bits / max(shares[best], 1)
    bonded = (typical.round_trips - 1) * (round_trip + detour)
    bonded += bits / max(_EFFICIENCY * shares[list(members)].sum(), 1)
    return bool(bonded < direct)
