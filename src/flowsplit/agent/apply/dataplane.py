"""The one door to the kernel: routes first, then nftables, then the routes no longer needed."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv4Address
from itertools import count, zip_longest

from flowsplit.agent.apply import ruleset
from flowsplit.agent.config import ROUTE_PROTOCOL, AgentNumbers
from flowsplit.agent.decide.values import AgentSettings, DesiredForwarding, Port, SlotEntry
from flowsplit.linux.devices import read_devices
from flowsplit.linux.nftelements import ElementTransaction, TimedJump, netfilter_socket
from flowsplit.linux.routes import read_routes, read_rules, synchronise
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import Route, RoutingEntry, RoutingRule

_SLOTS_AT_ONCE = 200  # which fit one transaction, even with several layers each
_DESTINATIONS_AT_ONCE = 50  # libnftables needs 40 bytes of memory for each byte of a transaction
# An element with fewer seconds left may have gone by the time it is deleted, which is an error.
_ABOUT_TO_END = 1.0
_LEAST_TIMEOUT = 0.01  # the kernel's coarsest tick; a timeout of none would mean for ever


class AgentDataplane:
    """Remembers what it has installed, and changes only the difference.

    `run` carries out one transaction in nftables' own language. After a KernelError, call `reset`.
    """

    def __init__(
        self, run: Callable[[str], None], settings: AgentSettings, numbers: AgentNumbers
    ) -> None:
        self._run = run
        self._bins = settings.dmlb.bins
        self._port = settings.port
        self._numbers = numbers
        self._kernel = netfilter_socket()
        self.reset()

    def reset(self) -> None:
        """Start again from an empty table."""
        self._installed = DesiredForwarding()
        self._exits: dict[Port, int] = {}
        self._blocks: set[int] = set()
        self._depths: dict[int, int] = {}  # the layers that each destination's chain looks in
        self._run(ruleset.empty_table(self._numbers, self._port))

    @property
    def count_one_in(self) -> int:
        return self._installed.count_one_in

    def restart_counts(self) -> None:
        transaction = ElementTransaction(ruleset.TABLE, ruleset.FAMILY)
        transaction.flush(ruleset.COUNTS)
        transaction.commit(self._kernel)

    def close(self) -> None:
        """What is installed stays."""
        self._kernel.close()

    def apply(self, desired: DesiredForwarding) -> None:
        installed = self._installed
        new_ranges = desired.ranges != installed.ranges
        if new_ranges:
            self._add_destinations(desired.ranges)
        if desired.entries is not installed.entries:
            self._change_entries(desired.entries)
        if new_ranges:  # only now, since the orders for the old addresses had to go first
            self._run(ruleset.set_ranges(desired.ranges, replace=bool(installed.ranges)))
        if desired.count_one_in != installed.count_one_in:
            self._run(ruleset.set_sampling(desired.count_one_in))
        self._installed = desired

    def repair_routes(self) -> None:
        """The route of an interface that is down is refused, and its orders are about to go."""
        wanted = [entry for port in self._exits for entry in self._routing(port)]
        for entry, error in synchronise(wanted, installed_routing()).items():
            if not isinstance(entry, Route) or _is_up(entry.interface):
                raise error

    def _add_destinations(self, destinations: Iterable[int]) -> None:
        new = [destination for destination in destinations if destination not in self._depths]
        self._depths |= dict.fromkeys(new, 0)
        for start in range(0, len(new), _DESTINATIONS_AT_ONCE):
            batch = new[start : start + _DESTINATIONS_AT_ONCE]
            self._run("\n".join(ruleset.new_destination(number, self._bins) for number in batch))

    def _change_entries(self, desired: Mapping[int, tuple[SlotEntry, ...]]) -> None:
        installed = self._installed.entries
        slots = [s for s in installed.keys() | desired.keys() if installed.get(s) != desired.get(s)]
        exits_before = len(self._exits)
        if chains := self._chains_for({slot: desired.get(slot, ()) for slot in slots}):
            for start in range(0, len(chains), _DESTINATIONS_AT_ONCE):
                self._run("\n".join(chains[start : start + _DESTINATIONS_AT_ONCE]))
        if len(self._exits) > exits_before:
            self.repair_routes()
        slots.sort()  # so that each transaction touches few maps
        for start in range(0, len(slots), _SLOTS_AT_ONCE):
            batch = slots[start : start + _SLOTS_AT_ONCE]
            self._element_changes(batch, desired).commit(self._kernel)
        used = {entry.port for entries in desired.values() for entry in entries if not entry.blocks}
        if len(used) < len(self._exits):
            self._exits = {port: exit_ for port, exit_ in self._exits.items() if port in used}
            self.repair_routes()

    def _chains_for(self, slots: Mapping[int, tuple[SlotEntry, ...]]) -> list[str]:
        """The commands that make whatever these entries need and the table lacks."""
        commands = []
        for slot, entries in slots.items():
            destination = slot // self._bins
            if len(entries) > self._depths.get(destination, 0):
                self._depths[destination] = len(entries)
                commands.append(ruleset.steer_destination(destination, self._bins, len(entries)))
            for port, _, blocks in entries:
                if blocks and port.ifindex not in self._blocks:
                    self._blocks.add(port.ifindex)
                    commands.append(ruleset.new_block(port.ifindex))
                elif not blocks and port not in self._exits:
                    self._exits[port] = self._free_exit()
                    commands.append(
                        ruleset.set_exit(self._numbers, self._exits[port], port.ifindex)
                    )
        return commands

    def _free_exit(self) -> int:
        exit_ = next(number for number in count(1) if number not in self._exits.values())
        if exit_ > self._numbers.marks:
            cause = f"detours lead to more than {self._numbers.marks} neighbours"
            raise KernelError(cause, fix="Give mark_mask more bits.")
        return exit_

    def _element_changes(
        self, slots: list[int], desired: Mapping[int, tuple[SlotEntry, ...]]
    ) -> ElementTransaction:
        """The clock is read here, as late as can be, since the kernel counts from when it gets an
        element. To change an element's timeout, older kernels need it deleted and added again."""
        now = time.monotonic()
        revived = defaultdict(list)
        deleted = defaultdict(list)
        added = defaultdict(list)
        for slot in slots:
            pairs = zip_longest(self._installed.entries.get(slot, ()), desired.get(slot, ()))
            for layer, (old, new) in enumerate(pairs):
                map_ = ruleset.layer_name(slot // self._bins, layer)
                if old:
                    deleted[map_].append(slot)
                if old and old.until < now + _ABOUT_TO_END:
                    revived[map_].append(self._element(slot, old, _ABOUT_TO_END))
                if new and new.until > now + _LEAST_TIMEOUT:
                    added[map_].append(self._element(slot, new, new.until - now))
        transaction = ElementTransaction(ruleset.TABLE, ruleset.FAMILY)
        for map_, elements in revived.items():
            transaction.add(map_, elements)
        for map_, keys in deleted.items():
            transaction.delete(map_, keys)
        for map_, elements in added.items():
            transaction.add(map_, elements)
        return transaction

    def _element(self, slot: int, entry: SlotEntry, seconds: float) -> TimedJump:
        port = entry.port
        chain = f"block{port.ifindex}" if entry.blocks else f"via{self._exits[port]}"
        return TimedJump(slot, chain, math.floor(seconds * 1000))

    def _routing(self, port: Port) -> list[RoutingEntry]:
        numbers = self._numbers
        exit_ = self._exits[port]
        table = numbers.first_table + exit_ - 1
        rule = RoutingRule(
            version=4,
            priority=numbers.priority,
            table=table,
            mark=exit_ * numbers.mark_step,
            mask=numbers.mark_mask,
            protocol=ROUTE_PROTOCOL,
        )
        return [Route(4, table, port.interface, IPv4Address(port.gateway), ROUTE_PROTOCOL), rule]


def _is_up(interface: str) -> bool:
    device = read_devices().get(interface)
    return device is not None and device.up and device.carrier


def installed_routing() -> list[RoutingEntry]:
    """The routes and rules of any agent, this one or an earlier."""
    routes = [
        Route(4, hop.table, hop.interface, hop.gateway, ROUTE_PROTOCOL)
        for hop in read_routes(longest=0)
        if hop.protocol == ROUTE_PROTOCOL
    ]
    return [*routes, *(rule for rule in read_rules() if rule.protocol == ROUTE_PROTOCOL)]
