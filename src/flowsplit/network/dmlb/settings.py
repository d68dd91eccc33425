"""The constants that all routers of a domain share."""

from dataclasses import dataclass

from flowsplit.core.errors import InputError, within
from flowsplit.core.units import Seconds

MAX_HOPS = 32  # of a detour: half of the TTL that most hosts start with
MAX_BINS = 4096  # as bits, all of a destination's bins then fit in one message


@dataclass(frozen=True)
class DmlbSettings:
    threshold: float = 0.85  # the middle of the paper's 80% to 90%
    back: float = 0.70  # the middle of its 65% to 75%
    bins: int = 100  # the paper's
    moves: int = 5  # bins per destination and step: the paper's 5 or 10
    interval: Seconds = 10.0  # the paper's
    hold: Seconds = 30.0  # three measurements, so that one lull starts no return
    wait: Seconds = 1.0  # for the loads to reach everyone: far above any terrestrial path's delay
    paths: int = 4  # the best-ranked alternatives that one step uses
    labels: int = 32  # partial paths that the search keeps at a node
    recruit: bool = True  # ours: an alarm may go to a neighbour that is no advertiser yet
    duration: Seconds = 1000.0  # the paper's; a run that has not settled by then is cut off

    def __post_init__(self) -> None:
        within("threshold", self.threshold, 0.01, 1)
        within("bins", self.bins, 1, MAX_BINS)
        within("moves", self.moves, 1, self.bins)
        within("interval", self.interval, 0.01, 3600)
        within("hold", self.hold, 0, 1000 * self.interval)
        within("wait", self.wait, 0, self.interval / 2)
        within("paths", self.paths, 1, 64)
        within("labels", self.labels, 1, 1024)
        within("duration", self.duration, self.interval, 100_000 * self.interval)
        if not 0 < self.back < self.threshold:
            raise InputError(
                f"back is {self.back} and threshold {self.threshold}",
                fix="Give a value of back above zero and below the threshold.",
            )
