"""The quick reading of plain blocks gives what the careful reading gives."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

from flowsplit.inputs import text
from flowsplit.inputs.tables import reader
from flowsplit.inputs.tables.plain import read_plain
from tests.inputs.traffic.wire import read

ODD_CELLS = [
    "",
    "-",
    " 7",
    "1e3",
    "tcp",
    "256.1.1.1",
    "01.2.3.4",
    "1.2.3",
    "::1",
    "9" * 19,
    "1.",
    "300",
]
ODD_TIMES = ["2023-02-29 10:00:00", "2024-13-01 10:00:00", "2024-01-01 24:00:00", "2024-01-01"]


def row(rng, time_form):
    second = rng.uniform(1e9, 4.2e9)
    stamp = datetime.fromtimestamp(second, UTC)
    start = {
        "ISO": f"{stamp:%Y-%m-%dT%H:%M:%S.%f}Z",
        "seconds": f"{stamp:%Y-%m-%d %H:%M:%S}",
        "decimal": f"{second:.3f}",
        "milliseconds": f"{second * 1000:.0f}",
    }[time_form]
    addresses = (".".join(str(rng.randrange(256)) for _ in range(4)) for _ in "sd")
    numbers = (
        rng.randrange(65536),
        rng.randrange(65536),
        rng.choice([1, 6, 17]),
        rng.randrange(10**9),
    )
    cells = [start, f"{rng.uniform(0, 5):.4f}", *addresses, *map(str, numbers)]
    if rng.random() < 0.03:
        cells[rng.randrange(1, len(cells))] = rng.choice(ODD_CELLS)
    if rng.random() < 0.01:
        cells[0] = rng.choice([*ODD_TIMES, "# a remark"])
    return ",".join(cells) + "\n"


@pytest.mark.parametrize("time_form", ["ISO", "seconds", "decimal", "milliseconds"])
def test_flows_and_warnings_are_those_of_the_careful_reading(tmp_path, monkeypatch, time_form):
    rng = random.Random(time_form)
    rows = "".join(row(rng, time_form) for _ in range(1500))
    monkeypatch.setattr(text, "BLOCK", 4000)
    counts = set()  # of the columns that were plain in a block

    def watched(*arguments):
        columns = read_plain(*arguments)
        counts.add(len(columns or ()))
        return columns

    monkeypatch.setattr(reader, "read_plain", watched)
    traffic, flows = read(tmp_path / "flows", f"start,dur,src,dst,sport,dport,pr,bytes\n{rows}")
    assert {7, 8} <= counts

    monkeypatch.setattr(reader, "read_plain", lambda *_: None)
    careful, expected = read(tmp_path / "flows")
    np.testing.assert_equal(flows, expected)
    assert traffic.tally == careful.tally


@pytest.mark.parametrize(
    "data", [b"1,2\n3\n4,5,6\n", b'1,"2"\n', b"1,2\nTotal,2\n", b"1,2\n\n", b""]
)
def test_a_block_with_anything_but_whole_rows_is_left_alone(data):
    assert read_plain(data, ",", 2, {1: ("whole",)}) is None
