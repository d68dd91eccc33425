"""What `run_lab` returns."""

import math
from dataclasses import dataclass, field

from flowsplit.core.paths import Paths
from flowsplit.core.results import INLINE, PLOT_ONLY, Result
from flowsplit.inputs.lines import Line
from flowsplit.lab.traffic.transfers import Transfer

KERNEL_ECMP = "kernel-ecmp"
POOLED = "pooled"
BONDED = "bonded"  # quickest, with a relay
QUANTILES = tuple(n / 100 for n in range(1, 100))


@dataclass(frozen=True)
class LabRun:
    name: str
    inaccuracy: float
    goodput: float
    offered: float
    retransmits: int
    moved: int  # bins, since the daemon started
    shares: tuple[float, ...]
    history: tuple[float, ...] = field(metadata=PLOT_ONLY)  # each second's inaccuracy
    # The rest are of the transfers that started after the warm-up; paced flows have none.
    transfers: int = 0
    broken: int = 0  # reset, or given up; they count with the time until then
    completion_mean: float = math.nan
    completion_p95: float = math.nan
    call_delay: float = math.nan  # the mean round trip of a light UDP flow
    call_delay_p95: float = math.nan
    reordered: float = math.nan  # of the packets, in routed mode
    completions: tuple[float, ...] = field(default=(), metadata=PLOT_ONLY)  # at QUANTILES
    timed: tuple[Transfer, ...] = field(default=(), metadata=PLOT_ONLY, repr=False)


@dataclass(frozen=True)
class LabSettings:
    mode: str
    paths: Paths
    flows: int
    load: float
    warmup: float
    duration: float
    bins: int
    interval: float
    seed: int
    workload: str = "paced"
    direction: str = "upload"
    sizes: str | None = None
    lines: tuple[Line, ...] = ()

    @property
    def end(self) -> float:
        """Seconds from the start of the traffic to the end of the measuring."""
        return self.warmup + self.duration

    @property
    def download(self) -> bool:
        return self.direction == "download"

    @property
    def capacity(self) -> float:
        """What all lines can really carry in the traffic's direction."""
        return sum(line.capacity if self.download else line.upload for line in self.lines)


@dataclass(frozen=True)
class CutCall:
    """A voice call whose path has died silently."""

    relayed: bool
    silence: float  # the longest, at either end
    addresses: int  # from which its server has heard it


@dataclass(frozen=True)
class Lab(Result):
    ROWS = "runs"
    _REPORT = "lab"

    experiment: LabSettings = field(metadata=INLINE)
    runs: tuple[LabRun, ...]
    warnings: tuple[str, ...]
    cut_calls: tuple[CutCall, ...] = ()  # with a relay
