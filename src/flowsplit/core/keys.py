"""Flow keys: what identifies one direction of a conversation."""

import ipaddress
import re

import numpy as np

from flowsplit.core.arrays import Record, Records
from flowsplit.core.errors import InputError, unknown, within

TCP = 6
UDP = 17
PROTOCOLS = {
    "icmp": 1,
    "igmp": 2,
    "ipip": 4,
    "tcp": TCP,
    "udp": UDP,
    "ipv6": 41,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "icmp6": 58,
    "ospf": 89,
    "pim": 103,
    "vrrp": 112,
    "sctp": 132,
}
_FLOW_FIX = "Write it like 'tcp 192.168.1.20:40000 198.51.100.7:443', with IPv6 in [brackets]."

# Addresses are integers split into halves; an IPv4 address is in the low half. `ported` is 1 for
# unfragmented TCP and UDP. Everything else has zero ports and is hashed by its addresses alone,
# so that the fragments of one datagram stay together.
KEY = np.dtype(
    [
        ("src_high", np.uint64),
        ("src_low", np.uint64),
        ("dst_high", np.uint64),
        ("dst_low", np.uint64),
        ("sport", np.uint16),
        ("dport", np.uint16),
        ("protocol", np.uint8),
        ("version", np.uint8),
        ("ported", np.uint8),
    ],
    align=True,
)


def make_key(src: str, dst: str, sport: int = 0, dport: int = 0, protocol: int = TCP) -> Records:
    """An array of one key."""
    try:
        source = ipaddress.ip_address(src)
        destination = ipaddress.ip_address(dst)
    except ValueError as error:
        raise InputError(str(error), fix="Write it like 192.0.2.1 or 2001:db8::1.") from None
    if source.version != destination.version:
        raise InputError(f"{src} and {dst} mix IPv4 and IPv6", fix="Use one version for both.")
    ported = protocol in (TCP, UDP)
    halves = (*divmod(int(source), 1 << 64), *divmod(int(destination), 1 << 64))
    ports = (sport, dport) if ported else (0, 0)
    return np.array([(*halves, *ports, protocol, source.version, ported)], KEY)


def parse_flow(flow: str) -> tuple[int, tuple[str, int], tuple[str, int]]:
    """The protocol, and the address and port of each end, of a flow as `status` takes it."""
    words = flow.replace("->", " ").replace(">", " ").lower().split()
    if len(words) != 3:
        raise InputError(f"cannot read the flow {flow!r}", fix=_FLOW_FIX)
    if words[0] not in PROTOCOLS and not re.fullmatch(r"[0-9]{1,3}", words[0]):
        raise unknown("protocol", words[0], PROTOCOLS)
    protocol = PROTOCOLS.get(words[0]) or int(words[0])
    within("the protocol", protocol, 0, 255)
    ported = protocol in (PROTOCOLS["tcp"], PROTOCOLS["udp"])
    return protocol, _parse_end(words[1], ported), _parse_end(words[2], ported)


def _parse_end(text: str, ported: bool) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,9})", text)
    if not match:
        if ported:
            raise InputError(f"{text!r} has no port", fix=_FLOW_FIX)
        return text.strip("[]"), 0
    within("the port", int(match[3]), 0, 65535)
    return match[1] or match[2], int(match[3])


def random_keys(count: int, rng: np.random.Generator) -> Records:
    """IPv4 TCP keys from clients in 10.0.0.0/8 to servers in the test range 198.18.0.0/15."""
    keys = np.zeros(count, KEY)
    bits = rng.integers(0, 1 << 63, count, dtype=np.uint64)
    keys["src_low"] = 0x0A000000 | (bits & 0xFFFFFF)
    keys["dst_low"] = 0xC6120000 | ((bits >> 24) & 0x1FFFF)
    keys["sport"] = 0x8000 | ((bits >> 41) & 0x7FFF)
    keys["dport"] = 443
    keys["protocol"] = TCP
    keys["version"] = 4
    keys["ported"] = 1
    return keys


def show_address(high: int, low: int, version: int) -> str:
    number = int(high) << 64 | int(low)
    return str(ipaddress.IPv4Address(number) if version == 4 else ipaddress.IPv6Address(number))


def show_key(key: Record) -> str:
    """A key as text, such as `tcp 192.0.2.1:40000 > 198.51.100.7:443`."""
    ends = []
    for side, port in (("src", "sport"), ("dst", "dport")):
        text = show_address(key[f"{side}_high"], key[f"{side}_low"], key["version"])
        if key["ported"]:
            text = f"{text}:{key[port]}" if key["version"] == 4 else f"[{text}]:{key[port]}"
        ends.append(text)
    names = {number: name for name, number in PROTOCOLS.items()}
    return f"{names.get(key['protocol'], key['protocol'])} {ends[0]} > {ends[1]}"


def reversed_keys(keys: Records) -> Records:
    """The keys of the flows that answer these."""
    back = keys.copy()
    for one, other in (("src_high", "dst_high"), ("src_low", "dst_low"), ("sport", "dport")):
        back[one] = keys[other]
        back[other] = keys[one]
    return back
