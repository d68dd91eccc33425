"""What the tunnels carry, and which tunnel each bin of their flows takes."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.linux.values import Counted
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.tunnels import TUNNEL_BINS
from flowsplit.live.decide.observation import TunnelCounts
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import make_table_policy
from flowsplit.relay.tunnels import NUMBERS

WAYS = ("received", "sent")

_BUSY = 3.0  # packets a second: more than idle sessions' keepalives
_CALLING = 10.0  # the same, of calls: voice sends 50
_STAYS_BUSY = 3.0  # seconds, which bridges a pause in typing or speech
_OVERHEAD = 80  # bytes that WireGuard adds to a packet, at most
_LOST_PACKETS = 3  # that never left the forward chain, which is then taken to drop them


class TunnelTraffic:
    def __init__(self, plan: Plan) -> None:
        self.calls = 0  # that have sent in the last few seconds
        self.call_rates: Floats = np.zeros(len(WAYS))  # bit/s
        self.rates: dict[int, float] = {}  # by tunnel, in both directions
        self.carried: dict[int, int] = {}  # by tunnel: bytes on its line since the reading before
        self.is_blocked = False  # between the last readings
        self.busy_until = 0.0
        self.calling_until = 0.0
        self._plan = plan
        self._last: tuple[float, TunnelCounts] | None = None
        self._lost: list[int] = []
        self._balancer: Balancer | None = None
        self._sizes: Floats = np.zeros((len(WAYS), len(NUMBERS)))
        self._way = 0  # the direction that is balanced
        self._stepped: tuple[float, TunnelCounts] | None = None

    @property
    def bins(self) -> tuple[int, ...]:
        """Each bin's tunnel."""
        return tuple((self._balancer.table + NUMBERS[0]).tolist()) if self._balancer else ()

    def count(self, now: float, counts: TunnelCounts) -> None:
        """Take in a reading. The counters may have started again."""
        then, before = self._last or (now, counts)
        self._last = (now, counts)
        self.calls = counts.calls
        if now <= then:
            return

        def grown(name: str) -> Counted:
            old, new = (each.counters.get(name, Counted(0, 0)) for each in (before, counts))
            return Counted(max(new.bytes - old.bytes, 0), max(new.packets - old.packets, 0))

        calls = [grown(f"calls_{way}") for way in WAYS]
        self.call_rates = np.array([8 * _on_the_line(each) for each in calls]) / (now - then)
        self.carried = {n: _on_the_line(grown(f"tunnel_{n}")) for n in NUMBERS}
        self.rates = {n: 8 * size / (now - then) for n, size in self.carried.items()}
        if grown("flows").packets / (now - then) >= _BUSY:
            self.busy_until = now + _STAYS_BUSY
        if sum(each.packets for each in calls) / (now - then) >= _CALLING:
            self.calling_until = now + _STAYS_BUSY
        # Two readings must agree, since each may be taken while packets are between the counters.
        lost = counts.counters["unproven"].packets - counts.counters["proven"].packets
        self._lost = [*self._lost[-8:], lost]
        self.is_blocked = min(self._lost[-2:]) - self._lost[0] >= _LOST_PACKETS
        self._step(now, counts)

    def aim(self, sizes: Mapping[int, tuple[float, float]]) -> None:
        """Give the bins to these tunnels, in proportion to what each can receive and send."""
        wanted = np.array([sizes.get(tunnel, (0.0, 0.0)) for tunnel in NUMBERS]).T
        if np.array_equal(wanted, self._sizes):
            return
        self._sizes = wanted
        if self._balancer:
            self._balancer.reweigh(wanted[self._way])
            return
        config = self._plan.config
        policy = make_table_policy("steady" if self._plan.placing else config.policy, "")
        policy.bins = TUNNEL_BINS
        self._balancer = Balancer(policy, wanted[0], bins=TUNNEL_BINS, interval=config.interval)

    def _step(self, now: float, counts: TunnelCounts) -> None:
        """Let the policy move bins, by the direction in which the tunnels are fuller."""
        then, before = self._stepped = self._stepped or (now, counts)
        if not self._balancer or now - then < self._plan.config.interval:
            return
        self._stepped = (now, counts)
        rates = 8 * np.maximum(counts.bin_bytes - before.bin_bytes, 0) / (now - then)
        packets = np.maximum(counts.bin_packets - before.bin_packets, 0)
        if not rates.any():
            return
        way = int((rates.sum(axis=1) / self._sizes.sum(axis=1)).argmax())
        if way != self._way:
            self._way = way
            self._balancer.retarget(self._sizes[way])
        with suppress(Exception):  # a user's policy, of whose faults the paths' steering warns
            self._balancer.step(now, rates[way], packets[way])


def _on_the_line(counted: Counted) -> int:
    return counted.bytes + _OVERHEAD * counted.packets
