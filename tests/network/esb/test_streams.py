from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.inputs.topology.generators import power_law_topology
from flowsplit.network.esb.domain import EsbDomain
from flowsplit.network.esb.fabric import FIRST_HOST, EsbSettings
from flowsplit.network.esb.options import list_options
from flowsplit.network.esb.streams import (
    Streams,
    carry,
    choose_paths,
    constant_bursts,
    pareto_bursts,
)
from flowsplit.network.shortest import reachable
from tests.network.esb.networks import datagram, network, tangle

TICK, END = 0.25, 24


def packet_by_packet(topology, settings, router_of, sender, streams, bursts):
    """For each stream, the runs of [links crossed, bytes] between its timeouts."""
    domain = EsbDomain(topology, settings)
    for host, router in enumerate(router_of):
        domain.attach(FIRST_HOST + host, topology.nodes[router])
    spells, last = [[] for _ in sender], {}
    for tick in range(END):
        sending = bursts.stream[(bursts.start <= tick) & (tick < bursts.stop)].tolist()
        fresh = {s: s not in last or (tick - last[s]) * TICK > settings.timeout for s in sending}
        for stream in sorted(sending, key=fresh.get):
            ends = (FIRST_HOST + int(sender[stream]), int(streams.host[stream]))
            data = datagram(stream, int(streams.size[stream]), *ends)
            journey = domain.send(data, tick * TICK)
            if journey.fate == "cache miss":
                journey = domain.send(data, tick * TICK)
            assert journey.fate == "delivered"
            links = [hop.link for hop in journey.hops]
            if fresh[stream]:
                spells[stream].append([links, 0])
            assert links == spells[stream][-1][0]
            spells[stream][-1][1] += len(data)
            last[stream] = tick
    return [spell for stream in spells for spell in stream]


def compare(topology, rng, settings):
    router_of = rng.integers(0, len(topology.nodes), 6)
    sender, receiver = rng.integers(0, 6, (2, 40))
    possible = reachable(topology)[router_of[sender], router_of[receiver]]
    sender, receiver = sender[possible], receiver[possible]
    sizes = rng.choice([40.0, 500, 1400], len(sender))
    streams = Streams(router_of[sender], router_of[receiver], FIRST_HOST + receiver, sizes)
    bursts = pareto_bursts(rng.integers(0, END, len(sender)), END, TICK, rng)
    options = list_options(topology, settings.media)
    fast = choose_paths(options, streams, bursts, settings, TICK)
    slow = packet_by_packet(topology, settings, router_of, sender, streams, bursts)
    assert fast["bytes"].tolist() == [size for _, size in slow]
    for at, (links, _) in enumerate(slow):
        crossings, doubled = carry(options, fast[at : at + 1], np.ones(1))
        assert {link: n for link, n in enumerate(crossings) if n} == Counter(links)
        routers = [fast["source"][at], *topology.target[links]]
        assert doubled == (len(set(routers)) < len(routers))


@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([0.25, 0.6, 1.0, 30.0]),
    st.sampled_from([0.25, 0.6, 15.0]),
)
def test_the_fast_simulation_takes_the_paths_of_the_byte_level_routers(
    seed, round_robin, window, timeout
):
    rng = np.random.default_rng(seed)
    topology = tangle(rng)
    media = (topology.nodes[: seed % 5],)
    compare(topology, rng, EsbSettings(round_robin, window, timeout, seed, media))


@pytest.mark.parametrize("round_robin", [False, True])
def test_they_agree_on_a_network_of_the_papers_size(round_robin):
    compare(power_law_topology(100, 497), np.random.default_rng(0), EsbSettings(round_robin))


def test_constant_sources_send_to_the_end():
    assert np.array(constant_bursts(np.array([3, 0]), 9)).tolist() == [[0, 1], [3, 0], [9, 9]]


def test_pareto_sources_have_pareto_times_and_are_on_half_the_time():
    bursts = pareto_bursts(np.zeros(200, int), 300_000, 1e-3, np.random.default_rng(0))
    on = (bursts.stop - bursts.start) * 1e-3
    off = (bursts.start[1:] - bursts.stop[:-1])[np.diff(bursts.stream) == 0] * 1e-3
    for times in (on, off):
        for beyond in (0.25, 1.0, 4.0):
            assert (times > beyond).mean() == pytest.approx((0.5 / 3 / beyond) ** 1.5, rel=0.1)
    assert on.sum() / (200 * 300) == pytest.approx(0.5, abs=0.03)


def links_used(topology, pairs, starts, **settings):
    """The links of each stream; `pairs` has the letters of its routers."""
    source, target = np.array([[topology.index(end) for end in pair] for pair in pairs]).T
    streams = Streams(source, target, FIRST_HOST + target, np.full(len(pairs), 1000.0))
    options = list_options(topology)
    bursts = constant_bursts(np.array(starts), END)
    sessions = choose_paths(options, streams, bursts, EsbSettings(**settings), TICK)
    loads = [carry(options, sessions, one)[0] for one in np.eye(len(pairs))]
    return [{"".join(topology.ends(link)) for link in np.flatnonzero(load)} for load in loads]


@pytest.mark.parametrize("round_robin", [False, True])
def test_routers_with_one_link_each_use_a_single_shortest_path(round_robin):
    links = "SN NM MD NA AM NB BM"
    used = links_used(network(links), ["SD"] * 6, range(6), round_robin=round_robin)
    assert used == [{"SN", "NM", "MD"}] * 6
    used = links_used(network(f"{links} SA"), ["SD"] * 6, range(6), round_robin=round_robin)
    assert {"AM", "BM"} <= set().union(*used)


def test_only_with_transit_does_a_router_avoid_a_link_that_others_fill():
    topology = network("XS SA SB AD BD")

    def first_links(transit):
        runs = (
            links_used(topology, ["XA", "SD"], [0, 2], transit=transit, seed=n) for n in range(12)
        )
        return {"SA" if "SB" not in own else "SB" for other, own in runs if "SB" not in other}

    assert first_links(False) == {"SA", "SB"}
    assert first_links(True) == {"SB"}
