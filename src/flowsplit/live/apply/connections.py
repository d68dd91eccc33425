"""Ends connections, by deleting their conntrack entries: each one's next packet is steered anew."""

import functools
from collections.abc import Callable
from typing import Any

from flowsplit.core.keys import TCP
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.netlink import Netlink
from flowsplit.linux.nftread import NftTable
from flowsplit.linux.routes import interface_towards
from flowsplit.linux.values import TrackedConnection
from flowsplit.live.apply.resets import Resets
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.rules import flow_facts
from flowsplit.live.decide.desired import DesiredState, Ending
from flowsplit.live.decide.endings import is_ended


def end_connections(
    kernel: Netlink, table: NftTable, resets: Resets, desired: DesiredState, ending: Ending
) -> None:
    plan = desired.plan
    conntrack = Conntrack(kernel, ending.version, ending.mark, plan.mask)
    entries = conntrack.unanswered() if ending.which == "unanswered" else conntrack.entries()
    if ending.which == "all" and not ending.spared:
        try:
            resets.expect(entries, plan.translates)
        finally:
            conntrack.delete_all()
        return
    facts = _fact_finder(table, desired, ending.version)
    ended = [entry for entry in entries if is_ended(plan, ending, entry, facts)]
    try:
        resets.expect([entry for entry in ended if entry.protocol == TCP], plan.translates)
    finally:
        for entry in ended:
            conntrack.delete(entry)


def end_untranslated(kernel: Netlink) -> None:
    """Flows that began while our table was missing would go on without translation for ever."""
    for version in VERSIONS:
        conntrack = Conntrack(kernel, version, 0, 0)
        for entry in conntrack.unanswered():
            if not entry.source_translated:
                conntrack.delete(entry)


def _fact_finder(
    table: NftTable, desired: DesiredState, version: int
) -> Callable[[TrackedConnection, int], dict[str, Any] | None]:
    """Calling the result says what is known of a connection for the rule of this index, or None if
    its destination is not among the rule's domains."""
    addresses = functools.cache(lambda name: frozenset(table.keys(f"{name}_{version}")))
    interface = functools.cache(interface_towards)

    def facts(connection: TrackedConnection, rule: int) -> dict[str, Any] | None:
        ends = connection.original
        sets = desired.forwarding.domain_sets[rule]
        if sets and not any(ends.destination.packed in addresses(name) for name in sets):
            return None
        return flow_facts(connection.protocol, ends) | {"interface": interface(ends.source)}

    return facts
