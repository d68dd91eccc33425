"""Ends connections, by deleting their conntrack entries: each one's next packet is steered anew.

There may be millions of entries, and the daemon must go on probing and failing over. So the kernel
walks its table for a thread of ours, and the loop deals with what it found a little at a time.
"""

import functools
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

from flowsplit.core.keys import TCP
from flowsplit.linux import netlink
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.nftread import NftTable
from flowsplit.linux.routes import interface_towards
from flowsplit.linux.values import TrackedConnection
from flowsplit.live.apply.resets import Resets
from flowsplit.live.config.matching import FlowFacts
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.decide.desired import DesiredState, Ending
from flowsplit.live.decide.steering.endings import is_ended

T = TypeVar("T")
# Work that pauses at each `yield`, which gives what it waits for, if anything.
_Job: TypeAlias = Generator[Future[Any] | None, None, None]

# Seconds of work in one pass. The first is enough for an ordinary table, so that its connections
# have ended before anybody is told. The later ones must not pass for a queue on the paths.
_FIRST_SLICE = 0.1
_LATER_SLICE = 0.015
_BATCH = 64  # entries between looks at the clock: about 5 ms


class ConnectionEnder:
    def __init__(self, kernel: netlink.Netlink, table: NftTable, resets: Resets) -> None:
        self._kernel = kernel
        self._table = table
        self._resets = resets
        self._jobs: deque[_Job] = deque()
        self._slice = _FIRST_SLICE
        self._walker = ThreadPoolExecutor(1)

    def close(self) -> None:
        self._walker.shutdown(cancel_futures=True)

    @property
    def due(self) -> float:
        return 0.0 if self._jobs else math.inf

    def end(self, desired: DesiredState, ending: Ending) -> None:
        plan = desired.plan
        marked = Conntrack(ending.version, ending.mark, plan.mask)
        if ending.which == "all" and not ending.spared:
            self._jobs.append(self._end_all(marked, plan.translates))
            return
        facts = _fact_finder(self._table, desired, ending.version)

        def is_chosen(entry: TrackedConnection) -> bool:
            return is_ended(plan, ending, entry, facts(entry))

        answered = False if ending.which == "unanswered" else None
        self._jobs.append(self._end_some(marked, answered, is_chosen, plan.translates))

    def end_where(
        self,
        marked: Conntrack,
        is_chosen: Callable[[TrackedConnection], bool],
        answered: bool | None = None,
        resets: bool = False,
    ) -> None:
        """End those of these connections that are chosen. `resets` is for translated ones."""
        self._jobs.append(self._end_some(marked, answered, is_chosen, resets or None))

    def end_untranslated(self) -> None:
        """End the flows that began while our table was missing, and would never be translated."""
        for version in VERSIONS:
            self.end_where(Conntrack(version), lambda e: not e.source_translated, answered=False)

    def work(self) -> None:
        """Do some of what has been asked. The jobs take turns, so that a long one delays no other.
        One that raises KernelError is given up."""
        deadline = time.monotonic() + self._slice
        try:
            while self._jobs and (left := deadline - time.monotonic()) > 0:
                job = self._jobs.popleft()
                with suppress(StopIteration):
                    awaited = next(job)
                    self._jobs.append(job)
                    if awaited:
                        wait([awaited], left)
        finally:
            self._slice = _LATER_SLICE if self._jobs else _FIRST_SLICE

    def _end_all(self, marked: Conntrack, translates: bool) -> _Job:
        open_tcp = yield from self._walk(lambda kernel: marked.entries(kernel, TCP, answered=True))
        try:
            self._resets.expect(open_tcp, translates)
        finally:
            deleting = self._walker.submit(_with_socket, marked.delete_all)
        while not deleting.done():
            yield deleting
        deleting.result()

    def _end_some(
        self,
        marked: Conntrack,
        answered: bool | None,
        is_chosen: Callable[[TrackedConnection], bool],
        translates: bool | None,
    ) -> _Job:
        """End the chosen connections. `translates` is as in the plan, or None for no resets."""
        entries = yield from self._walk(lambda kernel: marked.entries(kernel, answered=answered))
        while batch := list(itertools.islice(entries, _BATCH)):
            ended = list(filter(is_chosen, batch))
            try:
                if translates is not None:
                    self._resets.expect([e for e in ended if e.protocol == TCP], translates)
            finally:
                for entry in ended:
                    marked.delete(self._kernel, entry)
            yield None

    def _walk(
        self, ask: Callable[[netlink.Netlink], Iterator[TrackedConnection]]
    ) -> Generator[Future[Any], None, Iterator[TrackedConnection]]:
        listing = self._walker.submit(_with_socket, ask)
        while not listing.done():
            yield listing
        return listing.result()


def _with_socket(ask: Callable[[netlink.Netlink], T]) -> T:
    """Ask the kernel by a socket of its own, as a thread must."""
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        return ask(kernel)


def _fact_finder(
    table: NftTable, desired: DesiredState, version: int
) -> Callable[[TrackedConnection], FlowFacts]:
    """A function that says what is known of a connection, for matching it against the rules."""
    addresses = functools.cache(lambda name: frozenset(table.keys(f"{name}_{version}")))
    interface = functools.cache(interface_towards)
    asks_for_interface = any(rule.interface for rule in desired.plan.config.rule)

    def facts(connection: TrackedConnection) -> FlowFacts:
        ends = connection.original

        def is_in_domains(rule: int) -> bool:
            sets = desired.forwarding.domain_sets[rule]
            return any(ends.destination.packed in addresses(name) for name in sets)

        came_by = interface(ends.source) if asks_for_interface else None
        return FlowFacts(connection.protocol, ends, came_by, is_in_domains=is_in_domains)

    return facts
