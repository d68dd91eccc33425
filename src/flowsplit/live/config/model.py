"""The router's config file."""

import ipaddress
import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, model_validator

from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.limits import DEFAULT_BINS, DEFAULT_INTERVAL, MAX_INTERVAL, MAX_SEED
from flowsplit.inputs.tomlfile import ConfigSection, read_toml
from flowsplit.linux.values import Address, Network
from flowsplit.live.config.modes import MODES
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.relay import RELAY, RelaySection, without_relay
from flowsplit.live.config.rules import MAX_RULES, RuleConfig
from flowsplit.live.config.values import Targets, check_name
from flowsplit.service.values import (
    Addresses,
    Fraction,
    Interface,
    Networks,
    OneOrMore,
    Rate,
    Size,
    Time,
)
from flowsplit.service.webserver import MetricsSettings

VERSIONS = (4, 6)
MAX_LIVE_BINS = 1 << 16  # each bin's counter is read from the kernel every interval
DEFAULT_NAME = "default"
EVERYWHERE: tuple[Network, ...] = (ipaddress.ip_network("0.0.0.0/0"), ipaddress.ip_network("::/0"))
PRIVATE = tuple(
    map(ipaddress.ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"))
)


def is_private(address: Address) -> bool:
    return any(address in network for network in PRIVATE)


class PathConfig(ConfigSection):
    interface: Interface
    name: Annotated[str, Field(max_length=256)] = ""
    gateway: Addresses = ()  # at most one per IP version; the rest are followed
    weight: Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False)] | None = None
    capacity: Rate | None = None
    upload: Rate | None = None
    backup: bool = False  # the same as tier 2
    tier: Annotated[StrictInt, Field(ge=1, le=100)] | None = None
    overflow: bool = False  # also use it while the tiers before it are full
    quota: Size | None = None  # bytes a month, both ways
    quota_day: Annotated[StrictInt, Field(ge=1, le=31)] = 1
    when_spent: Literal["last-resort", "refuse"] = "last-resort"
    evict: Literal["datagrams", "all", "none"] = "datagrams"
    probe: Targets | None = None  # None means the gateway
    sources: Networks = ()
    shape: bool = False  # hold it just below its line's rate, so that the modem queues nothing

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "\n" in self.name:  # it would pass for a line of the log
            raise InputError("the name has a line break", fix="Write it on one line.")
        if len({address.version for address in self.gateway}) < len(self.gateway):
            raise InputError("two gateways have one IP version", fix="Give each its own [[path]].")
        for address in (*self.gateway, *(target.address for target in self.probe or ())):
            if address.is_multicast or address.is_unspecified or address.is_loopback:
                raise InputError(f"{address} is not a neighbour", fix="Give a unicast address.")
        if self.weight is not None and self.capacity is not None:
            raise InputError("it has both a weight and a capacity", fix="Keep one.")
        if self.upload is not None:
            within("upload", self.upload, 1, 1e15)
            if self.capacity is None:
                raise InputError("it has an upload but no capacity", fix="Add the download rate.")
        if self.backup and self.tier is not None:
            raise InputError("it has both backup and a tier", fix="Keep one: backup is tier 2.")
        if self.quota is not None:
            within("quota in bytes", self.quota, 10_000, 1e18)
        elif unused := sorted({"quota_day", "when_spent"} & self.model_fields_set):
            raise InputError(f"{unused[0]} needs a quota", fix='Add one, like quota = "50GB".')
        if self.shape and self.probe == ():
            fix = "Name an address beyond the line: the rate follows the probes' delay."
            raise InputError("it is shaped, but has no probe", fix=fix)
        within("capacity", self.capacity or 0, 0, 1e15)
        return self

    @property
    def label(self) -> str:
        return self.name or self.interface

    @property
    def level(self) -> int:
        """Its tier."""
        return self.tier or (2 if self.backup else 1)

    @property
    def delegated(self) -> tuple[Network, ...]:
        """Those `sources` that a provider can route back, and that so need no translation."""
        return tuple(
            n
            for n in self.sources
            if not any(n.overlaps(own) for own in PRIVATE if own.version == n.version)
        )

    def size(self, direction: str) -> float:
        """The path's weight or capacity for "sent" or "received" traffic."""
        if self.capacity is None:
            return 1.0 if self.weight is None else self.weight
        return (
            self.upload if direction == "sent" and self.upload and self.capacity else self.capacity
        )


class HealthConfig(ConfigSection):
    interval: Time = 0.5  # four probes fit into `down_after`
    down_after: Time = 2.0  # long enough for a full modem buffer, short enough to save a call
    up_after: Time = 5.0  # longer than a modem stays up between two tries to train
    ramp: Time = 30.0  # so that a path which fails again takes little with it
    max_loss: Fraction = 0.1  # at which TCP spends most of its time waiting; 1 turns it off
    max_delay: Time = 0.1  # above the path's usual round trip

    @model_validator(mode="after")
    def _check(self) -> Self:
        within("interval", self.interval, 0.02, 3600)
        within("down_after", self.down_after, self.interval, MAX_INTERVAL)
        within("up_after", self.up_after, 0, MAX_INTERVAL)
        within("max_loss", self.max_loss, 0.01, 1)
        within("max_delay", self.max_delay, 0.005, MAX_INTERVAL)
        within("ramp", self.ramp, 0, MAX_INTERVAL)
        return self


class AnnounceConfig(ConfigSection):
    """Makes this a border router, which hosts may choose."""

    key_file: str
    interval: Time = 5.0  # over which the load is measured: long enough for TCP to follow a move

    @model_validator(mode="after")
    def _check(self) -> Self:
        within("interval", self.interval, 0.5, 3600)
        return self


class Config(MetricsSettings):
    version: Literal[1]
    mode: Literal["routed", "nat", "hosts"]
    path: Annotated[tuple[PathConfig, ...], OneOrMore]
    name: Annotated[str, AfterValidator(check_name)] = DEFAULT_NAME
    policy: str = "steady"  # in nat mode, quickest
    bins: StrictInt = DEFAULT_BINS
    interval: Time = DEFAULT_INTERVAL
    seed: StrictInt | None = None  # None: one that is particular to this machine
    fields: Literal["5-tuple", "4-tuple", "addresses", "source"] = "5-tuple"
    lan: Annotated[tuple[Interface, ...], OneOrMore] | None = None  # None: all but the paths'
    local: bool | None = None  # None: the router's own traffic fails over, but is not balanced
    destinations: Networks = EVERYWHERE
    balance: Literal["inbound", "outbound", "tighter"] = "inbound"
    masquerade: bool = True
    sticky: Time = 0.0
    on_change: Annotated[tuple[str, ...], OneOrMore] = ()  # a program and its arguments
    rule: Annotated[tuple[RuleConfig, ...], OneOrMore, Field(max_length=MAX_RULES)] = ()
    relay: RelaySection | None = None
    announce: AnnounceConfig | None = None
    health: HealthConfig = HealthConfig()
    kernel: KernelConfig = KernelConfig()

    @model_validator(mode="before")
    @classmethod
    def _default_local(cls, data: Any) -> Any:
        """Set `local` where there is no LAN, since that leaves only the router's own traffic."""
        alone = isinstance(data, dict) and data.get("lan") in ([], ())
        return {"local": True} | data if alone else data

    @model_validator(mode="before")
    @classmethod
    def _default_policy(cls, data: Any) -> Any:
        if isinstance(data, dict) and (mode := MODES.get(str(data.get("mode")).lower())):
            return {"policy": mode.default_policy(str(data.get("fields")).lower())} | data
        return data

    @model_validator(mode="before")
    @classmethod
    def _relay_in_rules(cls, data: Any) -> Any:
        """Read `relay` in a rule's `use` as the relay, if there is one; else it may be a path."""
        if not (isinstance(data, dict) and data.get("relay") and (rules := data.get("rule"))):
            return data
        listed = rules if isinstance(rules, list | tuple) else [rules]
        return data | {"rule": [without_relay(rule) for rule in listed]}

    @model_validator(mode="after")
    def _check_relay(self) -> Self:
        if not self.relay and any(rule.relay for rule in self.rule):
            raise InputError("a rule asks for the relay, but there is no [relay]", fix="Add one.")
        if self.relay and any(path.label == RELAY for path in self.path):
            raise InputError(f"a path is named {RELAY}", fix="Give it another name.")
        if self.relay and self.local is False:
            fix = "Remove it: the bond is the router's own traffic."
            raise InputError("[relay] cannot work with local = false", fix=fix)
        return self

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        within("bins", self.bins, 1, MAX_LIVE_BINS)
        within("interval", self.interval, 0.01, MAX_INTERVAL)
        within("seed", self.seed or 0, 0, MAX_SEED)
        within("sticky", self.sticky, 0, MAX_INTERVAL)
        unused = sorted({"metrics_address", "metrics_names"} & self.model_fields_set)
        if unused and self.metrics_port is None:
            raise InputError(f"{unused[0]} needs a metrics_port", fix="Add one, such as 9464.")
        relative = self.on_change and not self.on_change[0].startswith("/")
        if relative or "\0" in "".join(self.on_change):
            fix = 'No shell runs it. Write it like ["/usr/local/bin/tell-me", "an argument"].'
            raise InputError("on_change must start with a program's full path", fix=fix)
        for key in MODES[self.mode].unused_keys:
            if key in self.model_fields_set:
                raise InputError(f"{key} does not apply in {self.mode} mode", fix="Remove it.")
        if self.announce and self.mode == "routed":
            fix = 'Use mode = "nat": replies return by a border only if it translates addresses.'
            raise InputError("[announce] does not apply in routed mode", fix=fix)
        if not self.destinations or (self.lan == () and self.local is False):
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
            if self.shares_interface(path) and (path.quota or path.shape):
                trait = "has a quota" if path.quota else "is shaped"
                fix = "Give it an interface or VLAN of its own."
                raise InputError(f"{path.label} {trait}, but shares {path.interface}", fix=fix)
            if path.overflow and not self.is_reserve(path):
                fix = "Put overflow on the path that is to take it, with a higher tier."
                raise InputError(f"{path.label} has overflow, but is in the first tier", fix=fix)
            if self.shares_interface(path) and not path.gateway:
                fix = "Give each of them its gateway."
                raise InputError(f"several paths use {path.interface}", fix=fix)
        if len({path.capacity is None for path in self.path}) > 1:
            fix = "Give every path a capacity, or none."
            raise InputError("weights and capacities are mixed", fix=fix)
        if not any(
            path.size("sent") and not (path.backup or self.is_reserve(path)) for path in self.path
        ):
            fix = "Leave one path that is no backup, with a weight above zero."
            raise InputError("no path would carry traffic", fix=fix)
        return self

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        known = [path.label for path in self.path]
        for number, rule in enumerate(self.rule, 1):
            for name in (name for group in rule.use for name in group if name not in known):
                raise unknown("path", name, known).at(place=f"key rule[{number}].use")
            if rule.sticky is not None and "sticky" in MODES[self.mode].unused_keys:
                cause = f"sticky does not apply in {self.mode} mode"
                raise InputError(cause, place=f"key rule[{number}]", fix="Remove it.")
        return self

    def is_reserve(self, path: PathConfig) -> bool:
        """Whether it waits for the paths of a lower tier to fail."""
        return path.level > min(other.level for other in self.path)

    def shares_interface(self, path: PathConfig) -> bool:
        return sum(other.interface == path.interface for other in self.path) > 1

    @property
    def domains(self) -> list[str]:
        return sorted({domain for rule in self.rule for domain in rule.domain})

    @property
    def sticky_seconds(self) -> int:
        return math.ceil(self.sticky)


def read_config(path: str | Path) -> Config:
    return read_toml(path, Config)
