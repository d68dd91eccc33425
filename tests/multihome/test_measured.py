import subprocess
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.core.keys import make_key
from flowsplit.core.results import no_progress
from flowsplit.inputs.traffic.model import SEGMENT, Flows, Packets, ReadTally, Traffic
from flowsplit.multihome import measured
from flowsplit.multihome.assignment import assign_hosts

INSIDE = ["10.0.0.0/8", "2001:db8::/32"]


def flows(*rows):
    """Of (source, destination, start, end, bytes)."""
    keys = np.concatenate([make_key(*row[:2]) for row in rows])
    starts, ends, sizes = np.array([row[2:] for row in rows], float).T
    return Flows(keys, starts, ends, sizes, sizes / 1000)


def read(chunks, interval=10.0, tally=None):
    traffic = Traffic("file", "test", False, iter(chunks), tally or ReadTally())
    return measured.read_inbound(traffic, INSIDE, interval, no_progress)


def cells(inbound):
    return {
        (time, address): rate * inbound.interval / 8
        for time, (rates, _) in zip(inbound.times, inbound.periods(), strict=True)
        for address, rate in zip(inbound.addresses(), rates, strict=True)
        if rate
    }


@given(
    st.lists(
        st.tuples(st.integers(1, 4), st.integers(0, 80), st.integers(0, 45), st.integers(1, 999)),
        min_size=1,
        max_size=12,
    )
)
def test_flows_are_spread_as_a_second_by_second_count_spreads_them(monkeypatch, records):
    monkeypatch.setattr(measured, "_SLICE", 3)
    rows, expected = [], Counter()
    for host, start, length, size in records:
        rows.append(("192.0.2.1", f"10.0.0.{host}", start, start + length, size))
        for second in range(start, start + max(length, 1)):
            expected[second // 10 * 10, f"10.0.0.{host}"] += size / max(length, 1)
    assert cells(read([flows(*rows[:5]), flows(*rows[5:])] if rows[5:] else [flows(*rows)])) == (
        pytest.approx(expected)
    )


def test_only_inbound_traffic_counts_and_the_rest_is_tallied():
    tally = ReadTally()
    chunk = flows(
        ("192.0.2.1", "10.0.0.1", 0, 0, 100),
        ("2600::1", "2001:db8::1", 0, 0, 50),
        ("10.0.0.2", "10.0.0.1", 0, 0, 7),
        ("10.0.0.1", "192.0.2.1", 0, 0, 7),
        ("192.0.2.1", "10.0.0.9", 0, 0, 0),
    )
    assert cells(read([chunk], tally=tally)) == {(0, "10.0.0.1"): 100, (0, "2001:db8::1"): 50}
    assert tally.skipped == {"not inbound": 2, "without bytes": 1}


def test_a_jump_of_years_costs_two_periods():
    keys = np.repeat(make_key("192.0.2.1", "10.0.0.1"), 2)
    inbound = read(
        [Packets(keys, np.array([1.8e13, 5.0]), np.array([60, 1500]), np.zeros(2, SEGMENT))]
    )
    assert cells(inbound) == {(0, "10.0.0.1"): 1500, (1.8e13, "10.0.0.1"): 60}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("10.0.0.1", "192.0.2.1", 0, 1, 9), "file: none of its traffic .* 10.0.0.1"),
        (("192.0.2.1", "10.0.0.1", 0, 1e12, 9), "file: there are more than 200,000 periods"),
    ],
)
def test_unusable_traffic_is_refused(row, cause):
    with pytest.raises(InputError, match=cause):
        read([flows(row)])


def test_each_hosts_bytes_are_those_that_tshark_counts(samples, tool):
    path, inside = samples / "captures" / "libtrace-uplink-2000-rawip.pcap", "10.0.0.0/16"
    command = [tool("tshark"), "-r", path, "-T", "fields", "-E", "occurrence=f"]
    command += ["-eip.src", "-eip.dst", "-eframe.len", "--disable-protocol", "tcp"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    expected = Counter()
    for source, destination, size in map(str.split, lines):
        if destination.startswith("10.0.") and not source.startswith("10.0."):
            expected[destination] += int(size)
    result = assign_hosts(path, inside=inside, policies="table")
    assert {host.address: host.bytes for host in result.hosts} == expected
