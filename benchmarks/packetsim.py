"""The packet simulator beside ns-2, and its memory under ten times the load and the time."""

import json
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import FLOWSPLIT, SMALL, run, show, timed

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.scenario import DS3, default_delays
from tests.packetsim.ns2 import SCRIPT, Scenario, rows_of, run_ours, write_scenario

SECONDS = 2 if SMALL else 30
REPEATS = 1 if SMALL else 5
THREE = ("--policy=table", "--policy=thr", "--policy=packet")

# Long flows, enough to fill the paths. Short ones would charge ns-2 for its slow set-up in Tcl.
FLOWS = 160


def beside_ns2(name, paths, whole=()):
    """ns-2's set-up is left out. So is Python's start, except from the `whole` commands."""
    links = [PathModel(DS3, delay) for delay in default_delays(8).tolist()]
    flows = make_transfers(np.linspace(0, 0.5, FLOWS), np.inf, paths=paths)
    scenario = Scenario(links, flows, duration=SECONDS, warmup=0)
    run_ours(scenario._replace(duration=0.1))  # compiles, or loads from the cache
    rates = defaultdict(float)

    def note(key, packets, seconds):
        rates[key] = max(rates[key], packets / seconds)

    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "scenario.tcl")
        idle = run("ns", SCRIPT, write_scenario(scenario._replace(duration=0), script, False))
        for _ in range(REPEATS):  # in turns, since a machine's speed drifts
            cost = run("ns", SCRIPT, write_scenario(scenario, script, False))
            note(
                "ns-2", rows_of(cost.output, "flow")[-FLOWS:, 1].sum(), cost.seconds - idle.seconds
            )
            seconds, result = timed(lambda: run_ours(scenario))
            note("ours", result.data_packets, seconds)
            for duration in whole:
                cost = run(*FLOWSPLIT, "simulate", "--json", "--duration", duration, *THREE)
                note(f"simulate, three policies, {duration} s", sent(cost), cost.seconds)
    for key, rate in rates.items():
        show(f"{name}: {key}", f"{rate:,.0f} packets/s, speed-up {rate / rates['ns-2']:.1f}")


def sent(cost):
    return sum(policy["data_packets"] for policy in json.loads(cost.output)["policies"])


def command(name, *options, seconds=SECONDS):
    cost = run(*FLOWSPLIT, "simulate", "--json", "--duration", seconds, *options)
    show(name, f"{sent(cost):,} packets, {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
    return cost.megabytes


def memory():
    thr = ("--policy", "thr")
    base = command("simulate --policy thr", *thr)
    others = {
        "ten times the rates and the load": (("--paths", ",".join(["447.36M"] * 8)), SECONDS),
        "ten times the load on the same paths": (("--load", 7.8), SECONDS),
        "ten times as long": ((), 10 * SECONDS),
    }
    for name, (options, seconds) in others.items():
        peak = command(f"  {name}", *thr, *options, seconds=seconds)
        show("    memory above the first run's", f"{peak - base:+.0f} MB")


if __name__ == "__main__":
    if not shutil.which("ns"):
        sys.exit("Install the Debian package ns2.")
    beside_ns2("a path per flow", np.arange(FLOWS) % 8, whole=(SECONDS, 5 * SECONDS))
    beside_ns2("packet by packet", -1)
    command("simulate, with its seven policies")
    memory()
