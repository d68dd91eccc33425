"""The names and probe targets in a router's config.

Only interface names, the instance's name, addresses and numbers ever reach the kernel. The
names are held to a narrow alphabet here; the rest are parsed and then printed afresh.
"""

import ipaddress
import re
from typing import Annotated, NamedTuple

from pydantic import Field

from flowsplit.core.errors import InputError
from flowsplit.linux.values import Address
from flowsplit.service.values import OneOrMore, address_validator


def check_name(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9_]{1,24}", name):
        fix = "Use up to 24 lower-case letters, digits and underscores."
        raise InputError(f"{name!r} cannot name an instance", fix=fix)
    return name


class Target(NamedTuple):
    """What a probe asks, and of whom."""

    kind: str  # ping, tcp, dns or http
    address: Address
    port: int = 0
    page: str = "/"


def _parse_target(text: str) -> Target:
    if "://" not in text:
        return Target("ping", ipaddress.ip_address(text))
    found = re.fullmatch(r"(\w+)://(?:\[([^\]]*)\]|([^/:]*))(?::(\d{1,5}))?(/[!-~]*)?", text)
    ports = {"tcp": 0, "dns": 53, "http": 80}
    if not found or (kind := found[1].lower()) not in ports:
        raise ValueError(f"{text!r} is not a tcp://, dns:// or http:// address")
    if not 0 < (port := int(found[4] or ports[kind])) < 1 << 16:
        raise ValueError(f"{text!r} needs a port from 1 to 65535")
    return Target(kind, ipaddress.ip_address(found[2] or found[3] or ""), port, found[5] or "/")


_Target = Annotated[
    Target,
    address_validator(_parse_target, "192.0.2.1, tcp://192.0.2.1:443 or dns://[2001:db8::1]"),
]
Targets = Annotated[tuple[_Target, ...], OneOrMore, Field(max_length=8)]
