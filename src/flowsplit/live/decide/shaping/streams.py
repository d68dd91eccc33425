"""Which inbound flows are spared our queue, since they do not slow down when it drops them.

An inbound packet has crossed the line already, so dropping it is of use only as a signal. TCP and
QUIC take the hint. Television, or a VPN that carries it, would lose its packets for nothing. Such
a stream passes the queue by, and the rest shares what it leaves.

The table itself spares a stream that the LAN does not answer. Here the others are found.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from flowsplit.live.decide.shaping.rate import RateControl

_WINDOW = 0.25  # seconds: several frames of video
_STEADY = (
    1.25  # times by which a stream's rate may vary. A download that is spared soon grows more.
)
_SOME_LOSS = 0.02  # of a flow's rate: a picture begins to suffer
_DEAF_LOSS = 0.2  # more than any congestion control bears, even the first BBR
_FIRST_TRIAL = 0.5  # seconds
_SURE_TRIAL = 1.0  # seconds, and so many round trips, within which any sender has answered:
_SURE_ROUND_TRIPS = 3
_EAGER = 1.5  # seconds: a flow that grows so soon after it was spared has waited for the chance
_WHOLE_LINE = 0.97  # of the capacity: flows that take more may be held to it by the line itself


@dataclass
class _Flow:
    size: int  # bytes, when last counted
    rate: float = 0.0  # bit/s
    patience: float = _FIRST_TRIAL  # how long its trial takes
    # Since when it has been steady while packets were dropped, and how that went.
    since: float = math.inf
    least: float = 0.0
    most: float = 0.0
    dropped: float = 0.0  # bits, of all flows
    round_trip: float = 0.0  # the longest
    spared_at: float | None = None

    @property
    def is_spared(self) -> bool:
        return self.spared_at is not None

    @property
    def allowance(self) -> float:
        return self.most * _STEADY


class StreamFinder:
    """Knows each flow by a hash of its ports."""

    def __init__(self) -> None:
        self._flows: dict[int, _Flow] = {}
        self._counted_at = -math.inf

    @property
    def spared(self) -> frozenset[int]:
        return frozenset(key for key, flow in self._flows.items() if flow.is_spared)

    def count(
        self, now: float, sizes: Mapping[int, int], inbound: RateControl, round_trip: float
    ) -> None:
        """Take in the bytes of each heavy flow that is not TCP, and the latest round trip."""
        elapsed = now - self._counted_at
        if elapsed < _WINDOW:
            return
        dropped = inbound.meter.between(self._counted_at, now).dropped
        self._counted_at = now
        self._flows = {key: self._flows.get(key) or _Flow(size) for key, size in sizes.items()}
        for key, flow in self._flows.items():
            flow.rate = max(sizes[key] - flow.size, 0) * 8 / elapsed
            flow.size = sizes[key]
            if flow.spared_at is None:
                _try(flow, now, elapsed, dropped, round_trip)
            elif flow.rate > flow.allowance:
                flow.patience = 2 * flow.patience if now - flow.spared_at < _EAGER else _FIRST_TRIAL
                flow.spared_at = None
                flow.since = math.inf
        queued = [flow for flow in self._flows.values() if not flow.is_spared]
        if queued:  # a fair queue drops from the largest
            largest = max(queued, key=lambda flow: flow.rate)
            if self._is_stream(largest, now, inbound):
                largest.spared_at = now

    def _is_stream(self, flow: _Flow, now: float, inbound: RateControl) -> bool:
        """A mistake is harmless if the flow has room to grow, and so to show it."""
        lasted = now - flow.since
        flows = self._flows.values()
        is_line_filled = sum(other.rate for other in flows) > _WHOLE_LINE * inbound.capacity
        if lasted < flow.patience or is_line_filled:
            return False
        allowed = sum(other.allowance for other in flows if other.is_spared)
        if allowed + flow.allowance < inbound.uncut_rate:
            return True
        queued = sum(other.rate for other in flows if not other.is_spared)
        is_long = lasted >= _SURE_TRIAL + _SURE_ROUND_TRIPS * flow.round_trip
        return is_long and flow.dropped > _DEAF_LOSS * queued * lasted


def _try(flow: _Flow, now: float, elapsed: float, dropped: float, round_trip: float) -> None:
    """Go on with its trial, begin it anew, or end it."""
    if not flow.rate or dropped < _SOME_LOSS * flow.rate * elapsed:
        flow.since = math.inf
        return
    flow.least = min(flow.least, flow.rate)
    flow.most = max(flow.most, flow.rate)
    if flow.since == math.inf or flow.most > flow.least * _STEADY:
        flow.since = now - elapsed
        flow.least = flow.most = flow.rate
        flow.dropped = flow.round_trip = 0.0
    flow.dropped += dropped
    flow.round_trip = max(flow.round_trip, round_trip)
