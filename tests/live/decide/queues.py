"""A line, its modem's queues and ours, as a fluid on a virtual clock.

    download:  senders -> modem -> our queue        upload:  senders -> our queue -> modem

The senders keep a window in flight, which grows until something is dropped.
"""

import math
import random
from collections import deque

from flowsplit.linux.values import Counted
from flowsplit.live.config.values import Target
from flowsplit.live.decide.observation import Answer, ProbeKey, QueueCounts
from flowsplit.live.decide.shaping.follower import LineFollower

STEP = 0.005  # seconds
TICK = 10  # steps between readings and probes
PACKET = 12_000  # bits
FLOWS = 4
PATIENCE = 5  # seconds, after which a probe is lost
MODEM = 0.6  # seconds that it holds, at the line's first rate


class Direction:
    def __init__(self, capacity, inbound, round_trip):
        self.capacity = capacity
        self.demand = 0.0  # bit/s that the senders have to send
        self.flood = 0.0  # bit/s more, from a sender that heeds no loss
        self.modem = self.ours = self.sent = self.dropped = self.delivered = 0.0  # bits
        self.datagram_part = 0.0  # of what comes to our queue, that is not TCP
        self._datagrams = 0.0  # bits
        self._room = capacity * MODEM
        self._inbound = inbound
        self._round_trip = round_trip
        self._window = 10 * FLOWS * PACKET
        self._unacknowledged = deque([0.0] * round(round_trip / STEP))
        self._threshold = math.inf
        self._calm_until = 0.0

    @property
    def wait(self):
        return self.modem / self.capacity

    def step(self, now, rate):
        acknowledged = self._unacknowledged.popleft()
        flying = self.modem + self.ours + sum(self._unacknowledged)
        bits = min(max(self._window - flying, 0), self.demand * STEP, 3 * acknowledged + PACKET)
        if bits < self.demand * STEP:
            slow_start = self._window < self._threshold
            self._window += acknowledged * (1 if slow_start else FLOWS * PACKET / self._window)
        bits += self.flood * STEP
        if self._inbound:
            bits = self._through_ours(now, self._through_modem(now, bits), rate)
        else:
            bits = self._through_modem(now, self._through_ours(now, bits, rate))
        self.delivered += bits
        self._unacknowledged.append(bits)

    def counters(self):
        offered = self.sent + self.ours + self.dropped
        came = Counted(packets=round(offered / PACKET), bytes=round(offered / 8))
        return QueueCounts(came, round(self.sent / 8), round(self._datagrams / 8))

    def _through_modem(self, now, bits):
        leaving = min(self.modem + bits, self.capacity * STEP)
        self.modem += bits - leaving
        if self.modem > self._room:
            self.modem = self._room
            self._lose(now)
        return leaving

    def _through_ours(self, now, bits, rate):
        self._datagrams += bits * self.datagram_part
        leaving = min(self.ours + bits, rate * STEP)
        self.ours += bits - leaving
        self.sent += leaving
        if (excess := self.ours - max(rate * max(0.03, self._round_trip / 2), 16 * PACKET)) > 0:
            self.ours -= excess
            self.dropped += excess
            self._lose(now)
        return leaving

    def _lose(self, now):
        if now >= self._calm_until:
            self._window = self._threshold = max(self._window * 0.8, 2 * FLOWS * PACKET)
            self._calm_until = now + 2 * self._round_trip + self.wait


class ModelLine:
    """Drives a `LineFollower`. With `has_clock`, the far end tells its time, which is wrong."""

    def __init__(self, capacities, stated, round_trip=0.03, has_clock=True, jitter=0.002, seed=1):
        self.follower = LineFollower(stated, [None, None])
        self.down, self.up = (Direction(c, not w, round_trip) for w, c in enumerate(capacities))
        self.round_trip = round_trip
        self.answers = True
        self.target_delay = lambda: 0.0  # seconds that the far end takes over an answer
        self.now = 0.0
        self._has_clock = has_clock
        self._jitter = jitter
        self._random = random.Random(seed)
        self._flying = []

    @property
    def rates(self):
        return [way.queue_rate(self.now) for way in self.follower.ways]

    def run(self, seconds):
        """The 95th percentile of the modems' delay, and the part of each direction that is used."""
        ways = (self.down, self.up)
        before = [way.delivered for way in ways]
        waits = []
        for _ in range(round(seconds / STEP / TICK)):
            rates = self.rates
            for _ in range(TICK):
                self.now += STEP
                for way, rate in zip(ways, rates, strict=True):
                    way.step(self.now, rate)
            waits.append(self.down.wait + self.up.wait)
            self._probe()
            self.follower.count(self.now, [way.counters() for way in ways])
        used = [(w.delivered - b) / w.capacity / seconds for w, b in zip(ways, before, strict=True)]
        return sorted(waits)[int(0.95 * len(waits))], used

    def _probe(self):
        self._flying.sort(key=lambda answer: answer.time)
        while self._flying and self._flying[0].time <= self.now:
            self.follower.hear(self._flying.pop(0))
        out, back = (
            self.round_trip / 2 + way.wait + self._random.expovariate(2 / self._jitter)
            for way in (self.up, self.down)
        )
        back += self.target_delay()
        outward = out + 1234 + self.now * 1e-4 if self._has_clock else None
        if self.answers and out + back < PATIENCE:
            probe = (ProbeKey(1, 4), Target("ping", None), 0)
            self._flying.append(Answer(*probe, self.now + out + back, out + back, True, outward))
