"""The model's arrivals and departures in time order, a block at a time.

No priority queue is needed: a block has at least as many arrivals as there are active flows, so
looking at every pending departure once per block costs a constant per event.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.compare.flowsim.model import Poisson
from flowsplit.core.arrays import Floats, Words
from flowsplit.core.hashes import Hasher
from flowsplit.core.jit import kernel
from flowsplit.core.keys import random_keys

_BLOCK_FLOWS = 8192  # small enough to stay in the processor's cache


class Events(NamedTuple):
    times: Floats
    hashes: Words
    changes: Floats  # the flow's rate if it arrives, and minus that if it departs


def blocks(model: Poisson, hasher: Hasher, end: float) -> Iterator[tuple[Events, float]]:
    """Each block of events with the time up to which it is complete; the seed is the hasher's."""
    rng = np.random.default_rng(hasher.seed)
    size = max(_BLOCK_FLOWS, round(model.erlangs))
    initial = rng.poisson(model.erlangs)
    keys = random_keys(max(size, initial), rng)  # a new source address makes each a new flow

    def arrivals(times: Floats) -> Events:
        fresh = keys[: len(times)]
        fresh["src_low"] = rng.integers(0, 1 << 32, len(times), np.uint32)
        return Events(times, hasher.hashes(fresh), model.draw_rates(len(times), rng))

    new = arrivals(np.zeros(initial))
    lifetimes = model.draw_remainders(len(new.times), rng)
    pending = arrivals(np.zeros(0))
    start = horizon = 0.0
    while True:
        due, pending = _departures(pending, new, lifetimes, horizon)
        yield _in_order(new, due, start, horizon), min(horizon, end)
        if horizon >= end:
            return
        start = horizon
        new = arrivals(start + rng.exponential(1 / model.arrival_rate, size).cumsum())
        lifetimes = model.draw_lifetimes(size, rng)
        horizon = float(new.times[-1])


@kernel
def _empty(count: int) -> Events:
    return Events(np.empty(count), np.empty(count, np.uint32), np.empty(count))


@kernel
def _departures(
    pending: Events, new: Events, lifetimes: Floats, horizon: float
) -> tuple[Events, Events]:
    """The departures of `pending` and `new` flows: those due by `horizon`, and the rest."""
    old = len(pending.times)
    times, hashes, changes = _empty(old + len(new.times))
    # The arrays are filled from both ends.
    due = 0
    later = len(times)
    for i in range(len(times)):
        if i < old:
            time = pending.times[i]
            hash_ = pending.hashes[i]
            change = pending.changes[i]
        else:
            j = i - old
            time = new.times[j] + lifetimes[j]
            hash_ = new.hashes[j]
            change = -new.changes[j]
        is_due = time <= horizon
        later -= 0 if is_due else 1  # these compile without a branch, which could not be predicted
        at = due if is_due else later
        due += 1 if is_due else 0
        times[at] = time
        hashes[at] = hash_
        changes[at] = change
    return (
        Events(times[:due], hashes[:due], changes[:due]),
        Events(times[due:], hashes[due:], changes[due:]),
    )


@kernel
def _in_order(arrivals: Events, departures: Events, start: float, end: float) -> Events:
    """All the events by time, arrivals first. A bucket sort is linear on even times."""
    count = len(arrivals.times) + len(departures.times)
    scale = 2 * count / (end - start) if end > start else 0.0
    places = np.zeros(2 * count + 2, np.int32)
    for events in (arrivals, departures):
        for time in events.times:
            places[int((time - start) * scale) + 1] += 1
    for bucket in range(1, len(places)):
        places[bucket] += places[bucket - 1]

    times, hashes, changes = _empty(count)
    for events in (arrivals, departures):
        for i in range(len(events.times)):
            bucket = int((events.times[i] - start) * scale)
            at = places[bucket]
            places[bucket] += 1
            times[at] = events.times[i]
            hashes[at] = events.hashes[i]
            changes[at] = events.changes[i]
    for i in range(1, count):
        while i and times[i] < times[i - 1]:
            times[i], times[i - 1] = times[i - 1], times[i]
            hashes[i], hashes[i - 1] = hashes[i - 1], hashes[i]
            changes[i], changes[i - 1] = changes[i - 1], changes[i]
            i -= 1
    return Events(times, hashes, changes)
