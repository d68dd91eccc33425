"""Recorded traffic through every policy and trial, in one pass over the input."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import cast

import numpy as np

from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.replay.binning import Binning
from flowsplit.compare.replay.flows import FlowIndex
from flowsplit.compare.replay.ledger import Ledger
from flowsplit.compare.replay.pieces import Piece, packet_pieces
from flowsplit.compare.replay.runs import PolicyReplay, SelectorRun, TableRun
from flowsplit.compare.replay.spreading import FlowRecords
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import Hasher
from flowsplit.core.keys import show_key
from flowsplit.core.results import Progress, no_progress
from flowsplit.core.units import show_time
from flowsplit.inputs.traffic.model import Packets, Traffic
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import PolicyLike, make_policy, make_table_policy, policy_name
from flowsplit.policies.selectors import Selector

_TOP_FLOWS = 10  # a table that can be taken in at a glance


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
    records: FlowRecords | None  # the input's, if it is no capture, to replay again


def replay(
    traffic: Traffic | FlowRecords,
    router: RouterSetup,
    policies: Sequence[PolicyLike],
    *,
    seeds: Sequence[int] = (),
    delays: Floats | None = None,
    may_lengthen_interval: bool = False,
    observe: Callable[[Piece, FlowIndex], None] | None = None,
    progress: Progress = no_progress,
) -> Replayed:
    """Replay `traffic` under each policy, once per hash seed (by default the router's own).

    `observe` is shown a capture's packets as they pass.
    """
    records = None
    if isinstance(traffic, FlowRecords):
        records = traffic
    elif traffic.has_packets:
        index = FlowIndex()
        tally = traffic.tally
        chunks = cast(Iterator[Packets], traffic.chunks)
        pieces = packet_pieces(chunks, index, router.interval, tally.warnings)
    else:
        for spec in policies:
            make_table_policy(spec, f"and {traffic.name} holds only flow records")
        warnings = traffic.tally.warnings
        if delays is not None:
            warnings.append("Reordering cannot be counted without packets; --delays was not used.")
        records = FlowRecords(traffic)
        if may_lengthen_interval:
            router = _lengthened(router, records, warnings)
    if records:
        index = records.index
        pieces = records.pieces(router.interval, progress)
        delays = None

    session = _Pass(router, index, policies, seeds or [router.hasher.seed], delays)
    try:
        for number, parts in groupby(pieces, lambda piece: piece.interval):
            session.open(number)
            for piece in parts:
                session.add(piece)
                if records is None:
                    if observe:
                        observe(piece, index)
                    progress(tally.done)
            session.close(number)
        return session.result(records)
    except InputError as error:
        raise error.at(traffic.name) from None


def _lengthened(router: RouterSetup, records: FlowRecords, warnings: list[str]) -> RouterSetup:
    interval = records.comfortable_interval(router.interval)
    if interval != router.interval:
        warnings.append(
            f"The records span a long time, so the interval is {show_time(interval)}. "
            "Set another with --interval."
        )
    return dataclasses.replace(router, interval=interval)


class _Pass:
    def __init__(
        self,
        router: RouterSetup,
        index: FlowIndex,
        policies: Sequence[PolicyLike],
        seeds: Sequence[int],
        delays: Floats | None,
    ) -> None:
        self.router = router
        self.index = index
        self.ledger = Ledger()
        self._binnings: dict[tuple[Hasher, int], Binning] = {}
        self._trials = [self._start(spec, seeds, delays) for spec in policies]
        self._runs = [run for runs in self._trials for run in runs]
        tables = (run for run in self._runs if isinstance(run, TableRun))
        self._measured = {run.binning for run in tables if not run.balancer.policy.static}
        self._next_outage = 0.0 if router.outages else np.inf
        self.items = self._busy_intervals = 0
        self._floors = 0.0

    def _start(
        self, spec: PolicyLike, seeds: Sequence[int], delays: Floats | None
    ) -> list[PolicyReplay]:
        router = self.router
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

    def open(self, number: int) -> None:
        start = number * self.router.interval
        if start + 1e-9 >= self._next_outage:
            self._next_outage = self.router.next_change(start)
            for run in self._runs:
                run.retarget(self.router.targets_at(start))

    def add(self, piece: Piece) -> None:
        self.items += len(piece.flows)
        continued = self.ledger.add(piece, self.index.count)
        for binning in self._binnings.values():
            binning.learn(self.index)
        for run in self._runs:
            run.add(piece, continued, self.index)

    def close(self, number: int) -> None:
        entries = self.ledger.close()
        end = (number + 1) * self.router.interval
        if entries.sizes.any():
            self._busy_intervals += 1
        self._floors += self.ledger.floor(entries, self._runs[0].targets)
        for binning in self._binnings.values():
            binning.look_up(entries)
            if binning in self._measured:
                binning.measure(entries, end, self.router.interval)
        for run in self._runs:
            run.close(entries, end)

    def result(self, records: FlowRecords | None) -> Replayed:
        packets = records.packets if records else self.items
        if not self._busy_intervals:
            raise InputError("the traffic has no bytes", fix="Check which column holds the bytes.")
        interval = self.router.interval
        accounts = self.ledger.accounts[: self.index.count]
        flow_seconds = self.ledger.closed_entries * interval
        total = float(accounts["size"].sum())
        largest = np.argsort(-accounts["size"], kind="stable")[:_TOP_FLOWS]
        return Replayed(
            trials=[[run.outcome(flow_seconds, packets) for run in runs] for runs in self._trials],
            interval=interval,
            packets=packets,
            bytes=round(total),
            flows=self.index.count,
            seconds=self._busy_intervals * interval,
            floor=self._floors / self._busy_intervals,
            oversize_flows=int(np.count_nonzero(accounts["oversize"])),
            top_flows=tuple(
                TopFlow(show_key(key), round(size), size / total, oversize * interval)
                for key, (size, oversize) in zip(
                    self.index.keys[largest],
                    accounts[largest][["size", "oversize"]].tolist(),
                    strict=True,
                )
            ),
            entries=self.ledger.closed_entries,
            largest_share=float(self.ledger.shares.max()) / self._busy_intervals,
            records=records,
        )
