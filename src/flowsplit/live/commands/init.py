"""`flowsplit init`: a first config, from what this machine's routes and interfaces say."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.core.results import Result
from flowsplit.linux.system import require_linux
from flowsplit.linux.values import ENCAPSULATING, MAIN, Device, NextHop
from flowsplit.live.commands.installation import rehearse
from flowsplit.live.config.model import VERSIONS, is_private, read_config
from flowsplit.live.decide.health.uplinks import default_hops
from flowsplit.live.decide.observation import Survey
from flowsplit.live.observe.survey import take_survey
from flowsplit.service.values import check_interface

DEFAULT_CONFIG = Path("/etc/flowsplit/router.toml")

_TUNNELS = ENCAPSULATING | {"wireguard", "tun", "xfrm", "vti"}
_LEARNT = (9, 16)  # RTPROT_RA and RTPROT_DHCP: a provider has announced the route
_VPN = "a VPN"
_LAN = "a LAN"

_HEAD = """\
# Written by `flowsplit init`. Check it with: sudo flowsplit run {file} --dry-run
version = 1
mode = "nat"  # each path is another provider; "routed" is for tunnels or ECMP without NAT

# Traffic from every interface but the paths' is balanced. To name the LANs instead:
# lan = [{lan}]
# sticky = "10min"  # for sites that dislike a client with two addresses
# metrics_port = 9464  # a live page at http://127.0.0.1:9464/
# on_change = ["/usr/local/bin/tell-me"]
"""
_PATH = """
{off}[[path]]{note}
{off}interface = "{interface}"
# name = "fibre"
# capacity = "100M"  # only a first guess, as it is learnt; give it for every path or for none
# tier = 2  # use it only while no path of tier 1 works
# quota = "50GB"  # a month
# shape = true  # keep calls clear while the line is full; it needs a probe beyond the modem:
# probe = "9.9.9.9"
"""
_RULE = """
# Keep a phone on one path:
# [[rule]]
# source = "192.168.1.20"
# use = [{use}]
"""


@dataclass(frozen=True)
class FoundPath:
    interface: str
    gateways: tuple[str, ...]
    used: bool  # or else it is in the file as a comment
    looks_like: str = ""  # what else, if it is not used


@dataclass(frozen=True)
class RouterDraft(Result):
    ROWS = "uplinks"

    file: str
    uplinks: tuple[FoundPath, ...]
    lan: tuple[str, ...]
    obstacles: tuple[str, ...]  # each with its fix


def init_router(config: str | Path = DEFAULT_CONFIG) -> RouterDraft:
    """Write a commented config for this router, and say what stands in its way.

    It never overwrites a file, changes no setting and sends no packet.
    """
    require_linux("flowsplit init")
    file = Path(config)
    survey = take_survey()
    found = tuple(_find_paths(survey))
    used = [path for path in found if path.used]
    if not used:
        fix = "Bring the providers' interfaces up first, each with a default route."
        raise InputError("no interface has a default route", fix=fix)
    outside = {path.interface for path in found if path.looks_like != _LAN}
    lan = tuple(
        name
        for name, device in survey.devices.items()
        if name not in outside and _is_nameable(name) and any(a.usable for a in device.addresses)
    )
    _create(file, _text(file, found, lan))
    _, desired, findings = rehearse(read_config(file))
    obstacles = [f"a real run would stop: {f}" if f.fatal else str(f) for f in findings]
    obstacles += map(str, desired.warnings)
    obstacles += [
        f"{path.interface} has a default route only in a table of its own, by a private address, so"
        " it is taken for a LAN. If it leads to a provider, uncomment its [[path]]."
        for path in found
        if path.looks_like == _LAN
    ]
    if len(used) == 1:
        obstacles.append(
            "only one interface has a default route. Give the next one its own, as in"
            " `ip route add default via GATEWAY dev INTERFACE metric 200`, and add its [[path]]."
        )
    return RouterDraft(str(file), found, lan, tuple(obstacles))


def _is_nameable(interface: str) -> bool:
    try:
        return bool(check_interface(interface))
    except InputError:
        return False


def _find_paths(survey: Survey) -> Iterator[FoundPath]:
    hops = [hop for version in VERSIONS for hop in default_hops(survey, version)]
    dialled = [name for name, device in survey.devices.items() if device.kind == "ppp"]
    for name in dict.fromkeys([*(hop.interface for hop in hops), *dialled]):
        if name in survey.devices and _is_nameable(name):
            own = [hop for hop in hops if hop.interface == name]
            gateways = tuple(dict.fromkeys(str(hop.gateway) for hop in own if hop.gateway))
            looks_like = _looks_like(survey.devices[name], own)
            yield FoundPath(name, gateways, not looks_like, looks_like)


def _looks_like(device: Device, hops: Sequence[NextHop]) -> str:
    """What an interface is, if it is no provider's. A default route outside the main table is
    policy routing, which as often leads to a VPN, or to a proxy or a VPN's gateway on the LAN."""
    if device.kind == "ppp" or any(hop.table == MAIN for hop in hops):
        return ""
    if device.kind in _TUNNELS:
        return _VPN
    own = [entry for entry in device.addresses if entry.usable]
    announced = any(hop.protocol in _LEARNT for hop in hops)
    leased = any(entry.leased and entry.address.version == 4 for entry in own)
    private = any(is_private(entry.address) for entry in own)
    return _LAN if private and not (announced or leased) else ""


def _text(file: Path, found: Sequence[FoundPath], lan: Sequence[str]) -> str:
    text = _HEAD.format(file=ascii(str(file))[1:-1], lan=", ".join(f'"{name}"' for name in lan))
    for path in found:
        note = ""
        if not path.used:
            note = f"  # this looks like {path.looks_like}, and so is left out"
        elif path.gateways:
            note = f"  # now via {', '.join(path.gateways)}; changes are followed"
        text += _PATH.format(off="" if path.used else "# ", note=note, interface=path.interface)
    return text + _RULE.format(use=", ".join(f'"{p.interface}"' for p in found if p.used))


def _create(file: Path, text: str) -> None:
    if os.path.lexists(file):
        raise InputError("this exists, and is left as it is", file=file, fix="Name another file.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        fix = "Use sudo, or name another file."
        raise InputError(f"cannot write: {error.strerror}", file=file, fix=fix) from None
