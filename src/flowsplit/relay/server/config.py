"""The relay's config, and pairing a router with it."""

import grp
import ipaddress
import itertools
import json
import os
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, IPvAnyAddress, IPvAnyNetwork, model_validator

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.inputs.text import read_text
from flowsplit.inputs.tomlfile import ConfigSection, read_toml
from flowsplit.linux.routes import interface_towards
from flowsplit.relay.control import check_base64
from flowsplit.relay.frames import Destination
from flowsplit.relay.keys import Identity, new_identity, tls_context
from flowsplit.relay.reach import OFF_LIMITS, is_among, spellings
from flowsplit.relay.tunnels import MOST_ROUTERS
from flowsplit.service.keys import key_exposure
from flowsplit.service.values import PortRanges
from flowsplit.service.webserver import MetricsSettings

DEFAULT_PORT = 17701
_MOST_ALLOWED = 900  # prefixes, which fit into one frame
_SERVICE_GROUP = "flowsplit"

_HEAD = """\
# Written by `flowsplit relay --init`. Run that again to pair another router.
version = 1
address = "{address}"  # by which routers reach this machine
port = {port}
key_file = {key_file}
# allow = ["10.8.0.0/24"]  # private addresses that routers may reach all the same
"""
_ROUTER = """
# To revoke it, delete these three lines and reload.
[[router]]
name = "{name}"
certificate = "{certificate}"
"""
_PAIRING = """
[relay]
address = "{address}"
port = {port}
relay_certificate = "{relay.certificate}"
certificate = "{router.certificate}"
key = "{router.key}"
"""


class PairedRouter(ConfigSection):
    name: Annotated[str, Field(pattern=r"^[\w .-]{1,64}$")]
    certificate: Annotated[str, AfterValidator(check_base64)]
    ports: PortRanges = ()  # of the relay's, that lead to it


class RelayConfig(MetricsSettings):
    version: Literal[1]
    address: IPvAnyAddress
    port: Annotated[int, Field(ge=1, le=65535)] = DEFAULT_PORT
    key_file: str
    allow: Annotated[tuple[IPvAnyNetwork, ...], Field(max_length=_MOST_ALLOWED)] = ()
    tunnels: bool = True
    router: Annotated[tuple[PairedRouter, ...], Field(max_length=MOST_ROUTERS)] = ()

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        own = [(port, port, "the relay itself") for port in (self.port, self.metrics_port) if port]
        given = [(*span, router.name) for router in self.router for span in router.ports]
        for (_, last, owner), (first, _, other) in itertools.pairwise(sorted([*own, *given])):
            if first <= last and owner != other:
                cause = f"port {first} is for both {owner} and {other}"
                raise InputError(cause, fix="Give each router ports of its own.")
        return self

    @property
    def names(self) -> str:
        return ", ".join(router.name for router in self.router) or "no router"


class LoadedRelay(NamedTuple):
    config: RelayConfig
    identity: Identity
    context: ssl.SSLContext


def read_relay(file: Path) -> LoadedRelay:
    """The relay's config and its key. Raises InputError unless it could serve with them."""
    config = read_toml(file, RelayConfig)
    key_file = file.parent / config.key_file
    identity = Identity.from_pem(read_text(key_file))
    if key_exposure(key_file):
        raise InputError("anyone can read this key", file=key_file, fix="Run chmod o= on it.")
    try:
        tls_context(identity, [], server=True)
    except InputError:
        fix = "Restore it, or move it and the config away and pair the routers again."
        raise InputError("this key is damaged", file=key_file, fix=fix) from None
    try:
        context = tls_context(identity, [r.certificate for r in config.router], server=True)
    except InputError:
        fix = "Delete that [[router]], and pair it again."
        raise InputError("a router's certificate is damaged", file=file, fix=fix) from None
    return LoadedRelay(config, identity, context)


def may_reach(config: RelayConfig, destination: Destination) -> bool:
    """Whether the relay connects to this destination for a router."""
    if is_among(destination.address, config.allow):
        return True
    return not any(
        is_among(address, OFF_LIMITS)
        or address == config.address  # which a cloud's NAT may hold for this machine
        or interface_towards(address) == "lo"
        for address in spellings(destination.address)
    )


def pair_router(file: Path, place: str) -> str:
    """Add a router to the config, which is made if there is none. Returns the router's table."""
    address, port = _parse_place(place)
    if not os.path.lexists(file):
        _create(file, address, port or DEFAULT_PORT)
    config, relay, _ = read_relay(file)
    if (address, port or config.port) != (str(config.address), config.port):
        cause = f"this relay is at {config.address}, port {config.port}"
        raise InputError(cause, file=file, fix="Give that, or edit the file first.")
    taken = {router.name for router in config.router}
    name = next(f"router{n}" for n in range(1, len(taken) + 2) if f"router{n}" not in taken)
    router = new_identity()
    text = read_text(file) + _ROUTER.format(name=name, certificate=router.certificate)
    with whole_file(file) as stream:
        stream.write(text.encode())
    return _PAIRING.format(address=address, port=config.port, relay=relay, router=router)


def write_secret(file: Path, data: bytes) -> None:
    """Write a file that only its owner and the service can read."""
    with whole_file(file) as stream:
        os.fchmod(stream.fileno(), 0o600)
        with suppress(KeyError, OSError):
            os.fchown(stream.fileno(), -1, grp.getgrnam(_SERVICE_GROUP).gr_gid)
            os.fchmod(stream.fileno(), 0o640)
        stream.write(data)


def _parse_place(place: str) -> tuple[str, int | None]:
    with suppress(ValueError):
        return str(ipaddress.ip_address(place.strip("[]"))), None
    host, _, port = place.rpartition(":")
    with suppress(ValueError):
        if 0 < int(port) < 1 << 16:
            return str(ipaddress.ip_address(host.strip("[]"))), int(port)
    fix = "Give this machine's public address, like 203.0.113.5 or [2001:db8::5]:443."
    raise InputError(f"{place!r} is not an address", fix=fix)


def _create(file: Path, address: str, port: int) -> None:
    key_file = file.with_suffix(".key")
    if os.path.lexists(key_file):
        raise InputError("this exists, and is left as it is", file=key_file, fix="Move it away.")
    identity = new_identity()
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
    write_secret(key_file, identity.pem().encode())
    with whole_file(file) as stream:
        head = _HEAD.format(address=address, port=port, key_file=json.dumps(key_file.name))
        stream.write(head.encode())
