import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.inputs.topology.generators import random_topology
from flowsplit.network.esb.fabric import FIRST_HOST, EsbSettings
from flowsplit.network.esb.loss import Walks, bytes_by_span, chosen_walks, deliver, shortest_walks
from flowsplit.network.esb.options import list_options
from flowsplit.network.esb.streams import (
    Streams,
    carry,
    choose_paths,
    constant_bursts,
    pareto_bursts,
)

TICK, TICKS, SPAN, RATE = 0.008, 1250, 25, 7e6


def crowded(seed, bursty):
    """Streams of 1 Mbit/s on a small network that cannot carry them."""
    rng, topology = np.random.default_rng(seed), random_topology(10, 13, capacity=RATE, seed=seed)
    count = 160 if bursty else 80
    source = rng.integers(0, 10, count)
    target, starts = (source + rng.integers(1, 10, count)) % 10, rng.integers(0, 400, count)
    streams = Streams(source, target, FIRST_HOST + target, np.full(count, 1000.0))
    bursts = pareto_bursts(starts, TICKS, TICK, rng) if bursty else constant_bursts(starts, TICKS)
    return topology, list_options(topology), streams, bursts


def test_what_one_link_drops_does_not_load_the_next():
    # Link 0 halves streams of 12 and 8. The 6 that go on meet 9 more on link 1, which passes 2/3.
    walks = Walks(np.array([0, 2, 3, 4]), np.array([0, 1, 0, 1]))
    delivery = deliver(walks, np.array([[12.0, 8, 9], [3, 3, 3]]), np.array([10.0, 10]), 0)
    assert delivery.carried == pytest.approx([16, 16], rel=2e-3)
    assert delivery.reached == pytest.approx([12 + 8 + 6, 6 + 9 + 6], rel=5e-3)
    assert delivery.lost == pytest.approx(1 - (4 + 4 + 6 + 9) / 38, rel=5e-3)


def test_a_buffer_takes_a_burst_but_not_a_lasting_excess():
    walks, sent = Walks(np.array([0, 1]), np.array([0])), np.array([[13.0], [13], [13], [0], [14]])
    assert deliver(walks, sent, np.array([10.0]), 4).carried == pytest.approx([13 + 11 + 10 + 14])


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_spans_hold_the_packets_of_their_ticks(seed, span):
    rng = np.random.default_rng(seed)
    bursts, sizes = (
        pareto_bursts(rng.integers(0, 90, 5), 90, 0.05, rng),
        rng.integers(1, 9, 5) * 1.0,
    )
    sent = bytes_by_span(bursts, sizes, span)
    counted = np.zeros(sent.shape)
    for stream, start, stop in zip(*bursts, strict=True):
        for tick in range(start, stop):
            counted[tick // span, stream] += sizes[stream]
    assert (sent == counted).all()


def test_with_room_for_all_the_loads_are_those_offered():
    topology, options, streams, bursts = crowded(0, bursty=True)
    sessions = choose_paths(options, streams, bursts, EsbSettings(), TICK)
    sent = bytes_by_span(bursts, streams.size, SPAN)
    delivery = deliver(chosen_walks(options, sessions), sent, topology.capacity * 1e3, 0)
    assert delivery.carried == pytest.approx(carry(options, sessions, sessions["bytes"].copy())[0])
    assert delivery.lost == pytest.approx(0)


def ns2_script(topology, walks, streams, bursts):
    """UDP over the same routes and drop-tail queues; it prints each link's bytes and drops."""
    lines = ["set ns [new Simulator]", "$ns rtproto Manual"]
    lines += [f"set n{node} [$ns node]" for node in range(len(topology.nodes))]
    ends = [f"$n{a} $n{b}" for a, b in zip(topology.source, topology.target, strict=True)]
    for link, pair in enumerate(ends):
        lines.append(f"$ns simplex-link {pair} {RATE} 1ms DropTail")
        lines.append(f"set q{link} [$ns monitor-queue {pair} {{}}]")
    for s, (source, target) in enumerate(zip(streams.source, streams.target, strict=True)):
        for link in walks.links[walks.starts[s] : walks.starts[s + 1]]:
            tail = f"$n{topology.source[link]}"
            lines.append(f"{tail} add-route {target} [[$ns link {ends[link]}] head]")
        lines += [
            f"set u [new Agent/UDP]; $ns attach-agent $n{source} $u",
            f"set k [new Agent/Null]; $ns attach-agent $n{target} $k; $ns connect $u $k",
            f"set c{s} [new Application/Traffic/CBR]; $c{s} attach-agent $u",
            # With strictly even gaps, the same streams would always find the queue full.
            f"$c{s} set packetSize_ 1000; $c{s} set rate_ 1Mb; $c{s} set random_ 1",
        ]
    for s, start, stop in zip(*bursts, strict=True):
        lines.append(
            f'$ns at {start * TICK} "$c{s} start"; $ns at {(stop - 0.5) * TICK} "$c{s} stop"'
        )
    show = "".join(
        f"puts [list [$::q{n} set bdepartures_] [$::q{n} set bdrops_]];" for n in range(len(ends))
    )
    return "\n".join([*lines, f"$ns at {TICKS * TICK + 1} {{{show} exit}}", "$ns run"])


@pytest.mark.parametrize("bursty", [False, True])
def test_loads_and_loss_are_those_of_udp_in_ns2(bursty, tool, tmp_path):
    topology, options, streams, bursts = crowded(1, bursty)
    walks, sent = shortest_walks(options, streams), bytes_by_span(bursts, streams.size, SPAN)
    ours = deliver(walks, sent, topology.capacity * SPAN * TICK / 8, 50_000)
    (script := tmp_path / "udp.tcl").write_text(ns2_script(topology, walks, streams, bursts))
    done = subprocess.run([tool("ns"), script], capture_output=True, text=True, check=True)
    carried, dropped = np.loadtxt(done.stdout.splitlines()).T
    assert ours.lost == pytest.approx(dropped.sum() / sent.sum(), rel=0.1) and ours.lost > 0.1
    # A known limit: drop-tail queues do not drop quite the same part of every stream.
    assert ours.carried == pytest.approx(carried, rel=0.1)
    assert ours.carried.sum() == pytest.approx(carried.sum(), rel=0.02)
