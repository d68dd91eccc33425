"""Packets and capture files built byte by byte from their specifications."""

import ipaddress
import struct

import numpy as np

from flowsplit.inputs.traffic.reader import ReadOptions, open_traffic

A4, B4, A6, B6 = "192.0.2.1", "198.51.100.200", "2001:db8::1", "fd00:1:2:3:8000::ff"
MACS = bytes(range(2, 14))


def packed(address):
    return ipaddress.ip_address(address).packed


def udp(sport=1000, dport=2000, payload=b"data"):
    return struct.pack("!4H", sport, dport, 8 + len(payload), 0) + payload


def tcp(sport=1000, dport=2000):
    return struct.pack("!HHIIBBHHH", sport, dport, 1, 1, 0x50, 0x10, 512, 0, 0)


def ipv4(payload, protocol=17, src=A4, dst=B4, fragment=0, options=b""):
    size = 20 + len(options)
    fields = (0x40 | size // 4, 0, size + len(payload), 1, fragment, 64, protocol, 0)
    return struct.pack("!BBHHHBBH", *fields) + packed(src) + packed(dst) + options + payload


def ipv6(payload, protocol=17, src=A6, dst=B6):
    header = struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64)
    return header + packed(src) + packed(dst) + payload


def ethertype(packet):
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def ppp(packet):
    return (b"\x00\x21" if packet[0] >> 4 == 4 else b"\x00\x57") + packet


def pppoe(inner):
    return b"\x11\x00\x00\x07" + struct.pack("!H", len(inner)) + inner


def family(packet, order):
    return struct.pack(f"{order}I", 2 if packet[0] >> 4 == 4 else 24)


# By name: the link type, and how it wraps an IP packet.
LINKS = {
    "ethernet": (1, lambda p: MACS + ethertype(p) + p),
    "vlan": (1, lambda p: MACS + b"\x81\x00\x00\x05" + ethertype(p) + p),
    "qinq": (1, lambda p: MACS + b"\x88\xa8\x00\x05\x81\x00\x00\x06" + ethertype(p) + p),
    "mpls": (1, lambda p: MACS + b"\x88\x47\x00\x10\x00\x40\x00\x20\x01\x40" + p),
    "pppoe": (1, lambda p: MACS + b"\x81\x00\x00\x07\x88\x64" + pppoe(ppp(p))),
    "short pppoe": (1, lambda p: MACS + b"\x88\x64" + pppoe(ppp(p)[1:])),
    "snap": (1, lambda p: MACS + struct.pack("!HI2x", 8 + len(p), 0xAAAA0300) + ethertype(p) + p),
    "sll": (113, lambda p: b"\0\0\0\1\0\6" + MACS[:8] + ethertype(p) + p),
    "sll2": (276, lambda p: ethertype(p) + b"\0\0\0\0\0\2\0\1\0\6" + MACS[:8] + p),
    "raw": (101, lambda p: p),
    "null": (0, lambda p: family(p, "<") + p),
    "loop": (108, lambda p: family(p, ">") + p),
    "ppp": (9, lambda p: b"\xff\x03" + ppp(p)),
    "cisco hdlc": (104, lambda p: b"\x0f\x00" + ethertype(p) + p),
}


def pcap(frames, link=101, order="<", nano=False):
    """Frame `n` is at 1000.25 + n seconds, and was 100 bytes longer on the wire."""
    magic, quarter = (0xA1B23C4D, 250_000_000) if nano else (0xA1B2C3D4, 250_000)
    records = (
        struct.pack(f"{order}4I", 1000 + n, quarter, len(frame), len(frame) + 100) + frame
        for n, frame in enumerate(frames)
    )
    return struct.pack(f"{order}IHH8xII", magic, 2, 4, 65535, link) + b"".join(records)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", 12 + len(body))
    return struct.pack(f"{order}I", kind) + size + body + size


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link, order="<", resolution=6, offset=0):
    options = struct.pack(f"{order}HHB3xHHq4x", 9, 1, resolution, 14, 8, offset)
    return block(1, struct.pack(f"{order}H2xI", link, 0) + options, order)


def enhanced(frame, ticks=0, number=0, order="<"):
    fields = (number, *divmod(ticks, 1 << 32), len(frame), len(frame) + 100)
    return block(6, struct.pack(f"{order}5I", *fields) + frame, order)


def simple(frame, order="<"):
    return block(3, struct.pack(f"{order}I", len(frame)) + frame, order)


def read(path, content=None, **options):
    """The traffic, and all of its chunks as one."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    traffic = open_traffic(path, ReadOptions(**options))
    chunks = list(traffic.chunks)
    assert all(len(column) and column.flags.c_contiguous for chunk in chunks for column in chunk)
    return traffic, chunks[0]._make(map(np.concatenate, zip(*chunks, strict=True)))
