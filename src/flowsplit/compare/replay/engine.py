"""Recorded traffic through every policy and trial, in one pass over the input."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby
from typing import cast

import numpy as np

from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.replay.binning import Binning
from flowsplit.compare.replay.flows import FlowIndex
from flowsplit.compare.replay.ledger import Entries, Ledger, Spool, least_inaccuracy
from flowsplit.compare.replay.pieces import PacketObserver, Piece, packet_pieces
from flowsplit.compare.replay.runs import PolicyReplay, SelectorRun, TableRun
from flowsplit.compare.replay.spreading import FlowRecords
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.arrays import Bools, Floats, Records
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import Hasher
from flowsplit.core.keys import show_key
from flowsplit.core.parallel import cores, run_in_threads
from flowsplit.core.results import Progress, no_progress
from flowsplit.core.units import show_time
from flowsplit.inputs.text import located
from flowsplit.inputs.traffic.model import Packets, Traffic
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import PolicyLike, make_policy, make_table_policy, policy_name
from flowsplit.policies.selectors import Selector

_TOP_FLOWS = 10  # a table that can be taken in at a glance
_MOST_THREADS = 2  # about half of a trial is the policy's Python, which only one can run at a time


@dataclass(frozen=True)
class TopFlow:
    flow: str
    bytes: int
    share: float  # of all bytes
    oversize_seconds: float  # time for which it alone was more than any path's target


@dataclass(frozen=True)
class Replayed:
    trials: list[list[SplitOutcome]]  # per policy: one outcome per hasher, or one if it needs none
    interval: float
    packets: int
    bytes: int
    flows: int
    seconds: float  # in intervals that had traffic
    floor: float  # no policy that keeps a flow on one path per interval is more accurate
    oversize_flows: int
    top_flows: tuple[TopFlow, ...]
    entries: int  # flows that sent, summed over the intervals
    largest_share: float  # the most that any flow had of an interval's bytes, averaged over time
    index: FlowIndex
    kept: FlowRecords | Spool | None  # what `replay_again` works from, if it could be kept


def replay(
    traffic: Traffic,
    router: RouterSetup,
    policies: Sequence[PolicyLike],
    *,
    seeds: Sequence[int] = (),
    delays: Floats | None = None,
    may_lengthen_interval: bool = False,
    keep: bool = False,
    observe: PacketObserver | None = None,
    progress: Progress = no_progress,
) -> Replayed:
    """Replay `traffic` under each policy, once per hash seed (by default the router's own).

    With `keep`, even a capture can be given to `replay_again`. `observe` is shown its packets.
    """
    tally = traffic.tally
    records = None
    if traffic.has_packets:
        index = FlowIndex()
        chunks = cast(Iterator[Packets], traffic.chunks)
        pieces = packet_pieces(chunks, index, router.interval, tally.warnings, observe)
    else:
        for spec in policies:
            make_table_policy(spec, f"and {traffic.name} holds only flow records")
        if delays is not None:
            tally.warnings.append(
                "Reordering cannot be counted without packets, so --delays only sets round trips."
            )
            delays = None
        records = FlowRecords(traffic)
        if may_lengthen_interval:
            router = _lengthened(router, records, tally.warnings)
        index = records.index
        pieces = records.pieces(router.interval, progress)

    runs = _ReplayRuns(router, index, policies, seeds or [router.hasher.seed], delays)
    ledger = Ledger()
    spool = Spool() if keep and not records else None
    packets = 0
    with located(traffic.name):
        for number, parts in groupby(pieces, lambda piece: piece.interval):
            runs.open(number)
            for piece in parts:
                runs.add(piece, ledger.add(piece, index.count))
                packets += len(piece.flows)
                if not records:
                    progress(tally.done)
            entries = ledger.close()
            ledger.note_oversize(entries, runs.targets)
            runs.close(number, entries)
            if spool:
                spool.add(number, entries)
        if not runs.busy_intervals:
            raise InputError("the traffic has no bytes", fix="Check which column holds the bytes.")

    packets = records.packets if records else packets
    accounts = ledger.accounts[: index.count]
    return Replayed(
        trials=runs.outcomes(packets),
        interval=router.interval,
        packets=packets,
        bytes=round(float(accounts["size"].sum())),
        flows=index.count,
        seconds=runs.busy_intervals * router.interval,
        floor=runs.floor,
        oversize_flows=int(np.count_nonzero(accounts["oversize"])),
        top_flows=_top_flows(index, accounts, router.interval),
        entries=runs.entries,
        largest_share=float(ledger.shares.max()) / runs.busy_intervals,
        index=index,
        kept=records or (spool if spool and spool.whole else None),
    )


def replay_again(
    first: Replayed,
    router: RouterSetup,
    policies: Sequence[PolicyLike],
    seeds: Sequence[int],
    wanted: Bools | None,
    progress: Progress,
) -> tuple[list[list[SplitOutcome]], float]:
    """More trials of policies that need no single packets, and the least possible inaccuracy.

    Only the flows that are `wanted` count, on the clock of all the traffic. None means all.
    """

    def replay_seeds(own: list[int], progress: Progress) -> _ReplayRuns:
        runs = _ReplayRuns(router, first.index, policies, own, None)
        runs.learn_flows()
        seen = 0
        for number, entries in _intervals(first):
            seen += len(entries.flows)
            if wanted is not None:
                chosen = np.flatnonzero(wanted[entries.flows])
                entries = Entries._make(column.take(chosen) for column in entries)
            if len(entries.flows):
                runs.open(number)
                runs.close(number, entries)
            progress(seen / first.entries)
        return runs

    # Flow records would have to be spread over the intervals again in every thread.
    threads = min(cores(), _MOST_THREADS, len(seeds)) if isinstance(first.kept, Spool) else 1
    jobs = [partial(replay_seeds, part.tolist()) for part in np.array_split(seeds, threads)]
    passes = run_in_threads(jobs, progress)
    found = [runs.outcomes(first.packets) for runs in passes]
    return [list(chain.from_iterable(runs)) for runs in zip(*found, strict=True)], passes[0].floor


def _intervals(first: Replayed) -> Iterator[tuple[int, Entries]]:
    if isinstance(first.kept, FlowRecords):
        ledger = Ledger()
        for number, parts in groupby(first.kept.pieces(first.interval), lambda p: p.interval):
            for piece in parts:
                ledger.add(piece, first.flows)
            yield number, ledger.close()
    elif first.kept:
        yield from first.kept


def _lengthened(router: RouterSetup, records: FlowRecords, warnings: list[str]) -> RouterSetup:
    interval = records.comfortable_interval(router.interval)
    if interval != router.interval:
        warnings.append(
            f"The records span a long time, so the interval is {show_time(interval)}. "
            "Set another with --interval."
        )
    return dataclasses.replace(router, interval=interval)


def _top_flows(index: FlowIndex, accounts: Records, interval: float) -> tuple[TopFlow, ...]:
    sizes = np.ascontiguousarray(accounts["size"])
    total = float(sizes.sum())
    cut = max(len(sizes) - _TOP_FLOWS, 0)
    large = np.flatnonzero(sizes >= np.partition(sizes, cut)[cut])
    return tuple(
        TopFlow(
            show_key(index.keys[flow]),
            round(sizes[flow]),
            float(sizes[flow]) / total,
            int(accounts["oversize"][flow]) * interval,
        )
        for flow in large[np.argsort(-sizes[large], kind="stable")[:_TOP_FLOWS]]
    )


class _ReplayRuns:
    """Every trial of every policy, taken through the intervals together."""

    def __init__(
        self,
        router: RouterSetup,
        index: FlowIndex,
        policies: Sequence[PolicyLike],
        seeds: Sequence[int],
        delays: Floats | None,
    ) -> None:
        self._router = router
        self._index = index
        self._binnings: dict[tuple[Hasher, int], Binning] = {}
        self._trials = [self._start(spec, seeds, delays) for spec in policies]
        self._runs = [run for runs in self._trials for run in runs]
        self._next_outage = 0.0 if router.outages else np.inf
        self._floors = 0.0
        self.entries = 0
        self.busy_intervals = 0

    @property
    def targets(self) -> Floats:
        return self._runs[0].targets

    @property
    def floor(self) -> float:
        return self._floors / max(self.busy_intervals, 1)

    def _start(
        self, spec: PolicyLike, seeds: Sequence[int], delays: Floats | None
    ) -> list[PolicyReplay]:
        router = self._router
        name = policy_name(spec)
        runs: list[PolicyReplay] = []
        for seed in seeds:
            policy = make_policy(spec)
            if isinstance(policy, Selector):
                return [SelectorRun(name, router, policy, delays)]
            balancer = Balancer(
                policy, router.paths.targets, bins=router.bins, interval=router.interval, seed=seed
            )
            key = dataclasses.replace(router.hasher, seed=seed), balancer.bins
            binning = self._binnings.setdefault(key, Binning(*key))
            runs.append(TableRun(name, router, balancer, binning, delays))
        return runs

    def learn_flows(self) -> None:
        for binning in self._binnings.values():
            binning.learn(self._index)
        for run in self._runs:
            run.make_room(self._index)

    def open(self, number: int) -> None:
        start = number * self._router.interval
        if start + 1e-9 >= self._next_outage:
            self._next_outage = self._router.next_change(start)
            for run in self._runs:
                run.retarget(self._router.targets_at(start))

    def add(self, piece: Piece, continued: Bools) -> None:
        self.learn_flows()
        for run in self._runs:
            run.add(piece, continued, self._index)

    def close(self, number: int, entries: Entries) -> None:
        end = (number + 1) * self._router.interval
        self.entries += len(entries.flows)
        if entries.sizes.any():
            self.busy_intervals += 1
        self._floors += least_inaccuracy(entries.sizes, self.targets)
        for binning in self._binnings.values():
            binning.measure(entries, end, self._router.interval)
        for run in self._runs:
            run.close(entries, end)

    def outcomes(self, packets: int) -> list[list[SplitOutcome]]:
        flow_seconds = self.entries * self._router.interval
        return [[run.outcome(flow_seconds, packets) for run in runs] for runs in self._trials]
