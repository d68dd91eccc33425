"""Small files in real exporters' shapes, and the means by which any other is read."""

import csv
import json
import random
from collections import Counter
from pathlib import Path

import pytest

from flowsplit.core.errors import InputError
from flowsplit.core.keys import show_key
from flowsplit.inputs import text
from tests.inputs.traffic import wire
from tests.inputs.traffic.wire import read

CASES = Path(__file__).with_name("cases")
EXPECTED = list(csv.reader((CASES / "expected.tsv").read_text().splitlines()[1:], delimiter="\t"))
ENDS = "10.0.0.1,10.0.0.2,1,2"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "flows"


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case[0])
def test_each_case_gives_its_totals_or_is_refused_by_name(case):
    name, *totals, refusal = case
    if refusal not in ("-", "capture"):
        with pytest.raises(InputError, match=f"(?i){refusal}") as error:
            read(CASES / name)
        assert "--column" not in error.value.fix
        return
    flows = read(CASES / name)[1]
    fcs = 4 * flows.packets.sum() * (name == "sflow.pcap")
    found = len(set(flows.keys.tolist())), flows.packets.sum(), flows.sizes.sum() - fcs
    assert found == tuple(map(int, totals))
    assert flows.ends.max() - flows.starts.min() <= (600 if "total" in name else 60)


@pytest.mark.parametrize(
    ("headers", "values", "sizes"),
    [
        ("Bytes,Tx Bytes,Rx Bytes", "100,30,70", [30, 70]),
        ("Bytes,Source Bytes", "100,30", [30, 70]),
        ("Total Bytes,Bytes Received", "100,70", [30, 70]),
        ("bytes,reverse_bytes", "30,70", [30, 70]),
        ("total_bytes", "100", [100]),
    ],
)
def test_a_total_is_never_added_to_a_direction(file, headers, values, sizes):
    traffic, flows = read(
        file, f"start,end,src,dst,sport,dport,pr,{headers}\n1,2,{ENDS},6,{values}\n"
    )
    assert (flows.sizes.tolist(), traffic.tally.warnings) == (sizes, [])


def test_an_unknown_byte_column_is_pointed_out_and_a_date_joins_its_time(file):
    rows = "".join(f"2024-01-{day},23:59:00,1,{ENDS},100,30\n" for day in (30, 31))
    traffic, flows = read(file, f"Date,Time,dur,src,dst,sport,dport,bytes,up_bytes\n{rows}")
    assert flows.starts[1] - flows.starts[0] == 86_400
    assert "'up_bytes' was not used" in traffic.tally.warnings[-1]


def test_nested_and_paired_names_can_be_given_and_are_shown(file, cli):
    columns = ["start=t", "src=a.from", "dst=a.to", "bytes=n.up.b"]
    nested = {"t": 1, "a": {"from": "10.0.0.1", "to": "10.0.0.2"}, "n": {"up": {"b": 5}}}
    paired = '<13>Jan 1 fw msg="x n.up.b=9 y" t=1 a.from=10.0.0.1 a.to="10.0.0.2" n.up.b=5'
    for content in (json.dumps(nested), paired):
        assert read(file, content, columns=columns)[1].sizes.tolist() == [5]
    out = cli("compare", file, "--policy", "table", *(f"--column={c}" for c in columns)).out
    assert "(flow log)" in out and "bytes=n.up.b" in out


@pytest.mark.parametrize("name", ["suricata-eve.json", "gcp-vpc.json", "fortigate.log"])
def test_polars_reads_later_blocks_as_python_reads_the_first(file, monkeypatch, name):
    content = (CASES / name).read_text() * 6
    whole, expected = read(file, content)
    monkeypatch.setattr(text, "BLOCK", 1500)
    traffic, flows = read(file)
    assert [column.tolist() for column in flows] == [column.tolist() for column in expected]
    assert traffic.tally.skipped == whole.tally.skipped


def test_keys_that_first_appear_late_are_used(file, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 8000)
    row = {
        "uid": "Cab",
        "ts": 1,
        "id.orig_h": "10.0.0.1",
        "id.resp_h": "10.0.0.2",
        "orig_ip_bytes": 1,
    }
    late = [row | {"resp_ip_bytes": 1000}, row | {"tunnel_parents": ["Cab"]}]
    rows = ([row] * 201 + late) * 3
    assert read(file, "".join(json.dumps(r) + "\n" for r in rows))[1].sizes.sum() == 3 * 1202


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("%ASA-6-302014: Teardown TCP connection 1 for a:10.0.0.1/1 to b:10.0.0.2/2", "Cisco ASA"),
        ("kernel: IN=a OUT=b SRC=10.0.0.1 DST=10.0.0.2 LEN=60 PROTO=TCP", "netfilter"),
        ("12:00:00.000001 IP 10.0.0.1.1 > 10.0.0.2.2: UDP, length 5", "tcpdump"),
        ("1,2025/03/25 09:00:12,007,TRAFFIC,end,1,10.0.0.1,10.0.0.2", "Palo Alto"),
        ("#path\tdns\n#fields\tts\tid.orig_h\tid.resp_h\n1\t10.0.0.1\t10.0.0.2", "conn.log"),
        (f"1,2,{ENDS},500", "without a header"),
        ('{"event_type": "dns", "flow_id": 1}', "Suricata log has no records of flows"),
    ],
)
def test_what_is_known_but_not_read_is_named(file, content, named):
    with pytest.raises(InputError, match=named) as error:
        read(file, content)
    assert "--column" not in error.value.fix


def test_a_connection_counts_if_its_tunnel_is_in_none_of_the_logs(tmp_path):
    *header, inner, outer, _ = (CASES / "zeek-tunnel.log").read_text().splitlines()
    for name, row in (("1.log", inner), ("2.log", outer)):
        (tmp_path / name).write_text("\n".join([*header, row]))
    assert read(tmp_path / "1.log")[1].sizes.tolist() == [1000, 24_000]
    assert read(tmp_path)[1].sizes.tolist() == [1500]


def test_interim_logs_do_not_count_twice(file):
    closing = (CASES / "fortigate.log").read_text().splitlines()[0]
    lines = [f'{closing} logid="00000000{n}"' for n in (20, 20, 13)]
    assert read(file, "\n".join(lines))[1].sizes.sum() == 1_204_000


def test_rotated_logs_are_one_input(tmp_path, cli):
    lines = (CASES / "aws-two-interfaces.log").read_text().splitlines()
    for number, line in enumerate([*lines[:2], ""]):
        (tmp_path / f"log.{number}").write_text(line)
    files = sorted(tmp_path.iterdir())
    for sources in (files, [tmp_path]):
        assert cli("compare", *sources, "--policy", "table", "--json").json["input"]["bytes"] == 6e4
    with pytest.raises(InputError, match="named twice"):
        read([files[0], files[0]])
    files[2].write_bytes(wire.pcap([wire.ipv4(wire.udp())]))
    with pytest.raises(InputError, match="only packets, or only flows"):
        read(files)


def test_mutated_text_gives_flows_or_one_message(file, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 1000)
    seeds = [(CASES / case[0]).read_bytes() for case in EXPECTED if "pcap" not in case[0]]
    rng, outcomes = random.Random(3), Counter()
    for _ in range(120):
        content = bytearray(rng.choice(seeds))
        for _ in range(rng.choice([1, 2, 10])):
            at = rng.randrange(len(content))
            content[at : at + rng.randrange(3)] = bytes(rng.choices(b'{}[]",=\\ \n.-e09\xff', k=2))
        try:
            flows = read(file, bytes(content))[1]
            assert (flows.ends >= flows.starts).all() and (flows.sizes > 0).all()
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 10, outcomes


@pytest.mark.parametrize("command", [("compare",), ("multihome", "--inside", "0.0.0.0/1")])
def test_commands_read_several_files_and_a_capture_either_way(cli, tmp_path, command):
    def size(*arguments):
        return cli(*command, *arguments, "--policy", "table", "--json").json["input"]["bytes"]

    parts = [tmp_path / "1.csv", tmp_path / "2.csv"]
    for n, part in enumerate(parts, 1):
        part.write_text(f"start,src,dst,bytes\n{n},192.0.2.1,10.0.0.{n},{n}000\n")
    assert size(*parts) == 3000
    assert cli(*command, parts[0], "--read-as", "packets").status == 2


def test_simulate_sends_an_exports_flows_or_the_export_itself(cli):
    def finished(*options):
        ran = cli("simulate", CASES / "netflow9-asa.pcap", "--policy=table", "--json", *options)
        return ran.json["policies"][0]["finished_flows"]

    assert (finished("--duration=200s"), finished("--read-as=packets")) == (8, 1)


HEADER = "start,end,src,dst,sport,dport,protocol,bytes,packets\n"
ROWS = "".join(f"{1_700_000_000 + n},{1_700_000_009 + n},{ENDS},6,1500,100\n" for n in range(4))


def warnings_of(file, content, **options):
    traffic, flows = read(file, content, **options)
    return flows, " ".join(traffic.tally.warnings)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("start,end,src,dst,sport,dport,kind,bytes,packets", "taken for TCP"),
        ("start,end,src,dst,sport,to,protocol,bytes,packets", "no column gives dport"),
        ("start,end,src,dst,sport,dport,protocol,bytes,Rx", "'Rx' was not used"),
        (
            "start,end,src,dst,sport,dport,protocol,bytes,dataReceived",
            "'dataReceived' was not used",
        ),
    ],
)
def test_what_is_assumed_or_passed_over_is_said(file, header, expected):
    assert warnings_of(file, HEADER + ROWS)[1] == ""
    assert expected in warnings_of(file, f"{header}\n{ROWS}")[1]


def test_following_the_hint_for_bytes_cannot_lose_the_other_direction_silently(file):
    content = "start,end,src,dst,sport,dport,protocol,vol_c2s,vol_s2c\n" + ROWS
    with pytest.raises(InputError, match="reverse_bytes=HEADER"):
        read(file, content)
    assert "'vol_s2c' was not used" in warnings_of(file, content, columns=["bytes=vol_c2s"])[1]


@pytest.mark.parametrize("name", ["sophos-firewall.log", "stormshield-connections.log"])
def test_a_logs_line_is_written_when_its_flow_ends(name):
    traffic, flows = read(CASES / name)
    assert flows.ends[0] == 1_709_632_820  # 2024-03-05 10:00:20
    assert flows.starts[0] <= flows.ends[0] - 10
    assert traffic.tally.warnings == []


@pytest.mark.parametrize(
    ("content", "cut", "kept"),
    [
        (HEADER + ROWS, ",6,15", 3),
        (HEADER + ROWS, ",6,1500,1", 4),
        ((CASES / "stormshield-connections.log").read_text(), "rcvd=1", 6),
        ((CASES / "gcp-vpc.json").read_text(), "bytes_se", 3),
    ],
    ids=["in a cell", "in the last cell", "log", "JSON"],
)
def test_a_last_row_that_is_cut_short_is_warned_of(file, content, cut, kept):
    flows, warnings = warnings_of(file, content[: content.rindex(cut) + len(cut)])
    assert (len(flows.keys), "cut short" in warnings) == (kept, True)
    assert warnings_of(file, content.rstrip())[1] == ""


@pytest.mark.parametrize("place", [0, 2])
def test_a_record_at_time_zero_joins_its_neighbours_with_a_warning(file, place):
    rows = ROWS.splitlines(keepends=True)
    rows.insert(place, f"0,3,{ENDS},6,7,1\n")
    flows, warnings = warnings_of(file, HEADER + "".join(rows))
    assert (flows.sizes.sum(), flows.ends.max() - flows.starts.min()) == (6007, 12)
    assert "1 record had a time at or near 0" in warnings


@pytest.mark.parametrize("start", ["1700000000", "2024-01-31 13:45:00.250"])
def test_semicolons_show_that_a_comma_in_a_duration_is_the_decimal_mark(file, start):
    flows = read(file, f"start;duration;src;dst;bytes\n{start};1,748;10.0.0.1;10.0.0.2;1,500\n")[1]
    assert (*flows.ends - flows.starts, *flows.sizes) == pytest.approx((1.748, 1500))


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (f"1700000000,,{ENDS},6,9000,9", "no end or duration"),
        ("1700000000,1700000001,10.0.0.1,10.0.0.2,,2,6,9000,9", "only one port"),
    ],
)
def test_a_blank_cell_that_changes_a_flow_is_pointed_out(file, row, expected):
    assert expected in warnings_of(file, f"{HEADER}{row}\n{ROWS}")[1]


AWS_HEADER = "interface-id srcaddr dstaddr srcport dstport protocol packets bytes start end"
# A download through a gateway, at each interface that logs it, and then two flows of a container's
# host. The last two cells are the packet's own addresses.
AWS_ROWS = (
    "eni-nat 203.0.113.5 10.0.0.220 443 21001 6 9 9000 1 5 203.0.113.5 10.0.0.220",
    "eni-nat 10.0.0.220 10.0.1.5 443 40001 6 9 9000 1 5 203.0.113.5 10.0.1.5",
    "eni-host 203.0.113.5 10.0.1.5 443 40001 6 9 9000 1 5 203.0.113.5 10.0.1.5",
    "eni-node 10.0.2.1 10.0.3.3 40002 443 6 2 200 1 5 10.0.2.77 10.0.3.3",
    "eni-node 10.0.2.1 10.0.3.3 40003 443 6 1 30 1 5 - -",
)


def test_a_flow_through_a_nat_gateway_counts_once_with_its_hosts_address(file):
    header = f"{AWS_HEADER} pkt-srcaddr pkt-dstaddr"
    flows, warnings = warnings_of(file, "\n".join([header, *AWS_ROWS, ""]))
    assert (flows.sizes.tolist(), warnings) == ([9000, 200, 30], "")
    assert show_key(flows.keys[0]).count("10.0.1.5") == 1


def test_a_nat_gateway_is_pointed_out_where_the_log_cannot_undo_it(file):
    rows = [row.rsplit(" ", 2)[0] for row in AWS_ROWS]
    assert "NAT gateway" in warnings_of(file, "\n".join([AWS_HEADER, *rows, ""]))[1]
    assert warnings_of(file, "\n".join([AWS_HEADER, *rows[2:], ""]))[1] == ""


RECORDS = [{"t": n, "a": "10.0.0.1", "b": "2.2.2.2", "n": n, "tags": [{}]} for n in range(1, 41)]
NAMES = ["start=t", "src=a", "dst=b", "bytes=n"]


def page(records):
    return {"links": [{"rel": "next"}], "rsp": {"rows": records, "more": [{"n": 5}]}, "rc": 0}


@pytest.mark.parametrize("block", [350, text.BLOCK])
@pytest.mark.parametrize(
    "content",
    [
        json.dumps(page(RECORDS)),
        json.dumps([page(RECORDS[:9]), page([]), page(RECORDS[9:])], indent=2),
        "".join(f"<14>1 2024-01-31T13:45:00Z fw app - - - {json.dumps(r)}\n" for r in RECORDS),
    ],
    ids=["under a key", "in pages", "in syslog"],
)
def test_wrapped_records_show_their_own_keys_and_the_hint_works(file, monkeypatch, content, block):
    monkeypatch.setattr(text, "BLOCK", block)
    with pytest.raises(InputError, match="among: a, b, n, t") as error:
        read(file, content)
    assert "--column start=" in error.value.fix and "NetFlow" in error.value.fix
    assert read(file, columns=NAMES)[1].sizes.tolist() == list(range(1, 41))


def test_other_lines_of_a_syslog_are_counted(file):
    first, second, third = (CASES / "ntopng-syslog.log").read_text().splitlines()
    flows, warnings = warnings_of(file, "\n".join([first, "", second[:200], third]))
    assert flows.sizes.sum() == 418_000
    assert "skipped 1 row: it holds no whole JSON object (first at line 3)" in warnings


@pytest.mark.parametrize(
    ("start", "padding"),
    [
        (HEADER + ROWS, ",,,,\n"),
        (HEADER + ROWS, "word\n"),
        ("ts=1 src=::1 dst=::2 bytes=5\n" * 50, "x\n"),
    ],
    ids=["blank rows", "bad rows", "log"],
)
def test_a_long_run_of_useless_rows_is_refused_and_shorter_ones_are_not(
    file, monkeypatch, start, padding
):
    monkeypatch.setattr(text, "BLOCK", 2000)
    monkeypatch.setattr("flowsplit.inputs.tables.rows.MAX_USELESS", 3000)
    monkeypatch.setattr("flowsplit.inputs.traffic.records.reader._MOST_BAD", 3000)
    once = read(file, start)[1].sizes.sum()
    assert read(file, (start + padding * 2000) * 3)[1].sizes.sum() == 3 * once
    with pytest.raises(InputError, match="rows in a row cannot be used"):
        read(file, start + padding * 6000)


@pytest.mark.parametrize("kept", [slice(90, None), slice(None, -90)], ids=["start", "end"])
def test_a_syslogs_first_record_may_be_cut(file, kept):
    first, *rest = (CASES / "ntopng-syslog.log").read_text().splitlines()
    traffic, flows = read(file, "\n".join([first[kept], *rest]))
    assert len(flows.sizes) == 4 and traffic.tally.skipped.total() == 1
