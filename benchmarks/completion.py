"""Whether `flowsplit compare` agrees with theory, how fast it is, and how steady.

    completion.py [--small] [theory] [speed] [verdicts]

Without a part named, all three run. `verdicts` also uses the captures in $FLOWSPLIT_SAMPLES.
"""

import itertools
import json
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
from measure import FLOWSPLIT, SMALL, chosen, run, sample, show

import flowsplit
from flowsplit.packetsim.workload import parse_sizes

FIRST_SEED = 50_000


def write_transfers(path, starts, sizes):
    """Downloads as flow records without a duration, each on a connection of its own."""
    number = np.arange(len(starts))
    hosts = [f"10.{n >> 8}.{n & 255}.1" for n in range(len(starts) // 50_000 + 1)]
    columns = {"start": 1.7e9 + np.asarray(starts), "src": "198.18.0.1"}
    columns |= {"dst": np.array(hosts)[number // 50_000], "sport": 443}
    columns |= {"dport": 1024 + number % 50_000, "proto": 6, "bytes": np.ceil(sizes).astype(int)}
    pl.DataFrame(columns).write_csv(path, float_precision=6)


def write_poisson(path, sizes, rate, count):
    rng, sizes = np.random.default_rng(1), parse_sizes(sizes)
    drawn = sizes.draw(rng, count)
    write_transfers(path, np.sort(rng.uniform(0, 8 * drawn.sum() / rate, count)), drawn)
    return 8 * drawn.mean()


def theory(folder):
    """Random placement makes each path an M/G/1 processor-sharing queue."""
    file, count = folder / "poisson.csv", 5000 if SMALL else 200_000
    cases = (("web", "0"), ("exponential:mean=5MB", "100ms"))
    for (sizes, buffer), load in itertools.product(cases, (0.3, 0.7)):
        bits = write_poisson(file, sizes, load * 40e6, count)
        rows = flowsplit.compare(
            file, paths=["10M"] * 4, policies=["random", "pooled"], mode="nat", buffer=buffer
        ).policies
        exact = (bits / 10e6 / (1 - load), bits / 40e6 / (1 - load))
        errors = [
            f"{r.name} {r.completion_mean / e - 1:+.1%}" for r, e in zip(rows, exact, strict=True)
        ]
        show(f"closed form: {sizes} at {load:.0%}, buffer {buffer}", ", ".join(errors))


def speed(folder):
    file, count = folder / "million.csv", 5000 if SMALL else 1_000_000
    write_poisson(file, "web", 0.7 * 4e9, count)
    command = (*FLOWSPLIT, "compare", file, "--paths", "1G,1G,1G,1G", "--json")
    cost = run(*command, repeats=2)
    found = json.loads(cost.output)
    name = f"{found['input']['flows']:,} flows over {found['input']['seconds']:,.0f} s"
    show(
        f"{name}, {len(found['policies'])} policies",
        f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB",
    )


def recommended(case):
    source, paths, seed = case
    advice = flowsplit.compare(source, paths=paths, seed=seed).directions[0].advice
    return " / ".join(f"{one.mode} {one.policy}" for one in advice)


def verdicts(folder):
    """A capture is tried without capacities, and on lines at 2:1 that it fills to a half."""
    cases = [(None, paths) for paths in ("4", "fibre=500M,lte=50M", "fibre=100M,lte=50M")]
    for capture in sorted(sample("captures").glob("*")) if sample("captures") else ():
        usage = flowsplit.compare(capture, paths="1G,1G", policies="table").directions[0].usage
        cases += [(capture, "4"), (capture, f"{usage.rate / 750:.0f}k,{usage.rate / 1500:.0f}k")]
    seeds = range(2 if SMALL else 10)
    with ProcessPoolExecutor(2) as pool:
        for source, paths in cases:
            found = Counter(pool.map(recommended, [(source, paths, FIRST_SEED + s) for s in seeds]))
            verdict, count = found.most_common(1)[0]
            name = source.name if source else "built-in"
            show(f"{name}, {paths}", f"{count} of {len(seeds)}: {verdict}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in chosen(theory, speed, verdicts):
            part(Path(scratch))
