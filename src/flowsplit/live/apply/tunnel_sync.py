"""Keeps the tunnels' interfaces, routes and table as they are desired."""

import ipaddress
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress

from flowsplit.core.keys import UDP
from flowsplit.linux import devices, routes, wireguard
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.system import KernelError, ip_versions, sysctl
from flowsplit.linux.values import Route, RoutingEntry, RoutingRule
from flowsplit.linux.wireguard import WireGuardPeer
from flowsplit.live.apply.connections import ConnectionEnder
from flowsplit.live.apply.table import tunnels as table
from flowsplit.live.apply.table_sync import TableSync
from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.relay import RelaySection
from flowsplit.live.config.tunnels import (
    TUNNEL_PROTOCOL,
    TunnelNumbers,
    device_prefix,
    tunnel_table,
)
from flowsplit.live.decide.desired import DesiredState, DesiredTunnels, TunnelsEnding
from flowsplit.live.decide.health.uplinks import Links
from flowsplit.live.decide.observation import Observation
from flowsplit.relay.tunnels import (
    NARROW_MTU,
    RELAY_INSIDE,
    TWIN,
    TWIN_MTU,
    WIDE_MTU,
    inner_address,
)

# Seconds after a failure, which double: an interface may just have gone, or there is no WireGuard.
_FIRST_RETRY = 0.1
_LONGEST_RETRY = 10.0


class TunnelSync:
    def __init__(self, config: Config, ender: ConnectionEnder, tables: TableSync) -> None:
        self.trouble = ""  # why there are no tunnels, though they are desired
        self._name = config.name
        self._kernel = config.kernel
        self._ender = ender
        self._tables = tables
        self.in_use = bool(self._present())
        self._configured: object = None  # what the interfaces were last set up for
        self._installed: object = None  # and the table
        self._steered: object = None
        self._retry_at = 0.0
        self._pause = _FIRST_RETRY

    def sync(self, desired: DesiredState, seen: Observation, keys: Mapping[int, str]) -> None:
        """`keys` are the tunnels' own, or empty if the proxy has not yet told them."""
        relay = desired.plan.config.relay
        numbers = TunnelNumbers(desired.plan)
        if not (relay and desired.tunnels):
            if self.in_use and desired.drop_tunnels:
                self._end(numbers, "all")
                self.remove()
            return
        if seen.now >= self._retry_at:
            try:
                self._sync(numbers, relay, desired.tunnels, desired.forwarding.links, seen, keys)
            except KernelError as error:
                self.trouble = str(error).removesuffix(".")
                self._retry_at = seen.now + self._pause
                self._pause = min(2 * self._pause, _LONGEST_RETRY)
                self._configured = self._installed = None
            else:
                self.trouble = ""
                self._pause = _FIRST_RETRY
        for tunnel in desired.tunnels.new_ports:
            with suppress(KernelError):  # it will be made anew
                wireguard.change_port(numbers.device(tunnel))
        if desired.tunnels.ending:
            self._end(numbers, desired.tunnels.ending)

    def remove(self) -> None:
        for name in self._present():
            devices.delete_device(name)
        routes.synchronise([], self._rules())
        self._tables.run([table.removal(tunnel_table(self._name))])
        self._configured = self._installed = None
        self.in_use = False
        self.trouble = ""

    def _present(self) -> set[str]:
        prefix = device_prefix(self._name)
        return {name for _, name in socket.if_nameindex() if name[:-1] == prefix}

    def _rules(self) -> list[RoutingRule]:
        tagged = (rule for rule in routes.read_rules() if rule.protocol == TUNNEL_PROTOCOL)
        return [rule for rule in tagged if rule.table in self._kernel.tables]

    def _sync(
        self,
        numbers: TunnelNumbers,
        relay: RelaySection,
        tunnels: DesiredTunnels,
        links: Links,
        seen: Observation,
        keys: Mapping[int, str],
    ) -> None:
        """The table comes between making the interfaces and using them. Setting one up as it is
        already interrupts nothing, and has it forget the address that it has been sending from."""
        is_wide = bool(tunnels.use and tunnels.use.wide)
        wanted = (numbers.plan, tunnels.terms, keys, is_wide, links)
        is_due = bool(keys) and (wanted != self._configured or seen.survey is not None)
        unready = self._make_devices(numbers, tunnels.terms.router) if is_due else []
        self._sync_table(numbers, relay, tunnels, seen.tunnels_unreadable)
        if not is_due:
            return
        is_same = wanted == self._configured
        for tunnel in unready if is_same else (*numbers.paths, TWIN):
            _set_up(numbers, relay, tunnels, tunnel, keys[tunnel])
        self._configured = wanted
        hops = routes.read_routes(longest=0, protocol=TUNNEL_PROTOCOL) if is_same else []
        routed = {(hop.to.version, hop.table) for hop in hops}
        needed = [
            entry
            for entry in _routing(numbers, is_wide)
            if isinstance(entry, RoutingRule) or (entry.version, entry.table) not in routed
        ]
        for error in routes.synchronise(needed, self._rules()).values():
            raise error

    def _make_devices(self, numbers: TunnelNumbers, router: int) -> list[int]:
        """Returns the tunnels whose interfaces have yet to be set up."""
        names = {numbers.device(tunnel): tunnel for tunnel in (*numbers.paths, TWIN)}
        found = devices.read_devices()
        for name in self._present() & found.keys():
            addresses = found[name].usable_addresses(4)
            # The relay may have given this router another number.
            if name not in names or addresses not in ((), (inner_address(4, router),)):
                devices.delete_device(name)
                del found[name]
        for name in names.keys() - found.keys():
            wireguard.create(name)
            self.in_use = True
            self._steered = None  # which names an interface by its index
        ready = {name for name, device in found.items() if device.up and not device.strict_filter}
        return [tunnel for name, tunnel in names.items() if name not in ready]

    def _sync_table(
        self, numbers: TunnelNumbers, relay: RelaySection, tunnels: DesiredTunnels, is_damaged: bool
    ) -> None:
        installed = (numbers.plan, tunnels.terms.router)
        steered = (tunnels.use, tunnels.bins, tunnels.twice)
        if not self.in_use:
            return
        if installed == self._installed and steered != self._steered and not is_damaged:
            with suppress(KernelError):  # or else it is made anew
                self._tables.run([table.steering(numbers, tunnels)])
                self._steered = steered
        if is_damaged or (installed, steered) != (self._installed, self._steered):
            self._tables.run([table.installation(numbers, relay, tunnels)])
            self._installed = installed
            self._steered = steered

    def _end(self, numbers: TunnelNumbers, which: TunnelsEnding) -> None:
        """End flows. Those of UDP then start again by another way."""
        proofs = numbers.heard | numbers.passed
        for version in VERSIONS:
            marked = Conntrack(version, numbers.pin, numbers.pin_mask)
            if which == "datagrams":
                self._ender.end_where(marked, lambda entry: entry.protocol == UDP)
            else:
                self._ender.end_where(
                    marked, lambda e: which == "all" or e.mark & proofs != proofs, resets=True
                )


def _set_up(
    numbers: TunnelNumbers, relay: RelaySection, tunnels: DesiredTunnels, tunnel: int, key: str
) -> None:
    name = numbers.device(tunnel)
    endpoint = (RELAY_INSIDE if tunnel == TWIN else relay.address, relay.port)
    peer = WireGuardPeer(tunnels.terms.relay_key, endpoint=endpoint)
    wireguard.configure(name, key, [peer], 0, numbers.outer_mark(tunnel))
    own = [ipaddress.ip_interface(inner_address(v, tunnels.terms.router)) for v in _versions()]
    devices.bring_up(name, TWIN_MTU if tunnel == TWIN else WIDE_MTU, own)


def _routing(numbers: TunnelNumbers, is_wide: bool) -> Iterator[RoutingEntry]:
    kernel = numbers.plan.config.kernel
    for tunnel in (*numbers.paths, TWIN):
        table_ = numbers.table(tunnel)
        mtu = 0 if is_wide or tunnel == TWIN else NARROW_MTU
        for version in _versions():
            yield Route(version, table_, numbers.device(tunnel), None, TUNNEL_PROTOCOL, mtu)
            yield RoutingRule(
                version=version,
                priority=kernel.priorities[1],
                table=table_,
                mark=numbers.route_mark(tunnel),
                mask=kernel.mark_mask,
                protocol=TUNNEL_PROTOCOL,
            )


def _versions() -> tuple[int, ...]:
    """The IP versions that a new interface can have."""
    return (4,) if sysctl("ipv6/conf/default/disable_ipv6") else ip_versions()
