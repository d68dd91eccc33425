"""Which addresses are the site's own, so that traffic in and traffic out can be judged apart."""

import ipaddress
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Records
from flowsplit.core.hashes import flow_ids
from flowsplit.core.keys import reversed_keys
from flowsplit.inputs.traffic.model import Flows
from flowsplit.inputs.traffic.prefixes import Prefix, matches, parse_prefixes

Way = Literal["inbound", "outbound", "all"]

_PRIVATE = parse_prefixes("10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,100.64.0.0/10,fc00::/7")
_LOCAL = parse_prefixes("224.0.0.0/3,169.254.0.0/16,ff00::/8,fe80::/10")  # never forwarded
_LENGTHS = {4: (32, 24, 16, 8), 6: (64, 48, 32)}  # of the prefixes that sites are given
_SAMPLE = 1 << 14  # packets or records: enough to know a share of the bytes to about 1%

# Nearly all that crosses an uplink has exactly one end at the site. The rest is the LAN's own.
_CROSSING = 0.9
_FIRST_CLIENT_PORT = 1024


@dataclass(frozen=True)
class Site:
    addresses: tuple[str, ...]
    basis: Literal["given", "inferred", "one direction", "unknown"]

    def select(self, keys: Records, way: Way) -> Bools:
        if way == "all":
            return np.ones(len(keys), np.bool_)
        source, destination = (matches(keys, self.addresses, side) for side in _SIDES)
        here, there = (source, destination) if way == "outbound" else (destination, source)
        return here & ~there & ~matches(keys, _LOCAL, "dst")


_SIDES: tuple[Literal["src"], Literal["dst"]] = ("src", "dst")


class TrafficSample:
    """Packets or records taken evenly from the whole input, and the times that it covers."""

    def __init__(self) -> None:
        self.earliest = math.inf
        self.latest = -math.inf
        self._parts: list[tuple[Records, Floats]] = []
        self._stride = 1
        self._rng = np.random.default_rng(0)

    def watch(self, chunks: Iterator[Any]) -> Iterator[Any]:
        for chunk in chunks:
            starts = chunk[1]
            ends = chunk.ends if isinstance(chunk, Flows) else chunk.times
            self.earliest = min(self.earliest, starts.min())
            self.latest = max(self.latest, ends.max())
            # At random, since packets in and out often alternate.
            taken = self._rng.choice(len(chunk.keys), len(chunk.keys) // self._stride, False)
            self._parts.append((chunk.keys.take(taken), chunk.sizes.take(taken)))
            while sum(len(keys) for keys, _ in self._parts) > 2 * _SAMPLE:
                self._parts = [(k[::2].copy(), s[::2].copy()) for k, s in self._parts]
                self._stride *= 2
            yield chunk

    def taken(self) -> tuple[Records, Floats]:
        keys, sizes = map(np.concatenate, zip(*self._parts, strict=True))
        return keys, sizes.astype(np.float64)


def find_site(keys: Records, sizes: Floats) -> Site:
    """The site: the private addresses, or else the longest prefix, at one end of most bytes."""
    forwarded = ~matches(keys, _LOCAL, "dst")
    keys = keys[forwarded]
    sizes = sizes[forwarded]
    found = []
    for version in _LENGTHS:
        chosen = keys["version"] == version
        if chosen.any():
            found += _prefixes(keys[chosen], sizes[chosen], version)
    if found and _crossing_bytes(keys, sizes, found) >= _CROSSING * sizes.sum():
        return Site(tuple(map(str, found)), "inferred")
    is_answered = np.isin(flow_ids(reversed_keys(keys)), flow_ids(keys))
    both_ways = sizes[is_answered].sum() > (1 - _CROSSING) * sizes.sum()
    return Site((), "unknown" if both_ways else "one direction")


def _crossing_bytes(keys: Records, sizes: Floats, prefixes: Sequence[Prefix]) -> float:
    return float(sizes[matches(keys, prefixes, "src") != matches(keys, prefixes, "dst")].sum())


def _prefixes(keys: Records, sizes: Floats, version: int) -> list[Prefix]:
    """The site's prefixes of one IP version. If both ends would do, it is the clients' end."""
    enough = _CROSSING * sizes.sum()
    private = [p for p in _PRIVATE if any(matches(keys, [p], side).any() for side in _SIDES)]
    if _crossing_bytes(keys, sizes, private) >= enough:
        return private
    fitting: list[Prefix] = []
    for length in _LENGTHS[version]:
        half, shift = ("low", 32 - length) if version == 4 else ("high", 64 - length)
        ends = np.concatenate([keys[f"{side}_{half}"] for side in _SIDES]) >> np.uint64(shift)
        values, owners = np.unique(ends, return_inverse=True)
        for value in values[np.bincount(owners, np.tile(sizes, 2)) >= enough].tolist():
            kind = ipaddress.IPv4Network if version == 4 else ipaddress.IPv6Network
            fitting.append(kind((value << (shift if version == 4 else shift + 64), length)))
    covered = {prefix: _crossing_bytes(keys, sizes, [prefix]) for prefix in fitting}
    fitting = [prefix for prefix in fitting if covered[prefix] >= enough]
    # A heavy host must not stand for its network: a shorter prefix wins if it explains more.
    best = max(fitting, key=lambda p: (_is_client(keys, p), covered[p], p.prefixlen), default=None)
    return [best] if best else []


def _is_client(keys: Records, prefix: Prefix) -> bool:
    sends, receives = (matches(keys, [prefix], side) for side in _SIDES)
    ports = np.concatenate((keys["sport"][sends], keys["dport"][receives]))
    return bool(np.median(ports) >= _FIRST_CLIENT_PORT)
