"""`flowsplit compare` on flow records, beside Polars reading them. Whole processes are timed.

    records.py [--small] [--brief]

`--brief` runs only the CSV in which nearly every row is a flow of its own.
"""

import json
import struct
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import FLOWSPLIT, SMALL, race, run, show

BRIEF = "--brief" in sys.argv
ROWS = 50_000 if SMALL else 2_000_000
DISTINCT_ROWS = ROWS * 3 // 2
SECONDS = 600
EPOCH = 1_700_000_000
POLICIES = ("--policy", "table", "--policy", "thr", "--policy", "mbd-/adbr")

# The peer parses the file, and gives its times and addresses the types that replay needs.
PEER = """
import sys, polars as pl
times = pl.col("start", "end").str.to_datetime("%Y-%m-%d %H:%M:%S.%3f", cache=False)
def address(name):
    parts = pl.col(name).str.split_exact(".", 3).struct
    return sum(parts[n].cast(pl.UInt32) * 256 ** (3 - n) for n in range(4)).alias(name)
read = pl.read_csv if sys.argv[1].endswith("csv") else pl.read_ndjson
read(sys.argv[1]).with_columns(times, address("src"), address("dst"))
"""
# By NetFlow v9's element numbers.
ELEMENTS = {8: ">u4", 12: ">u4", 7: ">u2", 11: ">u2", 4: "u1", 1: ">u4", 2: ">u4"}
RECORD = np.dtype([(str(n), kind) for n, kind in (ELEMENTS | {22: ">u4", 21: ">u4"}).items()])


def records(count, flows, first_second=0):
    """In order of their end, as exporters send them. They last 2 s on average."""
    rng, rows = np.random.default_rng(first_second), np.zeros(count, RECORD)
    flow = rng.integers(0, flows, count)
    rows["8"], rows["12"] = 0x0A000000 + flow, 0xC6120001 + flow % 251
    rows["7"], rows["11"], rows["4"] = 49152 + flow % 16_000, 443, 6
    rows["1"] = np.minimum(500 * (1 + rng.pareto(1.3, count)), 1e9)
    rows["2"] = rows["1"] // 1000 + 1
    rows["21"] = 1000 * (100 + first_second + np.sort(rng.uniform(0, SECONDS, count)))
    rows["22"] = rows["21"] - np.minimum(rng.exponential(2000, count), 60_000)
    return rows


def half_turned(rows):
    """Every other record goes the other way, so that `compare` must judge two directions."""
    for one, other in (("8", "12"), ("7", "11")):
        rows[one][::2], rows[other][::2] = rows[other][::2].copy(), rows[one][::2].copy()
    return rows


def table(rows):
    frame = pl.DataFrame({name: rows[name].astype(np.int64) for name in RECORD.names})

    def dotted(name):
        return pl.concat_str([pl.col(name) // 256**n % 256 for n in (3, 2, 1, 0)], separator=".")

    start, end = (pl.from_epoch(pl.col(name) + 1000 * EPOCH, "ms") for name in ("22", "21"))
    named = {"sport": "7", "dport": "11", "protocol": "4", "bytes": "1", "packets": "2"}
    return frame.select(start=start, end=end, src=dotted("8"), dst=dotted("12"), **named)


def write_netflow(path, rows):
    fields = b"".join(struct.pack("!HH", int(n), RECORD[n].itemsize) for n in RECORD.names)
    template = struct.pack("!4H", 0, 8 + len(fields), 256, len(RECORD.names)) + fields
    with path.open("wb") as stream:
        stream.write(struct.pack("<6I", 0xA1B2C3D4, 0x40002, 0, 0, 65535, 101))
        for number, at in enumerate(range(0, len(rows), 30)):
            part = rows[at : at + 30]
            second = int(part["21"][-1]) // 1000 + 1
            body = struct.pack("!HH4I", 9, len(part), 1000 * second, EPOCH + second, number, 1)
            body += template * (number % 20 == 0)
            body += struct.pack("!HH", 256, 4 + part.nbytes) + part.tobytes()
            size = 28 + len(body)
            stream.write(struct.pack("<4I", EPOCH + second, 0, size, size))
            stream.write(struct.pack("!HH4xHHII", 0x4500, size, 0x4011, 0, 1, 2))
            stream.write(struct.pack("!4H", 2055, 2055, size - 20, 0) + body)


def replay(name, path, count, *peers, rounds=1 if SMALL else 3, policies=POLICIES):
    cost, *others = race((*FLOWSPLIT, "compare", path, *policies, "--json"), *peers, rounds=rounds)
    flows = json.loads(cost.output)["input"]["flows"]
    show(
        f"{name}, {count:,} rows, {flows:,} flows",
        f"{cost.seconds:.2f} s, {count / cost.seconds:,.0f} rows/s, {cost.megabytes:.0f} MB",
    )
    for peer in others:
        ratio = cost.seconds / peer.seconds
        show(
            "  Polars parses and types it", f"{peer.seconds:.2f} s; replay takes {ratio:.1f} times"
        )


def as_texts(rows):
    return table(rows).with_columns(pl.col("start", "end").dt.to_string("%Y-%m-%d %H:%M:%S%.3f"))


def write(folder):
    as_texts(records(DISTINCT_ROWS, 16_000_000)).write_csv(folder / "distinct.csv")
    if BRIEF:
        return
    texts = as_texts(records(ROWS, ROWS // 10))
    texts.write_csv(folder / "flows.csv")
    texts.write_ndjson(folder / "flows.json")
    write_netflow(folder / "netflow.pcap", records(2 * ROWS, ROWS // 10))
    write_netflow(folder / "both.pcap", half_turned(records(2 * ROWS, ROWS // 20)))
    for parts in (1, 10):
        tables = [table(records(ROWS, 254, n * SECONDS)).lazy() for n in range(parts)]
        pl.concat(tables).sink_parquet(folder / f"{parts}.parquet")


def main(folder):
    # In another process, since a child's peak memory starts from that of its parent.
    run(sys.executable, __file__, *sys.argv[1:], "--write", folder)
    path = folder / "distinct.csv"
    peer = (sys.executable, "-c", PEER, path)
    replay("CSV under table", path, DISTINCT_ROWS, peer, policies=POLICIES[:2])
    if BRIEF:
        return
    for name in ("csv", "json"):
        path = folder / f"flows.{name}"
        replay(name.upper(), path, ROWS, (sys.executable, "-c", PEER, path))
    replay("NetFlow v9", folder / "netflow.pcap", 2 * ROWS)
    replay("NetFlow v9, both directions", folder / "both.pcap", 2 * ROWS)
    for parts in (1, 10):
        replay("Parquet", folder / f"{parts}.parquet", parts * ROWS, rounds=1)


if __name__ == "__main__":
    if "--write" in sys.argv:
        write(Path(sys.argv[-1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
