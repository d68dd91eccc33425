"""Choosing traffic by its source or destination prefix."""

import ipaddress
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from flowsplit.core.arrays import Bools, Records
from flowsplit.core.errors import InputError
from flowsplit.core.specs import listed

Prefix: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network
PrefixesLike: TypeAlias = str | Sequence[str | Prefix]


def parse_prefixes(prefixes: PrefixesLike) -> list[Prefix]:
    """Prefixes or single addresses, listed or separated by commas. Host bits are ignored."""
    return [_prefix(text.strip()) for item in listed(prefixes) for text in str(item).split(",")]


def matches(keys: Records, prefixes: PrefixesLike, side: Literal["src", "dst"]) -> Bools:
    """For each key, whether its address on that `side` is in any of the `prefixes`."""
    found = np.zeros(len(keys), np.bool_)
    for prefix in parse_prefixes(prefixes):
        inside = keys["version"] == prefix.version
        masks = divmod(int(prefix.netmask), 1 << 64)
        values = divmod(int(prefix.network_address), 1 << 64)
        for half, mask, value in zip(("high", "low"), masks, values, strict=True):
            if mask:
                inside &= keys[f"{side}_{half}"] & np.uint64(mask) == np.uint64(value)
        found |= inside
    return found


def _prefix(text: str) -> Prefix:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        fix = "Write it like 192.0.2.0/24 or 2001:db8::/32."
        raise InputError(f"{text!r} is not a prefix", fix=fix) from None
