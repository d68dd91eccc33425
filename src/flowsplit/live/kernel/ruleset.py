"""The nftables commands that make and change our table. Nothing here touches the kernel."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from flowsplit.core.arrays import Ints
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel import edges, rules, sticky, turns
from flowsplit.live.kernel.chains import changing_chains, fixed_chains
from flowsplit.live.kernel.situation import Situation
from flowsplit.live.kernel.syntax import NUMBER, Chains

SIGNATURE = 'comment "managed by flowsplit"'

_ELEMENTS_AT_ONCE = 1024

T = TypeVar("T")


def whole_table(plan: Plan, table: Ints, situation: Situation, old: str = "") -> list[str]:
    """Commands that replace our table, which is listed in `old` if it has sets to keep."""
    name = f"inet {plan.table}"
    lines = [f"add table {name}", *_clearing(plan, old), f"table {name} {{", f"  {SIGNATURE}"]
    lines += [f"  {declaration}" for declaration in _declarations(plan)]
    for chain, body in (fixed_chains(plan) | changing_chains(plan, situation)).items():
        lines += [f"  chain {chain} {{", *(f"    {rule}" for rule in body), "  }"]
    commands = ["\n".join([*lines, "}"])]
    for part in in_parts(range(len(table))):
        commands.append(elements("add", plan, "path", _verdicts(plan, table, part)))
        commands += [elements("add", plan, counted, map(str, part)) for counted in plan.counted]
    return commands


def _clearing(plan: Plan, old: str) -> list[str]:
    """Only dnsmasq knows what is in a domain's set, and it will not say so again."""
    name, kept = f"inet {plan.table}", rules.domain_sets(plan)
    found = re.findall(r"^\t(map|set|counter|chain) (\w+) \{", old, re.MULTILINE)
    if not any(part in kept for _, part in found):
        return [f"delete table {name}"]
    found.sort(key=lambda item: item[0] != "map")  # which refers to chains
    gone = (f"delete {kind} {name} {part}" for kind, part in found if part not in kept)
    return [f"flush table {name}", *gone]


def moves(plan: Plan, table: Ints, bins: Sequence[int]) -> list[str]:
    """Commands that point `bins` at their paths in `table`."""
    return [
        elements("delete", plan, "path", map(str, part))
        + "\n"
        + elements("add", plan, "path", _verdicts(plan, table, part))
        for part in in_parts(bins)
    ]


def rewrite(plan: Plan, chains: Chains) -> str:
    """The command that gives these chains their new rules."""
    lines = []
    for chain, body in chains.items():
        lines.append(f"flush chain inet {plan.table} {chain}")
        lines += [f"add rule inet {plan.table} {chain} {rule}" for rule in body]
    return "\n".join(lines)


def elements(verb: str, plan: Plan, name: str, items: Iterable[str]) -> str:
    listed = list(items)
    rows = ",\n  ".join(", ".join(listed[at : at + 4]) for at in range(0, len(listed), 4))
    return f"{verb} element inet {plan.table} {name} {{\n  {rows}\n}}"


def in_parts(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """Runs that are short enough for one command."""
    return (items[at : at + _ELEMENTS_AT_ONCE] for at in range(0, len(items), _ELEMENTS_AT_ONCE))


def _verdicts(plan: Plan, table: Ints, bins: Sequence[int]) -> Iterator[str]:
    return (f"{bin_}: goto to_{plan.paths[table[bin_]].slot}" for bin_ in bins)


def _declarations(plan: Plan) -> Iterator[str]:
    # With a size, the kernel picks its fixed hash table, which is quicker than the growing one.
    yield f"map path {{ {NUMBER} : verdict; size {plan.bins}; }}"
    yield from rules.domain_sets(plan).values()
    yield from sticky.declarations(plan)
    yield from edges.declarations(plan)
    yield from turns.declarations(plan) if plan.placing else ()
