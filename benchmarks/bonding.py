"""Bonding through a relay, on real TCP with delay.

    python benchmarks/bonding.py [--small] [alone] [impaired] [outages] [web] [cost]

It needs what `flowsplit lab` needs. `outages` includes one of five minutes unless it is small.
"""

import resource
import selectors
import socket
import struct
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from tempfile import NamedTemporaryFile

from live import cpu_seconds
from measure import SMALL, chosen, show

from flowsplit.core.results import no_progress
from flowsplit.inputs.lines import Line
from flowsplit.lab.experiment import lab_settings
from flowsplit.lab.measuring import run_scheme
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.shaping import Shaper, lose
from flowsplit.lab.site import SERVER
from flowsplit.linux.process import allow_many_files

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.live.rig import Rig, wait_for
from tests.relay.bonded import Bonded, carried

DEFAULTS = {"interval": 1, "health": dict.fromkeys(("interval", "down_after", "up_after", "ramp"))}
PAYLOAD = 1448 / 1514  # of a path's rate: what plain TCP gets when it has the path to itself
SETTLING = 4.0  # seconds for the proxy's trial of the paths
HELD = [{"protocol": "tcp", "use": "relay"}]  # bonded, whether that gains or not
SEEDS = (101,) if SMALL else (101, 102, 103)


@contextmanager
def bonded(rates, round_trips, **settings):
    with Sandbox() as sandbox, NamedTemporaryFile() as log, ExitStack() as stack:
        rig = Rig(sandbox, "nat", len(round_trips), log, stack, [ms / 2000 for ms in round_trips])
        bond = Bonded(rig, rates, **DEFAULTS | settings)
        if rates:
            rig.send_single_packets()
        wait_for(lambda: len(bond.members()) == len(round_trips))
        time.sleep(SETTLING)
        yield rig, bond


@contextmanager
def transferring(sender, receiver):
    """Yields the times and sizes of what arrives, as it does."""
    arrivals, done = [], threading.Event()

    def send():
        with suppress(OSError):
            while not done.is_set():
                sender.sendall(bytes(1 << 18))

    def receive():
        with suppress(OSError):
            while not done.is_set() and (size := len(receiver.recv(1 << 20))):
                arrivals.append((time.monotonic(), size))

    for job in (send, receive):
        threading.Thread(target=job, daemon=True).start()
    yield arrivals
    done.set()


def rate_of(arrivals, seconds):
    """Over the next so many."""
    start = time.monotonic()
    time.sleep(seconds)
    return 8 * sum(size for at, size in arrivals if start <= at < start + seconds) / seconds


def in_parallel(function, jobs, at_once):
    with ProcessPoolExecutor(at_once) as pool:
        return list(pool.map(function, jobs))


def _alone(job):
    rates, round_trips, upload = job
    with bonded(rates, round_trips, rules=HELD) as (_, bond):
        flow = bond.connect()
        with transferring(
            *((flow.near, flow.far) if upload else (flow.far, flow.near))
        ) as arrivals:
            time.sleep(2 if SMALL else 5)
            return rate_of(arrivals, 3 if SMALL else 15) / sum(rates)


def alone():
    sites = [([10e6] * 3, [20] * 3), ([30e6, 15e6, 5e6], [10, 30, 60]), ([200e6, 20e6], [20, 20])]
    jobs = [(*site, upload) for site in sites for upload in (False, True)]
    parts = in_parallel(_alone, jobs[:4], 4) + in_parallel(_alone, jobs[4:], 1)
    for (rates, _, upload), part in zip(jobs, parts, strict=True):
        name = "/".join(f"{rate / 1e6:g}" for rate in rates)
        show(
            f"one {'upload' if upload else 'download'} on {name}: payload over the sum",
            f"{part:.0%}",
        )


def _impaired(job):
    fault, path = job
    with bonded([20e6, 20e6], [20, 20]) as (rig, bond):
        flow = bond.connect()
        with transferring(flow.far, flow.near) as arrivals:
            time.sleep(3)
            if fault == "loses 3%":
                lose(rig, path, 0.03)
            else:
                Shaper(rig, [Line(*[2e6 if n == path else 20e6] * 2) for n in rig.paths], 0.1)
            spans = (5, 3 if SMALL else 20)
            return [rate_of(arrivals, seconds) / (20e6 * PAYLOAD) for seconds in spans]


def impaired():
    jobs = [(fault, path) for fault in ("loses 3%", "drops to a tenth") for path in (1, 2)]
    for (fault, path), parts in zip(jobs, in_parallel(_impaired, jobs, 4), strict=True):
        show(
            f"20 and 20, of which path {path} {fault}: over the good one alone",
            "{:.0%} in the first 5 s, then {:.0%}".format(*parts),
        )


@contextmanager
def calling(rig):
    """Yields the times at which a call's echoes return, of 50 a second."""
    near, far = (rig.socket(node, 4, socket.SOCK_DGRAM) for node in (rig.client, rig.server))
    far.bind(("", 5004))
    heard, callers, done = [], set(), threading.Event()

    def talk():
        with selectors.DefaultSelector() as selector:
            for end in (near, far):
                selector.register(end, selectors.EVENT_READ)
            due = 0.0
            while not done.is_set():
                if time.monotonic() >= due:
                    due = time.monotonic() + 0.02
                    near.sendto(bytes(172), (SERVER[4], 5004))
                for key, _ in selector.select(0.005):
                    data, sender = key.fileobj.recvfrom(200)
                    if key.fileobj is far:
                        callers.add(sender)
                        far.sendto(data, sender)
                    else:
                        heard.append(time.monotonic())

    (thread := threading.Thread(target=talk)).start()
    yield heard, callers
    done.set()
    thread.join()


def _outage(job):
    path, seconds = job
    with bonded([10e6] * 3, [20, 25, 30]) as (rig, bond):
        flow = bond.connect()
        with transferring(flow.far, flow.near) as arrivals, calling(rig) as (heard, callers):
            time.sleep(4)
            start = time.monotonic()
            lose(rig, path, 1)
            time.sleep(seconds)
            lose(rig, path, 0)
            returned, before = time.monotonic(), carried(rig)[path - 1]
            while carried(rig)[path - 1] < before + 500_000 and time.monotonic() < returned + 40:
                time.sleep(0.1)
            back = time.monotonic() - returned
            time.sleep(2)
            end = time.monotonic()
    stalls = [
        max(b - a for a, b in pairwise([start, *(at for at in times if start < at < end), end]))
        for times in ([at for at, _ in arrivals], heard)
    ]
    return *stalls, len(callers), back


def outages():
    jobs = [(1, 12), (2, 12), (3, 12), *([] if SMALL else [(1, 300), (3, 300)])]
    for (path, seconds), found in zip(jobs, in_parallel(_outage, jobs, 5), strict=True):
        text = "download stalls {:.2f} s, call {:.2f} s with {} address; back in {:.1f} s"
        show(f"path {path} of 10/10/10 is silent for {seconds} s", text.format(*found))


def _web(job):
    load, scheme, detour, seed = job
    settings = lab_settings(
        paths="10M,10M,10M,10M",
        mode="nat",
        lines=[f"path{number}:delay=10ms" for number in range(1, 5)],
        load=load,
        warmup=2 if SMALL else 5,
        duration=8 if SMALL else 35,
        seed=seed,
    )
    run, _ = run_scheme(settings, scheme, no_progress, detour)
    return run.completion_mean, run.broken


def web():
    schemes = [("round-robin", 0), ("quickest", 0), ("bonded", 0), ("bonded", 0.05), ("pooled", 0)]
    rows = [(load, *scheme) for load in (0.2, 0.7) for scheme in schemes]
    results = iter(in_parallel(_web, [(*row, seed) for row in rows for seed in SEEDS], 5))
    for load, scheme, detour in rows:
        means, broken = zip(*(next(results) for _ in SEEDS), strict=True)
        if scheme == "round-robin":
            base = fmean(means)
        show(
            f"web at {load:.0%} of 4 x 10: {scheme}" + (", 50 ms out of the way" if detour else ""),
            f"{fmean(means):.3f} s ({fmean(means) / base:.2f}), broken {sum(broken)}",
        )


def megabytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def cost():
    allow_many_files()
    with bonded(None, [0, 0], rules=HELD) as (_, bond):
        ends = {"proxy": bond.proxy(), "relay": bond.process.pid}
        flow = bond.connect()
        with transferring(flow.far, flow.near) as arrivals:
            before = {name: cpu_seconds(pid) for name, pid in ends.items()}
            rate = rate_of(arrivals, 5)
            for name, pid in ends.items():
                part = (cpu_seconds(pid) - before[name]) / 5
                show(f"{name}: Mbit/s for each core", f"{rate / part / 1e6:.0f}")
        flow.far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        flow.far.close()
        count = 500 if SMALL else 5000
        flows = [bond.connect(port=8000) for _ in range(count)]
        assert all(flow.works(20_000) for flow in flows)
        for name, pid in ends.items():
            show(f"{name} with {count:,} connections", f"{megabytes(pid):.0f} MB")


if __name__ == "__main__":
    for part in chosen(alone, impaired, outages, web, cost):
        part()
