"""What the daemon and its proxy tell each other, as plain values and as JSON."""

import base64
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from flowsplit.core.errors import InputError

VERSION = 1
LONGEST_MESSAGE = 1 << 16  # bytes: ample for the keys and the most paths
CONNECTING = "connecting"  # the one trouble that is none
REPORT_EVERY = 0.25  # seconds; a change of the relay's health is then at most that old


@dataclass(frozen=True)
class BondPath:
    slot: int
    interface: str
    address: str  # the router's own on it


@dataclass(frozen=True)
class ProxyOrders:
    address: str  # the relay's
    port: int
    relay_certificate: str
    certificate: str
    key: str = field(repr=False)
    paths: tuple[BondPath, ...] = ()  # that it may use

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return replace(cls(**fields), paths=tuple(BondPath(**path) for path in fields["paths"]))


@dataclass(frozen=True)
class PathReport:
    slot: int
    round_trip: float | None  # to the relay; None if that does not answer this way
    strips_mptcp: bool = False
    trouble: str = ""  # why it does not answer


@dataclass(frozen=True)
class ProxyReport:
    paths: tuple[PathReport, ...] = ()
    versions: tuple[int, ...] = ()  # of IP, that the relay can reach
    full: bool = False  # the relay or the proxy should be given no more
    spare: int = 0  # carriers that wait for a connection
    detour: float | None = None  # seconds that going by the relay adds to a round trip
    connections: int = 0
    accepted: int = 0  # since the proxy started
    calls: int = 0
    heavy: tuple[tuple[str, int], ...] = ()  # UDP services that have turned out to be no calls

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return replace(
            cls(**fields),
            paths=tuple(PathReport(**path) for path in fields["paths"]),
            versions=tuple(fields["versions"]),
            heavy=tuple((address, port) for address, port in fields["heavy"]),
        )


def check_base64(text: str) -> str:
    """A key or a certificate, as configs have them. The error must not quote it."""
    try:
        base64.b64decode(text, validate=True)
    except ValueError:
        fix = "Copy it again from `flowsplit relay --init`."
        raise InputError("this is not one line of base64", fix=fix) from None
    return text


def encode(message: ProxyOrders | ProxyReport | None) -> bytes:
    """None tells the proxy to end."""
    return json.dumps({"version": VERSION, "body": message and asdict(message)}).encode()


def decode(data: bytes) -> dict[str, Any] | None:
    """None for an order to end, as a message of another version also is."""
    message = json.loads(data)
    return message["body"] if message["version"] == VERSION else None
