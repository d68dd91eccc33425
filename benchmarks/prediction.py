"""How long downloads take in the lab under each scheme, beside what `flowsplit compare` predicts.

    prediction.py [--small] [--seeds=N,N,N]

The model is given the very downloads that the lab sent. `random` and `round-robin` ignore the load,
so one run's luck can move their mean by a third. The model therefore gets the lab's draws for those
two as well, and places for itself under the rest. Traces come from $FLOWSPLIT_SAMPLES.
"""

import itertools
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from completion import write_transfers
from measure import SMALL, sample, show
from transfers import AT_ONCE, CHOSEN, EQUAL, UNEQUAL, Case

import flowsplit
from flowsplit.core.results import no_progress
from flowsplit.lab.experiment import lab_settings
from flowsplit.lab.measuring import run_scheme
from flowsplit.lab.site import uplink_address

SCHEMES = ("round-robin", "random", "steady", "quickest", "pooled")
SEEDS = CHOSEN or range(100, 106)
BLIND = SCHEMES[:2]
SECONDS = 3 if SMALL else 50
FRAME = 1514 / 1448  # bytes on the wire for each of payload


class AsInTheLab(flowsplit.ConnectionPolicy):
    ahead = 128

    def __init__(self, paths):
        self.paths, self.placed = paths, 0

    def place(self, view):
        self.placed += int(view.opened.sum())
        return self.paths[self.placed : self.placed + self.ahead]


def cases():
    yield Case("10, 10, 10, 10 at 70%", EQUAL)
    if SMALL:
        return
    yield Case("30, 15, 5 at 60%", UNEQUAL)
    traces = {"LTE": "Verizon-LTE-short.down", "Starlink": "starlink-autobahn.csv,capacity=15M"}
    for (name, trace), stated in zip(traces.items(), ("5M", "15M"), strict=True):
        if folder := sample("capacity"):
            options = {"paths": f"15M,{stated}", "load": 0.55}
            yield Case(
                f"15 and {name} at 55%", options | {"lines": f"path2:trace={folder}/{trace}"}
            )
    misstated = {"paths": "20M,20M", "load": 0.6, "lines": "path2:capacity=5M"}
    yield Case("20 and 5, both said to be 20, at 60%", misstated)
    far = [f"path{n}:delay=30ms" for n in (1, 2, 3)]
    yield Case("30, 15, 5 at 60%, with 60 ms round trips", UNEQUAL | {"lines": far})


def measured(job):
    case, scheme, seed = job
    settings = lab_settings(
        mode="nat", workload="transfers", warmup=0, duration=SECONDS, seed=seed, **case.options
    )
    run, stall = run_scheme(settings, scheme, no_progress)
    return run.timed, stall


def predicted(job, sent):
    case, scheme, _ = job
    paths, lines = case.options["paths"], case.options.get("lines", ())
    if scheme in BLIND:
        numbers = {uplink_address(n + 1, 4): n for n in range(paths.count(",") + 1)}
        scheme = AsInTheLab([numbers.get(transfer.source, 0) for transfer in sent])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "lab.csv")
        write_transfers(file, [one.start for one in sent], [one.size * FRAME for one in sent])
        found = flowsplit.compare(file, paths=paths, lines=lines, mode="nat", policies=[scheme])
    return found.policies[0].completion_mean


def report(jobs, runs):
    def by_case(figures):
        return np.reshape(figures, (-1, len(SCHEMES), len(SEEDS))).mean(axis=2)

    times = [[one.took for one in sent] for sent, _ in runs]
    real = by_case([np.mean(took) for took in times])
    tails = by_case([np.quantile(took, 0.95) for took in times])
    model = by_case([predicted(job, sent) for job, (sent, _) in zip(jobs, runs, strict=True)])
    for case, lab, tail, ours in zip(cases(), real, tails, model, strict=True):
        print(f"{case.name}: in seconds, and as a part of round robin's")
        for n, scheme in enumerate(SCHEMES):
            rows = {"mean": lab, "95%": tail, "predicted mean": ours}
            cells = (f"{name} {row[n]:.2f} ({row[n] / row[0]:.2f})" for name, row in rows.items())
            show(f"  {scheme}", ", ".join(cells))
        errors = ours / lab
        rest = np.delete(errors, SCHEMES.index("steady"))
        worst = (f"{some.max() / some.min() - 1:.0%}" for some in (errors, rest))
        show("  the largest error in a ratio of two; without steady", "; ".join(worst))
    show("broken transfers", sum(one.broken for sent, _ in runs for one in sent))
    show("the longest that a lab's traffic was held up", f"{max(run[1] for run in runs):.2f} s")


if __name__ == "__main__":
    jobs = list(itertools.product(cases(), SCHEMES, SEEDS))
    with ProcessPoolExecutor(AT_ONCE) as pool:
        runs = list(pool.map(measured, jobs))
    report(jobs, runs)
