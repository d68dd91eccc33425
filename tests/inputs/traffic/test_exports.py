"""NetFlow, IPFIX and sFlow, from their specifications and against tshark and nfcapd."""

import random
import struct
import subprocess
from collections import Counter

import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.core.keys import show_key
from flowsplit.inputs.traffic.exports import netflow, reader
from tests.inputs.traffic import messages as m
from tests.inputs.traffic import wire
from tests.inputs.traffic.messages import BACK, ENDS, KEY, T, capture, data, message, whole
from tests.inputs.traffic.wire import A4, A6, B4, B6, read

FLOW = ENDS | {(1, 4): 700, (2, 4): 2}
TIMED = FLOW | {(150, 4): T, (151, 4): T}
NTP = (T + 2_208_988_800) << 32
FRAME = wire.LINKS["vlan"][1](wire.ipv4(wire.udp()))


@pytest.fixture
def file(tmp_path):
    return tmp_path / "export"


def listed(flows):
    return [(show_key(key), *rest) for key, *rest in zip(*flows, strict=True)]


@pytest.mark.parametrize(
    ("version", "times", "uptime"),
    [
        (9, {(22, 4): 90_000, (21, 4): 98_000}, 100_000),
        (9, {(22, 4): 2**32 - 5000, (21, 4): 3000}, 5000),  # the uptime has wrapped
        (9, {(152, 8): (T - 10) * 1000, (323, 8): (T - 2) * 1000}, 0),
        (10, {(150, 4): T - 10, (151, 4): T - 2}, 0),
        (10, {(154, 8): NTP - (10 << 32), (157, 8): NTP - (2 << 32)}, 0),
        (10, {(158, 4): 10_000_000, (159, 4): 2_000_000}, 0),
        (10, {(153, 8): (T - 2) * 1000, (161, 4): 8000}, 0),
        (10, {(22, 4): 2**32 - 5000, (21, 4): 3000, (160, 8): T * 1000 - 2**32 - 5000}, 0),
    ],
)
def test_every_way_to_tell_the_time(file, version, times, uptime):
    _, flows = read(file, capture(whole(version, FLOW | times, uptime=uptime)))
    assert listed(flows) == [(KEY, T - 10, T - 2, 700, 2)]


def test_version_5_with_a_wrapped_uptime_and_a_sampling_rate(file):
    traffic, flows = read(file, capture(m.version5(2**32 - 1000, 500, 1000, 0x4000 | 100)))
    assert (traffic.format, listed(flows)) == ("NetFlow v5 in pcap", [(KEY, T - 1.5, T, 7e4, 200)])
    assert read(file, sampling=3)[1].sizes.tolist() == [2100]


def test_an_ipfix_file_with_both_directions_odd_widths_and_variable_fields(file):
    six = {(27, 16): wire.packed(A6), (28, 16): wire.packed(B6), (4, 1): 58, (1, 3): 70_000}
    records = [
        {(1, 0xFFFF, 9): name} | FLOW | {(82, 0xFFFF): name, (1, 8, 29305): 900, (2, 1, 29305): 3}
        for name in (b"", b"x" * 300)
    ]
    traffic, flows = read(file, whole(10, *records) + whole(10, six) + whole(10, six)[:-1])
    expected = [(KEY, T, T, 700, 2), (BACK, T, T, 900, 3)] * 2
    assert listed(flows) == [*expected, (f"icmp6 {A6} > {B6}", T, T, 70_000, 0)]
    assert "cut short after 2 messages" in traffic.tally.warnings[0]


@pytest.mark.parametrize(("out", "sizes"), [((700, 2), [700]), ((5000, 9), [700, 5000])])
def test_out_counters_are_replies_only_if_they_cannot_be_the_same_packets(file, out, sizes):
    record = FLOW | {(23, 4): out[0], (24, 4): out[1]}
    assert read(file, capture(whole(9, record)))[1].sizes.tolist() == sizes


def test_templates_belong_to_an_exporter_and_domain_and_carry_over_files(tmp_path):
    swapped = {(2, 4): 2, (1, 4): 50} | ENDS | {(7, 2): 1}
    sources = [("10.0.0.1", 1, FLOW), ("10.0.0.1", 2, swapped), ("10.0.0.2", 1, swapped)]
    sets = [m.sent(message(9, data(256, r), domain=d), src) for src, d, r in sources]
    told = [m.sent(message(9, m.template(9, 256, r), domain=d), src) for src, d, r in sources]
    (tmp_path / "dump2").write_bytes(wire.pcap([sets[0], *told]))
    (tmp_path / "dump10").write_bytes(wire.pcap(sets))
    traffic, flows = read(tmp_path)
    assert flows.sizes.tolist() == [700, 50, 50]
    assert traffic.tally.skipped == {"sent before their template": 1}
    assert "1 set of records could not be read" in traffic.tally.warnings[0]
    assert "a second exporter" in traffic.tally.warnings[-1]


@pytest.mark.parametrize(
    ("version", "said", "named"),
    [
        (9, {(1, 4): 0, (34, 4): 100}, {}),
        (9, {(1, 4): 0, (48, 2): 7, (50, 4): 100}, {(48, 1): 7}),
        (10, {(302, 4): 7, (305, 4): 1, (306, 4): 99}, {(302, 4): 7}),
        (10, {(302, 4): 7, (309, 4): 2, (310, 4): 200}, {(302, 4): 7}),
        (10, {(149, 4): 1, (311, 8): struct.pack("!d", 0.01)}, {}),
    ],
)
def test_options_give_the_rate_even_when_they_come_late(file, monkeypatch, version, said, named):
    monkeypatch.setattr(netflow, "_BATCH", 1 if named else 10_000)
    monkeypatch.setattr(reader, "_CHECKED_EVERY", 1)
    messages = whole(version, TIMED | named), message(version, *m.options(version, 300, said))
    assert read(file, capture(*messages))[1].sizes.tolist() == [70_000]
    assert len(read(file, capture(messages[0]))[0].tally.warnings) == bool(named)


def test_tshark_reads_these_options_as_they_are_meant(file, tool):
    said = {(1, 4): 0, (48, 2): 7, (50, 4): 100}
    file.write_bytes(capture(*(message(v, *m.options(v, 300, said), domain=v) for v in (9, 10))))
    command = [tool("tshark"), "-n", "-r", file, "-Tfields", "-ecflow.sampler_random_interval"]
    assert subprocess.check_output(command, text=True).split() == ["100", "100"]


def test_a_new_rate_holds_only_from_then_on(file):
    rates = (message(9, *m.options(9, 300, {(1, 4): 0, (34, 4): n}), time=n) for n in (10, 20))
    content = capture(*(each for rate in rates for each in (rate, whole(9, FLOW))))
    assert read(file, content)[1].sizes.tolist() == [7000, 14_000]


def test_what_was_denied_or_sent_to_two_collectors_does_not_count(file):
    events = whole(9, *(FLOW | {(233, 1): e, (89, 1): s} for e, s in ((2, 64), (3, 64), (2, 130))))
    traffic, flows = read(file, wire.pcap([m.sent(events), m.sent(events, dst="10.0.0.8")]))
    assert flows.sizes.tolist() == [700]
    assert traffic.tally.skipped == {"denied or dropped": 2, "copy for another collector": 1}


def test_sflow_samples_of_each_kind(file):
    ends = wire.packed(A4) + wire.packed(B4)
    summary = m.item(3, struct.pack("!II8s4I", 600, 17, ends, 1000, 2000, 0, 0))
    header = m.raw_header(FRAME, 1000)
    samples = [m.sample(header, 10), m.sample(header, 20, expanded=True), m.sample(summary, 30)]
    others = [m.item(2, bytes(12)), m.sample(header, 10, output=1 << 30 | 256)]
    traffic, flows = read(file, capture(m.sflow(*others, *samples)))
    assert {show_key(key) for key in flows.keys} == {KEY}
    assert (*flows.sizes, *flows.packets) == (10_000, 20_000, 18_000, 10, 20, 30)
    assert traffic.tally.skipped.total() == 2


def test_fragments_are_joined_and_cut_datagrams_explained(file):
    udp = wire.udp(1, 2, whole(10, *[FLOW] * 80))
    halves = [wire.ipv4(udp[1480:], fragment=185), wire.ipv4(udp[:1480], fragment=0x2000)]
    assert read(file, wire.pcap(halves))[1].sizes.sum() == 56_000
    with pytest.raises(InputError, match="tcpdump -s 0"):
        read(file, wire.pcap([wire.ipv4(udp)[:128]]))


def test_a_capture_with_some_export_stays_one_and_the_user_may_choose(file, cli):
    export = m.sent(whole(9, FLOW))
    traffic, _ = read(file, wire.pcap([export, wire.ipv4(wire.tcp(), 6), wire.ipv4(wire.udp())]))
    assert (traffic.format, traffic.tally.warnings) == ("pcap", [])
    found = cli("compare", file, "--read-as", "Export", "--policy", "table", "--json").json["input"]
    assert (found["bytes"], found["skipped_by_reason"]) == (700, {"not flow export": 2})
    assert read(file, wire.pcap([export]), read_as="packets")[0].has_packets
    with pytest.raises(InputError, match="holds no NetFlow"):
        read(file, wire.pcap([FRAME], 1), read_as="export")


def test_templates_are_limited(file, monkeypatch):
    monkeypatch.setattr(netflow, "MAX_TEMPLATES", 5)
    with pytest.raises(InputError, match="more than 5 templates"):
        read(file, b"".join(whole(10, FLOW, domain=n) for n in range(6)))


def test_mutated_messages_give_flows_or_one_message(file):
    timed = FLOW | {(22, 4): 5, (21, 4): 9, (302, 4): 7, (82, 0xFFFF): b"eth0", (1, 8, 29305): 9}
    said = m.options(10, 300, {(302, 4): 7, (305, 4): 1, (306, 4): 9, (160, 8): T * 1000})
    seeds = [
        m.version5(1, 2, 3),
        whole(9, FLOW | {(152, 8): T * 1000, (161, 4): 5, (23, 4): 1}),
        message(10, *said, m.template(10, 256, timed), data(256, timed, timed)),
        m.sflow(m.sample(m.raw_header(FRAME, 99), 5), m.item(2, bytes(8))),
    ]
    rng, outcomes = random.Random(1), Counter()
    for _ in range(300):
        messages = [bytearray(seed) for seed in rng.choices(seeds, k=4)]
        for changed in messages * rng.choice([1, 2, 8]):
            changed[rng.randrange(len(changed))] = rng.choice([0, 1, 4, 255, rng.randrange(256)])
        content = capture(*map(bytes, messages)) if rng.random() < 0.8 else seeds[2] + messages[0]
        try:
            _, flows = read(
                file, content[: rng.choice([None, rng.randrange(999)])], read_as="export"
            )
            assert np.isfinite(flows[1:]).all()
            assert (flows.ends >= flows.starts).all() and (flows.sizes > 0).all()
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 10, outcomes


def test_nfcapd_collects_the_same(tmp_path, tool):
    rng = random.Random(2)
    records = [
        ENDS
        | {
            (7, 2): n,
            (1, 4): rng.randrange(1, 10**6),
            (2, 4): 9,
            (22, 4): n,
            (21, 4): 9 * n,
        }
        for n in range(1, 41)
    ]
    messages = [whole(9, *records[:20]), message(9, data(256, *records[20:]))]
    messages.append(m.version5(100, 500, 1000, 0x4000 | 100))
    m.collect(tool("nfcapd"), messages, tmp_path / "out")
    ours, theirs = read(tmp_path / "in", capture(*messages))[1], read(tmp_path / "out")[1]
    for mine, other in zip(sorted(listed(ours)), sorted(listed(theirs)), strict=True):
        assert (mine[0], mine[1:]) == (other[0], pytest.approx(other[1:], abs=1e-3, rel=0))


def test_public_exports_give_tsharks_bytes(samples, tool):
    paths = [*samples.glob("exports/*"), *samples.glob("flows/*.pcap"), *samples.glob("*/*.ipfix")]
    assert len(paths) >= 18
    fields = ("cflow.octets", "cflow.permanent_octets", "sflow_245.header.frame_length")
    for path in paths:
        command = [tool("tshark"), "-n", "-r", path, "-d", "udp.port==9991,cflow", "-T", "fields"]
        printed = subprocess.check_output(command + [f"-e{field}" for field in fields], text=True)
        flows = read(path, sampling=1)[1]
        expected = sum(map(int, printed.replace(",", " ").split()))
        if (
            path.name == "sflow-1140.pcap"
        ):  # two frames leave port 28 that port 27 samples coming in
            expected -= 2 * 1518
        assert flows.sizes.sum() == expected, path.name


def test_public_exports_give_the_same_totals_through_nfcapd(samples, tool, tmp_path):
    paths = [path for path in samples.glob("exports/*") if "sflow" not in path.name]
    assert len(paths) >= 11
    for path in paths:
        command = [tool("tshark"), "-n", "-r", path, "-T", "fields", "-e", "udp.payload"]
        payloads = map(bytes.fromhex, subprocess.check_output(command, text=True).split())
        ours = read(path)[1]
        theirs = read(m.collect(tool("nfcapd"), payloads, tmp_path / path.name))[1]
        assert set(ours.keys.tolist()) == set(theirs.keys.tolist()), path.name
        assert ours.sizes.sum() == theirs.sizes.sum(), path.name
        assert ours.packets.sum() == theirs.packets.sum(), path.name


@pytest.mark.parametrize(
    ("section", "start"), [((315, 0xFFFF), 0), ((315, 64), 0), ((313, 0xFFFF), 18)]
)
def test_a_sampled_packets_headers_give_its_flow(file, section, start):
    headers = FRAME[start:].ljust(64, b"\0")
    sized = whole(10, {section: headers, (312, 2): 900}, {section: bytes(64), (312, 2): 60})
    traffic, flows = read(file, capture(sized))
    assert listed(flows) == [(KEY, T, T, 900, 1)]
    assert (traffic.tally.skipped, traffic.tally.warnings) == ({"not IP": 1}, [])
    assert read(file, capture(whole(10, {section: headers})))[1].sizes == [len(FRAME) - start]


def test_what_a_template_leaves_out_is_said(file):
    record = {key: value for key, value in FLOW.items() if key != (4, 1)}
    protocol, times = read(file, capture(whole(9, record)))[0].tally.warnings
    assert "taken for TCP" in protocol
    assert "no times" in times
