"""Our nftables table in the kernel: installing it, moving bins and reading counters."""

import itertools
import re
from contextlib import suppress

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel import ruleset
from flowsplit.live.kernel.chains import changing_chains
from flowsplit.live.kernel.counters import rule_handles
from flowsplit.live.kernel.events import watch_table
from flowsplit.live.kernel.netlink import netfilter_socket
from flowsplit.live.kernel.nftables import Nftables, listing
from flowsplit.live.kernel.situation import Situation
from flowsplit.live.kernel.sticky import periods, sticky_set
from flowsplit.live.kernel.syntax import Chains
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.kernel.turns import flowlet_set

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
        self._situation = Situation(np.empty((0, 2), np.bool_), {})
        self._chains: Chains = {}
        self._rules: list[bytes] = []
        self.generation = 0  # how often the table has been installed, and its counters restarted
        self.channel = netfilter_socket()  # for reading counters

    def close(self) -> None:
        self._nft.close()
        self.channel.close()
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

    def install(self, plan: Plan, table: Ints, situation: Situation) -> None:
        """Replace the table in one transaction. Counters restart; sticky pairs are kept."""
        old = self.tables().get(self.name, "") if any(r.domain for r in plan.config.rule) else ""
        self._commit(ruleset.whole_table(plan, table, situation, old) + self._sticky_pairs(plan))
        self._table, self._situation, self.damaged = table.copy(), situation, False
        self._chains, self.generation = changing_chains(plan, situation), self.generation + 1
        self._rules = self._listed_rules()

    def update(self, plan: Plan, table: Ints, situation: Situation) -> None:
        commands = ruleset.moves(plan, table, np.flatnonzero(table != self._table).tolist())
        before, chains = self._situation, self._chains
        if not (np.array_equal(before.active, situation.active) and before[1:] == situation[1:]):
            chains = changing_chains(plan, situation)
            changed = {name: rules for name, rules in chains.items() if rules != self._chains[name]}
            commands.insert(0, ruleset.rewrite(plan, changed))
            for index, column in np.argwhere(before.active & ~situation.active):
                if plan.config.sticky:
                    commands.append(
                        f"flush set {self.name} {sticky_set(plan.paths[index], VERSIONS[column])}"
                    )
                if plan.flowlets:
                    commands.append(f"flush set {self.name} {flowlet_set(plan.paths[index])}")
        if any(commands):
            self._commit(commands)
        if chains != self._chains:
            self._rules = self._listed_rules()
        self._table, self._situation, self._chains = table.copy(), situation, chains

    def let_strays_pass(self) -> None:
        """For a moment, so that connections whose route has changed for good can start again."""
        self._commit(
            [f"add element {self.name} strays_pass {{ ipv4 timeout 1s, ipv6 timeout 1s }}"]
        )

    def remove(self) -> None:
        self._commit([f"delete table {self.name}"])

    def listen(self, now: float = 0.0) -> None:
        self.damaged |= self.watch.changed()
        if self.watch.overflowed and self._rules:  # by anyone's large change, so look for ourselves
            self.watch.overflowed = False
            slots = self.slots()
            intact = slots is not None and len(slots) == len(self._table)
            self.damaged |= not (intact and self._listed_rules() == self._rules)

    def _listed_rules(self) -> list[bytes]:
        """The handle of each rule. The kernel gives a new one to any rule that is changed."""
        try:
            return rule_handles(self.channel, self.name.split()[1])
        except OSError:
            return []

    def _sticky_pairs(self, plan: Plan) -> list[str]:
        commands = []
        for path, seconds in itertools.product(plan.paths, periods(plan)):
            for name in (sticky_set(path, version, seconds) for version in VERSIONS):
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
            self.watch.overflowed = False
