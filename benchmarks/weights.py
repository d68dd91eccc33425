"""The search for link costs. Name the parts to run; the default is all of them.

quality    against the optimum and a blind search, on the Topology Zoo and REPETITA
few        five changes, against choosing the best single change five times
estimated  how much of the gain survives when the demands are estimated from the links' loads
speed      whole commands on 27, 315 and 591 routers
day        whole commands on a day of polls, against the same on one poll

The Zoo's networks come from topohub. They get traffic as REPETITA's did: Roughan's gravity model,
scaled so that the optimum's busiest link is at 90%. The search's constants were chosen on the
even-numbered networks, in the order of their names, and on REPETITA's. These are odd-numbered.
"""

import json
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import topohub
from measure import FLOWSPLIT, SMALL, chosen, run, sample, show

from flowsplit.inputs.topology.demands import make_demands
from flowsplit.inputs.topology.graph import MeasuredLoads
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.estimation import estimate_demands
from flowsplit.network.optimal import Optimal
from flowsplit.network.scheme import peak
from flowsplit.network.shortest import Ecmp, ecmp_loads
from flowsplit.network.weights.loads import EcmpLoads, LoadCase
from flowsplit.network.weights.scheme import TunedWeights

EFFORT = 0.01 if SMALL else 1
OPTIMUM = 0.9
ROOM = 1.05  # networks whose given costs are nearer than this to the optimum have little to gain
REPETITA = sample("topologies/repetita")


def ecmp_peak(topology, demand):
    return peak(topology, Ecmp().route(topology, demand, 0).load)


def zoo(scatter=0.0):
    """Half have one speed, and half a mix with inverse costs. `scatter` is the deviation of the
    logarithm of each demand from gravity."""
    files = sorted(Path(topohub.__file__).parent.glob("data/topozoo/*.json"))
    for number, file in enumerate(files[1 :: 40 if SMALL else 4]):
        topology = read_topology(f"topohub:topozoo/{file.stem}")
        size = len(topology.nodes)
        if not 10 <= size <= 50:
            continue
        rng = np.random.default_rng(number)
        speeds = [10e9, 10e9, 2.5e9, 2.5e9, 1e9] if number % 2 else [10e9]
        capacity = rng.choice(speeds, topology.circuits.max() + 1)[topology.circuits]
        topology = replace(topology, capacity=capacity, weight=1e11 / capacity)
        demand = 1e7 * np.outer(*rng.exponential(size=(2, size))) * (1 - np.eye(size))
        demand *= rng.lognormal(0, scatter, demand.shape)
        yield topology, demand * OPTIMUM / peak(topology, Optimal().route(topology, demand, 0).load)


def with_room(networks):
    return [network for network in networks if ecmp_peak(*network) > OPTIMUM * ROOM]


def repetita(name):
    topology = read_topology(REPETITA / f"{name}.graph")
    return topology, make_demands(REPETITA / f"{name}.0000.demands", topology).matrices[0]


def tuned(topology, demand, effort=1, **options):
    return TunedWeights(effort=effort * EFFORT, **options).tune(topology, demand[None], seed=1)


def show_excess(name, peaks):
    excess = np.array(peaks) / OPTIMUM - 1
    figures = f"median {np.median(excess):.1%}, mean {excess.mean():.1%}, worst {excess.max():.1%}"
    show(f"  {name}", f"{figures}; {(excess <= 0.05).sum()} within 5%")


def blind_search(topology, demand):
    """Annealing that gives one random link a cost from 1 to 12, 30,000 times."""
    rng = np.random.default_rng(0)
    small = np.minimum(topology.weight / topology.weight.min() * 2, 12)
    loads = EcmpLoads(replace(topology, weight=small), [LoadCase(demand)])
    now = loads.peaks()[0]
    best = min(now, ecmp_peak(topology, demand))
    for temperature in np.geomspace(0.02, 0.002, 300 if SMALL else 30_000):
        costs = loads.costs.copy()
        costs[rng.integers(len(costs))] = rng.integers(1, 13)
        tried = loads.peaks_with(costs)[0]
        if tried <= now - temperature * math.log(1 - rng.random()):
            loads.set_costs(costs)
            now = tried
            best = min(best, now)
    return best


def greedy_changes(topology, demand, count):
    """Each time, the best of every link with each of 30 costs."""
    loads = EcmpLoads(topology, [LoadCase(demand)])
    candidates = [1, 5, 15, *range(10, 250, 10), 300, 500, 1000][: 3 if SMALL else None]
    for _ in range(count):
        links = np.arange(len(loads.costs))
        trials = (
            np.where(links == link, cost, loads.costs) for link in links for cost in candidates
        )
        loads.set_costs(min([loads.costs, *trials], key=lambda costs: loads.peaks_with(costs)[0]))
    return loads.peaks()[0]


def quality():
    everything = list(zoo())
    networks = with_room(everything)
    show(f"above the optimum, on the {len(networks)} of {len(everything)} networks with room", "")
    show_excess("the given costs", [ecmp_peak(*network) for network in networks])
    plans = [tuned(*network) for network in networks]
    show_excess("weights", [plan.max_utilisation_after for plan in plans])
    show("  costs changed, median", np.median([len(plan.changes) for plan in plans]))
    show("  the worst failure got worse on", sum(plan.failure_worse for plan in plans))
    show_excess("a blind search", [blind_search(*network) for network in networks])
    for name in ("Abilene", "Geant2001", "rf1755_real_hard") if REPETITA else ():
        plan = tuned(*repetita(name))
        show(name, f"{plan.max_utilisation_before:.3f} to {plan.max_utilisation_after:.3f}")


def few():
    networks = with_room(zoo())
    show(f"above the optimum with five changes, on {len(networks)} networks", "")
    show_excess("weights", [tuned(*net, changes=5).max_utilisation_after for net in networks])
    show_excess("the best change, five times", [greedy_changes(*net, 5) for net in networks])


def estimated():
    """The gain is the fall of the true busiest link, as a part of that with the true demands.

    Counters are off by 2%. Both searches get a tenth of the usual work, as there are so many.
    """
    for scatter in (0.5, 1.0, 0.0):
        gains = []
        for topology, demand in with_room(zoo(scatter)):
            load = Ecmp().route(topology, demand, 0).load
            noisy = load * np.random.default_rng(0).normal(1, 0.02, len(load))
            guess, _ = estimate_demands(topology, MeasuredLoads("loads", noisy[None], (0.0,)))
            matrices = (guess.matrices[0], demand)
            plans = [tuned(topology, matrix, effort=0.1, changes=5) for matrix in matrices]
            after = [ecmp_peak(replace(topology, weight=plan.weight), demand) for plan in plans]
            gains.append(peak(topology, load) - np.array(after))
        got, possible = np.transpose(gains)
        kept = got[possible > 0.01] / possible[possible > 0.01]
        show(
            f"gain of five changes that survives, {len(kept)} networks, scatter {scatter}",
            f"{got.sum() / possible.sum():.0%} in all, median {np.median(kept):.0%}, "
            f"least {kept.min():.0%}; worse than before on {(got < -1e-6).sum()}",
        )


def speed():
    if not REPETITA:
        return show("speed", "left out: $FLOWSPLIT_SAMPLES has no topologies/repetita")
    scheme = f"--scheme=weights:effort={EFFORT}"
    run(*FLOWSPLIT, "network", "--scheme=weights:effort=0.001")  # compiles
    for name in ("Geant2001",) if SMALL else ("Geant2001", "rf1239_real_hard"):
        files = (REPETITA / f"{name}.graph", f"--demands={REPETITA / name}.0000.demands")
        cost = run(*FLOWSPLIT, "network", *files, scheme, "--json")
        costs = json.loads(cost.output)["schemes"][0]["costs"]
        fall = f"{costs['max_utilisation_before']:.3f} to {costs['max_utilisation_after']:.3f}"
        show(name, f"{fall}, {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
    if not SMALL:
        with tempfile.TemporaryDirectory() as folder:
            report = f"--report={folder}/report.html"
            mesh = sample("ospf/bird-mesh.txt")
            cost = run(*FLOWSPLIT, "network", mesh, f"{scheme},changes=5", report)
        show(
            "591 routers: five changes and the report",
            f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB",
        )


def write_day(folder, routers, polls):
    """A network, and its counters every five minutes. Each router has a rhythm of its own, each
    demand strays from gravity and varies by 30%, and each counter is off by 2%."""
    rng = np.random.default_rng(0)
    topology = read_topology(f"topohub:gabriel/{routers}/0")
    costs = 10.0 * rng.integers(1, 6, topology.circuits.max() + 1)
    topology = replace(topology, weight=costs[topology.circuits])
    usual = np.outer(*rng.exponential(size=(2, routers))) * rng.lognormal(0, 1, (routers, routers))
    days = np.arange(polls)[:, None, None] / 288
    rhythm = 1.2 + np.sin(2 * np.pi * (days + rng.normal(0, 0.1, (routers, 1))))
    demands = usual * (1 - np.eye(routers)) * rhythm * rng.lognormal(0, 0.3, (polls, *usual.shape))
    loads = ecmp_loads(topology, demands)
    loads *= 9e8 / loads.max() * rng.normal(1, 0.02, loads.shape)
    ends = [",".join(topology.ends(link)) for link in range(len(topology.source))]
    links = (f"{pair},1G,{cost:g}" for pair, cost in zip(ends, topology.weight, strict=True))
    (folder / "network.csv").write_text("\n".join(["source,target,capacity,cost", *links]))
    rows = (
        f"{1_700_000_000 + 300 * poll},{ends[link]},{load:.0f}"
        for (poll, link), load in np.ndenumerate(loads)
    )
    (folder / "counters.csv").write_text("\n".join(["time,source,target,out", *rows]))
    return "network", folder / "network.csv", f"--links={folder / 'counters.csv'}", "--json"


def day():
    routers, polls = (25, 12) if SMALL else (150, 288)
    for scheme in ("ecmp", f"weights:changes=5,effort={EFFORT}"):
        with tempfile.TemporaryDirectory() as folder:
            one = run(*FLOWSPLIT, *write_day(Path(folder), routers, 1), f"--scheme={scheme}")
            whole = run(*FLOWSPLIT, *write_day(Path(folder), routers, polls), f"--scheme={scheme}")
        error = json.loads(whole.output)["input"]["load_fit"]["error"]
        show(
            f"{polls} polls on {routers} routers, {scheme}",
            f"{whole.seconds:.1f} s and {whole.megabytes:.0f} MB, {whole.seconds / one.seconds:.1f}"
            f" times one poll's time; the loads are missed by {error:.2%}",
        )


if __name__ == "__main__":
    for part in chosen(quality, few, estimated, speed, day):
        part()
