"""What our two tables hold, and the commands that make and change a table.

The main table does the work. It is an ordinary one, so that traffic goes on when the daemon dies.

But `nft flush ruleset`, with which Debian's firewall starts, deletes every ordinary table, and in
the moment before ours is back connections would break and refused traffic leave. So the daemon
also holds a standby table, which is flagged as its own: no flush touches that, and it goes when
the daemon does. It only keeps connections on their paths, translates, refuses, and has a copy of
the domains' addresses.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from flowsplit.core.arrays import Ints
from flowsplit.linux.nftread import TableContents
from flowsplit.live.apply.table import (
    assignments,
    bonding,
    chains,
    guard,
    rules,
    sticky,
    wan_chains,
)
from flowsplit.live.apply.table.syntax import (
    AFTER_OWNERS_NAT,
    NUMBER,
    Chains,
    Declarations,
    has_pin,
    hook,
    names,
    words,
)
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Forwarding

SIGNATURE = "managed by flowsplit"

_ELEMENTS_AT_ONCE = 1024  # few enough for one transaction in a user namespace


class TableFrame(NamedTuple):
    """The part of a table that follows from the config alone."""

    lasting: Declarations  # sets whose contents nobody could supply again
    declarations: Declarations
    chains: Chains


def standby_name(table: str) -> str:
    return f"{table}-standby"


def main_frame(plan: Plan, domain_sets: Sequence[tuple[str, ...]]) -> TableFrame:
    mode = tracking(plan)
    lasting = rules.lasting_sets(domain_sets) | sticky.lasting_sets(plan)
    # With a size, the kernel picks its fixed hash table, which is quicker than the growing one.
    declarations = {"path": f"map path {{ {NUMBER} : verdict; size {plan.bins}; }}"}
    declarations |= sticky.declarations(plan) | wan_chains.declarations(plan) | mode.declarations()
    if plan.placing:
        lasting |= assignments.lasting_sets(plan)
        declarations |= assignments.declarations(plan)
    fixed = chains.fixed_chains(plan) | mode.fixed_chains() | wan_chains.fixed_chains(plan)
    fixed |= sticky.fixed_chains(plan) | rules.fixed_chains(plan, domain_sets)
    for post in guard.POSTS if plan.guarded else ():
        fixed |= guard.fixed_chains(plan, domain_sets, post)
    if relay := plan.config.relay:
        lasting |= bonding.lasting_sets(plan)
        declarations |= bonding.declarations(plan)
        fixed |= bonding.fixed_chains(plan, relay, domain_sets)
    return TableFrame(lasting, declarations, fixed)


def main_chains(plan: Plan, forwarding: Forwarding) -> Chains:
    """The main table's chains that change as the paths do."""
    changing = chains.changing_chains(plan, forwarding) | rules.changing_chains(plan, forwarding)
    changing |= wan_chains.changing_chains(plan, forwarding.links)
    changing |= sticky.changing_chains(plan, forwarding.active)
    changing |= tracking(plan).changing_chains(guard.exits(plan, forwarding))
    for post in guard.POSTS if plan.guarded else ():
        changing |= guard.changing_chains(plan, forwarding, post)
    return changing


def standby_frame(plan: Plan, domain_sets: Sequence[tuple[str, ...]]) -> TableFrame:
    fixed: Chains = {}
    if plan.mode.pins:
        fixed |= tracking(plan).late_marks([], []) | chains.marking_chains(plan)
        # Even an empty NAT chain keeps the kernel translating the connections that it has.
        fixed["translate"] = [hook("nat", "postrouting", AFTER_OWNERS_NAT + 1), *_unseen(plan)]
    if plan.guarded:
        fixed |= guard.fixed_chains(plan, domain_sets, guard.standby_post(plan))
    return TableFrame(rules.lasting_sets(domain_sets), {}, fixed)


def standby_chains(plan: Plan, forwarding: Forwarding) -> Chains:
    changing: Chains = {}
    if plan.translates:
        changing["sources"] = list(wan_chains.translation(plan, forwarding.links, ""))
    if plan.guarded:
        changing |= guard.changing_chains(plan, forwarding, guard.standby_post(plan))
    return changing


def _unseen(plan: Plan) -> Iterator[str]:
    """Translates new connections that the main table was not there to pin."""
    unshared = [path.interface for path in plan.paths if not path.shared]
    if plan.translates and unshared and plan.config.lan != ():
        lan = f"iifname {names(plan.config.lan)}" if plan.config.lan else ""
        unpinned = words(lan, f"oifname {names(unshared)}", has_pin(plan, 0), "goto sources")
        yield from chains.balanced(plan, unpinned)


def replacement(
    table: str, frame: TableFrame, changing: Chains, old: TableContents | None, owned: bool = False
) -> str:
    """Commands that make the table, in place of any that holds `old`. Lasting sets stay."""
    name = f"inet {table}"
    kept = frame.lasting.keys() & old.sets if old else set()
    if old and kept:
        lines = [f"flush table {name}"]
        lines += [f"delete set {name} {each}" for each in old.sets if each not in kept]
        lines += [f"delete counter {name} {each}" for each in old.counters]
        lines += [f"delete chain {name} {each}" for each in old.chains]
    elif owned:
        lines = [f"delete table {name}"] if old else []
    else:
        lines = [f"add table {name}", f"delete table {name}"]
    declared = frame.lasting | frame.declarations
    head = [f'comment "{SIGNATURE}"', *(["flags owner"] if owned else [])]
    head += [text for each, text in declared.items() if each not in kept]
    return "\n".join([*lines, _block(name, head, frame.chains | changing)])


def rewrite(table: str, old: Chains, new: Chains, owned: bool = False) -> str:
    """Commands that turn the `old` chains into the `new`; empty if they are the same."""
    name = f"inet {table}"
    changed = {chain: body for chain, body in new.items() if body != old.get(chain)}
    lines = [f"flush chain {name} {chain}" for chain in old if old[chain] != new.get(chain)]
    lines += [f"delete chain {name} {chain}" for chain in old if chain not in new]
    if changed:
        lines.append(_block(name, ["flags owner"] if owned else [], changed))
    return "\n".join(lines)


def filling(plan: Plan, bins: Ints) -> Iterator[str]:
    """Commands that give a new main table its bins."""
    everything = range(len(bins))
    yield from elements("add", plan.table, "path", _verdicts(plan, bins, everything))
    for counted in plan.counted:
        yield from elements("add", plan.table, counted, map(str, everything))


def moves(plan: Plan, bins: Ints, moved: Sequence[int]) -> list[str]:
    """Commands that point the `moved` bins at their paths."""
    out = elements("delete", plan.table, "path", map(str, moved))
    back = elements("add", plan.table, "path", _verdicts(plan, bins, moved))
    return [f"{delete}\n{add}" for delete, add in zip(out, back, strict=True)]


def elements(verb: str, table: str, name: str, items: Iterable[str]) -> Iterator[str]:
    listed = list(items)
    for start in range(0, len(listed), _ELEMENTS_AT_ONCE):
        part = listed[start : start + _ELEMENTS_AT_ONCE]
        rows = ",\n  ".join(", ".join(part[at : at + 4]) for at in range(0, len(part), 4))
        yield f"{verb} element inet {table} {name} {{\n  {rows}\n}}"


def _verdicts(plan: Plan, bins: Ints, chosen: Iterable[int]) -> Iterator[str]:
    return (f"{bin_}: goto to_{plan.paths[bins[bin_]].slot}" for bin_ in chosen)


def _block(name: str, head: Sequence[str], bodies: Chains) -> str:
    lines = [f"table {name} {{", *(f"  {line}" for line in head)]
    for chain, body in bodies.items():
        lines += [f"  chain {chain} {{", *(f"    {rule}" for rule in body), "  }"]
    return "\n".join([*lines, "}"])
