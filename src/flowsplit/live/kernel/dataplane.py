"""Our nftables table in the kernel: installing it, moving bins and reading counters."""

import re
from contextlib import suppress

import numpy as np

from flowsplit.core.arrays import Bools, Ints
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel import ruleset
from flowsplit.live.kernel.chains import sticky_set
from flowsplit.live.kernel.counters import Counts, read_counters
from flowsplit.live.kernel.events import watch_table
from flowsplit.live.kernel.netlink import netfilter_socket
from flowsplit.live.kernel.nftables import Nftables, listing
from flowsplit.live.kernel.system import KernelError

_VERDICT = re.compile(r"(\d+) : goto to_(\d+)")
_PAIR = re.compile(r"([\da-f.:]+ \. [\da-f.:]+) (?:timeout|expires)")


class Dataplane:
    """Keeps the kernel's table equal to what it is given, changing as little as it can."""

    def __init__(self, table: str) -> None:
        self.name = f"inet {table}"
        self._nft = Nftables()
        self.watch = watch_table(table)
        self.damaged = False  # someone else changed the table, or a change of ours failed
        self._table: Ints = np.empty(0, np.int64)
        self._active: Bools = np.empty((0, 2), np.bool_)

    def close(self) -> None:
        self._nft.close()
        self.watch.socket.close()

    def tables(self) -> dict[str, str]:
        """The text of every table, without elements, by family and name."""
        text = listing("--terse", "list ruleset")
        return dict(re.findall(r"^table (\S+ \S+) \{(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def slots(self) -> Ints | None:
        """The slot of each bin's path in the installed table, if there is a whole one."""
        try:
            found = _VERDICT.finditer(listing(f"list map {self.name} path"))
        except KernelError:
            return None
        bins, slots = np.fromiter((m.groups() for m in found), np.dtype((np.int64, 2))).T
        order = np.argsort(bins)
        return slots[order] if np.array_equal(bins[order], np.arange(len(bins))) else None

    def install(self, plan: Plan, table: Ints, active: Bools) -> None:
        """Replace the table in one transaction. Counters restart; sticky pairs are kept."""
        self._commit(ruleset.whole_table(plan, table, active) + self._sticky_pairs(plan))
        self._table, self._active, self.damaged = table.copy(), active.copy(), False

    def update(self, plan: Plan, table: Ints, active: Bools) -> None:
        commands = ruleset.moves(plan, table, np.flatnonzero(table != self._table).tolist())
        if (active != self._active).any():
            commands.insert(0, ruleset.new_health(plan, active))
            for path, column in np.argwhere(self._active & ~active) if plan.config.sticky else ():
                name = sticky_set(plan.paths[path], VERSIONS[column])
                commands.append(f"flush set {self.name} {name}")
        if commands:
            self._commit(commands)
            self._table, self._active = table.copy(), active.copy()

    def remove(self) -> None:
        self._commit([f"delete table {self.name}"])

    def listen(self) -> None:
        self.damaged |= self.watch.changed()

    def read(self, plan: Plan) -> dict[str, Counts]:
        with netfilter_socket() as channel:
            return read_counters(channel, plan)

    def _sticky_pairs(self, plan: Plan) -> list[str]:
        commands = []
        for path in plan.paths if plan.config.sticky else ():
            for name in (sticky_set(path, version) for version in VERSIONS):
                with suppress(KernelError):  # no such set yet
                    pairs = _PAIR.findall(listing(f"list set {self.name} {name}"))
                    commands += [
                        ruleset.elements("add", plan, name, part)
                        for part in ruleset.in_parts(pairs)
                    ]
        return commands

    def _commit(self, commands: list[str]) -> None:
        self.listen()
        try:
            self._nft.run("\n".join(commands))
        except KernelError as error:
            # In a user namespace, one transaction must fit an ordinary socket buffer.
            if "too long" not in error.cause:
                raise
            for command in commands:
                self._nft.run(command)
        finally:
            self.watch.changed()  # our own echo
