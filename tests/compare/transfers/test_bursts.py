"""What a capture's packets show: streams, round trips, times, and the flows that its edges cut."""

import struct

import numpy as np
import pytest

from flowsplit import compare
from flowsplit.compare.replay.flows import FlowIndex
from flowsplit.compare.replay.pieces import packet_pieces
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers.bursts import BurstRecorder
from flowsplit.compare.transfers.demand import UNTIMED, make_demand
from flowsplit.compare.transfers.runs import PathConditions, TransferCase
from flowsplit.compare.transfers.sending import send
from flowsplit.core.hashes import Hasher
from flowsplit.core.paths import parse_paths
from flowsplit.inputs.traffic.model import ACK, FIN, SYN
from flowsplit.inputs.traffic.reader import ReadOptions, open_traffic
from flowsplit.report.comparison import page

CLIENT = bytes([10, 0, 0, 1])
FULL = 1448
HEADERS = 52


def packet(time, port, payload, flags=ACK, *, asks=False, network=1):
    """A record of a pcap file, of raw IP."""
    ends = [(bytes([198, 18, network, 1]), 443), (CLIENT, port)]
    (src, sport), (dst, dport) = ends[::-1] if asks else ends
    ip = struct.pack("!BxH4xBB2x4s4s", 0x45, HEADERS + payload, 64, 6, src, dst)
    tcp = struct.pack("!HH8xBB18x", sport, dport, 8 << 4, flags)
    stamp = divmod(round((1_700_000_000 + time) * 1e6), 10**6)
    return time, struct.pack("<4I", *stamp, HEADERS, HEADERS + payload) + ip + tcp


def download(port, start, times, payloads=(FULL,), trip=0.02, network=1):
    """A handshake at `start`, and then data at these `times` after the request's answer is due."""
    yield packet(start, port, 0, SYN, asks=True, network=network)
    yield packet(start + trip, port, 0, SYN | ACK, network=network)
    yield packet(start + trip + 1e-5, port, 100, asks=True, network=network)
    for number, time in enumerate(times):
        yield packet(
            start + 2 * trip + time, port, payloads[number % len(payloads)], network=network
        )
    yield packet(start + 2 * trip + times[-1] + 1e-5, port, 0, FIN | ACK, network=network)


def at_rates(*rates):
    """The times of full packets that come at each of these bit/s for a second."""
    counts = [round(rate / 12_000) for rate in rates]
    return np.concatenate([second + np.arange(n) / n for second, n in enumerate(counts)])


@pytest.fixture
def saved(tmp_path):
    def save(*packets):
        header = struct.pack("<6I", 0xA1B2C3D4, 0x40002, 0, 0, 128, 101)
        (path := tmp_path / "lan.pcap").write_bytes(
            header + b"".join(p for _, p in sorted(packets))
        )
        return path

    return save


def inbound(path, capacities=(10e6, 10e6)):
    recorder = BurstRecorder()
    chunks = open_traffic(path, ReadOptions(with_segments=True)).chunks
    list(packet_pieces(chunks, FlowIndex(), 1.0, [], recorder.packets))
    bursts = recorder.bursts()
    return make_demand(bursts.take(bursts.keys["sport"] == 443), np.array(capacities))


@pytest.mark.parametrize(
    ("times", "payloads", "is_stream"),
    [
        (at_rates(*[1e6, 3e6] * 6), (FULL,), False),
        (at_rates(*[1e6, 3e6] * 6), (FULL, 3 * FULL, 2 * FULL), False),
        (at_rates(*[2e6] * 12), (FULL,), True),
        (at_rates(*[9.5e6] * 12), (FULL,), False),
        (np.repeat(at_rates(*[1e5, 3e5] * 6), 2) + np.tile([0, 1e-4], 198), (FULL, 700), True),
        (at_rates(*[2e6] * 5), (700,), False),
    ],
    ids=["shares a full path", "with offload", "paced", "fills a path", "waits for data", "brief"],
)
def test_only_a_flow_that_its_sender_holds_back_is_a_stream(saved, times, payloads, is_stream):
    assert inbound(saved(*download(2000, 0, times, payloads))).is_stream.tolist() == [is_stream]


def test_a_flow_is_cut_at_its_pauses_and_only_its_first_burst_has_a_handshake(saved):
    demand = inbound(saved(*download(2000, 0, [0, 0.9, 4, 4.5]), packet(9, 2000, 0)))
    assert demand.bursts.sizes.tolist() == [3052, 3052, 52]
    assert demand.jobs["previous"].tolist() == [-1, 0, 1]
    assert demand.jobs["handshake"].tolist() == [True, False, False]
    assert demand.transfers.tolist() == [0, 1, UNTIMED]  # the last has no data


def test_each_servers_round_trip_is_its_quickest_handshake(saved):
    trips = [(1, 0.02), (1, 0.09), (2, 0.2)]  # the second met a queue
    packets = (download(2000 + n, n, [0], trip=t, network=net) for n, (net, t) in enumerate(trips))
    path = saved(*(one for each in packets for one in each))
    assert inbound(path).jobs["round_trip"] == pytest.approx([0.02, 0.02, 0.2], abs=1e-4)
    assert inbound(path).bursts.evidence["took"] == pytest.approx([0.04, 0.18, 0.4], abs=1e-4)
    for delays, expected in ((None, 0.16), ("5ms", 0.02), (0, 0)):
        found = compare(path, paths="10G,10G", policies="table", delays=delays)
        assert found.policies[0].completion_mean == pytest.approx(expected, abs=1e-3)


def test_the_rest_of_an_earlier_download_completes_one_that_the_end_cuts_off(saved):
    rest = [packet(time, 2000, FULL) for time in at_rates(4e6, 4e6)]
    whole = download(2001, 5, at_rates(4e6))
    *unfinished, _ = download(2002, 17, at_rates(4e6, 4e6, 4e6))
    demand = inbound(saved(*rest, *whole, *unfinished))
    assert demand.transfers.tolist() == [1, 0, 1]
    assert demand.per_transfer(demand.bursts.evidence["took"]) == pytest.approx([1, 5], abs=0.05)


def test_flows_that_were_under_way_keep_their_rate_and_a_moment_is_not_judged(saved):
    times = np.arange(0, 0.6, 0.012)  # 1 Mbit/s
    running = [packet(t + n * 1e-4, 2000 + n, FULL) for n in range(40) for t in times]
    result = compare(
        saved(*running, *download(3000, 0.3, [0])), paths="100M,50M", policies="quickest"
    )
    assert result.input.seconds == pytest.approx(0.6, abs=0.02)
    assert result.directions[0].usage.transfers == 1
    loads = result.advice.standing("round-robin").rates.sum(axis=0)
    assert loads == pytest.approx(40e6, rel=0.15)
    assert "too short to judge" in result.too_short
    assert result.too_short in result.warnings
    assert not any("Recommendation" in line for line in page(result).conclusion)


@pytest.mark.parametrize(
    ("paths", "warning"), [("2M,2M", None), ("20M,20M", "holds them back"), ("500k,500k", "faster")]
)
def test_the_captures_own_times_are_shown_and_a_model_far_from_them_is_warned_of(
    saved, paths, warning
):
    downloads = [one for n in range(6) for one in download(2000 + n, 3 * n, at_rates(2e6))]
    result = compare(saved(*downloads), paths=paths, mode="nat", policies="quickest")
    assert "In the capture itself, transfers took 1.03 s" in " ".join(page(result).conclusion)
    assert [warning in text for text in result.warnings] == ([True] if warning else [])


def test_the_likely_range_is_printed_and_holds_most_single_trials(saved):
    rng = np.random.default_rng(2)
    counts = np.ceil(rng.pareto(1.2, 150) * 20).clip(1, 1500)
    downloads = (
        download(2000 + n, n / 8, np.arange(count) / 800) for n, count in enumerate(counts)
    )
    path = saved(*(packet for packets in downloads for packet in packets))
    result = compare(path, paths="3M,3M", mode="nat", policies=["round-robin", "quickest"])
    quickest, today = map(result.advice.standing, ("quickest", "round-robin"))
    low, high = quickest.likely_ratio
    assert today.likely_ratio is None and low < quickest.score / today.score < high
    assert f"expect quickest to take between {1 - low:.0%} less and" in page(result).conclusion[0]

    demand = inbound(path, (3e6, 3e6))
    conditions = PathConditions((np.array([3e6]),) * 2, np.full(2, np.nan), 0.1)
    routers = (RouterSetup(parse_paths("3M,3M"), Hasher(seed=n), pinned=True) for n in range(40))
    cases = (TransferCase(demand, router, conditions) for router in routers)
    ratios = np.array([quickest.score / send("round-robin", c).waits.mean() for c in cases])
    assert np.ptp(ratios) > 0.05 and np.mean((low < ratios) & (ratios < high)) >= 0.9
