import gzip
import json
import subprocess
from datetime import UTC, datetime

import polars as pl
import pytest

from flowsplit.core.errors import InputError
from flowsplit.core.keys import show_key
from flowsplit.inputs import text
from flowsplit.inputs.tables import reader as tables
from flowsplit.inputs.traffic.records import keyed
from tests.inputs.traffic.wire import read

T = 1706708700  # 2024-01-31 13:45:00 UTC
OUT = ("tcp 192.0.2.1:40000 > 198.51.100.7:443", T, T + 2.5, 5000, 10)
BACK = ("tcp 198.51.100.7:443 > 192.0.2.1:40000", T, T + 2.5, 70000, 50)
PING = ("icmp6 2001:db8::1 > 2001:db8::2", T + 1, T + 1, 104, 1)

PLAIN = f"""start,end,src,dst,sport,dport,protocol,bytes,packets
{T},{T + 2.5},192.0.2.1,198.51.100.7,40000,443,tcp,5000,10
{T},{T + 2.5},198.51.100.7,192.0.2.1,443,40000,6,70000,50
{T + 1},{T + 1},2001:db8::1,2001:db8::2,0,32768,IPv6-ICMP,104,1
"""
ZEEK = [
    "ts id.orig_h id.orig_p id.resp_h id.resp_p proto ip_proto duration orig_bytes resp_bytes "
    "orig_pkts orig_ip_bytes resp_pkts resp_ip_bytes",
    f"{T}.000000 192.0.2.1 40000 198.51.100.7 443 tcp 6 2.500000 1 2 10 5000 50 70000",
    f"{T + 1}.000000 2001:db8::1 128 2001:db8::2 129 icmp 58 - - - 1 104 0 0",
]
NFDUMP = [
    {"export_sysid": 1, "first": "2024-01-31T13:45:00.000", "last": "2024-01-31T13:45:02.500"}
    | {"src4_addr": "192.0.2.1", "dst4_addr": "198.51.100.7", "src_port": 40000, "dst_port": 443}
    | {"proto": 6, "in_bytes": 5000, "in_packets": 10, "out_bytes": 70000, "out_packets": 50},
    {"first": "2024-01-31T13:45:01.000", "last": "2024-01-31T13:45:01.000", "label": "}, {"}
    | {"src6_addr": "2001:db8::1", "dst6_addr": "2001:db8::2", "sampled": 1, "nested": [{}]}
    | {"proto": 58, "in_bytes": 104, "in_packets": 1},
]
AWS = f"""2 123 eni-1 192.0.2.1 198.51.100.7 40000 443 6 10 5000 {T} {T + 2.5} ACCEPT OK
2 123 eni-1 198.51.100.7 192.0.2.1 443 40000 6 50 70000 {T} {T + 2.5} ACCEPT OK
2 123 eni-1 2001:db8::1 2001:db8::2 0 0 58 1 104 {T + 1} {T + 1} ACCEPT OK
"""
EXPORTS = {
    "flow table": PLAIN,
    "flow table, as a German spreadsheet": (
        "Flüsse\r\n\r\nOctets;Source IP;Destination IP;Src Port;Dst Port;Proto;Start Time;"
        "Duration (ms);Pkts\r\n"
        "5.000;192.0.2.1;198.51.100.7;40000;443;TCP;31.01.2024 13:45:00;2500,0;10\r\n"
        "70.000;::ffff:198.51.100.7;::ffff:192.0.2.1;443;40000;TCP;31.01.2024 13:45;2.500;50\r\n"
        "104;2001:db8::1;2001:db8::2;;;58;31.01.2024 13:45:01;0;1\r\n"
    ).encode("utf-16"),
    "nfdump table": """ts,te,td,sa,da,sp,dp,pr,ipkt,ibyt,opkt,obyt
2024-01-31 13:45:00,2024-01-31 13:45:02, 2.500,192.0.2.1,198.51.100.7,40000,443,TCP,10,5000,50,70000
2024-01-31 13:45:01,2024-01-31 13:45:01,   0.000,2001:db8::1,2001:db8::2,0,32768,ICMP6,1,104,0,0
Summary
flows,bytes,packets,avg_bps,avg_pps,avg_bpp
2,75104,61,240332,24,1231
""",
    "nfdump table, since 1.7.5": """firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows
2024-01-31 13:45:00.000,2.500,6,192.0.2.1,40000,198.51.100.7,443,10,5000,1
2024-01-31 13:45:00.000,2.500,6,198.51.100.7,443,192.0.2.1,40000,50,70000,1
2024-01-31 13:45:01.000,0.000,58,2001:db8::1,0,2001:db8::2,128.0,1,104,1
""",  # noqa: E501
    "nfdump JSON": json.dumps(NFDUMP, indent=1),
    "nfdump JSON, on one line": json.dumps(NFDUMP),
    "Zeek table": "#separator \\x09\n#path\tconn\n"
    + f"#fields {ZEEK[0]}\n#types time addr port addr\n{ZEEK[1]}\n#close 2024\n".replace(" ", "\t")
    + f"#fields {ZEEK[0]}\n{ZEEK[2]}\n#close 2024-01-31-14-00-00\n".replace(" ", "\t"),
    "Zeek JSON": "\n".join(
        json.dumps({k: v for k, v in zip(ZEEK[0].split(), row.split(), strict=True) if v != "-"})
        for row in ZEEK[1:]
    ),
    "AWS VPC table": "version account-id interface-id srcaddr dstaddr srcport dstport protocol "
    "packets bytes start end action log-status\n" + AWS,
    "AWS VPC table, without a header": gzip.compress(AWS.encode()),
    "AWS VPC table, from CloudWatch": AWS.replace("2 123", "2024-01-31T13:50:00.000Z 2 123"),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "flows.pcap"


def listed(flows):
    return [(show_key(key), *rest) for key, *rest in zip(*flows, strict=True)]


@pytest.mark.parametrize("name", EXPORTS)
def test_every_exporter_gives_the_same_directional_records(file, name):
    traffic, flows = read(file, EXPORTS[name])
    assert listed(flows) == [OUT, BACK, PING]
    assert (traffic.format, traffic.has_packets) == (name.partition(",")[0], False)
    assert (traffic.tally.skipped, traffic.tally.warnings, traffic.tally.done) == ({}, [], 1)


@pytest.mark.parametrize("name", ["nfdump table", "nfdump JSON", "Zeek JSON"])
def test_batches_may_end_anywhere(file, monkeypatch, name):
    monkeypatch.setattr(keyed, "_JSON_BATCH", 1)
    monkeypatch.setattr(tables, "MAX_TITLE_LINES", 1)
    for block in (60, 130, 250, 270):
        monkeypatch.setattr(text, "BLOCK", block)
        traffic, flows = read(file, EXPORTS[name])
        assert (listed(flows), traffic.tally.skipped) == ([OUT, BACK, PING], {})


def test_nfstream_gives_each_direction_its_own_times(file):
    sides = [
        f"{side}_{name}"
        for side in ("bidirectional", "src2dst", "dst2src")
        for name in ("first_seen_ms", "last_seen_ms", "bytes")
    ]
    header = ",".join(["src_ip,src_port,dst_ip,dst_port,protocol", *sides])
    rows = "10.0.0.1,1,10.0.0.2,2,17,1000,9000,30,1000,8000,10,2000,9000,20\n"
    rows += "10.0.0.1,3,10.0.0.2,4,17,1000,1500,5,1000,1500,5,0,0,0\n"
    assert listed(read(file, f"{header}\n{rows}")[1]) == [
        ("udp 10.0.0.1:1 > 10.0.0.2:2", 1, 8, 10, 0),
        ("udp 10.0.0.2:2 > 10.0.0.1:1", 2, 9, 20, 0),
        ("udp 10.0.0.1:3 > 10.0.0.2:4", 1, 1.5, 5, 0),
    ]


def test_parquet_with_native_types_plain_or_compressed(file):
    frame = pl.read_csv(PLAIN.encode()).with_columns(
        pl.col("src", "protocol").cast(pl.Categorical),
        start=pl.Series([datetime.fromtimestamp(t, UTC) for t in (T, T, T + 1)]),
        duration=pl.duration(milliseconds=((pl.col("end") - pl.col("start")) * 1000).cast(int)),
    )
    frame.drop("end").write_parquet(file)
    stored = file.read_bytes()
    for content in (stored, gzip.compress(stored)):
        traffic, flows = read(file, content)
        assert (traffic.format, listed(flows)) == ("flow Parquet", [OUT, BACK, PING])
    with pytest.raises(InputError, match="as Parquet"):
        read(file, stored[:-20])
    frame.drop("end").with_columns(start=pl.struct(at="start")).write_parquet(file)
    with pytest.raises(InputError, match="no start column"):
        read(file)
    assert listed(read(file, columns=["start=start.at"])[1]) == [OUT, BACK, PING]


def test_columns_can_be_named_by_the_user(file):
    file.write_text(PLAIN.replace("bytes", "Menge").replace("src", "Von"))
    with pytest.raises(InputError, match=r"line 1: no src column.*--column src=HEADER"):
        read(file)
    for columns in (["bytes=Menge", "src=von"], {"bytes": "Menge", "src": "Von"}):
        assert listed(read(file, columns=columns)[1]) == [OUT, BACK, PING]
    for columns, message in ((["byts=Menge"], "Did you mean bytes"), (["bytes"], "FIELD=HEADER")):
        with pytest.raises(InputError, match=message):
            read(file, columns=columns)


def test_sampling_comes_from_a_column_unless_it_is_given(file):
    rates = zip(PLAIN.splitlines(), ("sampling_rate", 100, 0, ""), strict=True)
    _, flows = read(file, "".join(f"{line},{rate}\n" for line, rate in rates))
    assert (flows.sizes.tolist(), flows.packets.tolist()) == ([500000, 70000, 104], [1000, 50, 1])
    assert read(file, sampling=2)[1].sizes.tolist() == [10000, 140000, 208]


def test_the_prefix_filter_sees_each_direction(file):
    traffic, flows = read(file, EXPORTS["Zeek table"], dst="192.0.2.0/24,2001:db8::/32")
    assert (listed(flows), traffic.tally.skipped) == ([BACK, PING], {"outside the prefixes": 1})
    assert listed(read(file, src=["2001:db8::1"], dst=["::/0"])[1]) == [PING]
    with pytest.raises(InputError, match="Check the source and destination prefixes"):
        read(file, src=["10.0.0.0/8"])


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("1,2,10.0.0.1,10.0.0.2,1,2,6,lots,1", "bytes is not a size"),
        ("1,2,10.0.0.1,10.0.0.2,1,2,6,nan,1", "bytes is not a size"),
        ("1,2,10.0.0.1,10.0.0.2,1,2,6,-5,1", "bytes is negative"),
        ("1,2,10.0.0.1,10.0.0.2,1,2,6,1e300,1", "a count is too large"),
        ("1,2,10.0.0.1,10.0.0.2,1,2,6,,1", "the byte count is absent"),
        ("1,2,10.0.0.1,10.0", "the byte count is absent"),
        (",2,10.0.0.1,10.0.0.2,1,2,6,5,1", "the start time is absent"),
        ("3,2,10.0.0.1,10.0.0.2,1,2,6,5,1", "the flow ends before it starts"),
        (f"0,{T},10.0.0.1,10.0.0.2,1,2,6,5,1", "the flow lasts over a year"),
        ("1e300,1e300,10.0.0.1,10.0.0.2,1,2,6,5,1", "the time is out of range"),
        ("1,2,host.example,10.0.0.2,1,2,6,5,1", "src is not an IP address"),
        ("1,2,10.0.0.1,,1,2,6,5,1", "dst is not an IP address"),
        ("1,2,10.0.0.1,::2,1,2,6,5,1", "the addresses mix IPv4 and IPv6"),
        ("1,2,10.0.0.1,10.0.0.2,70000,2,6,5,1", "a port is invalid"),
        ("1,2,10.0.0.1,10.0.0.2,1,2,256,5,1", "the protocol is unknown"),
        ("1,2,10.0.0.1,10.0.0.2,1,2,6,5,000,1", "there are more cells than headers"),
    ],
)
def test_a_bad_row_is_counted_and_its_line_given(file, row, reason):
    traffic, flows = read(file, f"{PLAIN}{row}\n1,2,-,-,-,-,-,-,-\n")
    assert listed(flows) == [OUT, BACK, PING]
    assert traffic.tally.skipped == {reason: 1, "no data": 1}
    (warning,) = traffic.tally.warnings
    assert f"{reason} (first at line 5" in warning


def test_a_rare_protocol_without_ports_keeps_its_bytes(file):
    _, flows = read(file, PLAIN + "1,2,10.0.0.1,10.0.0.2,0,0,SWIPE,5,1\n")
    assert listed(flows)[-1] == ("255 10.0.0.1 > 10.0.0.2", 1, 2, 5, 1)


def test_the_least_table_is_read_with_warnings(file):
    traffic, flows = read(file, "time,source,destination,bytes\n1,10.0.0.1,10.0.0.2,5\n")
    assert listed(flows) == [("255 10.0.0.1 > 10.0.0.2", 1, 1, 5, 0)]
    assert len(traffic.tally.warnings) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.partition("\n")[0], "no IP traffic"),
        ("[]", "no IP traffic"),
        (f"2 123 eni-1 - - - - - - - {T} {T} - NODATA", "1 skipped: no data"),
        (EXPORTS["Zeek JSON"][:-1] + "\n{}", "line 2: cannot read this JSON record"),
        (EXPORTS["Zeek JSON"] + "\n\n7", "line 4: .*not an object"),
        pytest.param('{"a":' + "[" * 100_000, "nested too deeply", id="deep"),
        ('{"a": 1}', "no start column"),
        (gzip.compress(PLAIN.encode())[:-9], "gzip data ends early"),
    ],
)
def test_unusable_exports_are_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        read(file, content)


def test_public_exports_give_their_true_totals(samples):
    for name, size, packets in [
        ("nfdump-1.7.1-tls2.csv", 2630315, 7451),  # as its own summary says
        ("nfdump-1.7.1-tls2.json", 2630315, 7451),
        ("nfstream-6.6.0-tls2.csv", 2734637, 7451),  # as tshark counts its capture
        ("aws-vpc-v2-otel.log", 4249, 20),  # its other record was rejected
    ]:
        traffic, flows = read(samples / "flows" / name)
        assert (flows.sizes.sum(), flows.packets.sum()) == (size, packets)
        assert traffic.tally.skipped.total() == name.startswith("aws")
    captured = set(read(samples / "captures/pcpp-tls2.pcap")[1].keys.tolist())
    for name in ("nfdump-1.7.1-tls2.csv", "nfdump-1.7.1-tls2.json", "nfstream-6.6.0-tls2.csv"):
        assert set(read(samples / "flows" / name)[1].keys.tolist()) == captured
    for log in (samples / "flows").glob("zeek-*.log"):
        program = r"/^#fields/{for(i=2;i<=NF;i++)if($i~/_ip_bytes/)c[i-1]}!/^#/{for(i in c)s+=$i}"
        total = subprocess.check_output(["awk", "-F\t", program + "END{print s}", log])
        assert read(log)[1].sizes.sum() == int(total)
