import binascii
import math
import struct

import numpy as np
import pytest

from flowsplit.network.analysis import route_network
from flowsplit.network.forwarding import shortest_table
from flowsplit.network.shortest import Shortest
from flowsplit.network.tcp.population import (
    Users,
    _Population,
    control_for,
    session_keys,
    simulate_users,
)
from flowsplit.network.tcp.sharing import SEGMENT, TcpSettings, share, trace
from flowsplit.network.tcp.transport import Transport
from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.run import run_flows
from tests.network.builders import demand, link, network, random_network

RATE, DELAY, BUFFER = 20e6, 0.02, 0.05
FAST = 1e9
PAYLOAD = 1460 / 1500  # the flow model counts whole packets


def both_models(starts, sizes, extra_rtts, access, duration, warmup):
    """Goodput by extra round trip, and completion times: from packets, then from flows."""
    starts, sizes, extra_rtts = np.broadcast_arrays(np.array(starts, float), sizes, extra_rtts)
    packets = run_flows(
        make_transfers(starts, sizes, extra_rtts=extra_rtts, rates=access),
        [PathModel(RATE, DELAY, round(RATE * BUFFER / 12000))],
        duration=duration,
        warmup=warmup,
        tcp="reno:window=4096,segment=1460",
    ).flows
    extras, group = np.unique(extra_rtts, return_inverse=True)
    feeders = ((f"{n}>R", FAST, 1, extra / 2) for n, extra in enumerate(extras))
    topology = network(("R>D", RATE, 1, DELAY), *feeders)
    size, step = len(topology.nodes), 0.02
    entries = topology.index("D") * size + 2 + group
    settings = TcpSettings(access, access_round_trip=0, buffer=BUFFER, first_window=2)
    transport = Transport(topology, shortest_table(topology, 1), settings)
    goodput, ends = np.zeros(len(extras)), []
    for count in range(round(duration / step)):
        new = starts // step == count
        transport.open(entries[new], 8 * sizes[new] / PAYLOAD, starts[new])
        transport.sent[:] = 0
        sums, ended = transport.advance(step)
        ends += ended["time"].tolist()
        if count * step >= warmup and sums.delivered:
            goodput += transport.sent[np.unique(entries)] / transport.sent.sum() * sums.delivered
    theirs = np.bincount(group, packets.goodput)
    return theirs, PAYLOAD * goodput / (duration - warmup), packets.completion, np.array(ends)


@pytest.mark.parametrize("flows", [1, 4, 30])
def test_long_flows_fill_a_link_as_packets_do(flows):
    theirs, ours, _, _ = both_models(np.arange(flows) * 0.11, math.inf, 0, FAST, 40, 15)
    assert ours == pytest.approx(theirs, rel=0.1)


def test_access_limits_hold_as_with_packets():
    theirs, ours, _, _ = both_models(np.arange(5) * 0.11, math.inf, 0, 2e6, 15, 5)
    assert ours == pytest.approx(theirs, rel=0.1)
    assert ours == pytest.approx([10e6 * PAYLOAD])


def test_shorter_round_trips_get_more_as_with_packets():
    extras = np.tile([0.003, 0.011, 0.019, 0.083, 0.101, 0.119], 4)
    theirs, ours, _, _ = both_models(np.arange(24) * 0.11, math.inf, extras, 10e6, 150, 20)
    theirs, ours = (rates.reshape(2, 3).sum(axis=1) for rates in (theirs, ours))
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.1)
    assert ours[0] == pytest.approx(theirs[0], rel=0.1)
    # A known limit: drop-tail queues treat long round trips worse than the formula says.
    assert 1 < ours[1] / theirs[1] < 1.15


@pytest.mark.parametrize(("size", "load"), [(100e3, 0.2), (700e3, 0.5), (700e3, 0.8)])
def test_arriving_sessions_take_as_long_as_with_packets(size, load):
    starts = np.sort(np.random.default_rng(0).random(round(60 * load * RATE / 8 / size)) * 60)
    _, _, theirs, ends = both_models(starts, size, 0, 2e6, 80, 0)
    assert len(ends) == len(starts)
    assert size / (ends.mean() - starts.mean()) == pytest.approx(size / theirs.mean(), rel=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_sharing_reaches_the_fixed_point(seed):
    """Each rate is the formula's for its own path, and only full links drop."""
    rng = np.random.default_rng(seed)
    topology, settings = random_network(rng, 6, 4), TcpSettings(20e6)
    table = shortest_table(topology, 1)
    routes, loss = trace(topology, table, settings), np.zeros(len(topology.source))
    routes.records["sessions"] = rng.integers(0, 150, len(routes.records))
    for _ in range(300):
        share(routes, topology.capacity, loss, settings.buffer)
    load, queue = np.zeros(len(loss)), 0.05 * 2 / 3 * loss / (loss + 1e-8)
    for destination, source in np.argwhere(table[:, 0] >= 0):
        links, node = [], source
        while node != destination:
            links.append(table[destination, 0, node])
            node = topology.target[links[-1]]
        p, route = loss[links].sum(), routes.records[routes.of_entry[destination * 6 + source]]
        rtt = 2 * topology.delay[links].sum() + 0.02 + queue[links].sum()
        timeouts = max(0.2, 2 * rtt) * min(1, 3 * math.sqrt(3 * p / 8)) * p * (1 + 32 * p * p)
        reno = SEGMENT * (1 - p) / (rtt * math.sqrt(2 * p / 3) + timeouts) if p else math.inf
        assert route["rate"] == pytest.approx(min(reno, settings.access), rel=1e-2)
        load[links] += route["rate"] * route["sessions"]
    assert loss.any() and (load <= topology.capacity * 1.001).all()
    assert load[loss > 0] == pytest.approx(topology.capacity[loss > 0], rel=1e-3)


@pytest.mark.parametrize("offered", [0.5e9, 1.5e9])
def test_users_get_their_demand_or_else_the_capacity(offered):
    topology = network("AB")
    control = control_for(Shortest(), topology, 0)
    got = simulate_users(topology, demand(topology, AB=offered), control, Users(duration=200), 0)
    assert got.goodput == pytest.approx(min(offered, 1e9), rel=0.03)
    assert (got.loss > 0.01, got.round_trip > 0.05) == (offered > 1e9,) * 2
    # Little's law: users are either thinking, for 44 s, or downloading.
    cycle = 44 + 5.6e6 / got.session_goodput
    assert got.users * 5.6e6 / cycle == pytest.approx(got.goodput, rel=0.08)


def test_dmlb_under_tcp_removes_the_loss_of_shortest_paths():
    topology = network("AD", "AB", "BD")
    matrix = demand(topology, AD=1.3e9, BA=0.3e9)
    schemes = ["shortest", "ecmp", "dmlb:probes=0", "optimal"]
    result = route_network(topology, demands=matrix, schemes=schemes, failures=0, users=True)
    single, _, adaptive, optimal = result.schemes
    assert single.loss > 0.01 > 1e-4 > adaptive.loss
    assert adaptive.goodput == pytest.approx(1.6e9, rel=0.03)
    assert adaptive.fairness > single.fairness and adaptive.round_trip < single.round_trip
    assert adaptive.tcp.run_loss > 1e-4 > adaptive.tcp.overtaken > single.tcp.overtaken == 0
    assert optimal.tcp is None and "optimal" in result.skipped[-1]


def test_a_sessions_bin_is_the_crc_16_of_its_five_fields(monkeypatch):
    def mirrored(value, bits):
        return int(f"{value:0{bits}b}"[::-1], 2)

    def hdlc_crc(data):  # from the standard library's, which takes the bits in the other order
        return mirrored(binascii.crc_hqx(bytes(mirrored(b, 8) for b in data), 0xFFFF), 16) ^ 0xFFFF

    made = []
    monkeypatch.setattr(
        "flowsplit.network.tcp.population.session_keys",
        lambda *arguments: made.append(session_keys(*arguments)) or made[0],
    )
    entries, _, _ = _Population(demand(network("AB"), AB=1e9), Users(), 100, 0).wake(0, 1)
    fields = made[0][["src_low", "dst_low", "protocol", "sport", "dport"]].tolist()
    bins = [hdlc_crc(struct.pack("!IIBxxxHxxHxx", *key)) % 100 for key in fields]
    assert (entries // 2 % 100).tolist() == bins and len(set(bins)) > 50


@pytest.mark.parametrize(("delay", "overtaken"), [(0.004, 7 * 2e6 * 0.022), (0.02, 0)])
def test_a_move_to_a_quicker_path_overtakes_what_is_on_the_old_one(delay, overtaken):
    topology = network(("A>D", 1e9, 1, 0.03), ("A>B", 1e9, 1, delay), ("B>D", 1e9, 1, delay))
    a, d, table = topology.index("A"), topology.index("D"), shortest_table(topology, 2)
    transport = Transport(topology, table, TcpSettings(2e6))
    entries = np.ravel_multi_index((d, [0] * 7 + [1] * 5, a), table.shape)
    transport.open(entries, np.full(12, 1e9), np.zeros(12))
    transport.advance(1)
    table[d, 0, a] = link(topology, "AB")
    assert transport.reroute() == pytest.approx(overtaken)
