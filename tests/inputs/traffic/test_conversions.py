"""Each command that a message names is run, and what it writes is read."""

import struct
import subprocess

import pytest

from flowsplit.core.errors import InputError
from flowsplit.core.keys import show_key
from tests.inputs.traffic import wire
from tests.inputs.traffic.wire import A4, B4, read

KEY = f"udp {A4}:1000 > {B4}:2000"
FRAME = wire.LINKS["ethernet"][1](wire.ipv4(wire.udp()))


def run(command, folder):
    subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)
    return read(folder / command.split()[-1])[1]


def converted(path, what, folder):
    with pytest.raises(InputError, match=what) as refusal:
        read(path)
    return run(refusal.value.fix.removeprefix("Convert it: "), folder)


def ipfix_message():
    fields = [(152, 8), (153, 8), (8, 4), (12, 4), (7, 2), (11, 2), (4, 1), (1, 4)]
    template = struct.pack("!4H", 2, 40, 256, 8) + b"".join(struct.pack("!HH", *f) for f in fields)
    values = (1706708700000, 1706708702500, wire.packed(A4), wire.packed(B4), 1000, 2000, 17, 777)
    sets = template + struct.pack("!HHQQ4s4sHHBI", 256, 37, *values)
    return struct.pack("!HHIII", 10, 16 + len(sets), 1706708710, 0, 1) + sets


def test_erf(tmp_path, tool):
    tool("editcap")
    record = struct.pack("<Q", 5 << 32) + struct.pack("!BBHHH2x", 2, 4, 18 + len(FRAME), 0, 900)
    (tmp_path / "it's; here").write_bytes((record + FRAME) * 4)
    packets = converted(tmp_path / "it's; here", "ERF", tmp_path)
    assert [show_key(key) for key in packets.keys] == [KEY] * 4


def test_ipfix_as_a_file_and_in_a_capture(tmp_path, tool):
    tool("tshark"), tool("jq")
    (tmp_path / "raw").write_bytes(ipfix_message())
    traffic, _ = read(tmp_path / "caught", wire.pcap([wire.ipv4(wire.udp(9, 9, ipfix_message()))]))
    command = traffic.tally.warnings[0].partition("To get the flows: ")[2]
    for flows in (converted(tmp_path / "raw", "IPFIX", tmp_path), run(command, tmp_path)):
        assert (show_key(flows.keys[0]), *flows.sizes) == (KEY, 777)
        assert (*flows.starts, *flows.ends) == (1706708700, 1706708702.5)


def test_nfcapd(tmp_path, tool):
    (tmp_path / "in.pcap").write_bytes(wire.pcap([FRAME] * 3, 1))
    (tmp_path / "out").mkdir()
    command = [tool("nfpcapd"), "-r", "in.pcap", "-w", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    flows = converted(next((tmp_path / "out").glob("nfcapd.*")), "nfcapd", tmp_path)
    assert ({show_key(key) for key in flows.keys}, flows.packets.sum()) == ({KEY}, 3)


def test_public_files(samples, tmp_path, tool):
    tool("editcap"), tool("tshark"), tool("jq")
    packets = converted(samples / "formats/erf-ethernet.erf.gz", "ERF", tmp_path)
    assert (len(packets.keys), packets.sizes.sum()) == (10000, 5518755)
    flows = converted(samples / "flows/ipfix-cesnet.ipfix", "IPFIX", tmp_path)
    assert (len(flows.keys), flows.sizes.sum()) == (3979, 49001404)
