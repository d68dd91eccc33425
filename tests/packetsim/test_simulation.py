import subprocess

import numpy as np
import polars as pl
import pytest

from flowsplit.packetsim.simulation import simulate
from flowsplit.packetsim.workload import parse_sizes
from flowsplit.policies.registry import BUILT_IN
from flowsplit.policies.static import WeightedTable

SMALL = {"paths": "10M,10M", "duration": 4, "sizes": "exponential:mean=100kB"}
QUICK = ("simulate", "--paths", "10M,10M", "--duration", 4, "--sizes", "pareto")

FLOWS = """start,end,src,dst,sport,dport,protocol,bytes
100,100,10.0.0.1,192.0.2.1,1000,443,tcp,52000
100.5,104.5,10.0.0.2,192.0.2.1,1001,443,udp,520000
101,101.1,2001:db8::1,2001:db8::2,1002,443,tcp,10400
"""


@pytest.fixture
def flows(tmp_path):
    (tmp_path / "flows.csv").write_text(FLOWS)
    return tmp_path / "flows.csv"


def test_every_policy_runs_and_only_moves_reorder():
    names = [name for name in BUILT_IN if name != "nearest"]
    found = {o.name: o for o in simulate(policies=[*names, "single"], **SMALL).policies}
    assert all(outcome.goodput > 1e6 for outcome in found.values())
    for name in ("single", "table", "direct", "hrw"):
        assert found[name].reordered == found[name].moves == 0
    assert found["single"].shares == (1, 0)
    assert found["single"].out_of_order > found["single"].loss > 0
    assert found["packet"].reordered > 0.1
    assert found["packet"].spurious_retransmits > 0
    assert found["thr"].moves > 0
    assert found["thr"].reordered > 0


def test_the_seed_decides_and_every_policy_gets_the_same_flows():
    first, again, other = (
        simulate(policies=["thr", "table", WeightedTable], seed=s, **SMALL) for s in (1, 1, 2)
    )
    assert first.to_dict() == again.to_dict() != other.to_dict()
    _, named, given = first.to_rows()
    assert named | {"name": "WeightedTable"} == given


@pytest.mark.parametrize("paths", ["4", "1,3", "20M,60M,0"])
def test_the_load_follows_the_capacity(paths):
    result = simulate(paths=paths, policies="thr", sizes="fixed:size=20kB", load=0.4, duration=6)
    capacity, [outcome] = sum(path.capacity for path in result.paths), result.policies
    assert result.rates_assumed == (paths != "20M,60M,0")
    assert outcome.goodput == pytest.approx(0.4 * capacity, rel=0.1)
    assert outcome.network_goodput == pytest.approx(0.6 * capacity, rel=0.1)


def test_weights_background_and_buffer_are_per_path():
    options = SMALL | {"paths": "a=10M,b=20M", "targets": "b=0,a=1", "background": "0,0.5"}
    result = simulate(policies="packet", buffer="104ms", load=0.1, **options)
    assert result.policies[0].shares == (1, 0)
    assert result.policies[0].utilisation == pytest.approx((0.1, 0.52), abs=0.15)
    assert [path.buffer for path in result.paths] == [125, 250]


@pytest.mark.parametrize(
    ("spec", "mean"),
    [
        ("mix", 104_850),
        ("pareto:mean=1MB,shape=3", 1e6),
        ("lognormal:mean=5kB,sigma=1", 5e3),
        ("exponential", 1e5),
    ],
)
def test_sizes_have_their_mean(spec, mean):
    sizes = parse_sizes(spec)
    assert sizes.mean == pytest.approx(mean)
    assert sizes.draw(np.random.default_rng(0), 500_000).mean() == pytest.approx(mean, rel=0.03)


def test_the_mix_has_the_papers_large_flows():
    sizes = parse_sizes("mix").draw(np.random.default_rng(0), 500_000)
    large = sizes[sizes > 1e6]
    found = (len(large) / len(sizes), large.mean(), large.std())
    assert found == pytest.approx((0.02, 5e6, 5e5), rel=0.05)


def test_a_files_flows_keep_their_bytes_and_long_ones_their_pace(flows):
    result = simulate(flows, paths="100M,100M", delays="1ms", policies="table")
    [outcome] = result.policies
    assert (result.duration, result.warmup, result.warnings) == (5.5, 0, ())
    assert (outcome.data_packets, outcome.finished_flows) == (50 + 500 + 10, 3)
    assert outcome.completion_p99 == pytest.approx(4, rel=0.01)


def test_a_long_file_is_cut_to_its_busiest_part_with_a_warning(flows):
    flows.write_text(FLOWS + "5,5,10.0.0.9,192.0.2.1,9,443,tcp,1040\n")
    result = simulate(flows, paths=2, policies="table", duration=2.5, load=0.5)
    assert "in which most flows start" in result.warnings[0]
    assert result.offered == pytest.approx(8 * (50e3 + 250e3 + 10e3) / 2.5)
    assert result.paths[0].capacity == pytest.approx(max(result.offered / 0.5 / 2, 1e6))


def test_a_window_that_holds_a_files_flows_back_is_pointed_out(flows):
    [warning] = simulate(flows, paths="10M,10M", delays="100ms", policies="table").warnings
    assert "20 segments is too small for 1 flow" in warning
    assert not simulate(flows, delays="100ms", policies="table", tcp="cubic").warnings


def test_background_joins_a_files_flows(flows):
    options = {"paths": "10M,10M", "sizes": "fixed:size=10kB", "background": 0.3}
    [outcome] = simulate(flows, policies="table", **options).policies
    assert outcome.finished_flows == 3
    assert outcome.network_goodput - outcome.goodput == pytest.approx(6e6, rel=0.15)


def test_tshark_sees_in_the_capture_what_we_counted(tool, tmp_path, flows):
    capture = tmp_path / "out.pcap"
    options = {"paths": "100M,100M", "delays": "1ms,20ms", "duration": 20, "pcap": capture}
    [outcome] = simulate(flows, policies="packet", **options).policies
    fields = ("tcp.stream", "tcp.seq_raw", "tcp.len", "frame.len", "ip.checksum.status")
    command = [tool("tshark"), "-r", capture, "-o", "ip.check_checksum:TRUE", "-T", "fields"]
    command += [word for field in fields for word in ("-e", field)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    packets = [[int(cell or -1) for cell in line.split("\t")] for line in lines]
    assert {(size - payload, good) for *_, payload, size, good in packets} == {(40, 1), (60, -1)}
    data = [(stream, sequence) for stream, sequence, payload, *_ in packets if payload]
    assert (len(data), len(set(data)), len(packets)) == (outcome.data_packets, 560, len(data) + 3)
    highest, disordered = {}, 0
    for stream, sequence in data:
        disordered += sequence != highest.get(stream, -999) + 1000
        highest[stream] = max(sequence, highest.get(stream, 0))
    assert disordered / len(data) == pytest.approx(outcome.out_of_order)
    assert disordered > 100


def test_compare_and_simulate_read_the_capture(cli, tmp_path):
    capture = tmp_path / "out.pcap"
    made = cli(*QUICK, "--warmup", 0, "--pcap", capture, "--json")
    assert "only the first policy's run: table" in made.err
    table = made.json["policies"][0]
    read = cli("compare", capture, "--paths", 2, "--policy", "table", "--json").json
    flows = table["finished_flows"] + table["unfinished_flows"]
    assert read["input"]["flows"] == pytest.approx(flows, abs=3)
    assert read["policies"][0]["shares"] == pytest.approx(table["shares"], abs=0.02)
    again = cli("simulate", capture, "--paths", "1G,1G", "--policy", "table", "--json").json
    assert again["policies"][0]["finished_flows"] == read["input"]["flows"]


def test_the_page_fits_a_terminal_and_the_report_draws(cli, browser, tmp_path):
    shown = cli(*QUICK, "--report", tmp_path / "report.html")
    assert max(map(len, shown.out.splitlines())) <= 80
    assert shown.out.count("\nsteady:quiet=30ms,repay=250ms ") == 3
    assert "Inaccuracy over time" in browser(tmp_path / "report.html")


def test_a_run_without_traffic_says_so(cli, tmp_path):
    arguments = (*QUICK, "--load", 1e-6, "--pcap", tmp_path / "a", "--report", tmp_path / "b.htm")
    assert "No split traffic arrived" in cli(*arguments).err
    assert cli(*arguments, "--json").json["policies"][0]["deviation"] is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--tcp vegas", "unknown TCP 'vegas'"),
        ("--tcp reno:window=0", "window is 0"),
        ("--sizes pareto:shape=1", "shape is 1"),
        ("--sizes fixed:size=0", "mean size in bytes is 0"),
        ("--load nan", "the load is nan"),
        ("--background 0.1,0.2", "one for each of the 8 paths"),
        ("--background -1", "background load is -1"),
        ("--buffer 0", "a buffer in packets is 0"),
        ("--buffer 1.5", "Give packets (220)"),
        ("--delays 1ms,2ms", "2 delays for 8 paths"),
        ("--delays 20", "Did you mean 20ms?"),
        ("--delays 20s", "delay in seconds is 20"),
        ("--targets 1,2", "2 targets for 8 paths"),
        ("--paths 1M,0 --targets 0,1", "rate in bit/s is 0"),
        ("--paths 1M,0 --background 0.1 --targets 1,1", "rate in bit/s is 0"),
        ("--duration 0", "duration in seconds is 0"),
        ("--warmup 30", "leaves nothing"),
        ("--interval 1ms --duration 1h", "more than 1,000,000 intervals"),
        ("--paths 400G,400G", "Shorten the duration"),
        ("--src 10.0.0.0/8", "needs a traffic file"),
        ("--pcap /no/such/place.pcap", "no directory"),
        ("missing.csv", "missing.csv"),
        ("missing.csv --paths 1G --load 0.5", "already fix the load"),
    ],
)
def test_bad_input_is_explained(cli, arguments, words):
    outcome = cli("simulate", *arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err


def test_progress_starts_at_zero():
    reports = []
    simulate(paths="1M,1M", policies="table", duration=0.2, progress=reports.append)
    assert (reports[0], reports[-1]) == (0, 1)


def test_policies_give_the_same_results_on_any_number_of_cores(monkeypatch):
    def on(cores):
        monkeypatch.setattr("flowsplit.core.parallel.cores", lambda: cores)
        return simulate(paths=2, duration=2, tcp="linux").to_dict()

    assert on(1) == on(4)


def test_each_flows_time_is_written_and_adds_up_to_the_summary(cli, flows, tmp_path):
    table = tmp_path / "times.csv"
    policies = ("--policy", "table", "--policy", "single")
    for outcome in cli(*QUICK, *policies, "--flow-times", table, "--json").json["policies"]:
        times = pl.read_csv(table).filter(policy=outcome["name"])["completion"]
        assert times.mean() == pytest.approx(outcome["completion_mean"])
        assert times.null_count() == outcome["unfinished_flows"] > 0
    per_flow = pl.read_csv(table).group_by("flow", "start", "bytes").len()
    assert set(per_flow["len"]) == {2}
    assert "overwrite the input" in cli("simulate", flows, "--flow-times", flows).err
    assert ".parquet" in cli(*QUICK, "--flow-times", tmp_path / "times.txt").err
