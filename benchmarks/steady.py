"""What `steady` achieves on the Poisson model and on any captures named, and how fast it decides.

python benchmarks/steady.py [--small] [CAPTURE...]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measure import SMALL, show, timed

from flowsplit.compare.comparison import compare
from flowsplit.core.statistics import estimate
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import REASSIGNMENTS, make_policy

SECONDS, SEEDS = (500, range(100, 102)) if SMALL else (40_000, range(100, 110))
PRICES = {
    100: ("price=1", "price=0.15", "price=0.045", "price=0.025"),
    1024: ("price=1", "price=0.06", "price=0.035", "moves=idle"),
}


def simulate(job):
    bins, seed = job
    rivals = REASSIGNMENTS if bins == 100 else ("table", "ovs", "libteam")
    policies = [*rivals, *(f"steady:{option}" for option in PRICES[bins])]
    model = f"poisson:seconds={SECONDS}"
    return compare(model=model, paths="1,2,3,4", bins=bins, seed=seed, policies=policies).policies


def model():
    for bins in PRICES:
        with ProcessPoolExecutor() as pool:
            runs = list(pool.map(simulate, [(bins, seed) for seed in SEEDS]))
        for outcomes in zip(*runs, strict=True):
            error = estimate(outcome.inaccuracy for outcome in outcomes)
            rate = estimate(outcome.reassignment_rate for outcome in outcomes).mean
            text = f"{error.mean:.3%} +/- {error.half_width:.3%} at {rate:.5f}"
            show(f"{bins} bins, {outcomes[0].name}", text)


def capture(path):
    """A capture of under 5 s is decided every 20 ms, so that it has some intervals."""
    interval = 1 if compare(path, policies="table").input.seconds > 5 else 0.02
    policies = ["table", "sbd+", "ovs", "libteam", "steady"]
    result = compare(path, policies=policies, interval=interval, seed=100, trials=10 * len(SEEDS))
    cells = (f"{o.name} {o.inaccuracy:.2%} ({o.reassignments:.0f})" for o in result.policies)
    show(Path(path).name, ", ".join(cells))


def decisions(paths):
    """All 4,096 bins are busy, and a tenth of them change every interval."""
    rng, times = np.random.default_rng(0), []
    made = Balancer(make_policy("steady"), np.arange(1.0, paths + 1), bins=4096, interval=1.0)
    rates = rng.pareto(1.5, 4096)
    for second in range(1, 301):
        rates = np.where(rng.random(4096) < 0.1, rng.pareto(1.5, 4096), rates)
        times.append(timed(lambda s=second, r=rates: made.step(s, r, r))[0])
    median, worst = 1000 * np.quantile(times[1:], [0.5, 0.99])
    show(
        f"a decision, 4,096 bins, {paths} paths", f"{median:.2f} ms, 99th percentile {worst:.2f} ms"
    )


if __name__ == "__main__":
    decisions(4)
    decisions(64)
    for name in sys.argv[1:]:
        if name != "--small":
            capture(name)
    model()
