"""Which paths the bond may use, and which new flows are offered to the proxy.

The proxy has the last word on each connection: see relay/proxy/chooser.py.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from flowsplit.linux.values import Address, MptcpEndpoint
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.relay import CALL_DETOUR, CROWDED, RelaySection
from flowsplit.live.decide.bond.members import BondCandidate, Membership
from flowsplit.live.decide.bond.memory import BondMemory
from flowsplit.live.decide.bond.meter import BondMeter
from flowsplit.live.decide.desired import Bond, Forwarding
from flowsplit.live.decide.observation import Observation, Survey
from flowsplit.policies.connections.base import ConnectionView
from flowsplit.relay.control import CONNECTING, BondPath, Member, PathReport, ProxyReport

ENDPOINT_IDS = range(177, 256)  # ours, by slot; clear of those that `ip` hands out

_PROXY_PATIENCE = 1.5  # seconds without a report: six have been missed
_PROXY_START = 10.0  # seconds for its first, even in an emulator
_FAILOVER = 1.5  # seconds for another path to come into use, when the relay has stopped answering
_OUTAGE = 30.0  # seconds that a call may outlast: WebRTC gives up then (RFC 7675)
_BLOCKED_FOR = 300.0  # seconds, after which the firewall may have been put right
_CROWD_MEMORY = 20.0  # seconds: much longer than a burst of downloads, or a lull between two
_QUIET_START = 10  # connections that count as having found the paths idle, so that a few say little
_MOST_ENDPOINTS = 8  # of the kernel's


class BondDecision(NamedTuple):
    bond: Bond | None  # None without a [relay]
    end_calls: bool  # the relay has just been lost, or has left the config


class BondDecider:
    """Decides for one plan, and is the only one to change `memory`."""

    def __init__(self, plan: Plan, memory: BondMemory) -> None:
        self._plan = plan
        self._memory = memory
        self._meter = BondMeter(plan)
        self._membership = Membership(memory.exclusions)
        self._survey = Survey({}, ())

    def decide(
        self, seen: Observation, forwarding: Forwarding, view: ConnectionView | None
    ) -> BondDecision:
        """Call it on every pass. `view` is the placing policy's latest, if there is one."""
        memory = self._memory
        bond = None
        if relay := self._plan.config.relay:
            bond = self._decide(relay, seen, forwarding, view)
        else:
            memory.report = memory.heard = None
        worked = memory.worked
        # While no path works a call has nowhere to go, and it goes on if it keeps its address.
        is_outage = bool(bond and not bond.paths and seen.now - memory.answered < _OUTAGE)
        memory.worked = bool(bond and bond.works) or (worked and is_outage)
        return BondDecision(bond, end_calls=worked and not memory.worked)

    def _decide(
        self,
        relay: RelaySection,
        seen: Observation,
        forwarding: Forwarding,
        view: ConnectionView | None,
    ) -> Bond:
        now = seen.now
        paths = self._plan.paths
        version = relay.address.version
        has_new_rates = self._take_in(seen, view)
        report = self._memory.report or ProxyReport()
        own = dict(_addresses(self._plan, forwarding, version))
        sources = self._distinct(own, version)
        # By index, as all that follows.
        by_slot = {path.slot: path for path in report.paths}
        reports = {i: by_slot.get(paths[i].slot) or _unknown(paths[i].slot) for i in sources}
        capacities = {index: self._capacities(index, view, reports[index]) for index in sources}
        candidates = {
            path.slot: BondCandidate(
                capacity=capacities[index].download,
                rate=self._meter.latest.item(index),
                peak=self._meter.peaks.item(index),
                queue=path.queue,
            )
            for index, path in reports.items()
            if path.round_trip is not None and not path.strips_mptcp
        }
        if has_new_rates:
            self._membership.weigh(now, candidates)
        excluded = self._membership.excluded(now, candidates)
        admitted = [index for index in sources if paths[index].slot not in excluded]
        joining = [index for index in admitted if not reports[index].strips_mptcp][:_MOST_ENDPOINTS]
        members = [index for index in joining if paths[index].slot in candidates]

        trouble = self._trouble(now, list(reports.values()), bool(members))
        refusal = trouble or ("the proxy or the relay is full" if report.full else "")
        versions = () if refusal else report.versions
        is_futile = report.is_trying or report.bottleneck or report.adds_little
        can_gain = len(members) > 1 and not is_futile
        is_wanted = can_gain and report.spare > 0 and not self._is_crowded()
        takes_calls = relay.calls and (report.detour or 0.0) < CALL_DETOUR
        endpoints = {
            MptcpEndpoint(
                ENDPOINT_IDS[paths[index].slot],
                sources[index],
                forwarding.links[paths[index].slot, version].ifindex,
            ): reports[index].reconnections
            for index in joining
        }
        return Bond(
            paths=tuple(
                BondPath(paths[index].slot, paths[index].interface, str(source), paths[index].mark)
                for index, source in sources.items()
            ),
            endpoints=endpoints,
            members=tuple(members),
            capacities=tuple(capacities[index] for index in members),
            barred=tuple(index for index in range(len(paths)) if index not in admitted),
            translated=tuple(index for index in sources if sources[index] != own[index]),
            works=not trouble or (trouble == CONNECTING and self._memory.worked),
            trouble=refusal,
            available=versions,
            wanted=versions if is_wanted else (),
            calls=versions if takes_calls else (),
            report=report,
            rates=tuple(self._meter.rates.tolist()),
            slow=tuple(index for index in sources if index not in admitted),
            clashing=tuple(index for index in own if index not in sources),
        )

    def _take_in(self, seen: Observation, view: ConnectionView | None) -> bool:
        """Remember what was seen. Returns whether the meter has new figures."""
        memory = self._memory
        self._survey = seen.survey or self._survey
        if seen.applied.table_renewed:
            self._meter = BondMeter(self._plan)
        has_new_rates = seen.counters is not None and self._meter.count(seen.now, seen.counters)
        reports = seen.applied.proxy_reports
        if reports or memory.heard is None:
            memory.heard = seen.now
        if reports:
            memory.report = reports[-1]
        is_blocked = (has_new_rates and self._meter.is_blocked) or any(r.blocked for r in reports)
        if is_blocked:
            memory.blocked_until = seen.now + _BLOCKED_FOR
        if view and seen.busy is not None and (used := view.targets > 0).any():
            loads = (view.received, view.sent)
            fullness = max(load.rates[used].sum() / load.capacities[used].sum() for load in loads)
            opened = float(view.opened.sum())
            kept = math.exp(-view.interval / _CROWD_MEMORY)
            memory.arrivals = memory.arrivals * kept + opened
            memory.fullness_met = memory.fullness_met * kept + opened * float(min(fullness, 1))
        return has_new_rates

    def _is_crowded(self) -> bool:
        return self._memory.fullness_met / (self._memory.arrivals + _QUIET_START) >= CROWDED

    def _capacities(self, index: int, view: ConnectionView | None, tried: PathReport) -> Member:
        """A path's capacities: as the policy has learnt them, else as stated, else as tried."""
        path = self._plan.paths[index]
        found: list[float | None] = [tried.download, tried.upload]
        if self._plan.has_capacities:
            found = [path.config.size("received"), path.config.size("sent")]
        for way, load in enumerate((view.received, view.sent) if view else ()):
            if load.known is not None and load.known[index]:
                # Rounded, so that the proxy needs new orders only now and then.
                found[way] = float(f"{load.capacities[index]:.2g}")
        return Member(path.slot, *found)

    def _distinct(self, own: Mapping[int, Address], version: int) -> dict[int, Address]:
        """An address for each path's subflows. MPTCP needs them all to differ.

        Where two modems have handed out the same, one path borrows another of the router's, such as
        the LAN's, and its packets are translated. A path for which none is left is left out.
        """
        if len(set(own.values())) == len(own):
            return dict(own)
        interfaces = {path.interface for path in self._plan.paths}
        devices = (
            device for name, device in self._survey.devices.items() if name not in interfaces
        )
        spare = [a for d in devices for a in d.usable_addresses(version) if a not in own.values()]
        sources: dict[int, Address] = {}
        for index, address in own.items():
            if address not in sources.values():
                sources[index] = address
            elif spare:
                sources[index] = spare.pop(0)
        return sources

    def _trouble(self, now: float, reports: Sequence[PathReport], has_members: bool) -> str:
        """Why the relay cannot be used, if so. `reports` are those of the paths in use."""
        memory = self._memory
        silence = now - (memory.heard or 0.0)
        if not memory.report:
            return CONNECTING if silence < _PROXY_START else "the proxy does not start"
        if silence > _PROXY_PATIENCE:
            return "the proxy does not answer"
        if now < memory.blocked_until:
            return "a firewall keeps the LAN's connections from the proxy"
        if has_members:
            memory.answered = now
            return ""
        if now - memory.answered < _FAILOVER or any(path.trouble == CONNECTING for path in reports):
            return CONNECTING
        if any(path.round_trip is not None for path in reports):
            return "MPTCP reaches it by no path"
        return next((path.trouble for path in reports), "no path is in use")


def _unknown(slot: int) -> PathReport:
    """The report of a path that the proxy has not yet been told of."""
    return PathReport(slot, None, trouble=CONNECTING)


def _addresses(plan: Plan, forwarding: Forwarding, version: int) -> Iterator[tuple[int, Address]]:
    """Each path that new connections may use, by index, and the router's address on it."""
    for index, path in enumerate(plan.paths):
        link = forwarding.links[path.slot, version]
        address = link.addresses[0] if link.addresses else link.borrowed
        if address and forwarding.active[index][VERSIONS.index(version)] and not path.shared:
            yield index, address
