"""Balancing from the edge: one period of host control, and the ESB study."""

import time

import numpy as np
from measure import SMALL, show, timed

from flowsplit.core.keys import UDP
from flowsplit.inputs.topology.generators import random_topology
from flowsplit.multihome import synthetic
from flowsplit.multihome.control import SiteController, site_periods
from flowsplit.multihome.site import MultihomedSite
from flowsplit.network.esb.domain import EsbDomain
from flowsplit.network.esb.packet import Packet
from flowsplit.network.esb.scheme import EdgeStreamBalance
from flowsplit.papers.esb.scenarios import TOPOLOGIES, run_topology

HOSTS = 2000 if SMALL else 100_000
UPLINKS = 16
PERIODS = 21


def host_control(policy):
    """The time of each period, with its accounting, while the available bandwidth changes."""
    rng = np.random.default_rng(0)
    responses = synthetic.web_responses(HOSTS, PERIODS, 1e10, rng, drifting=True)
    inbound = synthetic.synthetic_inbound(responses, HOSTS, 10.0)
    topology = random_topology(100, 300)
    site = MultihomedSite(topology, np.arange(UPLINKS), rng.integers(UPLINKS, 100, HOSTS))
    available = rng.uniform(0.7e9, 1e9, (PERIODS, UPLINKS))
    costs = iter([site.costs(topology.weight)] * PERIODS)
    periods = list(site_periods(inbound, available, costs))
    SiteController(policy, periods[0], interval=10.0).run(periods[0])  # loads the compiled code
    control = SiteController(policy, periods[0], interval=10.0)
    return [timed(lambda period=period: control.run(period))[0] for period in periods]


def byte_level_streams(topology, count):
    """Seconds for the byte-level routers to place and carry the first packet of each stream."""
    domain = EsbDomain(topology)
    for node, name in enumerate(topology.nodes, 1):
        domain.attach(f"10.0.0.{node}", name)
    ends = 0x0A000001 + np.random.default_rng(0).integers(0, len(topology.nodes), (count, 2))
    packets = [
        bytes(Packet(*pair, UDP, n.to_bytes(4, "big"))) for n, pair in enumerate(ends.tolist())
    ]
    for packet in packets:
        domain.send(packet)  # the lookups
    start = time.perf_counter()
    for packet in packets:
        domain.send(packet, 100.0)
    return time.perf_counter() - start


def main():
    for policy in ("greedy", "distributed", "hybrid", "nearest", "steady"):
        times = 1e3 * np.array(host_control(policy))
        name = f"{policy}, {HOSTS:,} hosts on {UPLINKS} uplinks (target 20 ms)"
        show(name, f"median {np.median(times):.1f} ms a period, worst {times.max():.1f} ms")

    topology = random_topology(100, 491)
    streams = 2 if SMALL else 50
    demand = 1e6 * (1 - np.eye(100))
    fast, _ = timed(lambda: EdgeStreamBalance(streams).route(topology, demand, 0), repeats=3)
    fast /= streams * np.count_nonzero(demand)
    slow = byte_level_streams(topology, 100 * streams) / (100 * streams)
    show("esb, one stream placed and carried", f"{fast * 1e6:.1f} us")
    show("  against one packet through the byte-level routers", f"{slow / fast:.0f} times faster")

    if not SMALL:
        seconds, _ = timed(
            lambda: [run_topology(("as published", name, 0, 0)) for name in TOPOLOGIES]
        )
        show("the 432 ESB scenarios once, on one core (target 120 s)", f"{seconds:.1f} s")


if __name__ == "__main__":
    main()
