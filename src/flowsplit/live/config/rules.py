"""`[[rule]]`: traffic that has paths of its own."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.keys import PROTOCOLS, TCP, UDP
from flowsplit.core.limits import MAX_INTERVAL
from flowsplit.inputs.tomlfile import ConfigSection
from flowsplit.linux.values import Address, Network
from flowsplit.live.config.domains import parse_domain
from flowsplit.service.values import (
    Fraction,
    Networks,
    OneOrMore,
    PortRanges,
    Time,
    check_interface,
)

ROUTER = "lo"  # as a rule's interface: the router's own traffic
MAX_RULES = 2000  # a reload holds the loop up while it installs them all

Span: TypeAlias = tuple[int, int]  # its first and last number

_PORTED = (TCP, UDP, PROTOCOLS["sctp"])
_DSCP = {"ef": 46, "va": 44, "le": 1, "be": 0} | {f"cs{n}": 8 * n for n in range(8)}
_DSCP |= {f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)}
_IPV6 = 1 << 128  # added to its addresses, so that both versions fit on one number line


def named_number(kind: str, value: object, names: Mapping[str, int], most: int) -> int:
    text = str(value).strip().lower()
    if text not in names and not re.fullmatch(r"[0-9]{1,9}", text):
        raise unknown(kind, value, names)
    within(f"the {kind}", number := names[text] if text in names else int(text), 0, most)
    return number


def parse_dscp(value: object) -> int:
    return named_number("DSCP", value, _DSCP, 63)


def parse_protocol(value: object) -> int:
    return named_number("protocol", value, PROTOCOLS | {"icmpv6": 58}, 255)


def _groups(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    return [item if isinstance(item, list | tuple) else [item] for item in items]


_Some = Field(min_length=1, max_length=256)
_Ports = Annotated[PortRanges, _Some]
_Interface = Annotated[str, PlainValidator(lambda v: v if v == ROUTER else check_interface(str(v)))]


class Preference(NamedTuple):
    """What is to become of a rule's traffic. Rules that agree on it share their chains."""

    use: tuple[tuple[str, ...], ...]
    refuses: bool
    sticky: float | None
    max_delay: float | None
    max_loss: float | None


class RuleConfig(ConfigSection):
    use: Annotated[tuple[Annotated[tuple[str, ...], _Some], ...], BeforeValidator(_groups)]
    relay: bool = False  # it goes by the relay while that works; see `without_relay`
    name: Annotated[str, Field(max_length=256, pattern="^[^\n]*$")] = ""
    source: Annotated[Networks, _Some] = ()
    destination: Annotated[Networks, _Some] = ()
    domain: Annotated[
        tuple[Annotated[str, PlainValidator(parse_domain)], ...], OneOrMore, _Some
    ] = ()
    interface: Annotated[tuple[_Interface, ...], OneOrMore, _Some] = ()
    protocol: Annotated[
        tuple[Annotated[int, PlainValidator(parse_protocol)], ...], OneOrMore, _Some
    ] = ()
    port: _Ports = ()
    source_port: _Ports = ()
    dscp: Annotated[tuple[Annotated[int, PlainValidator(parse_dscp)], ...], OneOrMore, _Some] = ()
    otherwise: Literal["any", "refuse"] = "any"
    sticky: Time | None = None  # None: the config's
    max_delay: Time | None = None
    max_loss: Fraction | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        within("sticky", self.sticky or 0, 0, MAX_INTERVAL)
        if not (self.use or self.relay):
            raise InputError("use names no path", fix="Name one or more.")
        used = [name for group in self.use for name in group]
        if len(set(used)) < len(used):
            raise InputError("use names a path twice", fix="Name each once.")
        return self

    @cached_property
    def preference(self) -> Preference:
        refuses = self.otherwise == "refuse"
        return Preference(self.use, refuses, self.sticky, self.max_delay, self.max_loss)

    @cached_property
    def protocols(self) -> tuple[int, ...]:
        """The protocols that it matches: none means any, unless it has ports. A port alone means
        TCP and UDP."""
        if not (self.port or self.source_port):
            return self.protocol
        return tuple(number for number in self.protocol or (TCP, UDP) if number in _PORTED)

    @cached_property
    def versions(self) -> tuple[int, ...]:
        """The IP versions that it can match."""
        if (self.port or self.source_port) and not self.protocols:
            return ()
        sides = [side for side in (self.source, self.destination) if side]
        return tuple(v for v in (4, 6) if all(any(n.version == v for n in side) for side in sides))

    @property
    def is_changeable(self) -> bool:
        """Whether a connection can come to match it, or cease to, after its first packet."""
        return bool(self.dscp or self.domain)

    @cached_property
    def conditions(self) -> dict[str, tuple[Any, ...]]:
        """Each key that it has, as spans of numbers or as names."""
        conditions: dict[str, tuple[Any, ...]] = {
            "source": tuple(map(span_of, self.source)),
            "destination": tuple(map(span_of, self.destination)),
            "port": self.port,
            "source_port": self.source_port,
            "protocol": tuple((number, number) for number in self.protocols),
            "dscp": tuple((number, number) for number in self.dscp),
            "interface": self.interface,
            "domain": self.domain,
        }
        return {key: values for key, values in conditions.items() if values}


def span_of(network: Network) -> Span:
    first = position(network.network_address)
    return first, first + network.num_addresses - 1


def position(address: Address) -> int:
    """The address as a number, on one line for both IP versions."""
    return int(address) + (_IPV6 if address.version == 6 else 0)


def label(number: int, name: str) -> str:
    """How messages name a rule. `number` counts from one."""
    return f"rule {number}" + (f" ({name})" if name else "")
