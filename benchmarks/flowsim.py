"""The flow simulator beside a straightforward SimPy model, and its growth with the load."""

import binascii
import random

import simpy
from measure import SMALL, show, timed

from flowsplit.compare.comparison import compare

SCALE = 0.02 if SMALL else 1
TARGETS = (0.1, 0.2, 0.3, 0.4)


class SimpyRouter:
    """The same model and measures: 100 Erlang, 100 bins, mbd-/adbr every second."""

    def __init__(self):
        self.env, self.rng = simpy.Environment(), random.Random(1)
        self.table = [path for path, target in enumerate(TARGETS) for _ in range(int(100 * target))]
        self.rates, self.flows, self.loads = [0] * 100, [0] * 100, [0] * 4
        self.since = self.error = self.reassignments = 0

    def run(self, seconds):
        self.env.process(self.arrivals())
        self.env.process(self.control())
        self.env.run(seconds)
        return self.error / seconds

    def account(self):
        if total := sum(self.loads):
            gaps = (abs(load / total - t) for load, t in zip(self.loads, TARGETS, strict=True))
            self.error += sum(gaps) / 4 * (self.env.now - self.since)
        self.since = self.env.now

    def arrivals(self):
        while True:
            yield self.env.timeout(self.rng.expovariate(100 / 90))
            self.env.process(self.flow())

    def flow(self):
        bin_ = binascii.crc_hqx(self.rng.randbytes(13), 0xFFFF) % 100
        rate = 2048 if self.rng.random() < 192 / 1984 else 64
        self.change(bin_, rate, 1)
        yield self.env.timeout(self.rng.expovariate(1 / 90))
        self.change(bin_, -rate, -1)

    def change(self, bin_, rate, flows):
        self.account()
        self.rates[bin_] += rate
        self.flows[bin_] += flows
        self.loads[self.table[bin_]] += rate

    def control(self):
        while True:
            yield self.env.timeout(1)
            self.account()
            total = sum(self.loads)
            pool = [bin_ for path in range(4) for bin_ in self.disconnect(path, total)]
            for bin_ in sorted(pool, key=lambda b: -self.rates[b]):
                path = min(range(4), key=lambda p: self.loads[p] - TARGETS[p] * total)
                self.loads[path] += self.rates[bin_]
                self.reassignments += self.flows[bin_] * (path != self.table[bin_])
                self.table[bin_] = path

    def disconnect(self, path, total):
        target, smallest = TARGETS[path] * total, None
        if self.loads[path] <= target:
            return
        bins = [b for b in range(100) if self.table[b] == path and self.rates[b]]
        for bin_ in sorted(bins, key=lambda b: -self.rates[b]):
            if self.loads[path] - self.rates[bin_] >= target:
                self.loads[path] -= self.rates[bin_]
                yield bin_
            else:
                smallest = bin_
        if self.loads[path] > target:
            self.loads[path] -= self.rates[smallest]
            yield smallest


def ours(policy, erlangs, seconds):
    model = f"poisson:erlangs={erlangs},seconds={seconds},warmup=0"
    return compare(model=model, paths="1,2,3,4", bins=100, hash="crc16", policies=policy)


def main():
    ours("mbd-/adbr", 100, 100)
    for erlangs in (100, 10_000, 1_000_000):
        span = SCALE * 1e7 * 90 / erlangs
        seconds, result = timed(lambda e=erlangs, s=span: ours("table", e, s), repeats=5)
        events = 2 * result.input.flows - erlangs
        show(f"static table, {erlangs:,} Erlang", f"{events / seconds / 1e6:.1f} million events/s")

    span = SCALE * 100_000
    seconds, result = timed(lambda: ours("mbd-/adbr", 100, span), repeats=15)
    peer, inaccuracy = timed(lambda: SimpyRouter().run(span), repeats=3)
    show(f"mbd-/adbr, {span:,.0f} s", f"{seconds:.2f} s ({result.policies[0].inaccuracy:.2%})")
    show("SimPy", f"{peer:.2f} s ({inaccuracy:.2%}), speed-up {peer / seconds:.1f}")


if __name__ == "__main__":
    main()
