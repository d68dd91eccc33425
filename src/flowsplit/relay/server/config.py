"""The relay's config, and pairing a router with it."""

import grp
import ipaddress
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, IPvAnyAddress, IPvAnyNetwork

from flowsplit.core.errors import InputError
from flowsplit.core.output import whole_file
from flowsplit.inputs.text import read_text
from flowsplit.inputs.tomlfile import ConfigSection, read_toml
from flowsplit.relay.control import check_base64
from flowsplit.relay.keys import Identity, new_identity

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


class RelayConfig(ConfigSection):
    version: Literal[1]
    address: IPvAnyAddress
    port: Annotated[int, Field(ge=1, le=65535)] = DEFAULT_PORT
    key_file: str
    allow: Annotated[tuple[IPvAnyNetwork, ...], Field(max_length=_MOST_ALLOWED)] = ()
    router: tuple[PairedRouter, ...] = ()


def read_relay(file: Path) -> tuple[RelayConfig, Identity]:
    config = read_toml(file, RelayConfig)
    key_file = file.parent / config.key_file
    identity = Identity.from_pem(read_text(key_file))
    if key_file.stat().st_mode & 0o007:
        raise InputError("anyone can read this key", file=key_file, fix="Run chmod o= on it.")
    return config, identity


def pair_router(file: Path, place: str) -> str:
    """Add a router to the config, which is made if there is none. Returns the router's table."""
    address, port = _parse_place(place)
    if not os.path.lexists(file):
        _create(file, address, port or DEFAULT_PORT)
    config, relay = read_relay(file)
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
    with whole_file(key_file) as stream:
        os.fchmod(stream.fileno(), 0o600)
        with suppress(KeyError, OSError):  # the service must read it
            os.fchown(stream.fileno(), -1, grp.getgrnam(_SERVICE_GROUP).gr_gid)
            os.fchmod(stream.fileno(), 0o640)
        stream.write(identity.pem().encode())
    with whole_file(file) as stream:
        head = _HEAD.format(address=address, port=port, key_file=json.dumps(key_file.name))
        stream.write(head.encode())
