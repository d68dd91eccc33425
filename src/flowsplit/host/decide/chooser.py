"""Gives each bin a border, by the policy that `multihome` runs.

The paper's rule moves hosts in every period, since loads are never exactly even. Real moves have a
price, and reach the figures late, so the policy is asked only when it has something to gain.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.measures import deviation
from flowsplit.core.units import show_percent
from flowsplit.host.decide.borders import Border
from flowsplit.host.decide.values import NO_SLOT, OWN_BIN
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy

ROOM = 0.6  # of a line: below this, a transfer seldom finds a queue
FULL = 0.9  # TCP that a line holds back fills about this much of it
EVEN = 0.07  # imbalance: about what one host in thirty makes by being in the wrong place
PLAINLY_UNEVEN = 0.1  # more than one period's chance explains
# After mending more than this, a period is left out: open connections still show the old loads.
FAR_OFF = 0.25
_PERIODS = 2  # whose mean must show any lesser imbalance
# A machine whose own traffic makes the imbalance takes that along wherever it moves. So from its
# second move it rests, for twice as long each time, and keeps its public address meanwhile.
_FIRST_REST = 60.0  # seconds
_LONGEST_REST = 900.0
_GUESS = 10e6  # bit/s, for a line whose capacity is not known, while no other's is


class BorderChooser:
    def __init__(self, policy: Policy, seed: int | None) -> None:
        self.policy = policy
        self.slots: Ints = np.full(1, NO_SLOT)  # per bin
        self.verdict = "no period has been measured"  # of the last one
        self.reason = ""  # for this machine's own choice
        self.moves = 0  # of bins, by the policy
        self._rng = np.random.default_rng(seed)
        self._periods: dict[int, int] = {}  # by slot: the last that was taken into account
        self._loads: deque[Floats] = deque(maxlen=_PERIODS)
        self._settling = False
        self._rest = 0.0  # seconds, after this machine's next move
        self._rests_until = -math.inf

    def resize(self, bins: int) -> None:
        own = self.slots[OWN_BIN]
        self.slots = np.full(bins, NO_SLOT)
        self.slots[OWN_BIN] = own

    def place(self, borders: Sequence[Border], gateway: Border | None) -> None:
        """Give one of these `borders` to each bin that has none of them."""
        slots = [border.slot for border in borders]
        if set(slots) != self._periods.keys():
            self._periods = _periods(borders)
            self._loads.clear()
            # The period under way is measured partly before this change.
            self._settling = True
        homeless = np.flatnonzero(~np.isin(self.slots, slots))
        if not borders:
            self.slots[:] = NO_SLOT
            return
        newcomers = self.slots[homeless] == NO_SLOT
        weights = available(borders)
        self.slots[homeless] = self._rng.choice(slots, len(homeless), p=weights / weights.sum())
        reason = "drawn by available bandwidth"
        costs = np.array([border.cost for border in borders])
        if gateway:
            self.slots[homeless[newcomers]] = gateway.slot
            reason = "it is the default gateway"
        elif costs.min() < costs.max():
            nearest = np.array(slots)[costs == costs.min()]
            self.slots[homeless[newcomers]] = self._rng.choice(nearest, np.count_nonzero(newcomers))
            reason = "it is the nearest"
        if OWN_BIN in homeless:
            self.reason = reason if newcomers[OWN_BIN] else "the last one went out of use"

    def balance(self, now: float, borders: Sequence[Border]) -> None:
        """Take the borders' figures, once all of them have measured another period."""
        periods = _periods(borders)
        if not borders or any(self._periods[slot] == period for slot, period in periods.items()):
            return
        self._periods = periods
        if self._settling:
            self._settling = False
            self.verdict = "waiting for the last change to show in the loads"
            return
        self._loads.append(np.array([b.latest.load if b.latest else 0 for b in borders], float))
        loads = np.mean(self._loads, axis=0)
        capacities = available(borders)
        fullest = (loads / capacities).max()
        if fullest < ROOM:
            self.verdict = "all lines have room"
            return
        imbalance = deviation(loads, capacities / capacities.sum())
        self.verdict = f"the imbalance is {show_percent(imbalance, 0)}"
        is_plain = fullest > FULL or imbalance > PLAINLY_UNEVEN or len(self._loads) == _PERIODS
        if imbalance > EVEN and is_plain:
            self._loads.clear()
            self._settling = imbalance > FAR_OFF
            self._ask_policy(now, borders, loads, capacities)

    def _ask_policy(
        self, now: float, borders: Sequence[Border], loads: Floats, capacities: Floats
    ) -> None:
        bins = len(self.slots)
        slots = np.array([border.slot for border in borders])
        balancer = Balancer(self.policy, capacities, bins=bins, interval=1.0)
        balancer.table[:] = (self.slots[:, None] == slots).argmax(axis=1)
        balancer.view.rng = self._rng
        balancer.view.pinned = True
        balancer.view.costs = np.tile([border.cost for border in borders], (bins, 1))
        moves = balancer.step(now, np.zeros(bins), np.zeros(bins), path_rates=loads)
        own = self.slots[OWN_BIN]
        self.moves += len(moves)
        self.slots = slots[balancer.table]
        if now < self._rests_until:
            self.slots[OWN_BIN] = own
        elif self.slots[OWN_BIN] != own:
            self.reason = f"the policy drew it when {self.verdict.replace(' is ', ' was ')}"
            self._begin_rest(now)

    def _begin_rest(self, now: float) -> None:
        if now > self._rests_until + _LONGEST_REST:
            self._rest = 0.0
        self._rests_until = now + self._rest
        self._rest = min(max(2 * self._rest, _FIRST_REST), _LONGEST_REST)


def available(borders: Sequence[Border]) -> Floats:
    """Each border's inbound bit/s. One that does not know is taken for the mean of the others, or
    for what it carries if that is more."""
    heard = [border.latest for border in borders if border.latest]
    known = [each.available for each in heard if each.available]
    guess = sum(known) / len(known) if known else _GUESS
    return np.array([each.available or max(guess, each.load) for each in heard], float)


def _periods(borders: Sequence[Border]) -> dict[int, int]:
    return {border.slot: border.latest.period for border in borders if border.latest}
