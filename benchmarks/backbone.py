"""DMLB's agents on real routers and real TCP, in throwaway namespaces.

    python benchmarks/backbone.py [--small] [surge] [faults] [geant]

It needs what `flowsplit lab --topology` needs. `geant` takes four minutes, and runs only if named.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
from measure import SMALL, chosen, sample, show

from flowsplit import run_backbone_lab
from flowsplit.inputs.topology.demands import make_demands
from flowsplit.inputs.topology.generators import random_topology
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.registry import make_scheme
from flowsplit.network.scheme import peak

EXAMPLES = Path(__file__).parents[1] / "examples"
LINK = 10e6
SIDE_BY_SIDE = 3  # small networks; each takes about a quarter of a core


def surges():
    """Networks with links of one speed, each with a pair of routers between which OSPF can carry
    half of the demand, and the best routing all of it at 70%."""
    networks = [read_topology(EXAMPLES / "surge.csv")]
    networks += [random_topology(nodes, 2 * nodes, seed=nodes) for nodes in (7, 9, 12)]
    if file := sample("topologies/zoo/Abilene.graphml"):
        networks.append(read_topology(file, capacity=LINK))
    for network in networks[: 1 if SMALL else None]:
        network = replace(network, capacity=np.full(len(network.source), LINK))
        pairs = list(permutations(range(len(network.nodes)), 2))
        for pair in np.random.default_rng(0).permutation(pairs):
            demand = np.zeros((len(network.nodes),) * 2)
            demand[tuple(pair)] = 1
            demand *= 2 / predicted_peak("ecmp", network, demand)
            if predicted_peak("optimal", network, demand) <= 0.7:
                yield network, demand
                break


def predicted_peak(scheme, network, demand):
    return peak(network, make_scheme(scheme).route(network, demand, 0).load)


def one_surge(case):
    network, demand = case
    (alone,) = run_backbone_lab(network, demands=demand, schemes="ecmp", warmup=2, duration=4).runs
    times = {"warmup": 1, "duration": 2} if SMALL else {"warmup": 22, "duration": 3}
    (run,) = run_backbone_lab(network, demands=demand, schemes="dmlb", wind_down=True, **times).runs
    reached = next((s for s, part in enumerate(run.history, 1) if part >= 0.93), None)
    return (
        f"{network.name}, {len(network.nodes)} routers",
        f"OSPF {alone.delivered:.0%}; DMLB {run.delivered:.1%} in intervals 23 to 25, 93% first in"
        f" {reached}; {run.broken} broken, {run.ttl_expired} TTLs;"
        f" detours gone {run.detours_gone_after:.0f} s after",
    )


def surge():
    with ProcessPoolExecutor(SIDE_BY_SIDE) as pool:
        for line in pool.map(one_surge, list(surges())):
            show(*line)


FAULTS = {
    "a link of a detour is cut": {"cut": "North-East@15s"},
    "that, and the advertiser's agent is killed": {"cut": "North-East@15s", "kill": "West@15s"},
    "that, and the agent at the cut is killed": {"cut": "North-East@15s", "kill": "North@15s"},
    "that, and the other detour's agent is paused": {"cut": "North-East@15s", "pause": "Lake@15s"},
    "an agent on a detour is killed": {"kill": "North@15s"},
    "an agent on a detour is paused": {"pause": "North@15s"},
}


def one_fault(name):
    """The demand is 16 Mbit/s, so that one detour is enough, and OSPF alone delivers 62%."""
    files = {"topology": EXAMPLES / "surge.csv", "demands": EXAMPLES / "surge-demands.csv"}
    times = {"warmup": 30, "duration": 5}
    (run,) = run_backbone_lab(**files, total=16e6, schemes="dmlb", **times, **FAULTS[name]).runs
    return name, (
        f"{run.broken} broken, {run.ttl_expired} TTLs; worst second {min(run.history[15:]):.0%};"
        f" 15 s later {run.delivered:.1%}"
    )


def faults():
    with ProcessPoolExecutor(SIDE_BY_SIDE) as pool:
        for line in pool.map(one_fault, list(FAULTS)[: 1 if SMALL else None]):
            show(*line)


ARRIVING = 0.99  # a scheme absorbs the demand of which this part still arrives
GEANT_SCALE = 1 / 1200  # about 45 Mbit/s in all, which two cores carry beside 19 agents


def absorbed(arriving, start, step):
    """Gbit/s: step from `start` until `arriving` crosses the limit, and interpolate there."""
    last = (start, arriving(start))
    factor = step if last[1] >= ARRIVING else 1 / step
    for _ in range(1 if SMALL else 25):
        new = (last[0] * factor, arriving(last[0] * factor))
        if (new[1] >= ARRIVING) != (last[1] >= ARRIVING):
            return last[0] + (new[0] - last[0]) * (ARRIVING - last[1]) / (new[1] - last[1])
        last = new
    return last[0] if SMALL else np.nan


def simulated(scheme, gigabits):
    """The part of the demand that fits the links."""
    network = read_topology()
    demand = make_demands("hotspot:FR", network).matrices[0]
    demand *= gigabits * 1e9 / demand.sum()
    load = make_scheme(scheme).route(network, demand, 0).load
    return 1 - np.maximum(load - network.capacity, 0).sum() / demand.sum()


def on_real_tcp(scheme, gigabits):
    warmup = 4 if SMALL or scheme == "ecmp" else 30
    (run,) = run_backbone_lab(
        "geant",
        demands="hotspot:FR",
        total=gigabits * 1e9,
        scale=GEANT_SCALE,
        schemes=scheme,
        warmup=warmup,
        duration=2 if SMALL else 10,
    ).runs
    show(
        f"  {scheme} at {gigabits:.1f} Gbit/s",
        f"{run.delivered:.2%} arrived; downloads {run.completion_mean * 1e3:.0f} ms; {run.broken}"
        f" broken, {run.ttl_expired} TTLs; the machine fell behind for {run.stalled:.0%}",
    )
    return run.delivered


def geant():
    """The paper's hot spot. It reports a gain of 53%."""
    found = {}
    for scheme in ("ecmp", "dmlb")[: 1 if SMALL else None]:
        simulator = absorbed(partial(simulated, scheme), 30, 1.04)
        lab = absorbed(partial(on_real_tcp, scheme), simulator, 1.12)
        found[scheme] = np.array([lab, simulator])
        gain, simulated_gain = found[scheme] / found["ecmp"] - 1
        show(
            f"GEANT, {scheme}: absorbed, and the gain",
            f"{lab:.1f} Gbit/s, {gain:.0%}; simulator {simulator:.1f} Gbit/s, {simulated_gain:.0%}",
        )


if __name__ == "__main__":
    for part in chosen(surge, faults, unless_named=[geant]):
        part()
