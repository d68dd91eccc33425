"""The packet simulator beside ns-2, and its memory under ten times the load and the time."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import FLOWSPLIT, run, show, timed

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.scenario import DS3, default_delays
from tests.packetsim.ns2 import SCRIPT, Scenario, rows_of, run_ours, write_scenario

SMALL = "--small" in sys.argv
SECONDS = 2 if SMALL else 30
REPEATS = 1 if SMALL else 3

# Long flows, enough to fill the paths. Short ones would charge ns-2 for its slow set-up in Tcl.
FLOWS = 160


def beside_ns2(name, paths):
    links = [PathModel(DS3, delay) for delay in default_delays(8).tolist()]
    flows = make_transfers(np.linspace(0, 0.5, FLOWS), np.inf, paths=paths)
    scenario = Scenario(links, flows, duration=SECONDS, warmup=0)
    run_ours(scenario._replace(duration=0.1))  # compiles, or loads from the cache
    seconds, result = timed(lambda: run_ours(scenario), REPEATS)
    ours = result.data_packets / seconds
    show(f"{name}: our data packets a second", f"{ours:,.0f}")
    if not shutil.which("ns"):
        show(f"{name}: ns-2", "is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "scenario.tcl")
        idle = run("ns", SCRIPT, write_scenario(scenario._replace(duration=0), script, False))
        cost = run("ns", SCRIPT, write_scenario(scenario, script, False), repeats=REPEATS)
    theirs = rows_of(cost.output, "flow")[-FLOWS:, 1].sum() / (cost.seconds - idle.seconds)
    show(f"{name}: ns-2's, without its set-up", f"{theirs:,.0f}")
    show(f"{name}: speed-up over ns-2 (target: 10 or more)", f"{ours / theirs:.1f}")
    return theirs


def whole_command(ns2_rate):
    """With Python's start. ns-2 keeps its rate from above, which leaves its own start out."""
    three = ("--policy=table", "--policy=thr", "--policy=packet")
    for seconds in (SECONDS, 5 * SECONDS):
        cost = run(*FLOWSPLIT, "simulate", "--json", "--duration", seconds, *three, repeats=REPEATS)
        rate = sum(p["data_packets"] for p in json.loads(cost.output)["policies"]) / cost.seconds
        show(f"simulate, three policies for {seconds} s: data packets a second", f"{rate:,.0f}")
        if ns2_rate:
            show("  speed-up over ns-2 (target: 12 or more)", f"{rate / ns2_rate:.1f}")


def command(name, *options, seconds=SECONDS):
    cost = run(*FLOWSPLIT, "simulate", "--json", "--duration", seconds, *options)
    packets = sum(policy["data_packets"] for policy in json.loads(cost.output)["policies"])
    show(name, f"{packets:,} packets, {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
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
    whole_command(beside_ns2("a path per flow", np.arange(FLOWS) % 8))
    beside_ns2("packet by packet", -1)
    command("simulate, with its seven policies")
    memory()
