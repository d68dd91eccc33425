"""The one door to the kernel: routes first, then nftables, then the routes no longer needed."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import count, zip_longest

from flowsplit.agent.apply import routing, ruleset
from flowsplit.agent.apply.ruleset import Ruleset
from flowsplit.agent.config import AgentNumbers
from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.agent.decide.values import (
    Admission,
    AgentSettings,
    DesiredForwarding,
    Port,
    RulePlace,
    SlotEntry,
)
from flowsplit.linux.nftelements import (
    AddressRange,
    ElementTransaction,
    TimedJump,
    netfilter_socket,
)
from flowsplit.linux.system import KernelError

_ELEMENTS_AT_ONCE = 500  # which fit one transaction
# For each transaction libnftables reads all chains, and needs 40 bytes of memory for each byte.
_BYTES_AT_ONCE = 50_000
# An element with fewer seconds left may have gone by the time it is deleted, which is an error.
_ABOUT_TO_END = 1.0
_LEAST_TIMEOUT = 0.01  # the kernel's coarsest tick; a timeout of none would mean for ever


class AgentDataplane:
    """Remembers what it has installed, and changes only the difference.

    `run` carries out one transaction in nftables' own language. After a KernelError, call `reset`.
    `inherited` has a predecessor's outlets, which keep their numbers while its table is there.
    """

    def __init__(
        self,
        run: Callable[[str], None],
        settings: AgentSettings,
        numbers: AgentNumbers,
        table: str = ruleset.TABLES[0],
        inherited: Mapping[Port, int] | None = None,
    ) -> None:
        self.table = table
        self._run = run
        self._bins = settings.dmlb.bins
        self._numbers = numbers
        self._rules = Ruleset(table, numbers, self._bins, settings.port)
        self._inherited = dict(inherited or {})
        self._place = RulePlace()
        self._kernel = netfilter_socket()
        self.reset()

    def reset(self) -> None:
        """Start again from an empty table."""
        self._installed = DesiredForwarding()
        self._outlets: dict[Port, int] = {}
        self._admissions: dict[tuple[Port, Admission], str] = {}  # their chains
        self._blocks: set[int] = set()
        self._depths: dict[int, int] = {}  # the layers that each destination's chain looks in
        self._run(self._rules.empty_table())

    @property
    def count_one_in(self) -> int:
        return self._installed.count_one_in

    def restart_counts(self) -> None:
        transaction = self._transaction()
        transaction.flush(ruleset.COUNTS)
        transaction.flush(ruleset.UNPLACED)
        transaction.commit(self._kernel)

    def remove_predecessor(self) -> None:
        """Take away the other table and its routes, once its orders have run out."""
        for name in set(ruleset.TABLES) - {self.table}:
            self._run(ruleset.remove_table(name))
        self._inherited = {}
        transaction = self._transaction()
        transaction.flush(ruleset.FOREIGN_MARKS)
        transaction.commit(self._kernel)
        self.repair_routes()

    def close(self) -> None:
        """What is installed stays."""
        self._kernel.close()

    def apply(self, desired: DesiredForwarding) -> None:
        installed = self._installed
        self._place = desired.rule_place
        if desired.rule_place != installed.rule_place:
            self._run_all([self._rules.set_outlet(n, self._place) for n in self._outlets.values()])
            self.repair_routes()
            if desired.rule_place.is_too_early:
                routing.move_rules_last()
        if desired.router_addresses != installed.router_addresses:
            old, new = (_ranges(one.router_addresses) for one in (installed, desired))
            self._change_ranges(ruleset.ROUTERS, old, new)
        if desired.ranges is not installed.ranges:
            self._add_destinations(desired.ranges)
        if desired.entries is not installed.entries:
            self._change_entries(desired.entries)
        if desired.ranges is not installed.ranges:  # only now that the orders skip new addresses
            self._change_destinations(installed.ranges, desired.ranges)
        if desired.count_one_in != installed.count_one_in:
            self._run(self._rules.set_sampling(desired.count_one_in))
        self._installed = desired

    def repair_routes(self) -> None:
        routing.synchronise_routing(self._numbers, self._place, self._inherited | self._outlets)

    def _transaction(self) -> ElementTransaction:
        return ElementTransaction(self.table, ruleset.FAMILY)

    def _run_all(self, commands: list[str]) -> None:
        script = ""
        for command in commands:
            script += f"{command}\n"
            if len(script) > _BYTES_AT_ONCE:
                self._run(script)
                script = ""
        if script:
            self._run(script)

    def _add_destinations(self, destinations: Iterable[int]) -> None:
        new = [destination for destination in destinations if destination not in self._depths]
        self._depths |= dict.fromkeys(new, 0)
        self._run_all([self._rules.new_destination(destination) for destination in new])

    def _change_destinations(
        self, old: Mapping[int, AddressSet], new: Mapping[int, AddressSet]
    ) -> None:
        changed = [d for d in old.keys() | new.keys() if old.get(d) != new.get(d)]
        for map_, chain in ((ruleset.STEERING, "steer"), (ruleset.COUNTING, "count")):
            before, after = (
                set().union(*(_ranges(one.get(d, NOWHERE), f"{chain}{d}") for d in changed))
                for one in (old, new)
            )
            self._change_ranges(map_, before, after)

    def _change_ranges(self, set_: str, old: set[AddressRange], new: set[AddressRange]) -> None:
        """In the order of their addresses, so that a range mostly goes in the same transaction as
        those that replace it, and never in a later one."""
        changes = sorted(old ^ new, key=lambda r: (r.first, 0) if r in old else (r.last, 1))
        for start in range(0, len(changes), _ELEMENTS_AT_ONCE):
            batch = changes[start : start + _ELEMENTS_AT_ONCE]
            transaction = self._transaction()
            transaction.delete_ranges(set_, [range_ for range_ in batch if range_ in old])
            transaction.add_ranges(set_, [range_ for range_ in batch if range_ in new])
            transaction.commit(self._kernel)

    def _change_entries(self, desired: Mapping[int, tuple[SlotEntry, ...]]) -> None:
        installed = self._installed.entries
        slots = [s for s in installed.keys() | desired.keys() if installed.get(s) != desired.get(s)]
        before = set(self._outlets)
        self._run_all(self._chains_for({slot: desired.get(slot, ()) for slot in slots}))
        new = [(port, outlet) for port, outlet in self._outlets.items() if port not in before]
        if not all(routing.add_outlet(self._numbers, self._place, *outlet) for outlet in new):
            self.repair_routes()
        slots.sort()  # so that each transaction touches few maps
        at_once = max(_ELEMENTS_AT_ONCE // max([1, *self._depths.values()]), 1)
        for start in range(0, len(slots), at_once):
            self._element_changes(slots[start : start + at_once], desired).commit(self._kernel)
        entries = {id(entry): entry for stack in desired.values() for entry in stack}.values()
        self._release({(entry.port, entry.admission) for entry in entries if not entry.blocks})

    def _release(self, used: set[tuple[Port, Admission]]) -> None:
        """Free the chains and outlets that no entry has. Chains are used again rather than deleted:
        an element that has run out may name one until the kernel collects it."""
        self._admissions = {key: chain for key, chain in self._admissions.items() if key in used}
        ports = {port for port, _ in used}
        if freed := [self._outlets.pop(port) for port in self._outlets.keys() - ports]:
            transaction = self._transaction()
            transaction.delete(ruleset.OWN_MARKS, [n * self._numbers.mark_step for n in freed])
            transaction.commit(self._kernel)
            self.repair_routes()

    def _chains_for(self, slots: Mapping[int, tuple[SlotEntry, ...]]) -> list[str]:
        """The commands that make whatever these entries need and the table lacks."""
        commands = []
        for slot, entries in slots.items():
            destination = slot // self._bins
            if len(entries) > self._depths.get(destination, 0):
                self._depths[destination] = len(entries)
                commands.append(self._rules.steer_destination(destination, len(entries)))
            for port, _, blocks, admission, _ in entries:
                if blocks and port.ifindex not in self._blocks:
                    self._blocks.add(port.ifindex)
                    commands.append(self._rules.new_block(port.ifindex))
                elif not blocks and (port, admission) not in self._admissions:
                    commands += self._new_admission(port, admission)
        return commands

    def _new_admission(self, port: Port, admission: Admission) -> list[str]:
        commands = []
        if port not in self._outlets:
            self._outlets[port] = self._inherited.get(port) or self._free_outlet()
            commands.append(self._rules.set_outlet(self._outlets[port], self._place))
        outlet = self._outlets[port]
        taken = set(self._admissions.values())
        chain = next(name for n in count() if (name := f"admit{n}via{outlet}") not in taken)
        self._admissions[port, admission] = chain
        return [*commands, self._rules.set_admission(chain, outlet, admission)]

    def _free_outlet(self) -> int:
        taken = {*self._outlets.values(), *self._inherited.values()}
        outlet = next(number for number in count(1) if number not in taken)
        if outlet > self._numbers.marks:
            cause = f"detours lead to more than {self._numbers.marks} neighbours"
            raise KernelError(cause, fix="Give mark_mask more bits.")
        return outlet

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
                if old == new:
                    continue
                map_ = (slot // self._bins, layer)
                if old:
                    deleted[map_].append(slot)
                if old and old.until < now + _ABOUT_TO_END:
                    revived[map_].append(self._element(slot, old, _ABOUT_TO_END))
                if new and new.until > now + _LEAST_TIMEOUT:
                    added[map_].append(self._element(slot, new, new.until - now))
        transaction = self._transaction()
        for map_, elements in revived.items():
            transaction.add(ruleset.layer_name(*map_), elements)
        for map_, keys in deleted.items():
            transaction.delete(ruleset.layer_name(*map_), keys)
        for map_, elements in added.items():
            transaction.add(ruleset.layer_name(*map_), elements)
        return transaction

    def _element(self, slot: int, entry: SlotEntry, seconds: float) -> TimedJump:
        port = entry.port
        chain = f"block{port.ifindex}" if entry.blocks else self._admissions[port, entry.admission]
        return TimedJump(slot, chain, math.floor(seconds * 1000))


def _ranges(addresses: AddressSet, chain: str = "") -> set[AddressRange]:
    return {AddressRange(first, last, chain) for first, last in addresses.ranges}
