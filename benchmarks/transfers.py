"""How long greedy transfers take under `quickest`, beside its peers, in the lab.

    python benchmarks/transfers.py [--small] [--seeds=N,N,N] [PART...]

prediction.py has the main cases. The parts here are learning, loads, routed, lossy, variants and,
only if named, fast. The campus sizes come from $FLOWSPLIT_SAMPLES. Labs mostly sleep, so several
run at once.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from measure import SMALL, chosen, sample, show

from flowsplit.core.results import no_progress
from flowsplit.lab.experiment import lab_settings
from flowsplit.lab.measuring import run_scheme

GIVEN = [word.partition("=")[2] for word in sys.argv if word.startswith("--seeds=")]
CHOSEN = [int(seed) for seed in GIVEN[0].split(",")] if GIVEN else [101] if SMALL else []
SEEDS = CHOSEN or [101, 102, 103]
AT_ONCE = 2 if "fast" in sys.argv else 5  # on two cores, more would hold each other up
EQUAL, UNEQUAL = {"paths": "10M,10M,10M,10M", "load": 0.7}, {"paths": "30M,15M,5M", "load": 0.6}
PAIR = ("round-robin", "quickest")


class Case(NamedTuple):
    name: str
    options: dict
    schemes: tuple = PAIR  # ratios are to the first


def learning():
    real = {
        "load": 0.6,
        "warmup": 30,
        "duration": 30,
        "lines": ["path1:capacity=20M", "path2:capacity=5M"],
    }
    for name, paths in (("the truth", "20M,5M"), ("20 and 20", "20M,20M"), ("nothing", "1,1")):
        yield Case(f"20 and 5 at 60%, told {name}", real | {"paths": paths}, ("quickest",))


def loads():
    for name, options in (("30, 15, 5", UNEQUAL), ("10, 10, 10, 10", EQUAL)):
        for load in (0.05, 0.95):
            yield Case(f"{name} at {load:.0%}", options | {"load": load})


def routed():
    yield Case(
        "routed, 10, 10, 10, 10 at 70%",
        EQUAL | {"mode": "routed"},
        ("kernel-ecmp", "quickest", "flowlet"),
    )


def lossy():
    options = {"paths": "20M,20M", "load": 0.3, "warmup": 15}
    yield Case(
        "20, and 20 losing 15%, at 30%",
        options | {"lines": "path2:loss=15%"},
        ("single", "quickest", "steady"),
    )


def variants():
    for name, options in (("10, 10, 10, 10", EQUAL), ("30, 15, 5", UNEQUAL)):
        if sizes := sample("sizes/agh2015-tcp-size.json"):
            yield Case(f"{name}, campus sizes", options | {"sizes": f"mixture:file={sizes}"})
        for trip in (20, 60):
            count = options["paths"].count(",") + 1
            lines = [f"path{n + 1}:delay={trip / 2}ms" for n in range(count)]
            yield Case(f"{name}, {trip} ms round trips", options | {"lines": lines})
    yield Case("30, 15, 5, uploads", UNEQUAL | {"direction": "upload"})


def fast():
    yield Case("200 and 20 at 30%", {"paths": "200M,20M", "load": 0.3}, (*PAIR, "single"))


def measured(job):
    case, scheme, seed = job
    timing = {"warmup": 1, "duration": 3} if SMALL else {}
    options = {"mode": "nat", "workload": "transfers", "warmup": 5, "duration": 35} | case.options
    run, stall = run_scheme(lab_settings(seed=seed, **options | timing), scheme, no_progress)
    return run.completion_mean, run.completion_p95, run.call_delay, run.reordered, run.broken, stall


if __name__ == "__main__":
    parts = chosen(learning, loads, routed, lossy, variants, unless_named=[fast])
    rows = [(case, scheme) for part in parts for case in part() for scheme in case.schemes]
    with ProcessPoolExecutor(AT_ONCE) as pool:
        results = pool.map(measured, [(*row, seed) for row in rows for seed in SEEDS])
        for case, scheme in rows:
            runs = np.array([next(results) for _ in SEEDS])
            mean, tail, call, reordered, _, _ = runs.mean(axis=0)
            if scheme == case.schemes[0]:
                base = mean, tail
            show(
                f"{case.name}: {scheme}",
                f"mean {mean:.3f} s ({mean / base[0]:.2f}), 95% {tail:.2f} s ({tail / base[1]:.2f})"
                f", call {call * 1e3:.0f} ms, broken {runs[:, 4].sum():.0f},"
                + f" reordered {reordered:.2%}," * bool(reordered >= 0)
                + f" held up {runs[:, 5].max():.2f} s",
            )
