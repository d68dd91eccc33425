"""What a path is really like, whatever the balancer has been told."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.paths import Paths
from flowsplit.core.results import PLOT_ONLY
from flowsplit.core.specs import configure, listed, parse_fraction, split_spec
from flowsplit.core.units import Rate, Seconds
from flowsplit.inputs.capacity import CapacityTrace, read_trace
from flowsplit.inputs.text import located

LEAST_RATE = 1e5  # bit/s: at this rate one full frame already takes an eighth of a second
MOST_RATE = 10e9  # more than the lab's software shaper can carry


@dataclass(frozen=True)
class Line:
    capacity: float  # bit/s towards the client; under a trace, the mean
    upload: float
    delay: float = 0.0  # seconds, each way
    loss: float = 0.0  # the part of the packets, each way
    trace: str | None = None
    series: CapacityTrace | None = field(
        default=None, metadata=PLOT_ONLY, repr=False, compare=False
    )

    def rates(self, seconds: float) -> tuple[float, float]:
        """Its capacity and upload at this time."""
        if (series := self.series) is None:
            return self.capacity, self.upload
        at = series.at(seconds)
        return series.received[at], self.upload if series.sent is None else series.sent[at]


def parse_lines(specs: str | Sequence[str], paths: Paths) -> tuple[Line, ...]:
    """A line for each path: as stated, but for those in `specs`, such as `lte:loss=5%`."""
    lines = [Line(rate, rate) for rate in paths.weights]
    named = set()
    for spec in listed(specs):
        with located("", f"line {spec.partition(':')[0]}"):
            name, options = split_spec(spec)
            if not options or name in named:
                fix = "Give each path once, like lte:capacity=5M,delay=30ms."
                raise InputError(f"cannot use {spec!r}", fix=fix)
            named.add(name)
            lines[paths.index(name)] = configure(_line, options, paths.weights[paths.index(name)])
    return tuple(lines)


def _line(
    stated: float,
    capacity: Rate | None = None,
    upload: Rate | None = None,
    delay: Seconds = 0.0,
    loss: str = "0",
    trace: str | None = None,
) -> Line:
    """A line from its options. With a trace, `capacity` and `upload` are the means to scale to."""
    within("the delay in seconds", delay, 0, 2)
    series = None
    if trace is not None:
        received, sent = read_trace(trace)
        scale = 1 if capacity is None else capacity / received.mean()
        capacity = float(received.mean() * scale)
        if sent is not None and sent.any():
            sent = sent * (scale if upload is None else upload / sent.mean())
            upload = float(sent.mean())
        series = CapacityTrace(received * scale, sent)
    capacity = stated if capacity is None else capacity
    line = Line(
        capacity, capacity if upload is None else upload, delay, parse_fraction(loss), trace, series
    )
    for name in ("capacity", "upload"):
        within(name, getattr(line, name), LEAST_RATE, MOST_RATE)
    return line


def pooled(lines: Sequence[Line], steps: int) -> Line:
    """One line as large as all together, for `steps` of a trace, with the least delay."""
    capacity, upload = np.sum([(line.capacity, line.upload) for line in lines], axis=0).tolist()
    whole = Line(capacity, upload, min(line.delay for line in lines))
    if not any(line.series for line in lines):
        return whole

    def added(way: int) -> Floats:
        parts = [(line.series and line.series[way], line.rates(0)[way]) for line in lines]
        sums: Floats = np.sum([np.resize(rate if s is None else s, steps) for s, rate in parts], 0)
        return sums

    return replace(whole, series=CapacityTrace(added(0), added(1)))
