"""The table of each transfer's time."""

import polars as pl
import pytest

HEADER = "start,end,src,dst,sport,dport,protocol,bytes\n"
CALL = "0,30,198.51.100.1,10.0.0.1,5004,5004,udp,300000\n"
DOWNLOADS = (
    "5,6,198.51.100.1,10.0.0.1,443,40001,tcp,2500000\n"
    "20,21,198.51.100.1,10.0.0.1,443,40002,tcp,5000000\n"
)
TWO_PATHS = ("--paths", "10M,10M", "--policy", "single", "--policy", "table")


@pytest.fixture
def flows(tmp_path):
    (tmp_path / "flows.csv").write_text(HEADER + CALL + DOWNLOADS)
    return tmp_path / "flows.csv"


def test_each_transfer_has_a_row_under_each_policy_and_a_stream_has_none(cli, flows, tmp_path):
    document = cli("compare", flows, *TWO_PATHS, "--flow-times", tmp_path / "t.csv", "--json").json
    table = pl.read_csv(tmp_path / "t.csv")
    transfers = table.select("flow", "start", "bytes").unique().sort("flow")
    assert transfers.rows() == [(0, 5, 2_500_000), (1, 20, 5_000_000)]
    for advice in document["directions"][0]["advice"]:
        printed = {one["name"]: one["completion_mean"] for one in advice["standings"]}
        rows = table.filter(mode=advice["mode"])
        assert len(rows) == 2 * len(printed)
        single = rows.filter(policy="single")["completion"]
        assert single.to_list() == pytest.approx([2, 4], rel=0.1)
        assert single.mean() == pytest.approx(printed["single"])


def test_what_cannot_be_written_is_explained(cli, flows, tmp_path):
    table = tmp_path / "t.csv"
    assert "needs capacities" in cli("compare", flows, "--flow-times", table).err
    assert "overwrite the input" in cli("compare", flows, *TWO_PATHS, "--flow-times", flows).err
    flows.write_text(HEADER + CALL)
    assert "was not written" in cli("compare", flows, *TWO_PATHS, "--flow-times", table).err
    assert not table.exists()
