"""The scenarios of the ESB paper's Tables 1 and 2, and what it measures in each."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.inputs.topology.generators import power_law_topology, random_topology
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.fabric import FIRST_HOST, EsbSettings
from flowsplit.network.esb.options import Options, list_options
from flowsplit.network.esb.sources import constant_bursts, pareto_bursts
from flowsplit.network.esb.streams import Bursts, Streams, carry, choose_paths
from flowsplit.network.shortest import Shortest

# From the paper.
ROUTERS = 100
TOPOLOGIES: dict[str, tuple[Callable[..., Topology], int]] = {
    "randloose": (random_topology, 152),
    "randtight": (random_topology, 491),
    "powloose": (power_law_topology, 151),
    "powtight": (power_law_topology, 497),
}
SCHEDULERS = ("shortest", "rr", "esb")
_SPREADS = ("uniform", "exponential", "pareto")
_SOURCES_PER_HOST = 7
_SOURCE_RATE, _LINK_RATE = 1e6, 7e6

# Ours.
BANDS = 10  # of normalised utilisation: Table 3 sums the first and the last tenth
_PACKET = 1000.0
_TICK = 8 * _PACKET / _SOURCE_RATE
_TICKS = round(30 / _TICK)  # sources start at random in the first half
_PARETO_SHAPE = 1.5


class EsbScenario(NamedTuple):
    hosts: int
    sources: str
    host_spread: str  # over the routers
    traffic_spread: str  # of the sources over the hosts


SCENARIOS = tuple(
    EsbScenario(*case)
    for case in itertools.product((100, 500), ("cbr", "pareto"), _SPREADS, _SPREADS)
)


class Measures(NamedTuple):
    """Each is indexed `[scenario, scheduler]`."""

    unused: Floats  # the paper's ULR
    traffic_ratio: Floats  # its TR, with a last index for the band
    carried: Floats  # bytes, summed over the links
    peak: Floats  # bytes on the busiest link


def run_topology(job: tuple[str, int, int]) -> Measures:
    """Every scenario on a fresh draw of the named topology, for a seed and a replication."""
    name, seed, replication = job
    rng = np.random.default_rng((seed, replication, list(TOPOLOGIES).index(name)))
    generate, links = TOPOLOGIES[name]
    topology = generate(ROUTERS, links, capacity=_LINK_RATE, seed=int(rng.integers(1 << 32)))
    options = list_options(topology)
    loads = np.array([_loads(topology, options, scenario, rng) for scenario in SCENARIOS])
    ratios = np.apply_along_axis(traffic_ratio, 2, loads)
    return Measures((loads == 0).mean(axis=2), ratios, loads.sum(axis=2), loads.max(axis=2))


def traffic_ratio(loads: Floats) -> Floats:
    """The share of all traffic on the links in each band of load over the highest (equation 9)."""
    bands, _ = np.histogram(loads / loads.max(), BANDS, (0, 1), weights=loads)
    ratios: Floats = bands / loads.sum()
    return ratios


def draw_traffic(scenario: EsbScenario, rng: np.random.Generator) -> tuple[Streams, Bursts]:
    """Each source sends to one of the other hosts, chosen uniformly."""
    router_of = _scatter(scenario.hosts, ROUTERS, scenario.host_spread, rng)
    count = scenario.hosts * _SOURCES_PER_HOST
    sender = _scatter(count, scenario.hosts, scenario.traffic_spread, rng)
    receiver = (sender + rng.integers(1, scenario.hosts, count)) % scenario.hosts
    sizes = np.full(count, _PACKET)
    streams = Streams(router_of[sender], router_of[receiver], FIRST_HOST + receiver, sizes)
    starts = rng.integers(0, _TICKS // 2, count)
    if scenario.sources == "cbr":
        return streams, constant_bursts(starts, _TICKS)
    return streams, pareto_bursts(starts, _TICKS, _TICK, rng)


def _scatter(count: int, places: int, spread: str, rng: np.random.Generator) -> Ints:
    """A place for each of `count` things; the places' chances are drawn from `spread`."""
    chances = {
        "uniform": np.ones(places),
        "exponential": rng.exponential(size=places),
        "pareto": 1 + rng.pareto(_PARETO_SHAPE, places),
    }[spread]
    return rng.choice(places, count, p=chances / chances.sum())


def _loads(
    topology: Topology, options: Options, scenario: EsbScenario, rng: np.random.Generator
) -> list[Floats]:
    """The bytes offered to each duplex link under each scheduler, for the same traffic."""
    streams, bursts = draw_traffic(scenario, rng)
    demand = np.zeros((ROUTERS, ROUTERS))
    sent = _PACKET * np.bincount(bursts.stream, bursts.stop - bursts.start)
    np.add.at(demand, (streams.source, streams.target), sent)
    loads, seed = [Shortest().route(topology, demand, 0).load], int(rng.integers(1 << 32))
    for round_robin in (True, False):
        sessions = choose_paths(
            options, streams, bursts, EsbSettings(round_robin, seed=seed), _TICK
        )
        loads.append(carry(options, sessions, sessions["bytes"].copy())[0])
    return [np.bincount(topology.circuits, load).astype(np.float64) for load in loads]
