"""Keeps the agent's picture of its router fresh: OSPF, routes, rules, firewall and addresses.

Each part is read again when it may have changed, but only so often that it takes a small share of
a core. The numbers are those of linux/rtnetlink.h.
"""

import math
import os
import socket
import struct
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from operator import and_
from pathlib import Path

from flowsplit.agent.config import ROUTE_PROTOCOL, AgentConfig
from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import ADDRESS_BITS, EVERYWHERE, NOWHERE, AddressSet
from flowsplit.agent.decide.values import Barrier, OspfArea, RouterPolicy, WantedRoutes
from flowsplit.agent.observe.destinations import BGP, OSPF, DestinationMap
from flowsplit.agent.observe.firewall import firewall_barrier
from flowsplit.agent.observe.ospf import (
    OspfPrintouts,
    OspfReading,
    ask_ospfd,
    database_fingerprint,
    read_ospf,
)
from flowsplit.agent.observe.prefixes import Prefix
from flowsplit.agent.observe.rules import read_ipsec_policy, read_rule_effects
from flowsplit.agent.observe.table import MainTable, block_of
from flowsplit.core.errors import InputError
from flowsplit.linux import netlink
from flowsplit.linux.devices import reverse_path_filter
from flowsplit.linux.frr import Frr
from flowsplit.linux.system import KernelError, sysctl
from flowsplit.linux.values import MAIN

_GROUPS = (1, 5, 7, 8, 24)  # links, and IPv4's addresses, routes, rules and settings
_NEW_LINK = 16
_DELETE_LINK = 17
_NEW_ADDRESS = 20
_DELETE_ADDRESS = 21
_GET_ADDRESSES = 22
_NEW_ROUTE = 24
_DELETE_ROUTE = 25
_NEW_RULE = 32
_OURS = netlink.attribute(21, bytes([ROUTE_PROTOCOL]))  # FRA_PROTOCOL
_ABOUT_INTERFACE = struct.Struct("=4xI")  # the index, in ifinfomsg and in ifaddrmsg
_TABLE_AT = 4  # in rtmsg, with the protocol next
_LOCAL_TABLE = 255
_LOCAL_ADDRESS = 2  # IFA_LOCAL
_LOOPBACK = 127  # an address's first byte
_BUFFER = 8 << 20  # bytes, for about 10,000 changes of routes
_FORCED_BUFFER = 33  # SO_RCVBUFFORCE, which passes the machine's limit

_SETTINGS = Path("/proc/sys/net/ipv4/conf")

_POLL = 30.0  # seconds after which anything is read again, whether or not it seems to have changed
_SETTLE = 2.0  # seconds after a change: it may have been a sign of OSPF's work that had only begun
_LEAST_GAP = 0.1  # seconds between readings of one part, since one change comes as many events
_TIME_TO_ANNOUNCE = 6.0  # seconds: OSPF's MinLSInterval is five
_MOST_CHANGES = 20_000  # routes at once; beyond that, it is cheaper to read the table anew
_MOST_DOUBTFUL = 1000  # ranges whose routes have changed; more are merged


class _ReadingTimer:
    """When to read one part of the router again. After each reading it rests for so long that the
    readings take only `share` of a core, but for at most `longest_gap` seconds."""

    def __init__(self, share: float, longest_gap: float = math.inf) -> None:
        self.due = -math.inf
        self._share = share
        self._longest_gap = longest_gap
        self._earliest = -math.inf

    def is_due(self) -> bool:
        return time.monotonic() >= max(self.due, self._earliest)

    def is_rested(self) -> bool:
        """Whether it could be read now."""
        return time.monotonic() >= self._earliest

    def soon(self, seconds: float = 0) -> None:
        self.due = min(self.due, time.monotonic() + seconds)

    def at_once(self) -> None:
        """Whatever it costs."""
        self.due = self._earliest = -math.inf

    @contextmanager
    def reading(self, again_after: float = _POLL) -> Iterator[None]:
        before = _cpu_time()
        self.due = time.monotonic() + again_after
        try:
            yield
        finally:
            gap = min((_cpu_time() - before) / self._share, self._longest_gap)
            self._earliest = time.monotonic() + max(gap, _LEAST_GAP)


def _cpu_time() -> float:
    """This thread's, and vtysh's."""
    times = os.times()
    return time.thread_time() + times.children_user + times.children_system


class RouterSurvey:
    """Wait on `socket`, and call `area` then and every so often. Use it from one thread at a time.

    Other threads may set `config`, `wanted` and `has_orders`.
    """

    def __init__(self, config: AgentConfig, interval: float) -> None:
        self.config = config
        self.wanted = WantedRoutes()
        self.has_orders = False
        self.kernel_changes = 0  # of interfaces, rules or the agent's own routes, so far
        self._interval = interval
        self._frr = Frr(config.vtysh)
        self._events = netlink.Subscription(netlink.ROUTE, *_GROUPS)
        self.socket = self._events.socket
        for option in (socket.SO_RCVBUF, _FORCED_BUFFER):
            with suppress(PermissionError):
                self.socket.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
        # A drained router must be noticed within a step, whatever that costs.
        self._ospf = _ReadingTimer(0.01, longest_gap=interval / 2)
        self._fingerprinting = _ReadingTimer(0.002, longest_gap=interval / 4)
        self._table = _ReadingTimer(0.025)
        self._urgent_routes = _ReadingTimer(0.01)
        self._bgp_routes = _ReadingTimer(0.005)
        self._rules = _ReadingTimer(0.005)
        self._firewall = _ReadingTimer(0.002)
        self._own_addresses = _ReadingTimer(0.002)
        self._fingerprint: list[str] = []
        self._printouts: OspfPrintouts | None = None
        self._network_history: deque[tuple[float, AddressSet]] = deque()
        self._settles = 0.0  # until when OSPF may still be at work on a change
        self._ospf_interfaces: dict[str, int] = {}  # as `OspfReading.speaking`
        # Those of them that have had a neighbour; until one has, all. The others are only LANs.
        self._transit_interfaces: dict[str, int] = {}
        self._had_neighbours: set[str] = set()
        self._in_area = NOWHERE  # the addresses of all destinations but exits
        self._firewall_barrier = (Barrier.INTERFACE_FIREWALL, "a firewall that cannot be read")
        self._ipsec = RouterPolicy()
        self._trouble: InputError | None = None
        self._read_for = (config, self.wanted)
        self._urgent_blocks: set[int] = set()
        self._doubtful = NOWHERE  # addresses whose routes have changed since they were worked out
        self._has_missed_changes = False
        self._map: DestinationMap | None = None
        self._area: OspfArea | None = None

    def close(self) -> None:
        self._events.close()

    def area(self) -> OspfArea:
        """The same object for as long as nothing changes. Raises InputError if ospfd does not
        answer, or if this router cannot carry detours."""
        self._follow_owner()
        self._take_events()
        has_read = self._read_ospf()
        if self._trouble:
            raise self._trouble
        if any([has_read, self._read_routes(), self._read_policy()]) or not self._area:
            area = self._assemble()
            self._area = self._area if area == self._area else area
        assert self._area
        return self._area

    def _follow_owner(self) -> None:
        config, wanted = self._read_for
        self._read_for = (self.config, self.wanted)
        if config is not self._read_for[0]:
            self._frr.vtysh = self.config.vtysh
            for part in (self._ospf, self._rules, self._firewall):
                part.soon()
        if wanted != self._read_for[1]:
            self._urgent_routes.soon()

    def _take_events(self) -> None:
        changed = []
        for count, datagram in enumerate(self._events.datagrams()):
            if count > _MOST_CHANGES:
                self._events.overflowed = True
                break
            for kind, body in netlink.messages(datagram):
                if kind not in (_NEW_ROUTE, _DELETE_ROUTE):
                    self._on_other_event(kind, body)
                elif prefix := self._on_route(body, added=kind == _NEW_ROUTE):
                    changed.append(prefix)
        if changed:
            ranges = ((first, first + (1 << (ADDRESS_BITS - n)) - 1) for first, n in changed)
            self._doubtful = (self._doubtful | AddressSet.of(ranges)).coarsened(_MOST_DOUBTFUL)
            self._area = None
        if self._events.overflowed:
            self._events.overflowed = False
            self._has_missed_changes = True
            self._area = None
            self.kernel_changes += 1
            self._table.due = time.monotonic() + _SETTLE / 4  # once the flood has ended
            for part in (self._ospf, self._rules, self._own_addresses):
                part.soon()

    def _on_route(self, body: bytes, *, added: bool) -> Prefix | None:
        """Returns the prefix of a BGP route that can wait. Meanwhile it is not detoured."""
        table, protocol = body[_TABLE_AT : _TABLE_AT + 2]
        if protocol == ROUTE_PROTOCOL:
            if not added:
                self.kernel_changes += 1
        elif table not in (MAIN, _LOCAL_TABLE):
            self._rules.soon()
        elif table == MAIN and self._map and not (self._has_missed_changes and protocol == BGP):
            prefix, _ = self._map.change(body, added=added)
            if protocol == BGP and prefix.first not in self._in_area:
                is_waiting = not self._bgp_routes.is_rested()
                self._bgp_routes.soon()
                return prefix if is_waiting else None
            self._urgent_blocks.add(block_of(prefix))
            self._urgent_routes.soon()
            if protocol == OSPF:
                self._ospf_may_have_changed()
        return None

    def _on_other_event(self, kind: int, body: bytes) -> None:
        if kind == _NEW_RULE and _OURS in body:
            return
        if kind not in (_NEW_LINK, _DELETE_LINK, _NEW_ADDRESS, _DELETE_ADDRESS):
            self.kernel_changes += 1  # a rule or a setting
            self._rules.soon()
            return
        if kind in (_NEW_ADDRESS, _DELETE_ADDRESS):
            self._own_addresses.soon()
        (ifindex,) = _ABOUT_INTERFACE.unpack_from(body)
        if ifindex in self._ospf_interfaces.values():
            self.kernel_changes += 1
            self._ospf_may_have_changed()
        if kind != _NEW_ADDRESS and self._map and ifindex in self._map.table.routed_interfaces:
            self._table.soon(_SETTLE / 4)  # the kernel does not tell of routes that go with a link

    def _ospf_may_have_changed(self) -> None:
        self._ospf.soon()
        self._settles = time.monotonic() + _SETTLE

    def _read_ospf(self) -> bool:
        is_direct = self._frr.is_direct("ospfd")
        try:
            if is_direct and self._fingerprinting.is_due() and not self._trouble:
                with self._fingerprinting.reading(min(self._interval / 4, 1)):
                    fingerprint = database_fingerprint(self._frr)
                if fingerprint != self._fingerprint:
                    self._fingerprint = fingerprint
                    self._ospf.soon()
            if self.has_orders and not is_direct:
                self._ospf.soon(self._interval / 2)
            if not self._ospf.is_due():
                return False
            with self._ospf.reading(_SETTLE if time.monotonic() < self._settles else _POLL):
                printouts = ask_ospfd(self._frr)
                if printouts == self._printouts and not self._trouble:
                    return False
                reading = read_ospf(printouts)
                self._printouts = printouts
        except InputError as error:
            self._trouble = error
            self._ospf.soon(_SETTLE)
            return False
        self._follow_interfaces(reading)
        self._trouble = None
        self._reading = reading
        self._urgent_routes.soon()
        return True

    def _follow_interfaces(self, reading: OspfReading) -> None:
        self._ospf_interfaces = speaking = reading.speaking
        self._had_neighbours |= {port.interface for port in reading.area.ports.values()}
        transit = {name: index for name, index in speaking.items() if name in self._had_neighbours}
        if (transit or speaking) != self._transit_interfaces:
            self._transit_interfaces = transit or speaking
            self._rules.at_once()
            self._firewall.at_once()

    def _read_routes(self) -> bool:
        if self._table.is_due() or not self._map:
            self._has_missed_changes = False
            with self._table.reading(math.inf):
                self._map = None  # which frees its memory first
                self._map = DestinationMap(self._frr, MainTable())
                self._routed = self._map.update(self._reading, self.wanted)
        elif self._bgp_routes.is_due():
            with self._bgp_routes.reading(1 if self._map.has_lookups else _POLL):
                self._routed = self._map.update(self._reading, self.wanted)
            if self._map.table.has_many_unused_ways:
                self._table.soon()
        elif self._urgent_routes.is_due():
            with self._urgent_routes.reading(math.inf):
                self._routed = self._map.update(self._reading, self.wanted, self._urgent_blocks)
        else:
            return False
        self._urgent_blocks = set()
        if not self._map.changed_blocks:
            self._doubtful = NOWHERE
        own = [found for destination, found in self._routed.ranges.items() if not destination.exit]
        self._in_area = AddressSet.union(own)
        return True

    def _read_policy(self) -> bool:
        due = [part for part in (self._rules, self._firewall, self._own_addresses) if part.is_due()]
        interfaces = self._transit_interfaces
        if self._rules in due:
            with self._rules.reading():
                self._rule_effects = read_rule_effects(self.config, interfaces)
                self._forwarding_fault = _forwarding_fault(interfaces)
                self._filters_sources = any(map(_has_reverse_path_filter, interfaces))
        if self._firewall in due:
            with self._firewall.reading(self._interval / 2), suppress(KernelError):
                self._ipsec = read_ipsec_policy()
                self._firewall_barrier = firewall_barrier(interfaces)  # or else the last stays
        if self._own_addresses in due:
            with self._own_addresses.reading():
                self._addresses = _local_addresses()
        if self._forwarding_fault:
            self._area = None
            raise self._forwarding_fault
        return bool(due)

    def _lasting(self, networks: AddressSet) -> AddressSet:
        """Those that have gone unannounced for a while. A subscriber's route is there a moment
        before OSPF has it, and to report it meanwhile would end detours for nothing."""
        now = time.monotonic()
        history = self._network_history
        if not history or history[-1][1] != networks:
            history.append((now, networks))
        while len(history) > 1 and history[1][0] < now - _TIME_TO_ANNOUNCE:
            history.popleft()
        return reduce(and_, (earlier for _, earlier in history))

    def _assemble(self) -> OspfArea:
        routed = self._routed
        rules, cause, place = self._rule_effects
        barrier = rules.barrier
        if self._firewall_barrier[0] > barrier and not self.config.trust_firewall:
            barrier, cause = self._firewall_barrier
        if len(routed.bgp_exits) > wire.MOST_EXITS and not barrier:
            barrier, cause = Barrier.ROUTING_RULE, "the number of its BGP exits"
        own_routes = routed.own_routes | self._lasting(routed.own_networks)
        destinations = rules.destinations | self._ipsec.destinations | own_routes
        sources = rules.sources | self._ipsec.sources
        unrouted = NOWHERE
        if self._filters_sources:
            sources |= routed.discarded
            # The narrow gaps lie among the network's own addresses, and change with subscribers.
            unrouted = routed.unrouted.widest(wire.MOST_POLICY_RANGES)
        policy = RouterPolicy(
            barrier,
            frozenset(sorted(routed.bgp_exits)[: wire.MOST_EXITS]),
            destinations.coarsened(wire.MOST_POLICY_RANGES),
            sources.coarsened(wire.MOST_POLICY_RANGES),
        )
        doubtful = EVERYWHERE if self._has_missed_changes and routed.bgp_exits else self._doubtful
        area = self._reading.area
        ranges = dict(routed.ranges)
        for destination in ranges:
            if destination.exit and destination.router != area.router:
                ranges[destination] -= doubtful
        return replace(
            area,
            own_addresses=tuple(a for a in self._addresses if a not in area.router_addresses),
            ranges=ranges,
            ranges_complete=routed.complete and not doubtful,
            unrouted_sources=unrouted,
            policy=policy,
            barrier_cause=cause,
            rule_place=place,
        )


def _forwarding_fault(ospf_interfaces: Iterable[str]) -> InputError | None:
    if not sysctl("ipv4/ip_forward"):
        return InputError("forwarding is off", fix="Run: sysctl -w net.ipv4.ip_forward=1")
    for name in ospf_interfaces:
        # The setting of an interface that has just gone reads as zero.
        if not sysctl(f"ipv4/conf/{name}/forwarding") and (_SETTINGS / name).exists():
            fix = f"Run: sysctl -w net/ipv4/conf/{name}/forwarding=1"
            return InputError(f"forwarding is off on {name}", fix=fix)
        if reverse_path_filter(name)[0]:
            return InputError(
                f"{name} has a strict rp_filter, which would drop the packets on a detour",
                fix=f"Make it loose: sysctl -w net/ipv4/conf/{name}/rp_filter=2",
            )
    return None


def _has_reverse_path_filter(interface: str) -> bool:
    return any(sysctl(f"ipv4/conf/{folder}/rp_filter") for folder in ("all", interface))


def _local_addresses() -> list[int]:
    request = bytes([socket.AF_INET]).ljust(_ABOUT_INTERFACE.size, b"\0")
    with netlink.Netlink(netlink.ROUTE) as kernel:
        replies = kernel.ask(_GET_ADDRESSES, request, netlink.DUMP)
    packed = {netlink.nested(reply[len(request) :], _LOCAL_ADDRESS) for reply in replies}
    return sorted(int.from_bytes(found) for found in packed if found and found[0] != _LOOPBACK)
