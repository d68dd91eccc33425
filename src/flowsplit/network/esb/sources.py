"""When streams send: at a constant bit rate, or in Pareto bursts."""

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.network.esb.streams import StreamBursts

# The defaults of ns-2's Application/Traffic/Pareto, which the paper ran on.
_MEAN_ON = _MEAN_OFF = 0.5
_SHAPE = 1.5


def constant_bursts(starts: Ints, end: int) -> StreamBursts:
    """Each stream sends from its start, which is before `end`, until then. Times are ticks."""
    return StreamBursts(np.arange(len(starts)), starts, np.full(len(starts), end))


def pareto_bursts(starts: Ints, end: int, tick: float, rng: np.random.Generator) -> StreamBursts:
    """Like `constant_bursts`, but on and off for Pareto times; `tick` is in seconds."""
    least = np.array([_MEAN_ON, _MEAN_OFF]) * (_SHAPE - 1) / _SHAPE / tick
    stream = np.arange(len(starts))
    start = starts
    rounds = [np.empty((3, 0), np.int64)]
    while len(stream):
        lengths = least * (1 + rng.pareto(_SHAPE, (len(stream), 2)))
        on, off = np.clip(np.rint(lengths), 1, end).astype(np.int64).T
        rounds.append(np.stack((stream, start, np.minimum(start + on, end))))
        start = start + on + off
        stream = stream[start < end]
        start = start[start < end]
    columns = np.hstack(rounds)
    return StreamBursts(*columns[:, np.argsort(columns[0], kind="stable")])
