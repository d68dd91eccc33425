"""Each command that a message names is run, and what it writes is read."""

import json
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


def test_erf(tmp_path, tool):
    tool("editcap")
    record = struct.pack("<Q", 5 << 32) + struct.pack("!BBHHH2x", 2, 4, 18 + len(FRAME), 0, 900)
    (tmp_path / "it's; here").write_bytes((record + FRAME) * 4)
    packets = converted(tmp_path / "it's; here", "ERF", tmp_path)
    assert [show_key(key) for key in packets.keys] == [KEY] * 4


def test_nfcapd_files_and_folders_go_through_nfdump(tmp_path, tool, monkeypatch):
    (tmp_path / "in.pcap").write_bytes(wire.pcap([FRAME] * 3, 1))
    (tmp_path / "out").mkdir()
    command = [tool("nfpcapd"), "-r", "in.pcap", "-w", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    file = next((tmp_path / "out").glob("nfcapd.*"))
    (tmp_path / "out/nfcapd.current.1").write_bytes(b"being written")
    with monkeypatch.context() as patch:
        patch.setattr("shutil.which", lambda _: None)
        expected = converted(file, "nfcapd", tmp_path)
    assert ({show_key(key) for key in expected.keys}, expected.packets.sum()) == ({KEY}, 3)
    for source in (file, tmp_path / "out"):
        traffic, flows = read(source)
        assert (traffic.format, traffic.tally.warnings) == ("nfcapd", [])
        assert flows.keys.tolist() == expected.keys.tolist()
        assert (*flows.sizes, *flows.ends - flows.starts) == (*expected.sizes, 2)
    with pytest.raises(InputError, match="nfdump"):
        read(tmp_path / "cut", file.read_bytes()[:30])


def test_azure(tmp_path, tool):
    tool("jq")
    tuples = [
        f"9,{A4},{B4},1000,2000,U,O,{rest}" for rest in ("A,B,,,,", "D,B,,,,", "A,E,1,70,2,9")
    ]
    log = {"records": [{"properties": {"flows": [{"flows": [{"flowTuples": tuples}]}]}}]}
    (tmp_path / "log").write_text(json.dumps(log))
    flows = converted(tmp_path / "log", "Azure", tmp_path)
    assert (show_key(flows.keys[0]), *flows.sizes) == (KEY, 70, 9)


def test_public_files(samples, tmp_path, tool):
    tool("editcap")
    packets = converted(samples / "formats/erf-ethernet.erf.gz", "ERF", tmp_path)
    assert (len(packets.keys), packets.sizes.sum()) == (10000, 5518755)
