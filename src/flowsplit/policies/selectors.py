"""Policies that choose a path for each packet instead of keeping a table of bins.

An engine makes a `SelectorState` with `Selector.start` and calls `select` from its own kernel.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import within
from flowsplit.core.hashes import scramble
from flowsplit.core.jit import bare_kernel, part
from flowsplit.core.limits import MAX_INTERVAL
from flowsplit.core.units import Seconds

MAX_ENTRIES = 1 << 22  # the table is allocated whole, for each run

_PACKET, _FAST_SWITCHING, _FLOWLET, _LETFLOW = range(4)
_NONE = -1
_SETTINGS = np.dtype(
    [("kind", np.int64), ("gap", np.float64), ("oldest", np.int64), ("draws", np.int64)]
)
_ENTRY = np.dtype(
    [("flow", np.int64), ("path", np.int64), ("next", np.int64), ("seen", np.float64)]
)

# A flowlet path's credit is capped at this many bytes either way, so that a long spell with one
# unsplittable flow is not paid back by starving its path afterwards.
_MAX_CREDIT = 1e7


class SelectorState(NamedTuple):
    settings: Records  # one record
    targets: Floats  # the caller's array: set a path's target to zero when it fails
    credit: Floats  # per path: how far it is behind its target
    entries: Records  # remembered flows
    heads: Ints  # per hash chain of fast switching: its first entry


class Selector:
    """Base of the per-packet policies."""

    def __init__(self, kind: int, entries: int = 1, gap: float = 0.0) -> None:
        within("the number of entries", entries, 1, MAX_ENTRIES)
        within("gap", gap, 0, MAX_INTERVAL)
        self._kind = kind
        self._entries = entries
        self.gap = gap

    def start(self, targets: Floats, seed: int = 0) -> SelectorState:
        entries = np.zeros(self._entries, _ENTRY)
        entries["path"] = _NONE
        entries["seen"] = -np.inf
        settings = np.array([(self._kind, self.gap, 0, seed << 30)], _SETTINGS)
        heads = np.full(self._entries, _NONE)
        return SelectorState(settings, targets, np.zeros(len(targets)), entries, heads)


class PacketByPacket(Selector):
    """Weighted round robin over packets, whatever their size or flow."""

    def __init__(self) -> None:
        super().__init__(_PACKET)


class FastSwitching(Selector):
    """Weighted round robin over flows, of which the newest `cache` are remembered."""

    def __init__(self, cache: int = 3000) -> None:
        super().__init__(_FAST_SWITCHING, cache)


class Flowlet(Selector):
    """After a pause of `gap`, a flow goes to the path that is most bytes behind its target.

    As in switches, flows share a fixed number of `slots` by their hash.
    """

    def __init__(self, gap: Seconds = 0.05, slots: int = 65536) -> None:
        super().__init__(_FLOWLET, slots, gap)


class LetFlow(Selector):
    """After a pause of `gap`, a flow takes any usable path with equal chance (Vanini et al.).

    It knows neither loads nor weights. TCP pauses more often on a congested path, and so leaves
    it sooner.
    """

    def __init__(self, gap: Seconds = 0.05, slots: int = 65536) -> None:
        super().__init__(_LETFLOW, slots, gap)


@bare_kernel
def select(state: SelectorState, flow: int, time: float, size: float) -> int:
    """The path for a packet of `size` bytes; `flow` is from `flow_ids`."""
    kind = state.settings[0].kind
    if kind == _PACKET:
        return _next_in_turn(state.credit, state.targets)
    if kind == _FAST_SWITCHING:
        return _fast_switch(state, flow)
    return _flowlet(state, flow, time, size)


@part
def most_behind(credit: Floats, targets: Floats) -> int:
    best = 0
    most = -np.inf
    for path in range(len(targets)):
        if targets[path] > 0 and credit[path] > most:
            best = path
            most = credit[path]
    return best


@part
def _next_in_turn(credit: Floats, targets: Floats) -> int:
    for path in range(len(targets)):
        credit[path] += targets[path]
    chosen = most_behind(credit, targets)
    credit[chosen] -= 1
    return chosen


@part
def _fast_switch(state: SelectorState, flow: int) -> int:
    entries = state.entries
    heads = state.heads
    at = heads[flow % len(heads)]
    while at != _NONE and entries[at].flow != flow:
        at = entries[at].next
    if at == _NONE:
        at = state.settings[0].oldest
        state.settings[0].oldest = (at + 1) % len(entries)
        if entries[at].path != _NONE:
            _forget(entries, heads, at)
        entries[at].flow = flow
        entries[at].path = _NONE
        entries[at].next = heads[flow % len(heads)]
        heads[flow % len(heads)] = at
    if entries[at].path == _NONE or state.targets[entries[at].path] == 0:
        entries[at].path = _next_in_turn(state.credit, state.targets)
    return int(entries[at].path)


@part
def _forget(entries: Records, heads: Ints, oldest: int) -> None:
    """Unlink the oldest entry, which is the last of its chain."""
    chain = entries[oldest].flow % len(heads)
    at = heads[chain]
    if at == oldest:
        heads[chain] = _NONE
        return
    while entries[at].next != oldest:
        at = entries[at].next
    entries[at].next = _NONE


@part
def _flowlet(state: SelectorState, flow: int, time: float, size: float) -> int:
    credit = state.credit
    targets = state.targets
    entry = state.entries[flow % len(state.entries)]
    if (
        time - entry.seen >= state.settings[0].gap
        or entry.path == _NONE
        or targets[entry.path] == 0
    ):
        is_random = state.settings[0].kind == _LETFLOW
        entry.path = _any_usable(state) if is_random else most_behind(credit, targets)
    entry.seen = time
    charge(credit, targets, entry.path, size)
    return int(entry.path)


@part
def _any_usable(state: SelectorState) -> int:
    """The usable path that draws the highest random number."""
    settings = state.settings[0]
    best = _NONE
    highest = 0
    for path in range(len(state.targets)):
        settings.draws += 1
        drawn = int(scramble(settings.draws))
        if state.targets[path] > 0 and (best == _NONE or drawn > highest):
            best = path
            highest = drawn
    return max(best, 0)


@part
def charge(credit: Floats, targets: Floats, taken: int, size: float) -> None:
    """Note that the path `taken` has carried `size` bytes."""
    for path in range(len(targets)):
        got = 1.0 if path == taken else 0.0
        owed = credit[path] + size * (targets[path] - got)
        credit[path] = min(max(owed, -_MAX_CREDIT), _MAX_CREDIT)
