"""`flowsplit compare` on a large capture, beside nfpcapd and tshark. Whole processes are timed.

    replay.py [--small] [--brief]

`--brief` stops after the race with nfpcapd.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import FLOWSPLIT, SMALL, race, run, show

PACKETS, FLOWS, SECONDS = (100_000, 2000, 10) if SMALL else (10_000_000, 200_000, 100)
POLICIES = ("--policy", "table", "--policy", "thr", "--policy", "mbd-/adbr")

RECORD = np.dtype(
    [
        *((name, "<u4") for name in ("seconds", "microseconds", "captured", "length")),
        ("macs", "V12"),
        *((name, ">u2") for name in ("ethertype", "version", "total", "id", "flags", "ttl", "sum")),
        *((name, ">u4") for name in ("src", "dst")),
        *((name, ">u2") for name in ("sport", "dport", "udp_length", "udp_sum")),
        ("payload", "V22"),
    ]
)


def write_capture(path, packets):
    """UDP at a steady packet rate. Every flow lasts throughout; their sizes are heavy-tailed."""
    rng = np.random.default_rng(1)
    flows = np.zeros(FLOWS, RECORD)
    flows["ethertype"], flows["version"], flows["ttl"] = 0x0800, 0x4500, 0x4011
    flows["src"], flows["dst"] = 0x0A000000 + np.arange(FLOWS), 0xC6120001
    flows["sport"], flows["dport"] = rng.integers(49152, 65535, FLOWS), 40_000
    flows["captured"], flows["length"], flows["total"], flows["udp_length"] = 64, 64, 50, 30
    weights = 1 + rng.pareto(1.1, FLOWS)  # as on the internet, a few flows carry much of it
    with path.open("wb") as stream:
        stream.write(np.array([0xA1B2C3D4, 0x40002, 0, 0, 65535, 1], "<u4").tobytes())
        for start in range(0, packets, 100_000):
            chunk = flows[rng.choice(FLOWS, 100_000, p=weights / weights.sum())]
            micros = np.arange(start, start + 100_000) * (SECONDS * 1_000_000) // PACKETS
            chunk["seconds"], chunk["microseconds"] = np.divmod(micros, 1_000_000)
            chunk["seconds"] += 1_700_000_000
            stream.write(chunk.tobytes())


def main(folder):
    capture, tenth = folder / "large.pcap", folder / "tenth.pcap"
    write_capture(capture, PACKETS)
    write_capture(tenth, PACKETS // 10)
    (folder / "nfcapd").mkdir()
    ours, peer = race(
        (*FLOWSPLIT, "compare", capture, *POLICIES, "--json"),
        ("nfpcapd", "-r", capture, "-w", folder / "nfcapd"),
        rounds=1 if SMALL else 3,
    )
    document = json.loads(ours.output)
    found = document["input"]
    trials = document["directions"][0]["advice"][0]["standings"][0]["trials"]
    show(
        f"flowsplit, {found['packets']:,} packets, {found['flows']:,} flows",
        f"{ours.seconds:.2f} s",
    )
    show(
        "  the largest flow; the verdict's trials",
        f"{document['top_flows'][0]['share']:.1%}; {trials}",
    )
    show("  peak memory", f"{ours.megabytes:.0f} MB")
    show("nfpcapd -r", f"{peer.seconds:.2f} s, speed-up {peer.seconds / ours.seconds:.1f}")
    show(
        "  processor time: flowsplit; nfpcapd",
        f"{ours.processor_seconds:.2f} s; {peer.processor_seconds:.2f} s",
    )
    if "--brief" in sys.argv:
        return
    peer = run("tshark", "-q", "-n", "-z", "conv,udp", "-r", tenth)
    ratio = 10 * peer.seconds / ours.seconds
    show(
        "tshark -q -z conv,udp, on a tenth",
        f"{peer.seconds:.1f} s, speed-up {ratio:.0f} per packet",
    )
    everything = run(*FLOWSPLIT, "compare", capture, "--json", repeats=2)
    show("flowsplit with every policy", f"{everything.seconds:.1f} s")

    write_capture(capture, 10 * PACKETS)
    larger = run(*FLOWSPLIT, "compare", capture, *POLICIES, "--json")
    show("ten times the packets", f"{larger.seconds:.1f} s, {larger.megabytes:.0f} MB")

    write_capture(tenth, 100_000)
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "cache")
    show("first run, every policy, compiling", f"{run(*FLOWSPLIT, 'compare', tenth).seconds:.1f} s")
    show(
        "later run, 100,000 packets",
        f"{run(*FLOWSPLIT, 'compare', tenth, repeats=3).seconds:.2f} s",
    )
    show("--help", f"{run(*FLOWSPLIT, '--help', repeats=5).seconds:.2f} s")


if __name__ == "__main__":
    if not (shutil.which("nfpcapd") and shutil.which("tshark")):
        sys.exit("Install the Debian packages nfdump and tshark.")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
