"""Time-weighted measures of a split, gathered in constant memory."""

from typing import NamedTuple

import numpy as np

from flowsplit.compare.outcome import Histograms, SplitOutcome, Timeline
from flowsplit.core.arrays import Floats, Records
from flowsplit.core.jit import part
from flowsplit.core.measures import shares
from flowsplit.core.paths import Paths

# Histogram steps per unit. Inaccuracy is kept ten times finer than it is reported, for its
# percentile; shares are in the 1% steps of Martin et al.
_INACCURACY_STEPS = 10_000
_REPORTED_STEPS = 1000
_SHARE_STEPS = 100

_TOTALS = np.dtype([(name, np.float64) for name in ("seconds", "inaccuracy", "peak", "needed")])
_PATH = np.dtype(
    [
        ("capacity", np.float64),
        ("carried", np.float64),  # bits
        ("surplus", np.float64),  # bits above its target share
        ("overflow", np.float64),  # bits above its capacity
        ("peak", np.float64),
        ("step", np.uint64),  # where in the histogram its share is now
        ("histogram", np.float64, _SHARE_STEPS + 1),
    ]
)


class ShareMeter(NamedTuple):
    totals: Records  # one record
    paths: Records
    histogram: Floats


def new_meter(paths: Paths) -> ShareMeter:
    meter = ShareMeter(
        np.zeros(1, _TOTALS), np.zeros(len(paths), _PATH), np.zeros(_INACCURACY_STEPS + 1)
    )
    meter.paths["capacity"] = paths.weights if paths.have_capacity else np.inf
    return meter


@part
def record(meter: ShareMeter, rates: Floats, targets: Floats, seconds: float) -> None:
    """Note that the paths carried `rates` for `seconds`. Time without traffic does not count."""
    total = 0.0
    for rate in rates:
        total += rate
    if total > 0:
        totals = meter.totals[0]
        scale = 1 / total
        error = 0.0
        for i in range(len(rates)):
            path = meter.paths[i]
            rate = rates[i]
            surplus = rate - targets[i] * total
            error += abs(surplus)
            path.carried += rate * seconds
            path.surplus += surplus * seconds
            if rate > path.capacity:
                path.overflow += (rate - path.capacity) * seconds
            if rate > path.peak:
                path.peak = rate
            path.step = np.uint32(rate * scale * _SHARE_STEPS + 0.5)
            if rate > totals.needed * targets[i] and targets[i] > 0:
                totals.needed = rate / targets[i]
        error *= scale * (1 / len(rates))
        totals.seconds += seconds
        totals.inaccuracy += error * seconds
        totals.peak = max(totals.peak, total)
        meter.histogram[np.uint32(error * _INACCURACY_STEPS + 0.5)] += seconds
        for i in range(len(rates)):  # a separate loop: indexed stores would stall the loads above
            meter.paths[i].histogram[meter.paths[i].step] += seconds


def read_meter(
    meter: ShareMeter,
    name: str,
    timeline: Timeline,
    reassignments: float,
    flow_seconds: float,
    reordered: float | None = None,
) -> SplitOutcome:
    totals = meter.totals[0]
    paths = meter.paths
    seconds = float(totals["seconds"]) or 1.0
    bits = float(paths["carried"].sum()) or 1.0
    inaccuracy = float(totals["inaccuracy"]) / seconds
    step = np.searchsorted(meter.histogram.cumsum(), 0.95 * totals["seconds"] * (1 - 1e-12))
    coarse = np.rint(np.arange(len(meter.histogram)) * _REPORTED_STEPS / _INACCURACY_STEPS)
    histogram = np.trim_zeros(np.bincount(coarse.astype(int), meter.histogram / seconds), "b")
    return SplitOutcome(
        name=name,
        inaccuracy=inaccuracy,
        inaccuracy_p95=int(step) / _INACCURACY_STEPS,
        inaccuracy_min=inaccuracy,
        inaccuracy_max=inaccuracy,
        deviation=float(np.abs(paths["surplus"]).sum()) / bits,
        peak=float(totals["needed"] / (totals["peak"] or 1.0)),
        peak_rate=float(paths["peak"].max()),
        overflow=float(paths["overflow"].sum()) / bits if paths["capacity"][0] < np.inf else None,
        reassignments=reassignments,
        reassignment_rate=reassignments / flow_seconds if flow_seconds else 0.0,
        reordered=reordered,
        shares=tuple(shares(paths["carried"]).tolist()),
        histograms=Histograms(
            1 / _REPORTED_STEPS,
            histogram.astype(np.float64),
            1 / _SHARE_STEPS,
            paths["histogram"] / seconds,
        ),
        timeline=timeline,
    )
