"""The router's config file.

Only interface names, the instance's name, addresses and numbers ever reach nftables or `ip`. The
names are held to a narrow alphabet here; the rest are parsed and then printed afresh.
"""

import ipaddress
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    model_validator,
)

from flowsplit.core.errors import InputError, within
from flowsplit.core.limits import DEFAULT_BINS, DEFAULT_INTERVAL, MAX_INTERVAL, MAX_SEED
from flowsplit.core.tomlfile import read_toml
from flowsplit.core.units import parse_rate, parse_time

VERSIONS = (4, 6)
MAX_LIVE_BINS = 1 << 16
MAX_LIVE_PATHS = 62
DEFAULT_NAME = "default"

Address: TypeAlias = ipaddress.IPv4Address | ipaddress.IPv6Address
Network: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network

EVERYWHERE: tuple[Network, ...] = (ipaddress.ip_network("0.0.0.0/0"), ipaddress.ip_network("::/0"))

MAIN_PRIORITY = 32766  # of the rule for the main table
_RESERVED_TABLES = range(253, 256)  # default, main and local


def check_name(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9_]{1,24}", name):
        fix = "Use up to 24 lower-case letters, digits and underscores."
        raise InputError(f"{name!r} cannot name an instance", fix=fix)
    return name


def _check_interface(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,14}", name):
        fix = "Use the name that `ip link` shows: up to 15 letters, digits and . _ + -"
        raise InputError(f"{name!r} is not an interface name", fix=fix)
    return name


def _parsed(parse: Callable[[str], object], example: str) -> PlainValidator:
    def validate(value: object) -> object:
        text = str(value).strip()
        try:
            if "%" in text:  # Python would keep whatever follows, as an IPv6 zone
                raise ValueError(f"{text!r} has a zone, which the interface already gives")
            return parse(text)
        except ValueError as error:
            raise InputError(str(error), fix=f"Write it like {example}.") from None

    return PlainValidator(validate)


def _listed(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


_OneOrMore = BeforeValidator(_listed)
_Interface = Annotated[str, AfterValidator(_check_interface)]
_Address = Annotated[Address, _parsed(ipaddress.ip_address, "192.0.2.1 or 2001:db8::1")]
_Network = Annotated[Network, _parsed(ipaddress.ip_network, "10.20.0.0/16 or 2001:db8::/48")]
_Addresses = Annotated[tuple[_Address, ...], _OneOrMore, Field(max_length=8)]
_Networks = Annotated[tuple[_Network, ...], _OneOrMore, Field(max_length=64)]
_Time = Annotated[float, BeforeValidator(parse_time)]
_Rate = Annotated[float, BeforeValidator(parse_rate)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class PathConfig(_Section):
    interface: _Interface
    name: Annotated[str, Field(max_length=256)] = ""
    gateway: _Addresses = ()  # at most one per IP version; the rest are followed
    weight: Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False)] | None = None
    capacity: _Rate | None = None
    upload: _Rate | None = None
    backup: bool = False
    evict: Literal["datagrams", "all", "none"] = "datagrams"
    probe: _Addresses | None = None  # None means the gateway
    sources: _Networks = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({address.version for address in self.gateway}) < len(self.gateway):
            raise InputError("two gateways have one IP version", fix="Give each its own [[path]].")
        for address in (*self.gateway, *(self.probe or ())):
            if address.is_multicast or address.is_unspecified or address.is_loopback:
                raise InputError(f"{address} is not a neighbour", fix="Give a unicast address.")
        if self.weight is not None and self.capacity is not None:
            raise InputError("it has both a weight and a capacity", fix="Keep one.")
        if self.upload is not None:
            within("upload", self.upload, 1, 1e15)
            if self.capacity is None:
                raise InputError("it has an upload but no capacity", fix="Add the download rate.")
        within("capacity", self.capacity or 0, 0, 1e15)
        return self

    @property
    def label(self) -> str:
        return self.name or self.interface

    def size(self, direction: str) -> float:
        """The path's weight or capacity for "sent" or "received" traffic."""
        if self.capacity is None:
            return 1.0 if self.weight is None else self.weight
        return (
            self.upload if direction == "sent" and self.upload and self.capacity else self.capacity
        )


class HealthConfig(_Section):
    interval: _Time = 0.5
    down_after: _Time = 2.0  # long enough for a full modem buffer, short enough to save a call
    up_after: _Time = 5.0
    ramp: _Time = 30.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        within("interval", self.interval, 0.02, 3600)
        within("down_after", self.down_after, self.interval, MAX_INTERVAL)
        within("up_after", self.up_after, 0, MAX_INTERVAL)
        within("ramp", self.ramp, 0, MAX_INTERVAL)
        return self


class KernelConfig(_Section):
    """Numbers that no other program may use.

    The defaults are clear of Tailscale (marks 0xff0000, priorities 5210 to 5270, table 52),
    wg-quick (mark and table 51820) and mwan3 (marks 0x3f00, priorities and tables under 4000).
    """

    mark_mask: StrictInt = 0x3F000000
    priority: StrictInt = 20000  # this one and the next
    last_priority: StrictInt = 40000
    first_table: StrictInt = 7100

    @model_validator(mode="after")
    def _check(self) -> Self:
        within("mark_mask", self.mark_mask, 3, 0xFFFFFFFF)
        ones = self.mark_mask // self.mark_step
        if ones < 3 or ones & (ones + 1):
            fix = "Give two or more adjacent bits, such as 0x3f000000."
            raise InputError(f"mark_mask is {self.mark_mask:#x}", fix=fix)
        within("priority", self.priority, 1, MAIN_PRIORITY - 2)
        within("last_priority", self.last_priority, MAIN_PRIORITY + 2, 0xFFFFFFFF)
        within("first_table", self.first_table, 1, 0x7FFFFFFF)
        if any(table in self.tables for table in _RESERVED_TABLES):
            fix = "Start above 255."
            raise InputError(f"tables from {self.first_table} would include main", fix=fix)
        return self

    @property
    def mark_step(self) -> int:
        return self.mark_mask & -self.mark_mask

    @property
    def slots(self) -> int:
        """How many paths fit: zero means unmarked, and all ones means the main table."""
        return min(self.mark_mask // self.mark_step - 1, MAX_LIVE_PATHS)

    @property
    def tables(self) -> range:
        return range(self.first_table, self.first_table + self.slots)

    @property
    def priorities(self) -> tuple[int, int, int]:
        return self.priority, self.priority + 1, self.last_priority


class Config(_Section):
    version: Literal[1]
    mode: Literal["routed", "nat", "hosts"]
    path: Annotated[tuple[PathConfig, ...], _OneOrMore]
    name: Annotated[str, AfterValidator(check_name)] = DEFAULT_NAME
    policy: str = "steady"
    bins: StrictInt = DEFAULT_BINS
    interval: _Time = DEFAULT_INTERVAL
    seed: StrictInt | None = None  # None: one that is particular to this machine
    fields: Literal["5-tuple", "4-tuple", "addresses", "source"] = "5-tuple"
    lan: Annotated[tuple[_Interface, ...], _OneOrMore] | None = None  # None: all but the paths'
    local: bool = True
    destinations: _Networks = EVERYWHERE
    balance: Literal["inbound", "outbound", "tighter"] = "inbound"
    masquerade: bool = True
    sticky: _Time = 0.0
    metrics_port: StrictInt | None = None
    health: HealthConfig = HealthConfig()
    kernel: KernelConfig = KernelConfig()

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        within("bins", self.bins, 1, MAX_LIVE_BINS)
        within("interval", self.interval, 0.01, MAX_INTERVAL)
        within("seed", self.seed or 0, 0, MAX_SEED)
        within("sticky", self.sticky, 0, MAX_INTERVAL)
        if self.metrics_port is not None:
            within("metrics_port", self.metrics_port, 1, 65535)
        pointless = {"routed": ("balance", "masquerade", "sticky"), "hosts": ("fields", "sticky")}
        for key in pointless.get(self.mode, ()):
            if key in self.model_fields_set:
                raise InputError(f"{key} does not apply in {self.mode} mode", fix="Remove it.")
        if not self.destinations or (self.lan == () and not self.local):
            fix = "Check lan, local and destinations."
            raise InputError("no traffic is left to balance", fix=fix)
        return self

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        within("the number of paths", len(self.path), 1, self.kernel.slots)
        for path in self.path:
            if sum(other.label == path.label for other in self.path) > 1:
                raise InputError(f"two paths are named {path.label!r}", fix="Give each a name.")
            if path.interface in (self.lan or ()):
                fix = "Give the LAN an interface or VLAN of its own."
                raise InputError(f"{path.interface} is both a path and the LAN", fix=fix)
            if self.shares_interface(path) and not path.gateway:
                fix = "Give each of them its gateway."
                raise InputError(f"several paths use {path.interface}", fix=fix)
        if len({path.capacity is None for path in self.path}) > 1:
            fix = "Give every path a capacity, or none."
            raise InputError("weights and capacities are mixed", fix=fix)
        if not any(path.size("sent") and not path.backup for path in self.path):
            fix = "Leave one path that is no backup, with a weight above zero."
            raise InputError("no path would carry traffic", fix=fix)
        return self

    def shares_interface(self, path: PathConfig) -> bool:
        return sum(other.interface == path.interface for other in self.path) > 1

    @property
    def pins(self) -> bool:
        """Whether a connection keeps the path that it started on."""
        return self.mode != "routed"

    @property
    def translates(self) -> bool:
        return self.pins and self.masquerade

    @property
    def key_fields(self) -> str:
        return "source" if self.mode == "hosts" else self.fields

    @property
    def directions(self) -> tuple[str, ...]:
        """The traffic that is balanced: "received", "sent" or the tighter of both."""
        choices = {"inbound": ("received",), "outbound": ("sent",), "tighter": ("received", "sent")}
        return choices[self.balance if self.pins else "outbound"]

    @property
    def sticky_seconds(self) -> int:
        return math.ceil(self.sticky)


def read_config(path: str | Path) -> Config:
    return read_toml(path, Config)
