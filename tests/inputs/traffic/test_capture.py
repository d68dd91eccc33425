import csv
import gzip
import io
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.core.keys import make_key, show_key
from flowsplit.inputs.traffic import capture
from flowsplit.inputs.traffic.frames import ETHERNET
from flowsplit.inputs.traffic.pcap_writer import write_header, write_pcap
from flowsplit.inputs.traffic.reader import ReadOptions, open_traffic
from tests.inputs.traffic import wire
from tests.inputs.traffic.wire import A4, A6, B4, B6, LINKS, ipv4, ipv6, pcap, read, tcp, udp

PAIR = [ipv4(tcp(1, 65535), 6, options=bytes(4)), ipv6(udp(443, 50000))]
PAIR_KEYS = [f"tcp {A4}:1 > {B4}:65535", f"udp [{A6}]:443 > [{B6}]:50000"]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "capture.txt"


def shown(packets):
    return [show_key(key) for key in packets.keys]


def tshark(tool, path, *fields):
    options = [word for field in fields for word in ("-e", field)]
    command = [tool("tshark"), "-n", "-r", path, "-T", "fields", "-E", "occurrence=f", *options]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [[cell for cell in line.split("\t") if cell] for line in output.splitlines()]


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize(("order", "nano"), [("<", False), (">", True)])
def test_each_link_layer_in_each_kind_of_pcap(file, name, order, nano):
    link, wrap = LINKS[name]
    traffic, packets = read(file, pcap(map(wrap, PAIR), link, order, nano))
    assert (traffic.format, traffic.has_packets, shown(packets)) == ("pcap", True, PAIR_KEYS)
    assert packets.times.tolist() == [1000.25, 1001.25]
    assert packets.sizes.tolist() == [len(wrap(packet)) + 100 for packet in PAIR]


def test_tshark_reads_the_same_from_sections_interfaces_and_resolutions(file, tool):
    content = b""
    for order, resolution in (("<", 9), (">", 0x80 | 10), ("<", 3)):
        content += wire.section(order) + wire.block(0x7777, b"unknown", order)
        for number, (link, wrap) in enumerate(LINKS.values()):
            content += wire.interface(link, order, resolution, offset=number)
            for packet in PAIR:
                content += wire.enhanced(wrap(packet), (1 << 33) + len(content), number, order)
    _, packets = read(file, content)
    addresses = [f"{ip}.{side}" for ip in ("ip", "ipv6") for side in ("src", "dst")]
    ports = [f"{layer}.{side}port" for layer in ("tcp", "udp") for side in ("src", "dst")]
    rows = tshark(tool, file, "frame.time_epoch", "frame.len", *addresses, *ports)
    assert packets.times == pytest.approx([float(row[0]) for row in rows], abs=1e-8, rel=0)
    assert packets.sizes.tolist() == [int(row[1]) for row in rows]
    keys = [make_key(a, b, int(p), int(q), 17 if ":" in a else 6) for _, _, a, b, p, q in rows]
    assert packets.keys.tolist() == np.concatenate(keys).tolist()


def test_fragments_tunnels_and_extension_headers(file):
    options = b"\x3c\0" + bytes(6) + b"\x06\1" + bytes(14)
    frames = [
        ipv4(udp(), fragment=0x2000),
        ipv4(b"the rest", fragment=5),
        ipv4(udp(), fragment=0x4000),  # "don't fragment"
        ipv6(b"\x11\0\0\1\0\0\0\7" + udp(), 44),
        ipv6(options + tcp(), 0),
        ipv4(b"\0\0\x08\0" + ipv4(tcp(), 6, "10.0.0.1", "10.0.0.2"), 47),
        ipv4(tcp(), 6)[:22],
    ]
    traffic, packets = read(file, pcap(frames))
    assert shown(packets) == [
        *[f"udp {A4} > {B4}"] * 2,
        f"udp {A4}:1000 > {B4}:2000",
        f"udp {A6} > {B6}",
        f"tcp [{A6}]:1000 > [{B6}]:2000",
        f"gre {A4} > {B4}",
        f"tcp {A4} > {B4}",
    ]
    assert not packets.keys["sport"][packets.keys["ported"] == 0].any()
    assert "ports of 1 packet were not captured" in traffic.tally.warnings[0]


def test_skipped_frames_are_counted_by_reason_with_their_bytes(file):
    arp, good = wire.MACS + b"\x08\x06" + bytes(28), LINKS["ethernet"][1](PAIR[0])
    frames = [arp, good[:30], good, LINKS["ethernet"][1](PAIR[1])]
    traffic, packets = read(file, pcap(frames, 1), src=["192.0.2.0/24"])
    reasons = {"not IP": 1, "cut or invalid IP header": 1, "outside the prefixes": 1}
    assert traffic.tally.skipped == reasons
    assert traffic.tally.skipped_bytes + packets.sizes.sum() == sum(len(f) + 100 for f in frames)
    for content, message in [
        (pcap([arp], 1), "no IP traffic.*1 skipped: not IP"),
        (pcap([good], 127), r"link type 127 \(802.11\)"),
        (pcap([good], 197), "editcap"),
        (pcap([]), "no IP traffic"),
        (pcap([])[:10], "ends in its header"),
        (b"", "empty"),
        (bytes(range(256)), "neither a capture nor a table"),
    ]:
        with pytest.raises(InputError, match=message):
            read(file, content)


def test_packets_without_a_timestamp_take_a_neighbours(file):
    old = wire.block(2, struct.pack("<HH4I", 0, 9, 0, 7_000_000, len(PAIR[0]), 99) + PAIR[0])
    blocks = [wire.simple(PAIR[0]), wire.enhanced(PAIR[0], 5_000_000), old, wire.simple(PAIR[1])]
    traffic, packets = read(file, wire.section() + wire.interface(101) + b"".join(blocks))
    assert packets.times.tolist() == [5, 5, 7, 7]
    assert "2 packets without a timestamp" in traffic.tally.warnings[0]


@pytest.mark.parametrize("container", ["pcap", "pcapng"])
def test_a_file_cut_anywhere_gives_the_packets_before_and_a_warning(file, container):
    def build(count):
        blocks = wire.section() + wire.interface(101) + wire.enhanced(PAIR[0]) * count
        return pcap([PAIR[0]] * count) if container == "pcap" else blocks

    for size in range(len(build(2)) + 1, len(build(3))):
        traffic, packets = read(file, build(3)[:size])
        assert len(packets.keys) == 2
        assert "cut short after 2 packets" in traffic.tally.warnings[0]
    traffic, packets = read(file, build(2) + b"\xff" * 100)
    assert len(packets.keys) == 2
    assert "damaged after 2 packets" in traffic.tally.warnings[0]


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress])
def test_compressed_captures_on_a_pipe_and_cut(file, monkeypatch, pack):
    stored = pack(pcap(ipv4(udp(n % 65536, n * n % 65536)) for n in range(70_000)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stored)))
    traffic, packets = read("-")
    assert packets.keys["sport"].tolist() == [n % 65536 for n in range(70_000)]
    assert (traffic.name, traffic.tally.warnings) == ("standard input", [])
    traffic, packets = read(file, stored[: len(stored) // 2])
    assert 20_000 < len(packets.keys) < 50_000
    assert "data ends early" in traffic.tally.warnings[0]


ENDS = st.tuples(st.integers(0, 2**128 - 1), st.integers(0, 65535))


@given(st.lists(st.tuples(ENDS, ENDS, st.booleans()), min_size=1, max_size=30), st.data())
def test_random_packets_come_back_wherever_the_buffers_end(file, monkeypatch, flows, data):
    monkeypatch.setattr(capture, "_READ", data.draw(st.integers(1, 400)))
    monkeypatch.setattr(capture, "_FRAMES", 3)
    monkeypatch.setattr(capture, "CHUNK", 7)
    link, wrap = data.draw(st.sampled_from(list(LINKS.values())))
    frames, keys = [], []
    for (a, sport), (b, dport), six in flows:
        make = wire.ipaddress.IPv6Address if six else lambda n: wire.ipaddress.IPv4Address(n >> 96)
        src, dst = str(make(a)), str(make(b))
        frames.append(wrap((ipv6 if six else ipv4)(udp(sport, dport), 17, src, dst)))
        keys.append(make_key(src, dst, sport, dport, 17))
    blocks = wire.section() + wire.interface(link) + b"".join(map(wire.enhanced, frames))
    for content in (pcap(frames, link), blocks):
        assert read(file, content)[1].keys.tolist() == np.concatenate(keys).tolist()


def test_fuzzed_captures_never_read_out_of_bounds(tmp_path):
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "tests.inputs.traffic.fuzz", tmp_path, "800"]
    root = Path(__file__).parents[3]
    subprocess.run(command, env=os.environ | settings, cwd=root, check=True, timeout=200)


@pytest.mark.parametrize("link", [113, 276])
def test_a_routed_packet_counts_once_in_a_capture_of_any_interface(file, link):
    def seen(packet, interface, kind):
        if link == 113:
            return struct.pack("!HHH8x", kind, 1, 6) + wire.ethertype(packet) + packet
        return wire.ethertype(packet) + struct.pack("!2xIHBB8x", interface, 1, kind, 6) + packet

    own, inside, six = ipv4(udp(5, 53)), ipv4(tcp(), 6, "10.0.0.2"), PAIR[1]
    forwarded = [seen(inside, 2, 0), seen(six, 3, 0), seen(ipv4(tcp(7), 6), 3, 4), seen(six, 2, 4)]
    frames = [*forwarded, seen(own, 3, 4), *forwarded]  # all of it retransmitted
    blocks = (wire.enhanced(frame, 1000 * n) for n, frame in enumerate(frames))
    traffic, packets = read(file, wire.section() + wire.interface(link) + b"".join(blocks))
    once = [f"tcp 10.0.0.2:1000 > {B4}:2000", PAIR_KEYS[1]]
    assert shown(packets) == [*once, f"udp {A4}:5 > {B4}:53", *once]
    assert traffic.tally.skipped == {"seen before at another interface": 4}
    assert traffic.tally.skipped_bytes + packets.sizes.sum() == sum(len(f) + 100 for f in frames)


def test_offloaded_segments_are_pointed_out(file):
    traffic, _ = read(file, pcap([ipv4(tcp() + bytes(30_000), 6)]))
    assert "offload merged segments" in traffic.tally.warnings[0]


def test_sampling_scales_sizes(file):
    assert read(file, pcap(PAIR), sampling=10)[1].sizes[0] == 10 * (len(PAIR[0]) + 100)
    for sampling in (0, 0.5, float("nan"), 1e30):
        with pytest.raises(InputError, match="sampling rate"):
            open_traffic(file, ReadOptions(sampling=sampling))


def test_reading_a_capture_does_not_import_polars(file):
    read(file, pcap(PAIR))
    script = (
        "import sys; from flowsplit.inputs.traffic.reader import open_traffic;"
        "list(open_traffic(sys.argv[1]).chunks); sys.exit('polars' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, file], check=True)


def test_tshark_reads_what_the_writer_writes(file, tool):
    frames = [LINKS["ethernet"][1](packet) for packet in PAIR]
    with file.open("wb") as stream:
        write_header(stream, ETHERNET)
        write_pcap(stream, [0.9999999999, 1.5], frames)
        write_pcap(stream, [2.000000001], np.frombuffer(frames[0], np.uint8)[None], [1500])
        write_pcap(stream, [], [])
    assert tshark(tool, file, "frame.time_epoch", "frame.len", "ip.src", "ipv6.src") == [
        ["1.000000000", str(len(frames[0])), A4],
        ["1.500000000", str(len(frames[1])), A6],
        ["2.000000001", "1500", A4],
    ]


def test_public_captures_give_tsharks_totals(samples):
    with (samples / "captures.tsv").open() as stream:
        rows = [row for row in csv.DictReader(stream, delimiter="\t") if row["file_type"] != "erf"]
    assert len(rows) > 25
    for row in rows:
        count, size, other = (int(row[key]) for key in ("packets", "wire_bytes", "non_ip_packets"))
        if "mixed-endian" in row["file"]:  # tshark counts three custom blocks as frames
            count, size, other = count - 3, size - 116, other - 3
        if count == other:
            with pytest.raises(InputError, match="no IP traffic"):
                read(samples / row["file"])
            continue
        traffic, packets = read(samples / row["file"], read_as="packets")
        tally = traffic.tally
        assert (len(packets.keys), tally.skipped.total()) == (count - other, other), row["file"]
        assert packets.sizes.sum() + tally.skipped_bytes == size, row["file"]
