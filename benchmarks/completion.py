"""Whether `flowsplit compare` is right about completion times, how fast it is, and how steady.

    completion.py [--small] [theory] [speed] [verdicts] [lab]

Without a part named, all four run. `verdicts` and `lab` also use the public sample data in
$FLOWSPLIT_SAMPLES.
"""

import itertools
import json
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
from measure import FLOWSPLIT, run, sample, show

import flowsplit
from flowsplit.core.paths import parse_paths
from flowsplit.core.results import no_progress
from flowsplit.inputs.lines import parse_lines
from flowsplit.lab.measuring import run_scheme
from flowsplit.lab.result import LabSettings
from flowsplit.lab.transfers import draw_transfers
from flowsplit.packetsim.workload import parse_sizes

SMALL = "--small" in sys.argv
SCHEMES = ("random", "round-robin", "quickest", "pooled")
LAB_SECONDS, LAB_SEEDS = (4, (100,)) if SMALL else (50, (100, 101))
LABS_AT_ONCE = 5  # on two cores, more would hold each other up
FRAME = 1514 / 1448  # bytes on the wire for each of payload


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
            found = Counter(pool.map(recommended, [(source, paths, 1000 * s) for s in seeds]))
            verdict, count = found.most_common(1)[0]
            name = source.name if source else "built-in"
            show(f"{name}, {paths}", f"{count} of {len(seeds)}: {verdict}")


def lab_cases():
    yield "10, 10, 10, 10 at 70%", "10M,10M,10M,10M", 0.7, ()
    yield "30, 15, 5 at 60%", "30M,15M,5M", 0.6, ()
    if trace := sample("capacity/Verizon-LTE-short.down"):
        yield "15 and an LTE trace at 55%", "15M,5M", 0.55, (f"path2:trace={trace}",)
    yield "20 and 5, both said to be 20, at 60%", "20M,20M", 0.6, ("path2:capacity=5M",)


def lab_settings(case, seed):
    _, paths, load, lines = case
    stated = parse_paths(paths)
    return LabSettings(
        mode="nat", paths=stated, flows=0, load=load, warmup=0, duration=LAB_SECONDS, bins=1024,
        interval=1.0, seed=seed, workload="transfers", direction="download", sizes="web",
        lines=parse_lines(lines, stated),
    )  # fmt: skip


def measured(job):
    case, scheme, seed = job
    found, stall = run_scheme(lab_settings(case, seed), scheme, no_progress)
    return found.completion_mean, stall


def predicted(file, case, seed):
    """The very transfers that the lab sent."""
    settings = lab_settings(case, seed)
    sent = draw_transfers(parse_sizes("web"), settings.load * settings.capacity, LAB_SECONDS, seed)
    write_transfers(file, [one.start for one in sent], [one.size * FRAME for one in sent])
    rows = flowsplit.compare(
        file, paths=case[1], lines=case[3], mode="nat", policies=SCHEMES
    ).policies
    return [row.completion_mean for row in rows]


def lab(folder):
    cases = list(lab_cases())
    jobs = list(itertools.product(cases, SCHEMES, LAB_SEEDS))
    with ProcessPoolExecutor(4 if SMALL else LABS_AT_ONCE) as pool:
        times, stalls = np.array(list(pool.map(measured, jobs))).T
    print("| lines, Mbit/s | `random` | `quickest` | pooled | worst pair |\n" + "| --- " * 5 + "|")
    means = times.reshape(len(cases), len(SCHEMES), -1).mean(axis=2)
    ours = [np.mean([predicted(folder / "lab.csv", c, s) for s in LAB_SEEDS], 0) for c in cases]
    for case, model, real in zip(cases, ours, means, strict=True):
        cells = [f"{model[n] / model[1]:.2f} ({real[n] / real[1]:.2f})" for n in (0, 2, 3)]
        errors = model / real
        print(f"| {case[0]} | {' | '.join(cells)} | {errors.max() / errors.min() - 1:.0%} |")
    print(
        "Mean times as a part of round robin's: predicted, and in brackets the lab's. In seconds:"
    )
    for case, model, real in zip(cases, ours, means, strict=True):
        pairs = zip(SCHEMES, model, real, strict=True)
        show(case[0], ", ".join(f"{name} {a:.2f} ({b:.2f})" for name, a, b in pairs))
    show("the longest that a lab's traffic was held up", f"{stalls.max():.2f} s")


if __name__ == "__main__":
    parts = (theory, speed, verdicts, lab)
    with tempfile.TemporaryDirectory() as scratch:
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(Path(scratch))
