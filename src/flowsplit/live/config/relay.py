"""`[relay]`: the far end through which the paths are bonded."""

import ipaddress
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, StrictInt, model_validator

from flowsplit.core.errors import InputError
from flowsplit.inputs.tomlfile import ConfigSection
from flowsplit.linux.values import Address
from flowsplit.relay.control import check_base64
from flowsplit.service.values import IpAddress, OneOrMore, PortRanges

RELAY = "relay"  # as the first of a rule's `use`

# A bonded download fills every path's queue, and whoever starts meanwhile waits in them. Once new
# connections find the paths this full, they lose more by that than downloads gain.
CROWDED = 0.4
CALL_DETOUR = 0.1  # seconds of round trip: a third of what ITU-T G.114 allows a call in all

# SSH and Telnet, OpenVPN, MQTT, remote desktops, SIP, XMPP, VNC, IRC, and MQTT over TLS.
_SESSION_PORTS = (22, 23, 1194, 1883, 2222, 3389, 5060, 5061, 5222, 5223, 5900, 5901, 6697, 8883)

_Base64 = Annotated[str, AfterValidator(check_base64)]
_Port = Annotated[StrictInt, Field(ge=1, le=65535)]


def _host_and_port(value: object) -> tuple[Address, int]:
    host, _, port = str(value).strip().rpartition(":")
    with suppress(ValueError):
        address = ipaddress.ip_address(host.strip("[]"))
        is_clear = "%" not in host and (address.version == 4 or host.startswith("["))
        is_host = not (address.is_loopback or address.is_multicast or address.is_unspecified)
        if is_clear and is_host and 0 < int(port) < 1 << 16:
            return address, int(port)
    fix = 'Write it like "192.168.1.20:443" or "[fd00::20]:443".'
    raise InputError(f"{value!r} is not a host's address and port", fix=fix)


class ForwardedPort(ConfigSection):
    port: _Port  # on the relay's address
    protocol: Literal["tcp", "udp"] = "tcp"
    to: Annotated[tuple[Address, int], PlainValidator(_host_and_port)]


class RelaySection(ConfigSection):
    address: IpAddress
    port: _Port
    relay_certificate: _Base64
    certificate: _Base64
    key: Annotated[_Base64, Field(repr=False)]
    calls: bool = True  # light UDP goes by it too
    local_port: _Port = 17700  # to which the LAN's connections are redirected
    tunnels: bool = True
    # TCP ports whose connections take a tunnel, and not the bond.
    sessions: PortRanges = tuple((port, port) for port in _SESSION_PORTS)
    forward: Annotated[tuple[ForwardedPort, ...], OneOrMore, Field(max_length=256)] = ()

    @model_validator(mode="after")
    def _check_forwards(self) -> Self:
        if self.forward and not self.tunnels:
            raise InputError("a forwarded port needs the tunnels", fix="Remove tunnels = false.")
        keys = [(each.port, each.protocol, each.to[0].version) for each in self.forward]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"port {repeated[0][0]} is forwarded twice", fix="Keep one.")
        return self


def without_relay(rule: Any) -> Any:
    """A rule as it is written, with the relay moved from `use` to a key of its own."""
    if not isinstance(rule, dict):
        return rule
    use = rule.get("use")
    listed = list(use) if isinstance(use, list | tuple) else [use]
    return rule | {"use": listed[1:], "relay": True} if listed[:1] == [RELAY] else rule
