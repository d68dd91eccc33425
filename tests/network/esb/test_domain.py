from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.network.esb.domain import EsbDomain
from flowsplit.network.esb.fabric import EsbSettings, head_address, link_at, tail_address
from flowsplit.network.esb.options import list_options
from flowsplit.network.esb.packet import Packet, parse
from flowsplit.network.shortest import reachable
from tests.network.esb.networks import (
    RECEIVER,
    SENDER,
    between,
    datagram,
    network,
    number,
    route,
    tangle,
)

#    A --- X
#   /       \
#  S         D
#   \       /
#    B --- Y
RING = network("SA AX XD SB BY YD")

PACKETS = st.builds(
    Packet,
    source=st.just(number(SENDER)),
    destination=st.just(number(RECEIVER)),
    protocol=st.sampled_from([6, 17, 253, 254, 255]) | st.integers(0, 255),
    payload=st.binary(max_size=1400),
    ttl=st.integers(20, 255),
    service=st.integers(0, 255),
    identification=st.integers(0, 0xFFFF),
    fragment=st.integers(0, 0xFFFF),
    options=st.integers(0, 10).flatmap(lambda n: st.binary(min_size=4 * n, max_size=4 * n)),
)


def routes(topology, domain, streams, now=0.0):
    return Counter(route(topology, domain.send(datagram(port), now)) for port in range(streams))


@given(PACKETS, st.integers(0, 10**6))
def test_any_packet_arrives_as_sent_along_its_waypoints(packet, seed):
    topology = tangle(np.random.default_rng(seed))
    assume(reachable(topology)[0, -1])
    sent = bytes(packet)
    journey = between(topology, "r0", topology.nodes[-1], EsbSettings(seed=seed)).send(sent)
    got, links = journey.delivered, [hop.link for hop in journey.hops]
    assert (got[:8], got[9], got[12:]) == (sent[:8], sent[9], sent[12:])
    assert parse(got).ttl == packet.ttl - len(links) - 1
    assert topology.source[links].tolist() == [0, *topology.target[links[:-1]]]
    assert topology.target[links[-1]] == len(topology.nodes) - 1
    first = parse(journey.hops[0].data)
    assert (first.source, first.destination) == (tail_address(links[0]), head_address(links[0]))
    if len(links) > 1:
        entry, head, tail = np.frombuffer(first.payload[:12], ">u4").tolist()
        assert topology.target[link_at(entry)] == topology.source[links[-1]]
        assert (tail, head) == (tail_address(links[-1]), head_address(links[-1]))


def test_stages_addresses_and_overhead_hop_by_hop():
    topology = network("SA AB BC CE ED")
    hops = between(topology, "S", "D").send(datagram(size=100)).hops
    seen = [parse(hop.data) for hop in hops]
    assert [(p.protocol, len(p)) for p in seen] == [(253, 121), *[(254, 117)] * 3, (255, 109)]
    assert {(p.source, p.destination) for p in seen[1:4]} == {(tail_address(2), head_address(6))}


def test_a_miss_drops_the_packet_and_fills_the_cache():
    domain = EsbDomain(RING)
    domain.attach(SENDER, "S")
    assert domain.send(datagram()).fate == "unknown host"
    domain.attach(RECEIVER, "D")
    assert [domain.send(datagram()).fate for _ in range(2)] == ["cache miss", "delivered"]
    entry = domain.directory.lookup(number(RECEIVER), 0)
    ways_in = list_options(RING).approaches[slice(*entry.ways_in)]
    assert [RING.ends(link) for link in ways_in["link"]] == [
        ("A", "X"),
        ("B", "Y"),
    ]


def test_streams_follow_a_host_that_moves_or_goes():
    domain = between(RING, "S", "D")
    domain.send(datagram())
    domain.attach(RECEIVER, "Y")
    assert domain.send(datagram()).fate == "cache miss"
    assert route(RING, domain.send(datagram())).endswith("Y")
    domain.detach(RECEIVER)
    assert domain.send(datagram()).fate == "unknown host"


def test_traffic_goes_round_a_router_that_left_and_returns_with_it():
    domain = between(RING, "S", "D")
    for name in "AX":
        domain.leave(name)
    assert routes(RING, domain, 5) == {"": 1, "SBYD": 4}
    domain.leave("B")
    assert [domain.send(datagram()).fate for _ in range(2)] == ["cache miss", "no route"]
    for name in "AX":
        domain.join(name)
    assert routes(RING, domain, 5) == {"": 1, "SAXD": 4}
    domain.leave("D")
    assert domain.send(datagram()).fate == "unknown host"


@pytest.mark.parametrize(("round_robin", "fast"), [(False, 30), (True, 20)])
@pytest.mark.parametrize(
    ("links", "hop"),
    [
        ("SA SB AX BX XM MD", 0),  # la
        ("SA SA AX XM MD SZ", 0),  # lb
        ("AM BM SN NA NB MD ST", 2),  # da
        ("MD MD SA AX XM DZ", 3),  # db
    ],
)
def test_each_of_the_four_choices_weighs_capacity(links, hop, round_robin, fast):
    topology = network(links, [3e6, *[1e6] * links.count(" ")])
    domain = between(topology, "S", "D", EsbSettings(round_robin))
    taken = Counter(domain.send(datagram(port)).hops[hop].link for port in range(40))
    assert taken == {0: fast, 2: 40 - fast}


@pytest.mark.parametrize(("now", "remembered"), [(0.99, True), (1.0, False)])
def test_traffic_leaves_the_window(now, remembered):
    domain = between(RING, "S", "D")
    heavy = domain.send(datagram(1, size=1400), 0.0).hops[0].link
    domain.send(datagram(2, size=40), 0.5)
    assert (domain.send(datagram(3), now).hops[0].link != heavy) == remembered


@pytest.mark.parametrize(("now", "kept"), [(15.0, True), (15.01, False)])
def test_a_stream_keeps_its_path_until_it_times_out(now, kept):
    domain = between(RING, "S", "D")
    first = domain.send(datagram(1), 0.0).hops[0].link
    assert domain.send(datagram(2, size=1400), now).hops[0].link == first
    assert (domain.send(datagram(1), now).hops[0].link == first) == kept


def test_fragments_of_a_datagram_stay_together():
    domain = between(RING, "S", "D")
    parts = [datagram(port, fragment=flags) for port, flags in ((1, 0x2000), (2, 0x200A), (3, 20))]
    assert len({route(RING, domain.send(part)) for part in parts}) == 1


@pytest.mark.parametrize(
    ("links", "target", "expected"),
    [
        ("SD", "S", {""}),  # one edge router
        ("SD", "D", {"SD"}),
        ("SD SA AB BS", "D", {"SD"}),  # nothing else leads to D
        ("SD SA AD", "D", {"SD", "SAD"}),
        ("SH HD HA HB", "D", {"SHD"}),  # leaves at both ends leave a single path
        ("SZ SA AD", "D", {"SAD"}),  # a leaf is no first hop
        ("SA AB SM MD", "D", {"SMD", "SASMD"}),  # a longer dead end doubles back
    ],
)
def test_corner_cases(links, target, expected):
    topology = network(links)
    assert set(routes(topology, between(topology, "S", target), 8)) == expected


@pytest.mark.parametrize(("ttl", "hops"), [(0, 0), (1, 0), (2, 1), (4, 3)])
def test_the_ttl_runs_out(ttl, hops):
    journey = between(network("SA AB BD"), "S", "D").send(datagram(ttl=ttl))
    assert (journey.fate, len(journey.hops)) == ("ttl expired", hops)


@pytest.mark.parametrize("mtu", [1500, 65_535])
def test_the_largest_packet_fits_and_one_byte_more_is_refused(mtu):
    domain = between(RING, "S", "D", mtu=mtu)
    assert len(domain.send(datagram(size=mtu - 21)).hops[0].data) == mtu
    with pytest.raises(InputError, match=f"at most {mtu - 21:,} bytes"):
        domain.send(datagram(size=mtu - 20))


def test_hosts_cannot_address_routers():
    packet = replace(parse(datagram()), destination=head_address(0), protocol=253)
    assert between(RING, "S", "D").send(bytes(packet)).fate == "unknown host"


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda domain: domain.attach("100.64.0.1", "S"), "cannot be a host"),
        (lambda domain: domain.attach("::1", "S"), "not an IPv4"),
        (lambda domain: domain.attach(SENDER, "Q"), "unknown node"),
        (lambda domain: domain.join("A"), "already up"),
        (lambda domain: [domain.leave(name) for name in "AA"], "is down"),
        (lambda domain: [domain.leave(name) for name in RING.nodes], "last router"),
        (lambda domain: domain.send(datagram(source="10.9.9.9")), "Attach it first"),
        (lambda domain: domain.send(datagram(), -1), "order of time"),
        (lambda domain: domain.send(datagram(), float("nan")), "order of time"),
    ],
)
def test_misuse_is_explained(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse(between(RING, "S", "D"))
