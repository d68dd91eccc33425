"""What `flowsplit compare` predicts, beside what real TCP does in the lab.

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
from measure import show
from transfers import AT_ONCE, SEEDS, SMALL, UNEQUAL, Case, main

import flowsplit
from flowsplit.core.results import no_progress
from flowsplit.lab.experiment import lab_settings
from flowsplit.lab.measuring import run_scheme
from flowsplit.lab.site import uplink_address

SCHEMES = ("round-robin", "random", "steady", "quickest", "pooled")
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
    yield from itertools.islice(main(), 1 if SMALL else None)
    if not SMALL:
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
        scheme = AsInTheLab([numbers.get(transfer.caller, 0) for transfer in sent])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "lab.csv")
        write_transfers(file, [one.start for one in sent], [one.size * FRAME for one in sent])
        found = flowsplit.compare(file, paths=paths, lines=lines, mode="nat", policies=[scheme])
    return found.policies[0].completion_mean


def report(jobs, runs):
    shape = -1, len(SCHEMES), len(SEEDS)
    real = np.reshape([np.mean([one.took for one in sent]) for sent, _ in runs], shape)
    model = np.reshape([predicted(j, sent) for j, (sent, _) in zip(jobs, runs, strict=True)], shape)
    print("Round robin's mean, and the others' as a part of it: predicted (in the lab)")
    for case, ours, lab in zip(cases(), model.mean(axis=2), real.mean(axis=2), strict=True):
        cells = [f"{ours[n] / ours[0]:.2f} ({lab[n] / lab[0]:.2f})" for n in range(1, len(ours))]
        worst = (ours / lab).max() / (ours / lab).min() - 1
        print(
            f"| {case.name} | {ours[0]:.2f} s ({lab[0]:.2f}) | {' | '.join(cells)} | {worst:.0%} |"
        )
    print(f"The columns are {', '.join(SCHEMES)}, and the largest error in the ratio of any two.")
    show("the longest that a lab's traffic was held up", f"{max(run[1] for run in runs):.2f} s")


if __name__ == "__main__":
    jobs = list(itertools.product(cases(), SCHEMES, SEEDS))
    with ProcessPoolExecutor(AT_ONCE) as pool:
        runs = list(pool.map(measured, jobs))
    report(jobs, runs)
