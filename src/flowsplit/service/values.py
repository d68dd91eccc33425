"""The kinds of value that the daemons' configs have in common."""

import ipaddress
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from flowsplit.core.errors import InputError
from flowsplit.core.specs import parse_fraction
from flowsplit.core.units import parse_rate, parse_size, parse_time
from flowsplit.linux.values import Address, Network


def address_validator(parse: Callable[[str], object], example: str) -> PlainValidator:
    """A validator of text with an IP address in it, whose errors show this example."""

    def validate(value: object) -> object:
        text = str(value).strip()
        host = text.rpartition("://")[2].partition("/")[0]
        try:
            if "%" in host:  # Python would keep whatever follows, as an IPv6 zone
                raise ValueError(f"{text!r} has a zone, which the interface already gives")
            return parse(text)
        except ValueError as error:
            raise InputError(str(error), fix=f"Write it like {example}.") from None

    return PlainValidator(validate)


def _port_range(value: object) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d{1,5})\s*(?:[-:]\s*(\d{1,5})\s*)?", str(value), re.ASCII)
    if not found or not int(found[1]) <= int(found[2] or found[1]) <= 65535:
        raise InputError(f"{value!r} is not a port", fix='Write it like 443 or "10000-20000".')
    return int(found[1]), int(found[2] or found[1])


def check_interface(name: str) -> str:
    if name == "lo":
        raise InputError("lo is the loopback", fix="Name a real interface; see also `local`.")
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,14}", name):
        fix = "Use the name that `ip link` shows: up to 15 letters, digits and . _ + -"
        raise InputError(f"{name!r} is not an interface name", fix=fix)
    return name


def _listed(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


OneOrMore = BeforeValidator(_listed)
Interface = Annotated[str, AfterValidator(check_interface)]
IpAddress = Annotated[Address, address_validator(ipaddress.ip_address, "192.0.2.1 or 2001:db8::1")]
_Network = Annotated[
    Network, address_validator(ipaddress.ip_network, "10.20.0.0/16 or 2001:db8::/48")
]
Addresses = Annotated[tuple[IpAddress, ...], OneOrMore, Field(max_length=8)]
Networks = Annotated[tuple[_Network, ...], OneOrMore, Field(max_length=64)]
_PortRange = Annotated[tuple[int, int], PlainValidator(_port_range)]
PortRanges = Annotated[tuple[_PortRange, ...], OneOrMore, Field(max_length=256)]
Fraction = Annotated[float, BeforeValidator(parse_fraction)]
Time = Annotated[float, BeforeValidator(parse_time)]
Size = Annotated[float, BeforeValidator(parse_size)]
Rate = Annotated[float, BeforeValidator(parse_rate)]
