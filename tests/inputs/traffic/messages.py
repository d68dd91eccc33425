"""NetFlow, IPFIX and sFlow messages built byte by byte from their specifications."""

import socket
import struct
import subprocess
import time
from pathlib import Path

from tests.inputs.traffic import wire
from tests.inputs.traffic.wire import A4, B4

T = 1_706_708_700
ENDS = {(8, 4): wire.packed(A4), (12, 4): wire.packed(B4), (7, 2): 1000, (11, 2): 2000, (4, 1): 17}
KEY, BACK = f"udp {A4}:1000 > {B4}:2000", f"udp {B4}:2000 > {A4}:1000"


def a_set(number, body):
    return struct.pack("!HH", number, 4 + len(body)) + body


def specifiers(record):
    """A record is values by (element, length), or by (element, length, enterprise)."""
    return b"".join(
        struct.pack("!HHI", key[0] | 0x8000, *key[1:]) if key[2:] else struct.pack("!HH", *key)
        for key in record
    )


def template(version, number, record):
    return a_set(2 * (version == 10), struct.pack("!HH", number, len(record)) + specifiers(record))


def options(version, number, record):
    """Two sets, the template and the record, whose first field is the scope."""
    counts = (len(record), 1) if version == 10 else (4, 4 * len(record) - 4)
    body = struct.pack("!3H", number, *counts) + specifiers(record) + bytes(2)
    return a_set(3 if version == 10 else 1, body), data(number, record)


def data(number, *records):
    def encoded(size, value):
        if size != 0xFFFF:
            return value if isinstance(value, bytes) else value.to_bytes(size)
        return (
            bytes([len(value)]) if len(value) < 255 else b"\xff" + len(value).to_bytes(2)
        ) + value

    return a_set(number, b"".join(encoded(k[1], v) for r in records for k, v in r.items()))


def message(version, *sets, uptime=100_000, time=T, domain=1):
    body = b"".join(sets)
    if version == 9:
        return struct.pack("!HH4I", 9, len(sets), uptime, time, 0, domain) + body
    return struct.pack("!HH3I", 10, 16 + len(body), time, 0, domain) + body


def whole(version, *records, **header):
    return message(version, template(version, 256, records[0]), data(256, *records), **header)


def version5(first, last, uptime, sampling=0):
    ends = wire.packed(A4) + wire.packed(B4)
    record = struct.pack("!8s8x4IHH2xB9x", ends, 2, 700, first, last, 1000, 2000, 17)
    return struct.pack("!HH4IHH", 5, 1, uptime, T, 500_000_000, 0, 0, sampling) + record


def sflow(*samples):
    header = struct.pack("!II4s4I", 5, 1, wire.packed(A4), 0, 1, 1, len(samples))
    return header + b"".join(samples)


def item(kind, body):
    body += bytes(-len(body) % 4)
    return struct.pack("!II", kind, len(body)) + body


def sample(record, rate, *, expanded=False, source=1, came_by=1, output=2):
    if expanded:
        fields = (1, 0, source, rate, 0, 0, 0, came_by, 0, output, 1)
        return item(3, struct.pack("!11I", *fields) + record)
    return item(1, struct.pack("!8I", 1, source, rate, 0, 0, came_by, output, 1) + record)


def raw_header(frame, length):
    return item(1, struct.pack("!4I", 1, length, 4, len(frame)) + frame)


def sent(payload, src="10.0.0.1", dst="10.0.0.9", port=5000):
    return wire.ipv4(wire.udp(port, 2055, payload), src=src, dst=dst)


def capture(*payloads):
    return wire.pcap(map(sent, payloads))


def collect(nfcapd, payloads, folder):
    """Have nfcapd receive these messages on the loopback, and write its files to `folder`."""
    folder.mkdir()
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    command = [nfcapd, "-w", folder, "-b", address[0], "-p", str(address[1])]
    with subprocess.Popen(command) as collector, socket.socket(type=socket.SOCK_DGRAM) as sender:
        try:
            while not any(folder.iterdir()):
                assert collector.poll() is None
                time.sleep(0.01)
            for payload in payloads:
                sender.sendto(payload, address)
            while _waiting_at(address[1]):
                time.sleep(0.01)
            time.sleep(0.05)
        finally:
            collector.terminate()
    return folder


def _waiting_at(port):
    """The bytes in the receive queue of a UDP port."""
    rows = (line.split() for line in Path("/proc/net/udp").read_text().splitlines())
    return sum(int(row[4][-8:], 16) for row in rows if row[1].endswith(f":{port:04X}"))
