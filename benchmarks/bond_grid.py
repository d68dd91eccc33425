"""Whether a relay ever makes a transfer slower, on a seeded grid of lines.

    python benchmarks/bond_grid.py [--small] [named] [grid]

Each site is built twice, with `[relay]` and without, and has the default config: no capacity is
stated. The same transfers then run on both, one after the other and from one server, in an order
that is drawn from the seed. Each size has three figures: its mean time with the relay over that
without, the same for the median, and how many transfers were bonded. Every transfer counts, so also
those from which the proxy learns. EACH=1 prints them all, and FIRST_SEED draws other sites.

`named` are the sites on which the relay once did harm. It needs what `flowsplit lab` needs.
"""

import os
import random
import socket
import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean, geometric_mean, median
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from measure import SMALL, chosen, show

from flowsplit.inputs.lines import Line
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.shaping import Shaper

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.live.rig import Rig
from tests.relay.bonded import Bonded, is_relayed, listening

DEFAULTS = {"interval": 1, "health": dict.fromkeys(("interval", "down_after", "up_after", "ramp"))}
SIZES = (10_000, 100_000, 1_000_000, 4_000_000, 10_000_000, 100_000_000)
LONGEST = 2.0  # seconds that a size may take on the best line; larger ones are left out
SEEDS = range(int(os.environ.get("FIRST_SEED", 1)), 1000)[: 2 if SMALL else 8]
SETTLING = 5.0  # seconds for the proxy's trial of the paths
AT_ONCE = 6  # sites, each of which mostly waits


class GridLine(NamedTuple):
    mbit: float
    round_trip: float  # milliseconds
    queue: float = 0.1  # seconds
    loss: float = 0.0

    def __str__(self):
        loss = f" {self.loss:.0%}" if self.loss else ""
        return f"{self.mbit:g}M {self.round_trip:g}ms q{self.queue:g}s{loss}"


class Site(NamedTuple):
    lines: tuple[GridLine, ...]
    detour: float = 0.0  # milliseconds
    relay_mbit: float | None = None
    upload: bool = False
    seed: int = 0
    more_sizes: tuple[int, ...] = ()  # however long they take

    def __str__(self):
        parts = [" + ".join(map(str, self.lines))]
        parts += [f"detour {self.detour:g}ms"] if self.detour else []
        parts += [f"relay {self.relay_mbit:g}M"] if self.relay_mbit else []
        return ", ".join(parts + (["upload"] if self.upload else []))


NAMED = (
    Site((GridLine(10, 20),) * 3),
    Site((GridLine(18, 20), GridLine(1, 20, queue=1))),
    Site((GridLine(10, 20),) * 2, relay_mbit=3),
    Site((GridLine(10, 20),) * 2, detour=50),
    Site((GridLine(200, 20), GridLine(20, 20)), upload=True, more_sizes=(100_000_000,)),
)


def draw_site(seed):
    rng = random.Random(seed)
    lines = tuple(
        GridLine(
            mbit=rng.choice((10, 20, 50) if number == 0 else (2, 5, 10, 20, 50)),
            round_trip=rng.choice((10, 20, 40, 80)),
            queue=rng.choice((0.03, 0.1, 0.3, 1)),
            loss=rng.choice((0, 0, 0, 0.01)),
        )
        for number in range(rng.choice((2, 2, 3)))
    )
    return Site(lines, rng.choice((0, 0, 8, 50)), upload=rng.random() < 0.25, seed=seed)


def draw_sizes(site):
    """Runs of one size, as of a page's pictures or a video's pieces, in a drawn order."""
    best = max(line.mbit for line in site.lines) * 1e6
    sizes = [size for size in SIZES if 8 * size / best <= LONGEST or size in site.more_sizes]
    random.Random(site.seed).shuffle(sizes)
    return [size for size in sizes for _ in range(10 if 8 * size / best < 0.3 else 3)]


def transfer(connect, size, upload):
    """Seconds from connecting to the last byte, and whether it went by the relay."""
    began = time.monotonic()
    flow = connect()
    sender, receiver = (flow.near, flow.far) if upload else (flow.far, flow.near)
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    if not upload:
        flow.near.sendall(b"?")
        flow.far.recv(1)
    threading.Thread(target=sender.sendall, args=(bytes(size),), daemon=True).start()
    while size > 0:
        data = receiver.recv(1 << 20)
        assert data
        size -= len(data)
    took = time.monotonic() - began
    flow.near.close()
    flow.far.close()
    return took, is_relayed(flow)


def run(job):
    """By size: the time of each transfer, and whether it went by the relay."""
    site, with_relay = job
    delays = [line.round_trip / 2000 for line in site.lines]
    with Sandbox() as sandbox, NamedTemporaryFile() as log, ExitStack() as stack:
        rig = Rig(sandbox, "nat", len(delays), log, stack, delays)
        rig.send_single_packets()
        lines = [Line(line.mbit * 1e6, line.mbit * 1e6, loss=line.loss) for line in site.lines]
        Shaper(rig, lines, [line.queue for line in site.lines])
        if with_relay:
            Bonded(rig, delay=site.detour / 4000, relay_mbit=site.relay_mbit, each={}, **DEFAULTS)
            time.sleep(SETTLING)
        else:
            rig.start(**DEFAULTS)
        connect = listening(rig, 4, 7000)
        found = defaultdict(list)
        for size in draw_sizes(site):
            time.sleep(0.2)
            found[size].append(transfer(connect, size, site.upload))
        return found


def compare(sites):
    jobs = [(site, with_relay) for site in sites for with_relay in (False, True)]
    ratios, medians, any_bonded = [], [], []
    with ProcessPoolExecutor(AT_ONCE) as pool:
        results = pool.map(run, jobs)
        for site in sites:
            without, with_relay = next(results), next(results)
            cells = []
            for size in sorted(without):
                times, relayed = zip(*with_relay[size], strict=True)
                ratios.append(fmean(times) / fmean(took for took, _ in without[size]))
                medians.append(median(times) / median(took for took, _ in without[size]))
                any_bonded.append(any(relayed))
                share = f"{sum(relayed)}/{len(relayed)}"
                cells.append(f"{size / 1e6:g} MB {ratios[-1]:.2f} {medians[-1]:.2f} {share}")
                if os.environ.get("EACH"):
                    for found in (without, with_relay):
                        print(size, [f"{took:.3f}{'r' if by else ''}" for took, by in found[size]])
            show(str(site), "; ".join(cells))
    for name, found in (("means", ratios), ("medians", medians)):
        over = [bonded for ratio, bonded in zip(found, any_bonded, strict=True) if ratio > 1.1]
        text = f"{len(over)} of {len(found)}, {sum(over)} of them with a bonded transfer"
        text += f"; worst {max(found):.2f}"
        show(f"ratios of {name} over 1.1", f"{text}; geometric mean {geometric_mean(found):.2f}")


def named():
    compare(NAMED[:2] if SMALL else NAMED)


def grid():
    compare([draw_site(seed) for seed in SEEDS])


if __name__ == "__main__":
    for part in chosen(named, grid):
        part()
