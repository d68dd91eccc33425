import tempfile

import numpy as np
import pytest

from flowsplit import compare
from flowsplit.compare import spool
from flowsplit.inputs.traffic import reader


@pytest.fixture
def table(tmp_path):
    rows = "".join(
        f"{n},30,10.0.0.{n},198.51.100.{n},{n}000\n{n},30,198.51.100.{n},10.0.0.{n},{n}0000\n"
        for n in range(1, 13)
    )
    (path := tmp_path / "both.csv").write_text("start,end,src,dst,bytes\n" + rows)
    return path


@pytest.mark.parametrize("in_memory", [1, 1 << 20])
def test_every_pass_gives_the_same_chunks(table, monkeypatch, in_memory):
    monkeypatch.setattr(spool, "_IN_MEMORY", in_memory)
    kept = spool.Spool(reader.open_traffic(table))
    chunks = list(kept.watch())
    for _ in range(2):
        np.testing.assert_equal(list(kept.reopen().chunks), chunks)


def test_records_are_parsed_once_unless_they_cannot_be_kept(table, monkeypatch):
    opened, real = [], reader.open_traffic
    monkeypatch.setattr(reader, "open_traffic", lambda *a, **k: opened.append(a) or real(*a, **k))
    once = compare(table, policies=["table", "steady"])
    assert (len(opened), len(once.directions)) == (1, 2)
    monkeypatch.setattr(spool, "_IN_MEMORY", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(table.parent / "missing"))
    assert compare(table, policies=["table", "steady"]).directions == once.directions
    assert len(opened) == 4
