"""Files that are all padding, nesting or repetition, through the command that reads each.

    limits.py [--small] [PART OF A NAME ...]

Each should get its result or a refusal within 5 s of the processor's time and 500 MB.
"""

import gzip
import os
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import FLOWSPLIT, SMALL, show

FLOWS = "start,end,src,dst,bytes\n1,2,10.0.0.1,192.0.2.1,500\n"
RECORD = '{"start": 1, "src": "10.0.0.1", "dst": "192.0.2.1", "bytes": 500}\n'
PAIRS = "start=1 src=10.0.0.1 dst=192.0.2.1 bytes=500\n"
LINKS = "source,target,capacity\na,b,1G\n"
GRAPHML = '<graphml><graph><node id="a"/><node id="b"/><edge source="a" target="b"/>'
LAB = "topology:\n  nodes: {a: , b: }\n  links:\n"
OSPF = "OSPF Router with ID (10.0.0.1)\nRouter Link States (Area 0)\nLS age: 1\n"
PCAP = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1).decode("latin-1")
SECTION = struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28).decode("latin-1")
SERIES = '{"status": "success", "data": {"resultType": "matrix", "result": ['
NODES = " ".join(f"n{number}" for number in range(9000))

COMPARE = ("compare", "--policy=table", "{}")
NETWORK = ("network", "--scheme=ecmp", "{}")
DEMANDS = ("network", "--scheme=ecmp", "--demands={}")
READINGS = ("network", "--scheme=ecmp", "--links={}")
TRACE = (*COMPARE[:2], "examples/flows.csv", "--paths=a=9M,b=9M", "--line=a:trace={}")

# By name: the command, and the file's start, what it repeats, for how many bytes, and its end.
FILES = {
    "flows: empty lines": (COMPARE, FLOWS, "\n", 30e6, ""),
    "flows: empty rows": (COMPARE, FLOWS, ",,,,\n", 30e6, ""),
    "flows: empty quoted rows": (COMPARE, FLOWS, '"" ,\n', 30e6, ""),
    "flows: words": (COMPARE, FLOWS, "word\n", 30e6, ""),
    "flows: empty JSON objects": (COMPARE, RECORD, "{},", 30e6, "{}"),
    "flows: words in a log": (COMPARE, PAIRS * 50, "a=b c\n", 30e6, ""),
    "flows: words in a syslog": (COMPARE, f"fw: {RECORD}" * 50, "word\n", 30e6, ""),
    "pcap: empty packets": (COMPARE, PCAP, "\0", 60e6, ""),
    "pcapng: empty sections": (COMPARE, "", SECTION, 60e6, ""),
    "links: empty lines": (NETWORK, LINKS, "\n", 30e6, ""),
    "links: empty rows": (NETWORK, LINKS, ",,,,\n", 14e6, ""),
    "matrix: empty cells": (NETWORK, ",a,b\na,0,1\nb,1,0\n", "," * 999 + "\n", 24e6, ""),
    "DOT: subgraphs 14 deep": (NETWORK, "graph {", "subgraph {", 140, "a -- b" + "}" * 15),
    "DOT: braces": (NETWORK, "graph {", "{", 4e5, ""),
    "DOT: a chain": (NETWORK, "graph {", "a--b--", 4.9e5, "a}"),
    "DOT: all to all": (NETWORK, "graph {", f"{{{NODES}}} -- ", 2e5, "a}"),
    "containerlab: links": (NETWORK, LAB, '  - endpoints: ["a:e1", "b:e1"]\n', 31e6, ""),
    "containerlab: brackets": (NETWORK, LAB + "   ", "[", 31e6, ""),
    "GraphML: empty tags": (NETWORK, GRAPHML, "<a/>", 60e6, "</graph></graphml>"),
    "GraphML: as many as allowed": (NETWORK, GRAPHML, "<a/>", 11.9e6, "</graph></graphml>"),
    "GraphML: open tags": (NETWORK, GRAPHML, "<a>", 8e6, ""),
    "GML: values": (NETWORK, "graph [", "a 1 ", 60e6, "]"),
    "GML: as many as allowed": (NETWORK, "graph [", "a 1 ", 11.9e6, "]"),
    "JSON: empty lists": (NETWORK, '{"nodes": [', "[],", 60e6, "[]]}"),
    "OSPF: words": (NETWORK, OSPF, "word\n", 60e6, ""),
    "OSPF: as many as allowed": (NETWORK, OSPF, "word\n", 7.4e6, ""),
    "SNDlib: comments": (NETWORK, "?SNDlib\n", "# no\n", 14.9e6, ""),
    "one long line": (NETWORK, "", "a", 60e6, ""),
    "demands: empty lines": (DEMANDS, "", "\n", 30e6, ""),
    "readings: empty lists": (READINGS, SERIES, "[],", 60e6, "[]]}}"),
    "trace: one instant": (TRACE, "", "1000\n", 60e6, ""),
    "trace: a month": (TRACE, "", "2591000000\n", 11, ""),
}


def write(path, start, repeated, size, end):
    count = int(min(size, 1e4 if SMALL else size) // len(repeated))
    with gzip.open(path, "wt", compresslevel=1, encoding="latin-1", newline="") as stream:
        stream.write(start)
        for done in range(0, count, 10_000):
            stream.write(repeated * min(count - done, 10_000))
        stream.write(end)


def try_file(name, command, path):
    words = [word.format(path) for word in command]
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen([*FLOWSPLIT, *words], stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        errors.seek(0)
        said = errors.read().strip().rpartition(f"{path}")[2][:70]
    outcome = {0: "read", 2: f"refused{said}"}.get(process.returncode, f"FAILED {said}")
    seconds = usage.ru_utime + usage.ru_stime
    show(name, f"{seconds:4.1f} s {usage.ru_maxrss / 1024:5.0f} MB  {outcome}")


if __name__ == "__main__":
    wanted = [word for word in sys.argv[1:] if word != "--small"] or [""]
    with tempfile.TemporaryDirectory() as folder:
        for name, (command, *shape) in FILES.items():
            if any(word in name for word in wanted):
                write(Path(folder, "file"), *shape)
                try_file(name, command, Path(folder, "file"))
