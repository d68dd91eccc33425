"""The relay's end of the tunnels. Setting it up takes root, and it then needs no process.

So every router's keys are made beforehand, and left in a file. The running relay, which has no
privileges, only hands them to their routers.
"""

import ipaddress
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from flowsplit.core.errors import InputError
from flowsplit.linux import devices, netlink, routes, wireguard
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.system import KernelError, ip_versions, is_network_admin, sysctl
from flowsplit.linux.values import MAIN, Route, RoutingEntry, RoutingRule
from flowsplit.linux.wireguard import KeyPair, WireGuardPeer
from flowsplit.relay import tunnels
from flowsplit.relay.reach import ANYWHERE
from flowsplit.relay.server import forwarding, ruleset
from flowsplit.relay.server.config import RelayConfig, write_secret
from flowsplit.relay.tunnels import BLOCK, TunnelTerms, inner_address
from flowsplit.service.saved import parse_saved, read_saved

_FOLDER = Path("/run/flowsplit-tunnels")  # root's, so that the relay's user cannot plant a file
_TUNNELS = (*tunnels.NUMBERS, tunnels.TWIN)
# Without our nftables table nothing would check where the tunnels' packets go. They then lack its
# mark, and a routing rule leads them to a table that drops them.
_DROPPING_TABLE = 7099
_NARROW_TABLE = 7098
_PRIORITY = 90  # before any that a VPN is likely to have


@dataclass(frozen=True)
class _RouterKeys:
    number: int
    keys: dict[int, KeyPair]  # by tunnel


@dataclass(frozen=True)
class PreparedTunnels:
    """What has been set up. It lasts until a reboot."""

    version: Literal[1] = 1
    refusal: str = ""  # why nothing has
    key: KeyPair | None = None
    versions: tuple[int, ...] = ()
    routers: dict[str, _RouterKeys] = field(default_factory=dict)  # by certificate
    sysctls: dict[str, int] = field(default_factory=dict)  # as they were before

    def offer(self, config: RelayConfig, certificate: str) -> tuple[TunnelTerms, dict[int, str]]:
        """A router's terms, and the private key of each of its tunnels."""
        own = self.routers.get(certificate)
        if not (config.tunnels and own and self.key):
            return TunnelTerms(self.trouble(config)), {}
        ports = next(router.ports for router in config.router if router.certificate == certificate)
        terms = TunnelTerms("", own.number, self.key.public, self.versions, ports)
        return terms, {tunnel: pair.private for tunnel, pair in own.keys.items()}

    def trouble(self, config: RelayConfig) -> str:
        """Why some router gets no tunnels, if so."""
        if not config.tunnels:
            return "the relay has tunnels = false"
        if self.refusal:
            return f"on the relay, {self.refusal}"
        is_whole = all(router.certificate in self.routers for router in config.router)
        return "" if is_whole else "nobody has run `sudo flowsplit relay CONFIG --prepare` there"


_FORMAT = TypeAdapter(PreparedTunnels)


def read_prepared(port: int) -> PreparedTunnels:
    with suppress(InputError):
        if data := read_saved(_file(port)):
            return parse_saved(data, _FORMAT.validate_json, _file(port), "tunnels")
    return PreparedTunnels()


def working_tunnels(config: RelayConfig, port: int) -> PreparedTunnels:
    """What has been set up and is still there. wireguard-go's interface goes with its process."""
    is_there = devices.has_device(_device(port))  # first, so that a removal is not taken for a loss
    prepared = read_prepared(port)
    if is_there or prepared.refusal or not (prepared.key and config.tunnels):
        return prepared
    if is_network_admin() and port == config.port:
        prepare_tunnels(config)
        return read_prepared(port)
    return PreparedTunnels(refusal=f"{_device(port)} has gone: reload flowsplit-tunnels there")


def prepare_tunnels(config: RelayConfig) -> None:
    """Make the kernel match the config. What cannot be had is noted for the routers, not raised."""
    if not config.tunnels:
        _remove(config.port)
        return
    try:
        _set_up(config, read_prepared(config.port))
    except InputError as error:
        with suppress(InputError):
            _remove(config.port)
            _save(config.port, PreparedTunnels(refusal=str(error).removesuffix(".")))


def remove_tunnels() -> None:
    """Undo `prepare_tunnels`, whatever has since become of the config. That ends their flows."""
    for file in _FOLDER.glob("[0-9]*.json"):
        _remove(int(file.stem))


def _remove(port: int) -> None:
    prepared = read_prepared(port)
    if prepared.key:
        with suppress(InputError, OSError):  # or a running relay would make them anew
            _save(port, replace(prepared, refusal="they are being removed"))
        forwarding.write_sysctls(dict(reversed(prepared.sysctls.items())))
        devices.delete_device(_device(port))
        routes.synchronise([], [*_dropping(port), *_narrowing(port, ip_versions())])
        _pass_reverse_paths(port, [])
        with Nftables() as nft:
            nft.run(ruleset.removal(port))
        _end_flows(router.number for router in prepared.routers.values())
    with suppress(OSError):
        _file(port).unlink()
        _FOLDER.rmdir()


def _set_up(config: RelayConfig, before: PreparedTunnels) -> None:
    if config.address.is_loopback:  # a trial, which must not change the machine
        raise KernelError("the address is the loopback's")
    device = _device(config.port)
    existing = devices.read_devices()
    for other in existing.values():
        if other.name != device and any(tunnels.MIRROR in a.network for a in other.addresses):
            raise KernelError(f"{other.name} has the tunnels' addresses")
    uplinks = {v: name for v in ip_versions() if (name := routes.interface_towards(ANYWHERE[v]))}
    prepared = replace(
        before,
        refusal="",
        key=before.key if before.key and device in existing else wireguard.new_key_pair(),
        versions=tuple(uplinks),
        routers=_with_keys(config, before),
    )
    _save(config.port, prepared)  # first, so that whatever follows can be undone
    if device not in existing:
        wireguard.create(device)
    needed = forwarding.needed_settings(uplinks, device)
    prepared = replace(prepared, sysctls={path: sysctl(path) for path in needed} | before.sysctls)
    _save(config.port, prepared)

    ports = {prepared.routers[r.certificate].number: r.ports for r in config.router}
    opened = list(forwarding.opened_interfaces(prepared.sysctls))
    with Nftables() as nft:
        nft.run(ruleset.ruleset(ruleset.RulesetFacts(config, device, ports, opened)))
    forwarding.write_sysctls(needed)
    assert prepared.key
    wireguard.configure(device, prepared.key.private, _peers(prepared), config.port, 0)
    own = [
        ipaddress.ip_interface((inner_address(v, 0, 1), tunnels.PREFIX_LENGTHS[v]))
        for v in {4, *uplinks}
    ]
    for entry in routes.missing(_dropping(config.port), routes.read_rules()):
        routes.change(entry, add=True)
    _pass_reverse_paths(config.port, list(ports))
    devices.bring_up(device, tunnels.WIDE_MTU, own, routes_back=True)
    for entry in routes.missing(_narrowing(config.port, {4, *uplinks}), routes.read_rules()):
        routes.change(entry, add=True)
    revoked = before.routers.keys() - prepared.routers.keys()
    _end_flows(before.routers[certificate].number for certificate in revoked)


def _with_keys(config: RelayConfig, before: PreparedTunnels) -> dict[str, _RouterKeys]:
    """Each router's keys. It keeps those that it has, and with them its flows."""
    taken = {router.number for router in before.routers.values()}
    free = (number for number in range(1, tunnels.MOST_ROUTERS + 1) if number not in taken)
    return {
        router.certificate: before.routers.get(router.certificate)
        or _RouterKeys(next(free), {tunnel: wireguard.new_key_pair() for tunnel in _TUNNELS})
        for router in config.router
    }


def _peers(prepared: PreparedTunnels) -> list[WireGuardPeer]:
    return [
        WireGuardPeer(pair.public, tuple(inner_address(v, router.number, tunnel) for v in (4, 6)))
        for router in prepared.routers.values()
        for tunnel, pair in router.keys.items()
    ]


def _dropping(port: int) -> list[RoutingEntry]:
    entries: list[RoutingEntry] = []
    for version in ip_versions():
        entries.append(Route(version, _DROPPING_TABLE, "", None))
        entries.append(
            RoutingRule(version, _PRIORITY, _DROPPING_TABLE, mask=ruleset.TAG, iif=_device(port))
        )
    return entries


def _pass_reverse_paths(port: int, routers: Sequence[int]) -> None:
    """Keep rp_filter's lookups from `_dropping`, or it would drop all that goes to these routers.

    It looks the way back up without a mark. That way is to the mirror, or from the first address
    of a router's block, which WireGuard lets no packet bear.
    """
    rule = RoutingRule(4, _PRIORITY - 1, MAIN, mask=ruleset.TAG, iif=_device(port))
    wanted = [rule._replace(source=ipaddress.ip_network(inner_address(4, n))) for n in routers]
    if routers:
        wanted.append(rule._replace(to=ipaddress.ip_network(tunnels.MIRROR)))
    present = [each for each in routes.read_rules() if each._replace(source=None, to=None) == rule]
    for error in routes.synchronise(wanted, present).values():
        raise error


def _narrowing(port: int, versions: Iterable[int]) -> Iterator[RoutingEntry]:
    for version in versions:
        block = ipaddress.ip_network((inner_address(version, 0), tunnels.PREFIX_LENGTHS[version]))
        yield Route(version, _NARROW_TABLE, _device(port), None, mtu=tunnels.NARROW_MTU)
        yield RoutingRule(version, _PRIORITY, _NARROW_TABLE, block, ruleset.NARROW, 0xFFFFFFFF)


def _end_flows(routers: Iterable[int]) -> None:
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        for router in routers:
            for version in ip_versions():
                mark = ruleset.TAG + router * BLOCK
                Conntrack(version, mark, -BLOCK & 0xFFFFFFFF).delete_all(kernel)


def _device(port: int) -> str:
    return f"fsrelay{port}"


def _file(port: int) -> Path:
    return _FOLDER / f"{port}.json"


def _save(port: int, prepared: PreparedTunnels) -> None:
    with suppress(OSError):
        _FOLDER.mkdir(exist_ok=True)
    write_secret(_file(port), _FORMAT.dump_json(prepared))
