"""The scenarios of the ESB paper's Tables 1 and 2, and what it measures in each."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.inputs.topology.generators import power_law_topology, random_topology
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.fabric import FIRST_HOST, EsbSettings
from flowsplit.network.esb.loss import bytes_by_span, chosen_walks, deliver, shortest_walks
from flowsplit.network.esb.options import WaypointOptions, list_options
from flowsplit.network.esb.streams import (
    StreamBursts,
    Streams,
    choose_paths,
    constant_bursts,
    pareto_bursts,
)

# From the paper.
ROUTERS = 100
TOPOLOGIES: dict[str, tuple[Callable[..., Topology], int]] = {
    "randloose": (random_topology, 152),
    "randtight": (random_topology, 491),
    "powloose": (power_law_topology, 151),
    "powtight": (power_law_topology, 497),
}
SCHEDULERS = ("shortest", "rr", "esb", "esb:transit=true")  # the last is ours
_SPREADS = ("uniform", "exponential", "pareto")
_SOURCES_PER_HOST = 7
_SOURCE_RATE = 1e6
_LINK_RATE = 7e6

# Ours.
BANDS = 10  # of normalised utilisation: Table 3 sums the first and the last tenth
_PACKET = 1000.0  # bytes: ns-2's default for UDP
_TICK = 8 * _PACKET / _SOURCE_RATE
_TICKS = round(30 / _TICK)  # sources start at random in the first half
_PARETO_SHAPE = 1.5  # ns-2's default
_SPAN = 25  # ticks, 0.2 s: about the shortest burst
_BUFFER = 50 * _PACKET  # ns-2's default
_RATE_SIGMA = 1.0  # of the logarithm of a source's rate, where rates are unequal
_TIMEOUT = _TICKS * _TICK  # no source is silent for longer, so each keeps one path


class Variant(NamedTuple):
    """Departures from the paper's traffic that could give `esb` a lead over `rr`."""

    unequal_rates: bool = False  # lognormal, with the same mean
    repeated_peers: bool = False  # all of a host's sources send to one other host


VARIANTS = {
    "as published": Variant(),
    "unequal rates": Variant(unequal_rates=True),
    "repeated peers": Variant(repeated_peers=True),
    "both": Variant(True, True),
}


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
    """The measures on one topology, each indexed `[scenario, scheduler]`."""

    unused: Floats  # the paper's ULR
    traffic_ratio: Floats  # its TR, of what arrives at each link; a last index is for the band
    offered: Floats  # bytes, summed over the links
    peak: Floats  # bytes offered to the busiest link, had none been lost on the way
    lost: Floats  # the part of the bytes sent
    delivered_ratio: Floats  # `traffic_ratio`, of what each link passes on


def run_topology(job: tuple[str, str, int, int]) -> Measures:
    """Every scenario of a variant on a draw of the named topology, for a seed and a replication."""
    variant, name, seed, replication = job
    rng = np.random.default_rng((seed, replication, list(TOPOLOGIES).index(name)))
    generate, links = TOPOLOGIES[name]
    topology = generate(ROUTERS, links, capacity=_LINK_RATE, seed=int(rng.integers(1 << 32)))
    options = list_options(topology)
    runs = [_run(topology, options, scenario, VARIANTS[variant], rng) for scenario in SCENARIOS]
    loads, delivered, offered, lost = (np.array(column) for column in zip(*runs, strict=True))
    ratios, passed = (np.apply_along_axis(traffic_ratio, 2, each) for each in (loads, delivered))
    unused = (loads == 0).mean(axis=2)
    return Measures(unused, ratios, offered.sum(axis=2), offered.max(axis=2), lost, passed)


def traffic_ratio(loads: Floats) -> Floats:
    """The share of all traffic on the links in each band of load over the highest (equation 9)."""
    bands, _ = np.histogram(loads / loads.max(), BANDS, (0, 1), weights=loads)
    ratios: Floats = bands / loads.sum()
    return ratios


def draw_traffic(
    scenario: EsbScenario, variant: Variant, rng: np.random.Generator
) -> tuple[Streams, StreamBursts]:
    """A scenario's streams and bursts. Each source sends to another host, chosen uniformly."""
    router_of = _scatter(scenario.hosts, ROUTERS, scenario.host_spread, rng)
    count = scenario.hosts * _SOURCES_PER_HOST
    sender = _scatter(count, scenario.hosts, scenario.traffic_spread, rng)
    steps = rng.integers(1, scenario.hosts, count)
    receiver = (sender + (steps[sender] if variant.repeated_peers else steps)) % scenario.hosts
    sigma = _RATE_SIGMA if variant.unequal_rates else 0.0
    sizes = np.ceil(_PACKET * rng.lognormal(-(sigma**2) / 2, sigma, count))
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


def _run(
    topology: Topology,
    options: WaypointOptions,
    scenario: EsbScenario,
    variant: Variant,
    rng: np.random.Generator,
) -> tuple[list[Floats], list[Floats], list[Floats], list[float]]:
    """For each scheduler, on the same traffic: the bytes that arrive at each duplex link, those
    that it passes on, those that would arrive without loss, and the part that is lost."""
    streams, bursts = draw_traffic(scenario, variant, rng)
    walks = [shortest_walks(options, streams)]
    seed = int(rng.integers(1 << 32))
    for round_robin, transit in ((True, False), (False, False), (False, True)):
        settings = EsbSettings(round_robin, timeout=_TIMEOUT, seed=seed, transit=transit)
        walks.append(chosen_walks(options, choose_paths(options, streams, bursts, settings, _TICK)))
    sent = bytes_by_span(bursts, streams.size, _SPAN)
    circuits = topology.circuits
    room = topology.capacity * _SPAN * _TICK / 8
    totals = sent.sum(axis=0)
    deliveries = [deliver(walk, sent, room, _BUFFER) for walk in walks]

    def by_circuit(links: Ints, amounts: Floats) -> Floats:
        return np.bincount(links, amounts, circuits.max() + 1).astype(np.float64)

    return (
        [by_circuit(circuits, delivery.reached) for delivery in deliveries],
        [by_circuit(circuits, delivery.carried) for delivery in deliveries],
        [by_circuit(circuits[w.links], np.repeat(totals, np.diff(w.starts))) for w in walks],
        [delivery.lost for delivery in deliveries],
    )
