"""WireGuard interfaces: the kernel's if it has them, and otherwise wireguard-go's.

The numbers are those of linux/wireguard.h. wireguard-go speaks the protocol that is described at
wireguard.com/xplatform. Keys are in hexadecimal, as they are there.
"""

import errno
import re
import socket
import struct
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from flowsplit.linux import devices, netlink
from flowsplit.linux.netlink import FAMILIES, NESTED, attribute, attribute_list, nested
from flowsplit.linux.system import KernelError, find_program, program
from flowsplit.linux.systemd import child_environment
from flowsplit.linux.values import Address

_SOCKETS = Path("/var/run/wireguard")
_PATIENCE = 10.0  # seconds for a program that takes milliseconds

_GET = 0
_SET = 1
_REMOVE_PEER = 1


class _DeviceField:
    NAME = 2
    PRIVATE_KEY = 3
    PORT = 6
    MARK = 7
    PEERS = 8


class _PeerField:
    KEY = 1
    FLAGS = 3
    ENDPOINT = 4
    ALLOWED = 9


class KeyPair(NamedTuple):
    private: str
    public: str

    def __repr__(self) -> str:
        return f"KeyPair(public={self.public})"


class WireGuardPeer(NamedTuple):
    key: str
    addresses: tuple[Address, ...] = ()  # that it may use; none means any
    endpoint: tuple[Address, int] | None = None


def new_key_pair() -> KeyPair:
    command = (program("openssl"), "genpkey", "-algorithm", "x25519", "-text")
    printed = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE).stdout
    if not (found := re.search(r"^priv:([\s\w:]+)^pub:([\s\w:]+)", printed, re.MULTILINE)):
        raise KernelError("openssl could not make a key for WireGuard")
    return KeyPair(*(re.sub(r"[\s:]", "", part) for part in found.groups()))


def create(name: str) -> None:
    """Make an interface, which lasts until it is deleted."""
    try:
        devices.add_device(name, "wireguard")
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise KernelError(f"cannot make the interface {name}: {error.strerror}") from None
        _start_wireguard_go(name)


def configure(name: str, key: str, peers: Iterable[WireGuardPeer], port: int, mark: int) -> None:
    """Give an interface this key and just these peers. Those that it has keep their sessions.
    A `port` of zero leaves the one that it has."""
    wanted = list(peers)
    settings = _Settings(key, port, mark, wanted, _peer_keys(name) - {p.key for p in wanted})
    if _is_userspace(name):
        _ask_wireguard_go(name, ["set=1", *_as_text(settings)])
    else:
        for part in _as_attributes(settings):
            _ask_kernel(name, _SET, part, netlink.ACKNOWLEDGE)


def change_port(name: str) -> None:
    """Have an interface send from another port, which the kernel picks."""
    if _is_userspace(name):
        _ask_wireguard_go(name, ["set=1", "listen_port=0"])
    else:
        _ask_kernel(name, _SET, attribute(_DeviceField.PORT, bytes(2)), netlink.ACKNOWLEDGE)


class _Settings(NamedTuple):
    key: str
    port: int
    mark: int
    peers: list[WireGuardPeer]
    removed: set[str]


def _start_wireguard_go(name: str) -> None:
    if not (path := find_program("wireguard-go")):
        raise KernelError("there is no WireGuard", fix="Load its module, or install wireguard-go.")
    # One whose interface has just been deleted may still listen there.
    (_SOCKETS / f"{name}.sock").unlink(missing_ok=True)
    try:  # it returns once the interface is there, and leaves a process that ends with that
        subprocess.run(
            [path, name],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=child_environment(),
            start_new_session=True,
            timeout=_PATIENCE,
            check=True,
        )
    except subprocess.SubprocessError:
        fix = f"It needs /dev/net/tun and {_SOCKETS}."
        raise KernelError("wireguard-go does not start", fix=fix) from None


def _is_userspace(name: str) -> bool:
    return (_SOCKETS / f"{name}.sock").exists()


def _peer_keys(name: str) -> set[str]:
    if _is_userspace(name):
        return set(re.findall(r"(?m)^public_key=(\w+)", _ask_wireguard_go(name, ["get=1"])))
    replies = _ask_kernel(name, _GET, b"", netlink.DUMP)
    peers = (
        peer for reply in replies for _, peer in attribute_list(nested(reply, _DeviceField.PEERS))
    )
    return {nested(peer, _PeerField.KEY).hex() for peer in peers}


def _allowed(peer: WireGuardPeer) -> list[tuple[int, bytes, int]]:
    """The IP version, address and length of each prefix that the peer may use."""
    if not peer.addresses:
        return [(4, bytes(4), 0), (6, bytes(16), 0)]
    return [(address.version, address.packed, address.max_prefixlen) for address in peer.addresses]


def _as_text(settings: _Settings) -> Iterator[str]:
    yield f"private_key={settings.key}"
    yield f"fwmark={settings.mark}"
    if settings.port:
        yield f"listen_port={settings.port}"
    for key in settings.removed:
        yield from (f"public_key={key}", "remove=true")
    for peer in settings.peers:
        yield f"public_key={peer.key}"
        if peer.endpoint:
            host, port = peer.endpoint
            yield f"endpoint={host}:{port}" if host.version == 4 else f"endpoint=[{host}]:{port}"
        for version, packed, length in _allowed(peer):
            yield f"allowed_ip={socket.inet_ntop(FAMILIES[version], packed)}/{length}"


def _as_attributes(settings: _Settings) -> Iterator[bytes]:
    """A message's attributes for the interface, and then for each peer."""
    own = attribute(_DeviceField.PRIVATE_KEY, bytes.fromhex(settings.key))
    own += attribute(_DeviceField.MARK, settings.mark)
    yield own + (
        attribute(_DeviceField.PORT, struct.pack("H", settings.port)) if settings.port else b""
    )
    removals = [(key, attribute(_PeerField.FLAGS, _REMOVE_PEER)) for key in settings.removed]
    for key, fields in (*removals, *((peer.key, _peer_fields(peer)) for peer in settings.peers)):
        peer = attribute(_PeerField.KEY, bytes.fromhex(key)) + fields
        yield attribute(_DeviceField.PEERS | NESTED, attribute(NESTED, peer))


def _peer_fields(peer: WireGuardPeer) -> bytes:
    fields = b""
    if peer.endpoint:
        host, port = peer.endpoint
        head = struct.pack("H", FAMILIES[host.version]) + port.to_bytes(2)
        # The rest of a sockaddr_in, or of a sockaddr_in6.
        rest = host.packed + bytes(8) if host.version == 4 else bytes(4) + host.packed + bytes(4)
        fields += attribute(_PeerField.ENDPOINT, head + rest)
    prefixes = b""
    for version, packed, length in _allowed(peer):
        family = attribute(1, struct.pack("H", FAMILIES[version]))
        prefixes += attribute(NESTED, family + attribute(2, packed) + attribute(3, bytes([length])))
    return fields + attribute(_PeerField.ALLOWED | NESTED, prefixes)


def _ask_kernel(name: str, command: int, body: bytes, flags: int) -> list[bytes]:
    try:
        request = attribute(_DeviceField.NAME, name) + body
        return netlink.ask_generic("wireguard", command, request, flags)
    except OSError as error:
        raise KernelError(f"WireGuard refused to set up {name}: {error.strerror}") from None


def _ask_wireguard_go(name: str, lines: list[str]) -> str:
    try:
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(_PATIENCE)
            channel.connect(str(_SOCKETS / f"{name}.sock"))
            channel.sendall("\n".join([*lines, "\n"]).encode())
            with channel.makefile() as stream:
                answer = "".join(iter(lambda: stream.readline().removeprefix("\n"), ""))
    except OSError as error:
        raise KernelError(f"wireguard-go does not answer for {name}: {error}") from None
    if not answer.endswith("errno=0\n"):
        raise KernelError(f"wireguard-go refused to set up {name}", fix="Is its UDP port taken?")
    return answer
