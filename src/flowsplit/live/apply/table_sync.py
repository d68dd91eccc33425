"""Keeps our nftables tables equal to what is desired, changing as little as it can."""

import ipaddress
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.linux.netlink import Netlink
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import NftTable, TableContents, TableWatch, read_tables
from flowsplit.linux.system import KernelError, release_memory
from flowsplit.live.apply.table import layout
from flowsplit.live.apply.table.assignments import flowlet_set
from flowsplit.live.apply.table.layout import SIGNATURE, TableFrame
from flowsplit.live.apply.table.sticky import forgetting_resets, sticky_set
from flowsplit.live.apply.table.syntax import Chains
from flowsplit.live.config.domains import SET_PREFIX
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import DesiredState

# Characters in one transaction. The library takes 40 bytes of memory for each, so what does not
# fit follows in further ones.
_LONGEST_TRANSACTION = 500_000


class _InstalledTable:
    """One of our tables, and what it was last made of."""

    def __init__(self, kernel: Netlink, name: str, owned: bool) -> None:
        self.reader = NftTable(kernel, name)
        self.frame: TableFrame | None = None
        self.changing: Chains = {}
        self._kernel = kernel
        self._owned = owned
        self._nft = Nftables()

    def close(self) -> None:
        self._nft.close()

    def exists(self) -> bool:
        tables = read_tables(self._kernel).items()
        return any(t.title == self.reader.title and note == SIGNATURE for t, note in tables)

    def contents(self) -> TableContents | None:
        return self.reader.contents() if self.exists() else None

    def addresses(self) -> list[tuple[str, bytes]]:
        """The domains' addresses, each with its set's name."""
        held = (self.contents() or TableContents()).sets
        domains = [name for name in held if name.startswith(SET_PREFIX)]
        return [(name, key) for name in domains for key in self.reader.keys(name)]

    def install(self, frame: TableFrame, changing: Chains, filling: Iterable[str]) -> None:
        name = self.reader.name
        self.run(
            [layout.replacement(name, frame, changing, self.contents(), self._owned), *filling]
        )
        self.frame = frame
        self.changing = changing
        release_memory()

    def update(self, changing: Chains, more: Iterable[str] = ()) -> None:
        self.run([layout.rewrite(self.reader.name, self.changing, changing, self._owned), *more])
        self.changing = changing

    def run(self, commands: Iterable[str]) -> None:
        """Run the commands in one transaction, unless that would be too long."""
        for batch in _batches(filter(None, commands)):
            try:
                self._nft.run("\n".join(batch))
            except KernelError as error:
                # In a user namespace, one transaction must fit an ordinary socket buffer.
                if "too long" not in error.cause or self._owned:
                    raise
                for command in batch:
                    self._nft.run(command)

    def adding(self, frame: TableFrame, addresses: Iterable[tuple[str, bytes]]) -> Iterator[str]:
        by_set = defaultdict(list)
        for name, key in addresses:
            if name in frame.lasting:
                by_set[name].append(str(ipaddress.ip_address(key)))
        for name, items in by_set.items():
            yield from layout.elements("add", self.reader.name, name, items)


class TableSync:
    def __init__(self, kernel: Netlink, name: str) -> None:
        self.watch = TableWatch(name, open_sets=(SET_PREFIX,))
        self.main = _InstalledTable(kernel, name, owned=False)
        self.damaged = False  # someone else changed the main table, or a change of ours failed
        self.filled: set[str] = set()  # the domains' sets that have gained addresses
        self._standby = _InstalledTable(kernel, layout.standby_name(name), owned=True)
        self._applied: DesiredState | None = None
        self._mirrored: DesiredState | None = None  # what the standby was last made for
        self._unmirrored: list[tuple[str, bytes]] = []
        self._handles: list[bytes] = []

    def close(self) -> None:
        for part in (self.watch, self.main, self._standby):
            part.close()

    def slots(self) -> Ints | None:
        """The slot of each bin's path in the main table, if there is a whole one."""
        try:
            found = dict(self.main.reader.verdicts("path"))
            slots = [int(found[bin_].removeprefix("to_")) for bin_ in range(len(found))]
        except (KernelError, KeyError, ValueError):
            return None
        return np.array(slots, np.int64) if slots else None

    def listen(self) -> None:
        """Take in what others have done to our table. Call it when `watch` is ready."""
        self.damaged = self._take_changes() or self.damaged
        if self.watch.overflowed:  # by anyone's large change, so look for ourselves
            self.watch.overflowed = False
            self._mirrored = None
            self.check()

    def check(self) -> None:
        if self._applied:
            slots = self.slots()
            whole = slots is not None and len(slots) == len(self._applied.bins)
            self.damaged = self.damaged or not (whole and self._read_handles() == self._handles)

    @property
    def has_news(self) -> bool:
        """Whether there is work to do, whatever is desired."""
        return self.damaged or bool(self._unmirrored) or not self._mirrored

    def is_at(self, desired: DesiredState) -> bool:
        return self._applied is not None and _is_same(self._applied, desired)

    def is_installed_for(self, plan: Plan) -> bool:
        return self._applied is not None and self._applied.plan is plan

    def sync_main(self, desired: DesiredState) -> bool:
        """Bring the main table up to date. Returns whether its counters have started again."""
        before = self._applied
        same_plan = self.is_installed_for(desired.plan) and not self.damaged
        if before and same_plan and _is_same(before, desired):
            return False
        self.listen()
        plan = desired.plan
        frame = self.main.frame
        if not (frame and same_plan):
            frame = layout.main_frame(plan, desired.forwarding.domain_sets)
        renew = self.damaged or frame != self.main.frame
        try:
            if renew or not before:
                self._install(frame, desired)
            else:
                self._update(before, desired)
        finally:
            self._take_changes()  # our own echo
            self.watch.overflowed = False
        self._applied = desired
        return renew

    def sync_standby(self, desired: DesiredState) -> None:
        standby = self._standby
        before = self._mirrored
        same_plan = before is not None and before.plan is desired.plan
        if (
            before
            and same_plan
            and before.forwarding is desired.forwarding
            and not self._unmirrored
        ):
            return
        plan = desired.plan
        changing = layout.standby_chains(plan, desired.forwarding)
        addresses = self._unmirrored
        self._unmirrored = []
        self._mirrored = None
        if standby.frame and same_plan:
            standby.update(changing, standby.adding(standby.frame, addresses))
        else:
            frame = layout.standby_frame(plan, desired.forwarding.domain_sets)
            standby.install(frame, changing, ())
            addresses = self.main.addresses()
            self._note_filled(addresses)
            for command in standby.adding(frame, addresses):
                standby.run([command])
        self._mirrored = desired

    def run(self, commands: Iterable[str]) -> None:
        """Change the main table's passing contents."""
        self.listen()
        try:
            self.main.run(commands)
        finally:
            self._take_changes()
            self.watch.overflowed = False

    def remove(self) -> None:
        self.run([f"delete table {self.main.reader.title}"])

    def _install(self, frame: TableFrame, desired: DesiredState) -> None:
        plan = desired.plan
        held = (self.main.contents() or TableContents()).sets
        known = [*self._standby.addresses(), *self._unmirrored]
        lost = [(name, key) for name, key in known if name not in held]
        self.main.install(
            frame,
            layout.main_chains(plan, desired.forwarding),
            (
                *self.main.adding(frame, lost),
                *_forgetting(desired, _out_of_use(desired) & set(held)),
                *layout.filling(plan, desired.bins),
            ),
        )
        with suppress(KernelError):  # few would miss it, and not every kernel has such timeouts
            self.main.run([forgetting_resets(plan)])
        self.damaged = False
        self._handles = self._read_handles()

    def _update(self, before: DesiredState, desired: DesiredState) -> None:
        old_slots, new_slots = (
            np.array([path.slot for path in state.plan.paths])[state.bins]
            for state in (before, desired)
        )
        moved = np.flatnonzero(old_slots != new_slots).tolist()
        commands = layout.moves(desired.plan, desired.bins, moved)
        if before.forwarding is desired.forwarding:
            self.main.run(commands)
            return
        commands += _forgetting(desired, _out_of_use(desired) - _out_of_use(before))
        self.main.update(layout.main_chains(desired.plan, desired.forwarding), commands)
        self._handles = self._read_handles()

    def _take_changes(self) -> bool:
        edited, added = self.watch.changes()
        self._unmirrored += added
        self._note_filled(added)
        return edited

    def _note_filled(self, addresses: Iterable[tuple[str, bytes]]) -> None:
        self.filled.update(name.rpartition("_")[0] for name, _ in addresses)

    def _read_handles(self) -> list[bytes]:
        with suppress(KernelError):
            return self.main.reader.rule_handles()
        return []


def _is_same(before: DesiredState, desired: DesiredState) -> bool:
    return before.forwarding is desired.forwarding and before.bins is desired.bins


def _out_of_use(desired: DesiredState) -> set[str]:
    """The sets of pairs and flows that would lead to a path which is not in use."""
    plan = desired.plan
    names = set()
    for path, row in zip(plan.paths, desired.forwarding.active, strict=True):
        for version, active in zip(VERSIONS, row, strict=True):
            if plan.config.sticky and not active:
                names.add(sticky_set(path, version))
        if plan.flowlets and not any(row):
            names.add(flowlet_set(path))
    return names


def _forgetting(desired: DesiredState, names: Iterable[str]) -> list[str]:
    return [f"flush set inet {desired.plan.table} {name}" for name in sorted(names)]


def _batches(commands: Iterable[str]) -> Iterator[list[str]]:
    batch: list[str] = []
    size = 0
    for command in commands:
        if batch and size + len(command) > _LONGEST_TRANSACTION:
            yield batch
            batch = []
            size = 0
        batch.append(command)
        size += len(command)
    if batch:
        yield batch
