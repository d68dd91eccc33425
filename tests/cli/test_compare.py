import csv
import os
import re
import subprocess
import sys

import pytest

FLOWS = "start,end,src,dst,sport,dport,proto,bytes\n" + "".join(
    f"0,60,10.0.0.{n},192.0.2.1,{1000 + n},443,tcp,{n * n}0000\n" for n in range(1, 13)
)


@pytest.fixture
def flows(tmp_path):
    (path := tmp_path / "flows.csv").write_text(FLOWS)
    return path


def test_without_a_file_it_runs_every_policy_on_traffic_labelled_synthetic(cli):
    status, out, _ = cli("compare", "--all")
    assert status == 0
    assert "(synthetic)" in out.replace("\n", " ")
    for name in ("direct", "hrw", "fast-switching", "mbd-/rdbr", "libteam", "steady:moves=idle"):
        assert re.search(rf"^{re.escape(name)} +\d+\.\d\d%", out, re.MULTILINE)
    assert max(map(len, out.splitlines())) <= 80


def test_lasting_flows_get_a_policy_that_moves_bins_and_its_config(cli, flows):
    out = cli("compare", flows, "--paths", "a=1,b=1,c=1", "--policy", "steady").out
    assert out.startswith("Recommendation when routed: steady.")
    assert 'policy = "steady"' in out


def test_the_same_seed_gives_the_same_result_and_trials_span_the_seeds(cli, flows):
    def table(*options):
        return cli("compare", flows, "--policy", "table", "--json", *options).json["policies"][0]

    singles = [table("--seed", seed)["inaccuracy"] for seed in (7, 8, 9)]
    spread = table("--seed", 7, "--trials", 3)
    assert len(set(singles)) == 3
    assert (spread["inaccuracy_min"], spread["inaccuracy_max"]) == (min(singles), max(singles))
    assert spread["inaccuracy"] == pytest.approx(sum(singles) / 3)


def test_hashing_by_source_keeps_a_hosts_flows_together(cli, tmp_path):
    (path := tmp_path / "host.csv").write_text(re.sub(r"10\.0\.0\.\d+", "10.0.0.1", FLOWS))
    document = cli("compare", path, "--fields", "source", "--policy", "table", "--json").json
    assert sorted(document["policies"][0]["shares"]) == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--paths", "0"], "number of paths"),
        (["--bins", "0"], "number of bins"),
        (["--bins", "99999999999"], "number of bins"),
        (["--interval", "0"], "interval"),
        (["--seed", "-1"], "seed"),
        (["--trials", "0"], "trials"),
        (["--hash", "md5"], "jhash, crc16, crc32"),
        (["--policy", "packet"], "needs packets"),
        (["--model", "poisson"], "both a file and a model"),
        (["--outage", "path9=1-2"], "unknown path"),
        (["--paths", "1", "--outage", "path1=1-2"], "no path is up"),
        (["--mode", "bridge"], "nat, routed"),
        (["--mode", "nat", "--policy", "flowlet"], "NAT would break"),
        (["--policy", "quickest"], "Give capacities"),
        (["--scale", "2"], "--scale needs capacities"),
        (["--paths", "1M,1M", "--scale", "0"], "scale"),
        (["--paths", "1M,1M", "--scale", "0.01"], "leaves no flow"),
        (["--paths", "1M,1M", "--buffer", "100"], "Did you mean 100ms?"),
        (["--paths", "1M,1M", "--line", "path1:loss=1%"], "does not model loss"),
        (["--paths", "2", "--delays", "10,40"], "Did you mean 10ms?"),
        (["--site", "172.16.0.0/12"], "exactly one end"),
        (["--trials", "1000", "--bins", "1048576"], "fewer --trials"),
        (["--paths", "256", "--bins", "1048576", "--interval", "1ms"], "longer --interval"),
        (["--report", "/no/such/place.html"], "no directory"),
    ],
)
def test_bad_options_give_one_message_and_status_2(cli, flows, options, message):
    status, out, err = cli("compare", flows, *options)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_streams_alone_have_no_completion_time_and_it_is_said(cli, flows):
    outcome = cli("compare", flows, "--paths", "1M,1M", "--policy", "steady", "--json")
    assert outcome.json["policies"][0]["completion_mean"] is None
    assert "no transfers to time" in outcome.err


def test_an_outage_after_the_traffic_is_warned_of(cli, flows):
    def warned(span):
        return (
            "outage" in cli("compare", flows, "--policy", "table", "--outage", f"path1={span}").err
        )

    assert (warned("50s-70s"), warned("70s-80s")) == (False, True)


def test_names_that_the_terminal_cannot_show_are_escaped(flows):
    command = [sys.executable, "-m", "flowsplit", "compare", flows, "--policy", "steady"]
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    out = subprocess.check_output([*command, "--paths", "caf\xe9=1,b=1"], env=ascii_only)
    assert rb"caf\xe9" in out


def test_the_report_draws_its_charts_offline_and_keeps_names_as_text(cli, flows, browser, tmp_path):
    report, names = tmp_path / "report.html", "<script>x</script>=1G,<a href>[red]=1G"
    assert "[red]" in cli("compare", flows, "--paths", names, "--report", report).out
    document = browser(report)
    assert document.index("Recommendation") < document.index("<table>")
    assert document.count("js-plotly-plot") == document.count('role="figure"') >= 4
    for heading in ("Shares over time", "Share error against moves", "Largest flows"):
        assert heading in document
    assert re.search(r'class="legendtext"[^>]*>&lt;a href&gt;\[red\]</text>', document)


def test_on_a_thin_real_uplink_it_says_that_moving_bins_buys_little(cli, samples):
    capture = samples / "captures" / "libtrace-uplink-2000-rawip.pcap"
    assert "Moving flows buys little" in " ".join(cli("compare", capture, "--paths", 4).out.split())


def test_every_sample_capture_gives_tsharks_packet_count_or_says_why_not(cli, samples):
    with (samples / "captures.tsv").open() as listing:
        rows = list(csv.DictReader(listing, delimiter="\t"))
    for row in rows:
        outcome = cli(
            "compare", samples / row["file"], "--read-as", "packets", "--policy", "steady", "--json"
        )
        if row["file_type"] == "erf" or row["packets"] == row["non_ip_packets"]:
            assert outcome.status == 2
            continue
        found = outcome.json["input"]
        if "mixed-endian" in row["file"]:  # tshark counts its three custom blocks as packets
            assert found["packets"] + found["skipped"] == 8
            continue
        assert found["packets"] + found["skipped"] == int(row["packets"])
        assert found["skipped"] or found["bytes"] == int(row["wire_bytes"])
