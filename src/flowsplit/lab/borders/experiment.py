"""`flowsplit lab --hosts`: the multihoming paper's comparison, on real TCP."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.bins import weighted_table
from flowsplit.core.errors import within
from flowsplit.core.jit import interpreted
from flowsplit.core.limits import check_seed
from flowsplit.core.measures import deviation, ratio, shares
from flowsplit.core.paths import PathsLike, parse_paths
from flowsplit.core.results import Progress, Result, no_progress, one_of
from flowsplit.core.specs import listed
from flowsplit.core.units import parse_time
from flowsplit.host.config import MAX_BORDERS, host_policy
from flowsplit.inputs.topology.generators import random_topology
from flowsplit.lab.borders.site import BorderSite
from flowsplit.lab.borders.traffic import GIVE_UP, Fetch, Fetcher
from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.traffic.driver import Driver
from flowsplit.linux.process import allow_many_files
from flowsplit.linux.system import require_linux, require_programs
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.published.hosts import Greedy

# The lab itself makes these choices, and gives them as orders to daemons that move nobody.
BASELINES = ("none", "round-robin", "greedy")
PERIOD = 5.0  # seconds, as the borders' default

_MEAN_CAPACITY = 10e6  # bit/s, of paths that have only weights
_MOST_DAEMONS = 200  # each takes 30 MB
_TICK = 0.005  # seconds


@dataclass(frozen=True)
class BorderRun:
    name: str
    delivered: float  # the fraction of the bytes asked for that arrived
    deviation: float  # the sum over lines of |share - target| in each period, averaged
    reassigned: float  # the fraction of hosts that change border in a period
    response_mean: float  # seconds; one that was abandoned counts as the time until then
    response_p95: float
    abandoned: int
    broken: int  # in the warm-up too
    shares: tuple[float, ...]


@dataclass(frozen=True)
class BorderLab(Result):
    ROWS = "runs"

    capacities: tuple[float, ...]
    hosts: int
    routers: int | None
    load: float
    warmup: float
    duration: float
    seed: int
    runs: tuple[BorderRun, ...]


def run_border_lab(
    hosts: int = 24,
    *,
    paths: PathsLike = "4",
    routers: int | None = None,
    policies: str | Sequence[str] = ("distributed", "hybrid"),
    baseline: bool = True,
    load: float = 0.7,
    warmup: float | str = 25,
    duration: float | str = 20,
    seed: int = 0,
    progress: Progress = no_progress,
) -> BorderLab:
    """Let `hosts` choose among a border router for each of the `paths`, in throwaway namespaces.

    They are on one LAN, and all start on the first border. With `routers`, they are behind that
    many FRR routers, and start on the nearest. `baseline` also runs no control (`none`), weighted
    `round-robin` of hosts and the central `greedy`, which `policies` may name too.
    """
    require_linux("flowsplit lab")
    lines = parse_paths(paths)
    capacities = lines.capacities
    if capacities is None:
        capacities = lines.targets * len(lines) * _MEAN_CAPACITY
    names = list(dict.fromkeys([*(BASELINES if baseline else ()), *listed(policies)]))
    for name in names:
        if name not in BASELINES:
            host_policy(name)
    warmup = parse_time(warmup)
    duration = parse_time(duration)
    within("the number of paths", len(lines), 2, MAX_BORDERS)
    within("each path's capacity", capacities.min(), 1e5, 1e9)
    within("the number of hosts", hosts, 1, 1000 if routers else _MOST_DAEMONS)
    if routers is not None:
        within("the number of routers", routers, max(len(lines) + 1, 5), 100)
    within("load", load, 0.01, 2)
    within("warmup", warmup, 0, 3600)
    within("duration", duration, PERIOD, 3600)
    check_seed(seed)
    rates = np.full(hosts, load * capacities.sum() / hosts)
    runs = []
    with running_site(capacities.tolist(), hosts, routers, seed) as site:
        first = first_choices(site)
        for number, name in enumerate(names):
            prepare_run(site, name, first, seed)
            tell = one_of(progress, number, len(names))
            runs.append(measure_run(site, name, first, rates, (warmup, duration), seed, tell))
    return BorderLab(
        tuple(capacities.tolist()), hosts, routers, load, warmup, duration, seed, tuple(runs)
    )


@contextmanager
def running_site(
    capacities: Sequence[float], hosts: int, routers: int | None, seed: int
) -> Iterator[BorderSite]:
    """A site whose daemons have all found the borders, and move nobody."""
    require_programs("unshare", "nsenter", "setpriv", "ip", "tc", "nft")
    allow_many_files()
    with Sandbox() as sandbox, tempfile.TemporaryFile() as log:
        site = BorderSite(sandbox, capacities, log)
        if routers:
            topology = random_topology(routers, 2 * routers, seed=seed)  # as dense as the paper's
            site.build_network(topology, hosts, np.random.default_rng(seed))
        else:
            site.build_lan(hosts)
        site.start_borders(PERIOD)
        for number, node in enumerate(site.choosers):
            site.start_host(node, policy="table", seed=_seed_of(seed, number))
        for node in site.choosers:
            site.await_borders(node)
        yield site


def first_choices(site: BorderSite) -> Ints:
    """Each host's border without control: its gateway, or the nearest."""
    nearest = {}
    for node in site.choosers:
        status = site.status(node)
        costs = {border.address: border.cost for border in status.borders} if status else {}
        nearest[node] = np.argmin([costs.get(address, np.inf) for address in site.addresses])
    return np.array([nearest[host.chooser] for host in site.hosts])


def prepare_run(site: BorderSite, name: str, first: Ints, seed: int) -> None:
    for number, node in enumerate(site.choosers):
        policy = "table" if name in BASELINES else name
        site.start_host(node, policy=policy, seed=_seed_of(seed, number))
    if name == "round-robin":
        first = weighted_table(len(site.hosts), shares(np.array(site.capacities)))
    for host, border in zip(site.hosts, first.tolist(), strict=True):
        site.move(host, border)


def measure_run(
    site: BorderSite,
    name: str,
    first: Ints,
    rates: Floats,
    times: tuple[float, float],
    seed: int,
    progress: Progress = no_progress,
) -> BorderRun:
    """Offer the hosts' `rates` for a warm-up and a duration, and until the last response ends."""
    warmup, duration = times
    end = warmup + duration
    targets = shares(np.array(site.capacities))
    central = Balancer(Greedy(), targets, bins=len(rates), interval=PERIOD)
    central.table[:] = first
    readings: list[list[int]] = []  # of the lines, at each period's start from the warm-up's end
    asked = 0  # fetches that the controller has counted
    with closing(Driver()) as driver, interpreted():
        fetcher = driver.add(Fetcher(driver, site, rates, np.random.default_rng(seed)))
        while (now := driver.advance()) < end or _is_waiting(fetcher.fetches, now, end):
            driver.wait(_TICK)
            progress(min(now / end, 1))
            if warmup + len(readings) * PERIOD <= min(now, end):
                readings.append(site.received())
            if name == "greedy" and now >= central.view.time + PERIOD:
                recent = fetcher.fetches[asked:]
                asked += len(recent)
                sizes = np.bincount([f.host for f in recent], [f.size for f in recent], len(rates))
                demands = 8 * sizes / PERIOD
                for host, border in central.step(now, demands, np.zeros(len(rates))).tolist():
                    site.move(site.hosts[host], border)
    if warmup + len(readings) * PERIOD <= end:
        readings.append(site.received())
    loads = np.diff(readings, axis=0).astype(float)
    measured = [fetch for fetch in fetcher.fetches if warmup <= fetch.start < end]
    waits = [fetch.end - fetch.start if fetch.end else GIVE_UP for fetch in measured]
    moves = sum(1 for time in _moves(fetcher.fetches) if warmup <= time < end)
    return BorderRun(
        name=name,
        delivered=ratio(sum(f.received for f in measured), sum(f.size for f in measured)),
        deviation=float(np.mean([deviation(period, targets) for period in loads])),
        reassigned=moves / len(rates) / (duration / PERIOD),
        response_mean=float(np.mean(waits)),
        response_p95=float(np.quantile(waits, 0.95)),
        abandoned=sum(1 for fetch in measured if not (fetch.end or fetch.broken)),
        broken=sum(1 for fetch in fetcher.fetches if fetch.broken),
        shares=tuple(shares(loads.sum(axis=0)).tolist()),
    )


def _is_waiting(fetches: Sequence[Fetch], now: float, end: float) -> bool:
    """Whether a response that was asked for before the `end` may still come."""
    return any(not fetch.end and now - GIVE_UP < fetch.start < end for fetch in fetches)


def _moves(fetches: Sequence[Fetch]) -> Iterator[float]:
    """The times at which the server saw a host come by another border than before."""
    last: dict[int, int] = {}
    for fetch in fetches:
        if fetch.border is not None:
            if last.setdefault(fetch.host, fetch.border) != fetch.border:
                yield fetch.start
            last[fetch.host] = fetch.border


def _seed_of(seed: int, number: int) -> int:
    """Each daemon has its own, or all would draw alike."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
