"""Which host should use which uplink: policies compared on a site's inbound traffic."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from flowsplit.core.errors import refuse_unused, within
from flowsplit.core.limits import check_interval, check_seed
from flowsplit.core.paths import Paths, PathsLike, parse_paths
from flowsplit.core.results import Progress, no_progress, part_of
from flowsplit.core.units import counted, parse_time
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.generators import random_topology
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.reader import TopologyLike, read_topology
from flowsplit.inputs.traffic.model import ReadTally, Sources, Traffic
from flowsplit.inputs.traffic.prefixes import PrefixesLike, parse_prefixes
from flowsplit.inputs.traffic.reader import ReadOptions, open_traffic
from flowsplit.multihome import synthetic
from flowsplit.multihome.conditions import (
    available_bandwidth,
    read_schedule,
    varying_costs,
    with_cross_traffic,
)
from flowsplit.multihome.control import SiteController, host_policy, site_periods
from flowsplit.multihome.inbound import Inbound
from flowsplit.multihome.result import (
    Assignment,
    describe_hosts,
    describe_source,
    describe_uplinks,
    outcome,
)
from flowsplit.multihome.site import Placements, check_costs, check_placements, lay_out
from flowsplit.policies.registry import PolicyLike, named_policies

DEFAULT_POLICIES = ("table", "greedy", "distributed", "hybrid", "nearest", "steady")
PRIVATE = "10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, fc00::/7"

_FEW_PERIODS = 10  # with fewer, a mean shows the start more than the control
_READING = 0.5  # of the work, roughly, when the traffic comes from a file


def assign_hosts(
    source: Sources | None = None,
    *,
    inside: PrefixesLike = (),
    paths: PathsLike = synthetic.UPLINKS,
    topology: TopologyLike = None,
    egress: Placements = (),
    access: Placements = (),
    policies: PolicyLike | Sequence[PolicyLike] | None = None,
    interval: str | float = synthetic.INTERVAL,
    stale: str | float = 0.0,
    available: str | Path | None = None,
    bandwidth_variation: float = 0.0,
    cost_variation: float = 0.0,
    hosts: int | None = None,
    periods: int | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    sampling: float | None = None,
    read_as: str | None = None,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Assignment:
    """Let each policy steer the hosts `inside` a site over its uplinks, the `paths`.

    `source` is read as in `compare`. Without one, `hosts` hosts fetch synthetic web traffic
    for `periods` periods on the paper's site. A `topology` gives intradomain costs: `egress`
    places uplinks in it (`PATH=NODE`) and `access` hosts (`PREFIX=NODE`, or `NODE` for the rest).

    Policies decide every `interval`, from uplink figures that are `stale` seconds old.
    `available` is a table of the uplinks' bandwidth over time. Cross traffic takes up to the
    fraction `bandwidth_variation` of it, and link weights rise by up to `cost_variation`.
    """
    uplinks = parse_paths(paths)
    with located("", "interval"):
        period = parse_time(interval)
    with located("", "stale"):
        delay = parse_time(stale)
    specs = named_policies(policies or DEFAULT_POLICIES)
    _check(list(specs.values()), period, seed, bandwidth_variation, cost_variation)
    for_traffic, for_site, for_bandwidth, for_costs = np.random.default_rng(seed).spawn(4)
    network, notes = _network(topology, source is None, seed)
    if network is None:
        refuse_unused("a topology", egress=egress, access=access, cost_variation=cost_variation)
    else:
        check_placements(network, uplinks, egress, access)
    schedule = None if available is None else read_schedule(available, uplinks)

    reading = ReadOptions(columns, sampling, read_as=read_as)
    if source is None:
        refuse_unused("a traffic file", inside=inside)
        reading.refuse_without_file()
        inbound = _synthetic(hosts, periods, uplinks, period, for_traffic)
        tally = ReadTally()
    else:
        refuse_unused("synthetic traffic", hosts=hosts, periods=periods)
        prefixes = parse_prefixes(inside or PRIVATE)
        traffic = open_traffic(source, reading)
        progress(0.0)
        inbound = _measured(traffic, prefixes, period, part_of(progress, 0, _READING))
        tally = traffic.tally
        progress = part_of(progress, _READING, 1 - _READING)
        notes += [] if inside else [f"Took the site to be {PRIVATE} (--inside)."]

    site = None
    if network is not None:
        site, assumed = lay_out(network, uplinks, inbound.keys, egress, access, for_site)
        notes += [] if topology is None else assumed

    bandwidth, schedule_warnings = available_bandwidth(schedule, uplinks, inbound.times)
    bandwidth = with_cross_traffic(bandwidth, bandwidth_variation, for_bandwidth)
    timeline = site_periods(inbound, bandwidth, varying_costs(site, cost_variation, for_costs))
    controls: list[SiteController] = []
    progress(0.0)
    for done, now in enumerate(timeline, 1):
        controls = controls or [
            SiteController(spec, now, name=name, interval=period, stale=delay, seed=seed)
            for name, spec in specs.items()
        ]
        for control in controls:
            control.run(now)
        progress(done / len(bandwidth))

    addresses = inbound.addresses()
    return Assignment(
        input=describe_source(inbound, source is None, tally.skipped),
        interval=period,
        stale=delay,
        seed=seed,
        paths=describe_uplinks(uplinks, bandwidth, site),
        policies=tuple(outcome(control, bandwidth, uplinks, addresses) for control in controls),
        hosts=describe_hosts(addresses, inbound.totals(), site),
        warnings=(*tally.warnings, *notes, *schedule_warnings),
        times=inbound.ends,
    )


def _check(
    specs: Sequence[PolicyLike], interval: float, seed: int, bandwidth: float, cost: float
) -> None:
    """Refuse what can be refused before a long file is read."""
    check_interval(interval)
    check_seed(seed)
    within("the bandwidth variation", bandwidth, 0, 0.99)
    within("the cost variation", cost, 0, 1000)
    for spec in specs:
        host_policy(spec)


def _network(
    topology: TopologyLike, is_synthetic: bool, seed: int
) -> tuple[Topology | None, list[str]]:
    """The site's network, and what its reader assumed that bears on costs."""
    if topology is not None:
        network = read_topology(topology)
        return network, list(network.notes_on("links", "weight"))
    if is_synthetic:
        return random_topology(synthetic.NODES, synthetic.LINKS, seed=seed), []
    return None, []


def _synthetic(
    hosts: int | None, periods: int | None, paths: Paths, interval: float, rng: np.random.Generator
) -> Inbound:
    hosts = synthetic.HOSTS if hosts is None else hosts
    periods = synthetic.PERIODS if periods is None else periods
    check_costs(hosts, paths)
    volume = synthetic.volume_for(sum(paths.weights) if paths.have_capacity else None, interval)
    responses = synthetic.web_responses(hosts, periods, volume, rng)
    return synthetic.synthetic_inbound(responses, hosts, interval)


def _measured(
    traffic: Traffic, inside: PrefixesLike, interval: float, progress: Progress
) -> Inbound:
    from flowsplit.multihome.measured import read_inbound  # which imports Polars

    inbound = read_inbound(traffic, inside, interval, progress)
    if len(inbound.times) < _FEW_PERIODS:
        traffic.tally.warnings.append(
            f"The traffic covers only {counted(len(inbound.times), 'period')}, and policies act "
            "between periods. Try a shorter --interval."
        )
    return inbound
