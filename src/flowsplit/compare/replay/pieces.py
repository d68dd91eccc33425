"""Traffic cut at interval boundaries. Intervals without traffic never appear."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from flowsplit.compare.replay.flows import FlowIndex
from flowsplit.core.arrays import Floats, Ints, Record
from flowsplit.core.jit import kernel
from flowsplit.core.parallel import ahead
from flowsplit.core.units import counted
from flowsplit.inputs.traffic.model import Packets

# Capture hardware and busy kernels misorder packets by far less than this many seconds. A longer
# step back is a clock that was set, or two captures joined, and time carries on from there.
_JITTER = 1.0

# Longer silences are shortened to this, which keeps microseconds exact after a corrupt timestamp.
_LONGEST_GAP = 1e7

_CLOCK = np.dtype([("origin", np.float64), ("latest", np.float64), ("resets", np.int64)])


class Piece(NamedTuple):
    """Traffic within one interval: packets, or the parts of flow records that fall in it."""

    interval: int
    flows: Ints
    sizes: Floats
    packets: Floats
    firsts: Floats  # seconds since the start of the traffic
    lasts: Floats


# It is shown packets with their times since the start, and the number of each one's flow.
PacketObserver: TypeAlias = Callable[[Packets, Ints], None]


def packet_pieces(
    chunks: Iterable[Packets],
    index: FlowIndex,
    interval: float,
    warnings: list[str],
    observe: PacketObserver | None = None,
) -> Iterator[Piece]:
    """The packets, cut at interval boundaries. Another thread reads and numbers them."""
    clock = None
    for chunk, flows in ahead((chunk, index.numbers(chunk.keys)) for chunk in chunks):
        if clock is None:
            clock = np.array([(chunk.times[0], 0.0, 0)], _CLOCK)
        sizes = chunk.sizes.astype(np.float64)
        times = _elapsed(chunk.times, clock[0])
        if observe:
            observe(chunk._replace(times=times), flows)
        ones = np.ones(len(flows))
        intervals = (times / interval).astype(np.int64)
        cuts = (np.flatnonzero(intervals[1:] != intervals[:-1]) + 1).tolist()
        for part in map(slice, [0, *cuts], [*cuts, len(flows)]):
            number = int(intervals[part.start])
            yield Piece(number, flows[part], sizes[part], ones[part], times[part], times[part])
    if clock is not None and clock["resets"][0]:
        warnings.append(
            f"Time steps back by over {_JITTER:g} s at {counted(clock['resets'][0], 'place')}; "
            "packets were replayed in file order. To sort them, run reordercap."
        )


@kernel
def _elapsed(stamps: Floats, clock: Record) -> Floats:
    """Timestamps as seconds since the start, never decreasing."""
    times = np.empty(len(stamps))
    origin = clock.origin
    latest = clock.latest
    for i in range(len(stamps)):
        step = stamps[i] - origin - latest
        if step < -_JITTER:
            clock.resets += 1
            origin = stamps[i] - latest
        elif step > _LONGEST_GAP:
            latest += _LONGEST_GAP
            origin = stamps[i] - latest
        else:
            latest = max(latest, stamps[i] - origin)
        times[i] = latest
    clock.origin = origin
    clock.latest = latest
    return times
