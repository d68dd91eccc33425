"""The walkthrough from end to end: record a site, ask `compare`, and then run what it predicts.

    recording.py [--small] [--tuning] [--seed=N] [--keep=FOLDER] [--at-once=N]

Each site runs in the lab under round robin. tcpdump starts on the router's LAN interface when the
downloads have been going for a while, and is stopped before they end. `compare` is given that file
and the paths' capacities, and nothing else. The lab also sends the same downloads under `quickest`.
Both sides are judged on the downloads that started while tcpdump ran. The ten sites take about
five minutes, and `--seed` gives them other downloads.

`--tuning` runs the sites on which the model was developed instead. With `--keep`, the captures and
the lab's times stay in a folder, and only those that it lacks are made. Every run counts, but one
that a busy machine held up is marked.
"""

import itertools
import json
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from measure import SMALL, show

import flowsplit
from flowsplit.core.results import no_progress
from flowsplit.lab import measuring
from flowsplit.lab.experiment import lab_settings
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import LabSite
from flowsplit.lab.traffic.driver import Driver

OPTIONS = dict(word[2:].split("=", 1) for word in sys.argv if "=" in word)
SCHEMES = ("round-robin", "quickest")
BEFORE, RECORDED, AFTER = (1, 3, 1) if SMALL else (8, 60, 6)  # seconds of downloads
WORST_STALL = 0.25  # seconds for which a busy machine may hold up a lab's traffic
QUEUE = 0.1  # seconds: the default of both the lab and `compare`


class Case(NamedTuple):
    paths: str
    load: float
    round_trip: int  # milliseconds
    seed: int

    @property
    def name(self):
        return f"{self.paths} at {self.load:.0%}, {self.round_trip} ms"


def numbered(first_seed, *sites):
    """The sites, each with downloads of its own."""
    return [Case(*site, seed) for seed, site in enumerate(sites, first_seed)]


SEEN = (
    ("20M,10M,10M", 0.65, 30),
    ("25M,10M", 0.6, 30),
    ("12M,12M,12M", 0.65, 0),
    ("16M,8M,8M", 0.7, 50),
    ("20M,10M,10M", 0.65, 0),
    ("6M,6M,6M,6M,6M", 0.55, 36),
    ("20M,10M,10M", 0.65, 30),
    ("40M,8M", 0.5, 24),
    ("10M,10M,10M,10M", 0.7, 20),
    ("30M,15M,5M", 0.6, 0),
    ("20M,20M", 0.5, 60),
    ("25M,10M", 0.6, 0),
)
TUNING = numbered(300, *SEEN, *SEEN)
UNSEEN = numbered(
    int(OPTIONS.get("seed", 900)),
    ("15M,15M", 0.65, 20),
    ("18M,6M", 0.55, 40),
    ("8M,8M,8M", 0.6, 30),
    ("20M,12M,4M", 0.6, 14),
    ("14M,7M,7M", 0.7, 0),
    ("30M,10M", 0.7, 0),
    ("7M,7M,7M,7M", 0.5, 70),
    ("12M,8M,6M,4M", 0.65, 26),
    ("24M,16M", 0.45, 10),
    ("9M,9M,9M,9M", 0.75, 0),
)
CASES = UNSEEN[:1] if SMALL else TUNING if "--tuning" in sys.argv else UNSEEN


def stem(folder, case, scheme):
    return f"{folder}/{case.paths}-{case.load}-{case.round_trip}-{case.seed}-{scheme}"


def run_lab(job):
    """Write the times of the lab's downloads to a file, and under round robin a capture too."""
    _, case, scheme = job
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
        seed=case.seed,
    )
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log, closing(Driver()) as driver:
        site = LabSite(sandbox, count, False, [line.delay for line in settings.lines])
        driver.add(Shaper(site, settings.lines, QUEUE))
        site.start_daemon(site.write_config(measuring.router_config(settings, scheme)), log)
        if scheme == SCHEMES[0]:
            record = f"tcpdump -i lan -s 128 -B 16384 -Z root -w {stem(*job)}.pcap"
            script = f"sleep {BEFORE}; exec timeout {RECORDED} {record}"
            site.router.start("/bin/sh", "-c", script, output=subprocess.DEVNULL)
        recorder = measuring._Recorder(driver, site, settings, no_progress)
        run = measuring._transfers(recorder, scheme)
    downloads = [(one.start, one.size, one.took, one.source) for one in run.timed]
    times.write_text(json.dumps({"stall": recorder.stall, "downloads": downloads}))


def measured(*job):
    """The mean time of the lab's downloads, and whether that run was held up."""
    run = json.loads(Path(stem(*job) + ".json").read_text())
    times = [took for start, _, took, _ in run["downloads"] if BEFORE <= start < BEFORE + RECORDED]
    return fmean(times), run["stall"] > WORST_STALL


def predicted(folder, case):
    capture = stem(folder, case, SCHEMES[0]) + ".pcap"
    advice = flowsplit.compare(capture, paths=case.paths, mode="nat", policies=SCHEMES).advice
    return map(advice.standing, SCHEMES)


def report(folder):
    held = 0
    errors = []  # the lab's ratio over the model's
    for case in CASES:
        (before, after), stalls = zip(*(measured(folder, case, s) for s in SCHEMES), strict=True)
        today, quickest = predicted(folder, case)
        low, high = quickest.likely_ratio
        holds = low <= after / before <= high
        held += 1 if holds else 0
        errors.append(after / before * today.score / quickest.score)
        show(
            case.name + (", held up" if any(stalls) else ""),
            f"lab {before:.2f} s and {after:.2f} s ({after / before:.2f}); compare "
            f"{today.score / before - 1:+.0%} and {quickest.score / after - 1:+.0%} "
            f"({quickest.score / today.score:.2f}), {low:.2f} to {high:.2f}"
            f"{'' if holds else ': missed'}",
        )
    show("sites whose range holds the lab's ratio", f"{held} of {len(CASES)}")
    show("the lab's ratio over compare's, median", f"{median(errors):.2f}")


if __name__ == "__main__":
    if not shutil.which("tcpdump"):
        raise SystemExit("This needs tcpdump.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(OPTIONS.get("keep", temporary)).resolve()
        folder.mkdir(exist_ok=True)
        with ProcessPoolExecutor(int(OPTIONS.get("at-once", 7))) as pool:
            list(pool.map(run_lab, itertools.product([folder], CASES, SCHEMES)))
        report(folder)
