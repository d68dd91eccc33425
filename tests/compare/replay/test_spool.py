import io
import sys
import tempfile
from importlib import import_module

import pytest

from flowsplit import compare
from flowsplit.compare.replay import ledger
from flowsplit.compare.replay.engine import replay, replay_again
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.hashes import Hasher
from flowsplit.core.paths import parse_paths
from flowsplit.core.results import no_progress
from flowsplit.inputs.traffic import reader
from tests.inputs.traffic import wire

FEW = ["table", "steady"]


@pytest.fixture
def capture(tmp_path):
    ends = [("10.0.0.1", wire.B4), (wire.B4, "10.0.0.1")] * 6
    frames = [wire.ipv4(wire.udp(2000 + n), src=a, dst=b) for n, (a, b) in enumerate(ends)]
    (path := tmp_path / "both.pcap").write_bytes(wire.pcap(frames))
    return path


@pytest.mark.parametrize("in_memory", [1, 1 << 20])
def test_trials_from_the_spool_equal_those_from_the_capture(capture, monkeypatch, in_memory):
    monkeypatch.setattr(ledger, "_IN_MEMORY", in_memory)
    router = RouterSetup(parse_paths(3), Hasher(), bins=8, interval=3.0)
    first = replay(reader.open_traffic(capture), router, FEW, seeds=[1, 2], keep=True)
    for _ in range(2):
        again = replay_again(first, router, FEW, [1, 2], None, no_progress)
        assert again == (first.trials, first.floor)


def test_a_pipes_directions_are_judged_apart_unless_it_cannot_be_kept(capture, monkeypatch):
    def piped():
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(capture.read_bytes())))
        return compare("-", policies=FEW)

    assert piped().directions == compare(capture, policies=FEW).directions
    assert len(piped().directions) == 2
    monkeypatch.setattr(ledger, "_IN_MEMORY", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(capture.parent / "missing"))
    assert [direction.name for direction in piped().directions] == ["all"]
    assert "TMPDIR" in " ".join(piped().warnings)


def test_records_are_parsed_once_and_a_direction_is_judged_as_if_alone(tmp_path, monkeypatch):
    rows = "".join(
        f"{n},30,10.0.0.{n},198.51.100.{n},{n}000\n{n},30,198.51.100.{n},10.0.0.{n},{n}0000\n"
        for n in range(1, 13)
    )
    (table := tmp_path / "both.csv").write_text("start,end,src,dst,bytes\n" + rows)
    opened, real = [], reader.open_traffic
    comparison = import_module(
        "flowsplit.compare.comparison"
    )  # `flowsplit.compare` is the function
    monkeypatch.setattr(
        comparison, "open_traffic", lambda *a, **k: opened.append(a) or real(*a, **k)
    )
    both = compare(table, policies=FEW)
    assert (len(opened), len(both.directions)) == (1, 2)
    assert both.advice == compare(table, policies=FEW, dst="10.0.0.0/8").advice
