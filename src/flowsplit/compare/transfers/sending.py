"""Transfers under any kind of policy: bins, selectors, connections, or one pooled link."""

import dataclasses

import numpy as np

from flowsplit.compare.advice import POOLED
from flowsplit.compare.transfers import kernel
from flowsplit.compare.transfers.demand import TransferDemand
from flowsplit.compare.transfers.runs import (
    TransferCase,
    TransferResult,
    TransferRun,
)
from flowsplit.compare.transfers.tcp import FIRST_WINDOW
from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.hashes import flow_ids
from flowsplit.core.jit import bare_kernel
from flowsplit.inputs.capacity import STEP
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import (
    ConnectionPolicy,
    ConnectionView,
    Load,
    Typical,
    next_turns,
)
from flowsplit.policies.connections.observer import download_rate
from flowsplit.policies.registry import PolicyLike, make_policy
from flowsplit.policies.selectors import PacketByPacket, Selector, SelectorState, select

_LEARNT_STEPS = 10  # a connection policy knows a path's mean capacity over this many steps

# On a router, connections that are none of these jobs take turns too: lookups, retries, and those
# that are never answered. Each shifts all that follow, and so decides anew which large transfers
# meet on a path. Without them, every trial of round robin would repeat one piece of luck. This is
# their part in the lab. Any part that shifts the turns between two large transfers does as well.
_SLIPS = 0.04


def send(spec: PolicyLike, case: TransferCase) -> TransferResult:
    policy = None if spec == POOLED else make_policy(spec)
    run: TransferRun
    if policy is None or isinstance(policy, PacketByPacket):
        run = _PooledRun(Policy(), case._replace(conditions=case.conditions.pooled()))
    elif isinstance(policy, Selector):
        run = _SelectedTransfers(policy, case)
    elif isinstance(policy, ConnectionPolicy):
        run = _ConnectionRun(policy, case)
    else:
        run = TransferRun(policy, case)
        run.model.bins[:] = case.router.hasher.bins(case.demand.bursts.keys, run.balancer.bins)
    return run.finish()


class _PooledRun(TransferRun):
    def _retarget(self, targets: Floats) -> None:
        means = self.router.paths.targets
        self.model.paths["working"] = means[targets > 0].sum()
        self.model.paths["until"] = 0


class _BinForEachPath(Policy):
    def bin_count(self, requested: int, paths: int) -> int:
        return self.bins or paths

    def layout(self, bins: int, targets: Floats) -> Ints:
        return np.where(targets > 0, np.arange(bins), targets.argmax())


class _SelectedTransfers(TransferRun):
    """A run under a selector, which sees each transfer as one packet, since it has no pause."""

    def __init__(self, policy: Selector, case: TransferCase) -> None:
        table = _BinForEachPath()
        table.bins = len(case.router.paths)
        super().__init__(
            table, case._replace(router=dataclasses.replace(case.router, pinned=False))
        )
        self._state = policy.start(self.balancer.targets)
        self._ids = flow_ids(case.demand.bursts.keys)
        self.pinned = True

    def _until(self, end: float) -> None:
        due = slice(self.model.control["next"][0], np.searchsorted(self.demand.bursts.starts, end))
        _select(self._state, self.model.jobs[due], self._ids[due], self.model.bins[due])


@bare_kernel
def _select(state: SelectorState, jobs: Records, ids: Ints, paths: Ints) -> None:
    for j in range(len(jobs)):
        paths[j] = select(state, ids[j], jobs[j].start, jobs[j].bits / 8)


class _ConnectionRun(TransferRun):
    """A run under a connection policy, which is asked as often as on a router."""

    def __init__(self, policy: ConnectionPolicy, case: TransferCase) -> None:
        super().__init__(policy, case)
        demand, _, conditions = case
        model = self.model
        rng = self.balancer.view.rng
        count = len(conditions.traces)
        self.policy = policy
        self.pinned = True
        model.follows[demand.jobs["pause"] < policy.gap] = True
        model.control["taking_turns"] = True
        model.control["rotation"] = rng.integers(len(model.table))
        self._phase = rng.random() * policy.every
        model.slips[:] = rng.random(len(model.slips)) < _SLIPS
        ticks = np.floor((demand.bursts.starts[~model.follows] + self._phase) / policy.every)
        self._ticks, self._counts = np.unique(ticks, return_counts=True)
        self._asked = 0
        self._learnt = [(p, _trailing(t)) for p, t in enumerate(conditions.traces) if len(t) > 1]
        means = np.maximum(conditions.means, 1)
        queues = np.full(count, conditions.buffer)
        received, sent = (
            Load(means.copy(), np.zeros(count), np.zeros(count), queues) for _ in "rs"
        )
        self._view = ConnectionView(
            0.0,
            policy.every,
            model.targets.copy(),
            np.ones(count),
            received,
            sent,
            np.nan_to_num(conditions.round_trips, nan=float(np.median(demand.jobs["round_trip"]))),
            np.zeros(count),
            np.zeros(count, np.bool_),
            _typical(demand),
            rng,
        )

    def _retarget(self, targets: Floats) -> None:
        self.model.control["turns"] = 0
        super()._retarget(targets)
        self._view.targets = self.model.targets.copy()

    def _until(self, end: float) -> None:
        if not self.policy.places:
            return
        model = self.model
        view = self._view
        every = self.policy.every
        control = model.control[0]
        capacities, rates, busy = view.received[:3]
        opened, transfers, streams, streamed = (
            model.paths[name] for name in ("opened", "transfers", "streams", "streamed")
        )
        times = np.maximum(self._ticks * every - self._phase, 0)
        due = slice(self._asked, int(np.searchsorted(times, end)))
        self._asked = due.stop
        for time, count in zip(times[due].tolist(), self._counts[due].tolist(), strict=True):
            kernel.advance(model, time)
            view.interval = max(time - view.time, every)
            view.time = time
            for path, trace in self._learnt:
                capacities[path] = trace[int(time / STEP) % len(trace)]
            rates[:] = np.where(transfers, capacities, streamed)
            busy[:] = transfers
            if streams.any():
                download = download_rate(capacities, streamed, streamed / np.maximum(streams, 1))
                busy += np.minimum(streamed / download, streams)
            view.opened[:] = opened
            opened[:] = 0
            turns = next_turns(self.policy, view, count)
            model.turns[: len(turns)] = turns
            control["turn"] = 0
            control["turns"] = len(turns)


def _trailing(trace: Floats) -> Floats:
    lagged = sum((np.roll(trace, lag + 1) for lag in range(_LEARNT_STEPS)), np.zeros(len(trace)))
    return np.maximum(lagged / _LEARNT_STEPS, 1)


def _typical(demand: TransferDemand) -> Typical:
    """The typical connection of the whole file. A router takes that of its recent ones."""
    windows = demand.jobs["bits"] / FIRST_WINDOW
    return Typical(
        size=max(float(demand.bursts.sizes.mean()), 1.0),
        round_trips=2 + float(np.log2(1 + np.minimum(windows, 16)).mean()),
        transfers=max(float((windows > 1).mean()), 0.05),
    )
