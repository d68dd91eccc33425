"""The host's one door to the kernel: its table, routes, rules and tunnel."""

import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address

from flowsplit.core.errors import InputError
from flowsplit.host.apply import ruleset
from flowsplit.host.config import HOST_PROTOCOL, HostConfig, HostNumbers
from flowsplit.host.decide.values import BorderEnding, BorderWay, HostDesired, HostForwarding
from flowsplit.linux import netlink
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import NftTable, TableWatch
from flowsplit.linux.routes import missing, read_routes, read_rules, synchronise
from flowsplit.linux.sitetunnel import TUNNEL, close_tunnel, open_tunnel
from flowsplit.linux.values import MAIN, Route, RoutingEntry, RoutingRule
from flowsplit.service.warnings import DaemonWarning

_RENEW_EVERY = ruleset.LEASE / 2.5  # so that one renewal may come late
_RETRY = 2.0  # seconds after the kernel has refused


@dataclass(frozen=True)
class NotSteering(DaemonWarning):
    code = "not-steering"
    text = "new connections take the usual route, since {error}"

    error: str


@dataclass(frozen=True)
class BorderBypassed(DaemonWarning):
    code = "border-bypassed"
    text = (
        "some connections got no answer by {border}, so their hosts take the usual route for ten"
        " minutes. If that recurs, check the firewalls and rp_filter here, there and between"
    )

    border: IPv4Address


def installed_host_routing() -> list[RoutingEntry]:
    routes = [
        Route(
            4,
            hop.table,
            hop.interface,
            hop.gateway,
            HOST_PROTOCOL,
            encapsulated=hop.interface == TUNNEL,
        )
        for hop in read_routes(0, protocol=HOST_PROTOCOL)
    ]
    return [*routes, *(rule for rule in read_rules() if rule.protocol == HOST_PROTOCOL)]


def installed_ways(numbers: HostNumbers) -> Iterator[BorderWay]:
    """Those that an earlier daemon has left."""
    slots = {numbers.table(slot): slot for slot in numbers.slots}
    for hop in read_routes(0, protocol=HOST_PROTOCOL):
        if hop.table in slots and isinstance(hop.gateway, IPv4Address):
            yield BorderWay(slots[hop.table], hop.gateway, hop.interface)


def remove_host() -> None:
    entries = installed_host_routing()
    with Nftables() as nftables:
        nftables.run(ruleset.removal())
        for error in synchronise([], entries).values():
            raise error
        if any(isinstance(entry, Route) and entry.encapsulated for entry in entries):
            close_tunnel(nftables)


class HostKernel:
    def __init__(self) -> None:
        self.watch = TableWatch(ruleset.HOST_TABLE, open_sets=("lease",))
        self.warning: NotSteering | None = None
        self.due = 0.0  # by `time.monotonic`
        self._nftables = Nftables()
        self._guard = Nftables()  # of its own, since a failure closes the socket
        self._installed: tuple[HostConfig, HostForwarding] | None = None
        self._choices: Sequence[int] = ()

    @property
    def _ways(self) -> Sequence[BorderWay]:
        return self._installed[1].ways if self._installed else ()

    def close(self) -> None:
        """Leave new connections to the usual route. Open ones keep their border."""
        with suppress(InputError):
            self._nftables.run(ruleset.release())
        self._nftables.close()
        self.watch.close()
        self._guard.close()

    def listen(self) -> None:
        """Note whether somebody else has changed the table."""
        if self.watch.changes().edited or self.watch.overflowed:
            self.watch.overflowed = False
            self._installed = None

    def bypassed(self) -> list[BorderBypassed]:
        """A warning for each border that some address is going round."""
        with suppress(InputError), netlink.Netlink(netlink.NETFILTER) as kernel:
            table = NftTable(kernel, ruleset.HOST_TABLE, socket.AF_INET)
            used = (way for way in self._ways if table.keys(ruleset.bypassing_set(way.slot)))
            return [BorderBypassed(way.address) for way in used]
        return []

    def apply(self, config: HostConfig, desired: HostDesired, routes_changed: bool) -> None:
        now = time.monotonic()
        if self.warning and now < self.due:
            return
        try:
            self._apply(now, config, desired, routes_changed)
            self.warning = None
        except InputError as error:
            self.warning = NotSteering(str(error))
            self.due = now + _RETRY
            self._installed = None
            with suppress(InputError):
                self._nftables.run(ruleset.release())
            self.watch.changes()

    def _apply(
        self, now: float, config: HostConfig, desired: HostDesired, routes_changed: bool
    ) -> None:
        forwarding = desired.forwarding
        is_new = (config, forwarding) != self._installed
        commands = []
        if is_new:
            commands.append(ruleset.installation(config, forwarding))
            self._choices = ()
        if desired.choices is not self._choices:
            commands.append(ruleset.choices(self._choices, desired.choices))
        if is_new or now >= self.due:
            commands.append(ruleset.renewal())
            self.due = now + _RENEW_EVERY
        if is_new or routes_changed:
            self._route(config.kernel, forwarding.ways, is_new)
        if commands:
            self._nftables.run("\n".join(commands))
            self._installed = (config, forwarding)
            self._choices = desired.choices
        if is_new:
            with suppress(InputError):  # kernels before 5.12 have no such tables
                self._guard.run(ruleset.guard(config, forwarding))
        for ending in desired.endings:
            self._end(config.kernel, ending)
        if commands or desired.endings:
            self.watch.changes()  # which were our own

    def _route(self, numbers: HostNumbers, ways: Sequence[BorderWay], is_new: bool) -> None:
        # A more specific route of the main table comes before any border.
        specific = RoutingRule(4, numbers.priority, MAIN, suppress=0, protocol=HOST_PROTOCOL)
        wanted: list[RoutingEntry] = [specific] if ways else []
        for slot, address, interface, _ in ways:
            table = numbers.table(slot)
            rule = specific._replace(table=table, suppress=None)
            wanted += [
                Route(
                    4,
                    table,
                    interface or TUNNEL,
                    address,
                    HOST_PROTOCOL,
                    encapsulated=not interface,
                ),
                rule._replace(mark=numbers.mark(slot), mask=numbers.mark_mask),
            ]
        present = installed_host_routing()
        # Not each time, since the kernel tells of it as a change, which would lead here again.
        doubtful = wanted if is_new else missing(wanted, present)
        if any(isinstance(entry, Route) and entry.encapsulated for entry in doubtful):
            open_tunnel(self._nftables)
        if specific not in present:  # rules of one priority count in the order of their adding
            rules = [entry for entry in present if isinstance(entry, RoutingRule)]
            synchronise([], rules)
            present = missing(present, rules)
        for error in synchronise(wanted, present).values():
            raise error

    def _end(self, numbers: HostNumbers, ending: BorderEnding) -> None:
        """Forget these connections, so that their next packets choose again."""
        _untrack(numbers, ending)
        if ending.datagrams and any(way.slot == ending.slot for way in self._ways):
            self._nftables.run(ruleset.forgetting(ruleset.HOST_TABLE, ending.slot))
            with suppress(InputError):
                self._guard.run(ruleset.forgetting(ruleset.GUARD_TABLE, ending.slot))
            _untrack(numbers, ending)  # those that the sets have pinned again meanwhile


def _untrack(numbers: HostNumbers, ending: BorderEnding) -> None:
    pinned = Conntrack(4, 0 if ending.is_own else numbers.mark(ending.slot), numbers.mark_mask)
    with suppress(InputError), netlink.Netlink(netlink.NETFILTER) as kernel:
        for entry in pinned.entries(kernel, answered=None if ending.datagrams else False):
            is_its = entry.source_translated or not ending.is_own
            if is_its and (entry.protocol != socket.IPPROTO_TCP or not entry.answered):
                pinned.delete(kernel, entry)
