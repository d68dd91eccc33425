"""What `run_backbone_lab` returns. Rates are the lab's own, in bit/s: the file's times `scale`."""

from dataclasses import dataclass, field

from flowsplit.core.results import PLOT_ONLY, Result


@dataclass(frozen=True)
class BackboneLink:
    source: str
    target: str
    capacity: float
    utilisation: float  # while it was measured
    predicted: float  # by `network`: what is offered to the link, which can be more than it carries
    history: tuple[float, ...] = field(metadata=PLOT_ONLY)  # its utilisation in each second


@dataclass(frozen=True)
class BackboneRun:
    name: str
    delivered: float  # the part of the streams' offer that arrived
    offered: float
    goodput: float
    completion_mean: float  # of the small downloads; an unfinished one counts until the run's end
    completion_p95: float
    downloads: int
    unfinished: int
    broken: int  # connections, in the whole run
    ttl_expired: int  # packets, in the whole run
    stalled: float  # the part of the run in which this machine could not keep sending
    max_utilisation: float
    predicted_utilisation: float
    detoured_bins: int | None  # under dmlb, at the end
    detours_gone_after: float | None  # seconds after the traffic, with `wind_down`
    history: tuple[float, ...]  # `delivered` in each second, from the start of the warmup
    links: tuple[BackboneLink, ...]


@dataclass(frozen=True)
class BackboneFault:
    kind: str  # cut, kill or pause
    subject: str  # a link or a router
    time: float  # from the start of the warmup


@dataclass(frozen=True)
class BackboneSettings:
    topology: str
    routers: int
    demands: str
    total_demand: float
    scale: float
    streams: int
    warmup: float
    duration: float
    wind_down: bool
    faults: tuple[BackboneFault, ...]
    seed: int


@dataclass(frozen=True)
class BackboneLab(Result):
    ROWS = "runs"
    _REPORT = "backbone"

    experiment: BackboneSettings
    runs: tuple[BackboneRun, ...]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
