"""A policy together with its table: the one way in which engines run a policy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.bins import quotas, weighted_table
from flowsplit.core.errors import InputError, within
from flowsplit.core.limits import (
    FLOW_TIMEOUT,
    MAX_BINS,
    check_interval,
    check_seed,
)
from flowsplit.policies.base import FailoverPolicy, Policy, View

NO_MOVES: Ints = np.empty((0, 2), np.int64)
_INT64 = NO_MOVES.dtype
_AT_HOME = -1


class Gauges(NamedTuple):
    """The writable arrays behind a `View`."""

    rates: Floats
    packets: Floats
    idle: Floats
    path_rates: Floats
    occupancy: Floats


class Balancer:
    """Feeds a policy its measurements, checks its moves and applies them to `table`.

    `table` and `targets` are updated in place, so a kernel may hold on to them. The policy may
    use another number of bins than was asked for: hash into `bins`.
    """

    def __init__(
        self, policy: Policy, targets: Floats, *, bins: int, interval: float, seed: int = 0
    ) -> None:
        usable = int(np.count_nonzero(targets))
        self.policy = policy
        self.bins = policy.bin_count(bins, usable)
        within("the number of bins", bins, 1, MAX_BINS)
        within("the number of bins", self.bins, 1, MAX_BINS)
        check_interval(interval)
        check_seed(seed)
        self.targets: Floats = targets / targets.sum()
        self.table: Ints = np.array(policy.layout(self.bins, self.targets), np.int64)
        self._home = np.full(self.bins, _AT_HOME)  # where a bin was before its path failed
        self.gauges = Gauges(
            rates=np.zeros(self.bins),
            packets=np.zeros(self.bins),
            idle=np.full(self.bins, np.inf),
            path_rates=np.zeros(len(targets)),
            occupancy=np.zeros(len(targets)),
        )
        self.view = View(
            time=0.0,
            interval=interval,
            table=_read_only(self.table),
            targets=_read_only(self.targets),
            rng=np.random.default_rng(seed),
            rates=_read_only(self.gauges.rates),
            packets=_read_only(self.gauges.packets),
            idle=_read_only(self.gauges.idle),
            path_rates=_read_only(self.gauges.path_rates),
            occupancy=_read_only(self.gauges.occupancy),
        )

    def step(
        self,
        time: float,
        rates: Floats,
        packets: Floats,
        *,
        idle: Floats | None = None,
        path_rates: Floats | None = None,
        occupancy: Floats | None = None,
    ) -> Ints:
        """End the interval at `time` and return the (bin, path) pairs that changed.

        The arguments are those of `View`. Without `idle`, it is counted in whole intervals;
        without `path_rates`, every bin's traffic took the bin's path.
        """
        gauges = self.gauges
        if idle is None:
            idle = np.where(rates > 0, 0.0, gauges.idle + (time - self.view.time))
        if path_rates is None:
            path_rates = np.bincount(self.table, rates, len(self.targets)).astype(np.float64)
        gauges.rates[:] = rates
        gauges.packets[:] = packets
        gauges.idle[:] = idle
        gauges.path_rates[:] = path_rates
        gauges.occupancy[:] = 0.0 if occupancy is None else occupancy
        self.view.time = time
        moves = self.propose()
        if not len(moves):
            return NO_MOVES
        bins, paths = moves.T
        if moves.min() < 0 or bins.max() >= self.bins or paths.max() >= len(self.targets):
            raise self.refusal(moves)
        if not self.targets[paths].all():
            raise self.refusal(moves)
        table = self.table.copy()
        table[bins] = paths
        return self._replace_table(table)

    def propose(self) -> Ints:
        """The policy's moves for `view` as it stands: not yet checked, and not applied."""
        moves = self.policy.decide(self.view)
        if type(moves) is np.ndarray and moves.dtype == _INT64 and moves.ndim == 2:
            count, width = moves.shape
            if count <= self.bins and width == 2:
                return moves
        moves = self._as_array(moves)
        if len(moves) > self.bins:
            raise self.refusal(moves)
        return moves

    def _as_array(self, moves: Any) -> Ints:
        """Pairs, a mapping or None as an array. Of two moves of one bin, the later counts."""
        pairs = list(moves) if isinstance(moves, Iterator) else moves  # its errors are the user's
        try:
            paths = {} if pairs is None else dict(pairs)
            if not paths:
                return NO_MOVES
            return np.array(list(paths.items())).astype(np.int64, casting="safe")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{type(self.policy).__name__}.decide did not return moves ({error})",
                fix="Return (bin, path) pairs of integers.",
            ) from error

    def refusal(self, moves: Ints) -> InputError:
        """The error for `moves` of which at least one is impossible."""
        bin_, path = next(
            (bin_, path)
            for bin_, path in moves.tolist()
            if not (0 <= bin_ < self.bins and 0 <= path < len(self.targets) and self.targets[path])
        )
        return InputError(
            f"{type(self.policy).__name__} moved bin {bin_} to path {path}",
            fix=f"Move bins 0 to {self.bins - 1}, and only to paths whose target is above zero.",
        )

    def retarget(self, targets: Floats, give_back: float = 1.0) -> Ints:
        """Take new targets, in which a failed path has zero, and return the pairs that changed.

        A failed path's bins are dealt to the others in proportion to their targets. Of the bins
        whose own path is usable again, the fraction `give_back` return to it.
        """
        self.targets[:] = targets / targets.sum()
        if self.policy.stateless:
            return self._replace_table(self.policy.layout(self.bins, self.targets))
        table = self.table.copy()
        if isinstance(self.policy, FailoverPolicy):
            bins, paths = self.propose().T
            table[bins] = paths
            return self._replace_table(table)
        home = self._home
        usable = self.targets > 0
        waiting = np.flatnonzero((home != _AT_HOME) & usable[home])
        stranded = waiting[~usable[table[waiting]]]
        returning = np.r_[waiting[: int(np.ceil(give_back * len(waiting)))], stranded]
        table[returning] = home[returning]
        home[returning] = _AT_HOME
        orphans = np.flatnonzero(~usable[table])
        if len(orphans):
            home[orphans] = np.where(home[orphans] == _AT_HOME, table[orphans], home[orphans])
            table[orphans] = weighted_table(len(orphans), self.targets)
        return self._replace_table(table)

    def reweigh(self, targets: Floats) -> Ints:
        """Take new weights for good, moving the fewest bins that give each path its quota."""
        self.targets[:] = targets / targets.sum()
        self._home[:] = _AT_HOME
        if self.policy.stateless:
            return self._replace_table(self.policy.layout(self.bins, self.targets))
        table = self.table.copy()
        surplus = np.bincount(table, minlength=len(targets)) - quotas(self.bins, self.targets)
        quietest = np.argsort(self.gauges.rates, kind="stable")
        freed = [quietest[table[quietest] == p][: max(n, 0)] for p, n in enumerate(surplus)]
        table[np.concatenate(freed)] = np.repeat(np.arange(len(targets)), np.maximum(-surplus, 0))
        return self._replace_table(table)

    def relax(self) -> Ints:
        """Deal the bins that can move without disturbing a flow by the targets again.

        A policy may have pointed them all at one path, which is right only until its next decision.
        """
        table = self.table.copy()
        free = np.flatnonzero((self.gauges.idle >= FLOW_TIMEOUT) | self.view.pinned)
        if len(free) and not self.policy.static:
            table[free] = weighted_table(len(free), self.targets)
        return self._replace_table(table)

    def _replace_table(self, table: Ints) -> Ints:
        (changed,) = (table != self.table).nonzero()
        self.table[:] = table
        pairs = np.empty((len(changed), 2), np.int64)
        pairs[:, 0] = changed
        pairs[:, 1] = table[changed]
        return pairs


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view
