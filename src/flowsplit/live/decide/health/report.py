"""How the paths are doing: the value that this package returns."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from flowsplit.core.arrays import Bools, Floats
from flowsplit.live.decide.desired import ProbeSeries
from flowsplit.live.decide.health.uplinks import Links, Uplink
from flowsplit.live.decide.observation import ProbeKey
from flowsplit.service.warnings import DaemonWarning


class ProbeFigures(NamedTuple):
    loss: float
    delay: float
    jitter: float
    samples: int  # probes that `loss` is a fraction of


class LinkReport(NamedTuple):
    """One IP version of one path."""

    uplink: Uplink
    judged: bool  # it has answered, or has had its time to
    condition: Literal["up", "degraded", "down"]
    reason: str  # why it is not up
    usable: bool  # it is up, or the best of paths that are all degraded
    dead: bool  # it is down, and nothing at all comes back by it
    reliable: bool  # it has answered for more than a moment, or delivers traffic
    round_trip: float | None  # of the last probe
    figures: ProbeFigures | None

    @property
    def up(self) -> bool:
        """Whether it works, well or badly."""
        return self.condition != "down"


class PathLoad(NamedTuple):
    """What the paths carry and can carry, in bit/s. Each has a row: in, and out."""

    rates: Floats
    capacities: Floats


class ProbeTiming(NamedTuple):
    time: float
    path: int  # an index into the plan's
    round_trip: float


class HealthReport(NamedTuple):
    # As of the last time that the paths were judged.
    paths: Sequence[Sequence[LinkReport]]  # per path and IP version
    links: Links
    settled: bool  # every path has had its first verdict
    doubtful: Bools  # per path: it may be failing, though that is not yet known
    ceilings: Floats  # per path, in and out: bit/s at which it has lately been full, or infinity
    delay_spread: float  # seconds by which the paths' round trips differ
    warnings: Sequence[DaemonWarning]

    # What is to be observed next.
    wake: float
    probes: Mapping[ProbeKey, ProbeSeries]
    awaits_answers: bool  # one may bring a path up
    awaits_settings: bool  # a path waits for a change that the kernel will not announce
    wants_far_ends: bool = False

    # Of this pass alone.
    fresh: bool = False  # the paths were judged anew
    load: PathLoad | None = None
    timings: Sequence[ProbeTiming] = ()
