"""The walkthrough from end to end: record a site, ask `compare`, and then run what it predicts.

    recording.py [--small] [--tuning] [--seeds=N,N,N] [--keep=FOLDER] [--at-once=N]

Each site runs in the lab under round robin. tcpdump starts on the router's LAN interface when the
downloads have been going for a while, and is stopped before they end. `compare` is given that file
and the paths' capacities, and nothing else. The lab then sends the same downloads under `quickest`.
Both sides are judged on the downloads that started while tcpdump ran.

`--tuning` runs the sites on which the model was developed instead. With `--keep`, the captures and
the lab's times stay in a folder, and only those that it lacks are made. A run that a busy machine
held up is not kept, and its seed is left out for that site.
"""

import itertools
import json
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from measure import SMALL, show

import flowsplit
from flowsplit.lab import measuring
from flowsplit.lab.experiment import lab_settings
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import LabSite

OPTIONS = dict(word[2:].split("=", 1) for word in sys.argv if "=" in word)
SEEDS = [int(seed) for seed in OPTIONS.get("seeds", "201").split(",")]
SCHEMES = ("round-robin", "quickest")
BEFORE, RECORDED, AFTER = (1, 3, 1) if SMALL else (8, 60, 6)  # seconds of downloads
WORST_STALL = 0.25  # seconds for which a busy machine may hold up a lab's traffic
QUEUE = 0.1  # seconds: the default of both the lab and `compare`


class Case(NamedTuple):
    paths: str
    load: float
    round_trip: int  # milliseconds

    @property
    def name(self):
        return f"{self.paths} at {self.load:.0%}, {self.round_trip} ms"


def with_and_without_delay(*sites):
    return [Case(paths, load, trip) for paths, load, far in sites for trip in (0, far)]


TUNING = with_and_without_delay(
    ("10M,10M,10M,10M", 0.7, 20), ("30M,15M,5M", 0.6, 40), ("20M,20M", 0.5, 60)
)
UNSEEN = with_and_without_delay(
    ("25M,10M", 0.6, 30),
    ("12M,12M,12M", 0.65, 16),
    ("40M,8M", 0.5, 24),
    ("16M,8M,8M", 0.7, 50),
    ("6M,6M,6M,6M,6M", 0.55, 36),
)
CASES = UNSEEN[:1] if SMALL else TUNING if "--tuning" in sys.argv else UNSEEN


def stem(folder, case, scheme, seed):
    return f"{folder}/{case.paths}-{case.load}-{case.round_trip}-{scheme}-{seed}"


def run_lab(job):
    """Write the times of the lab's downloads to a file, and under round robin a capture too."""
    _, case, scheme, seed = job
    times = Path(stem(*job) + ".json")
    if times.exists():
        return
    count = case.paths.count(",") + 1
    lines = [f"path{n + 1}:delay={case.round_trip / 2}ms" for n in range(count)]
    settings = lab_settings(
        paths=case.paths,
        load=case.load,
        lines=lines if case.round_trip else (),
        mode="nat",
        warmup=0,
        duration=BEFORE + RECORDED + AFTER,
        seed=seed,
    )
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site = LabSite(sandbox, count, False, [line.delay for line in settings.lines])
        shaper = Shaper(site, settings.lines, QUEUE)
        site.start_daemon(site.write_config(measuring._config(settings, scheme)), log)
        if scheme == SCHEMES[0]:
            record = f"tcpdump -i lan -s 128 -B 16384 -Z root -w {stem(*job)}.pcap"
            script = f"sleep {BEFORE}; exec timeout {RECORDED} {record}"
            site.router.start("/bin/sh", "-c", script, output=subprocess.DEVNULL)
        clock = measuring._Clock(settings, shaper, lambda done: None)
        run = measuring._transfers(site, settings, scheme, clock)
    downloads = [(one.start, one.size, one.took) for one in run.timed]
    if clock.stall <= WORST_STALL or SMALL:
        times.write_text(json.dumps({"stall": clock.stall, "downloads": downloads}))


def is_kept(folder, case, seed):
    return all(Path(stem(folder, case, scheme, seed) + ".json").exists() for scheme in SCHEMES)


def measured(*job):
    downloads = json.loads(Path(stem(*job) + ".json").read_text())["downloads"]
    return fmean(took for start, _, took in downloads if BEFORE <= start < BEFORE + RECORDED)


def predicted(folder, case, seed):
    capture = stem(folder, case, SCHEMES[0], seed) + ".pcap"
    found = flowsplit.compare(capture, paths=case.paths, mode="nat", policies=SCHEMES)
    return [policy.completion_mean for policy in found.policies]


def report(folder):
    worst_ratio = worst_seconds = 0.0
    for case in CASES:
        seeds = [seed for seed in SEEDS if is_kept(folder, case, seed)]
        if not seeds:
            show(case.name, "every run was held up")
            continue
        lab = [fmean(measured(folder, case, scheme, seed) for seed in seeds) for scheme in SCHEMES]
        runs = [predicted(folder, case, seed) for seed in seeds]
        model = [fmean(times) for times in zip(*runs, strict=True)]
        errors = [ours / real - 1 for ours, real in zip(model, lab, strict=True)]
        worst_seconds = max(worst_seconds, *map(abs, errors))
        worst_ratio = max(worst_ratio, abs(model[1] / model[0] - lab[1] / lab[0]))
        show(
            f"{case.name}, {len(seeds)} seeds",
            f"lab {lab[0]:.3f} s and {lab[1]:.3f} s ({lab[1] / lab[0]:.2f}); compare "
            f"{errors[0]:+.0%} and {errors[1]:+.0%} ({model[1] / model[0]:.2f})",
        )
    show("the largest error in the ratio of quickest to round robin", f"{worst_ratio:.2f}")
    show("the largest error in the seconds", f"{worst_seconds:.0%}")


if __name__ == "__main__":
    if not shutil.which("tcpdump"):
        raise SystemExit("This needs tcpdump.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(OPTIONS.get("keep", temporary)).resolve()
        folder.mkdir(exist_ok=True)
        jobs = [(folder, c, s, seed) for seed, c, s in itertools.product(SEEDS, CASES, SCHEMES)]
        with ProcessPoolExecutor(int(OPTIONS.get("at-once", 5))) as pool:
            list(pool.map(run_lab, jobs))
        report(folder)
