"""`flowsplit init`: a first config, from what this machine's routes and interfaces say."""

import ipaddress
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.core.results import Result
from flowsplit.live.config.model import read_config
from flowsplit.live.config.values import check_interface
from flowsplit.live.installation import preview
from flowsplit.live.kernel.links import MAIN, PROTOCOL, all_default_hops
from flowsplit.live.kernel.system import ip_show, require_linux

DEFAULT_CONFIG = Path("/etc/flowsplit/router.toml")

_TUNNELS = {"wireguard", "tun", "gre", "ipip", "ip6tnl", "ip6gre", "sit", "xfrm", "vti"}

_HEAD = """\
# Written by `flowsplit init`. Check it with: flowsplit run {file} --dry-run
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
"""
_RULE = """
# Keep a phone on one line:
# [[rule]]
# source = "192.168.1.20"
# use = [{use}]
"""


@dataclass(frozen=True)
class Uplink:
    interface: str
    gateways: tuple[str, ...]
    used: bool  # or else it is in the file as a comment


@dataclass(frozen=True)
class RouterDraft(Result):
    ROWS = "uplinks"

    file: str
    uplinks: tuple[Uplink, ...]
    lan: tuple[str, ...]
    obstacles: tuple[str, ...]  # each with its fix


def init_router(config: str | Path = DEFAULT_CONFIG) -> RouterDraft:
    """Write a commented config for this router, and say what stands in its way.

    It never overwrites a file, changes no setting and sends no packet.
    """
    require_linux("flowsplit init")
    file = Path(config)
    interfaces = {e["ifname"]: e for e in ip_show("-details", "address", "show") if _nameable(e)}
    uplinks = tuple(_uplinks(interfaces))
    if not any(uplink.used for uplink in uplinks):
        fix = "Bring the uplinks up first, each with a default route."
        raise InputError("no interface has a default route", fix=fix)
    outside = {uplink.interface for uplink in uplinks}
    lan = tuple(n for n, entry in interfaces.items() if n not in outside and _addresses(entry))
    _create(file, _text(file, uplinks, lan))
    obstacles = list(preview(read_config(file), remove=False).warnings)
    if sum(uplink.used for uplink in uplinks) == 1:
        obstacles.append(
            "only one uplink has a default route. Give the next one its own, as in"
            " `ip route add default via GATEWAY dev INTERFACE metric 200`, and add its [[path]]."
        )
    return RouterDraft(str(file), uplinks, lan, tuple(obstacles))


def _nameable(entry: dict[str, Any]) -> bool:
    try:
        return bool(check_interface(entry.get("ifname", "")))
    except InputError:
        return False


def _addresses(entry: dict[str, Any]) -> list[str]:
    found = (info["local"] for info in entry.get("addr_info", ()) if "local" in info)
    return [address for address in found if not ipaddress.ip_address(address).is_link_local]


def _uplinks(interfaces: dict[str, dict[str, Any]]) -> Iterator[Uplink]:
    """A tunnel with a default route in a table of its own is a VPN, which runs over the uplinks."""
    hops = [hop for some in all_default_hops().values() for hop in some if hop.protocol != PROTOCOL]
    dialled = [n for n, e in interfaces.items() if e.get("linkinfo", {}).get("info_kind") == "ppp"]
    for name in dict.fromkeys([*(hop.interface for hop in hops), *dialled]):
        if name in interfaces:
            own = [hop for hop in hops if hop.interface == name]
            tunnel = interfaces[name].get("linkinfo", {}).get("info_kind") in _TUNNELS
            gateways = tuple(dict.fromkeys(str(hop.gateway) for hop in own if hop.gateway))
            yield Uplink(name, gateways, not tunnel or any(hop.table == MAIN for hop in own))


def _text(file: Path, uplinks: tuple[Uplink, ...], lan: tuple[str, ...]) -> str:
    text = _HEAD.format(file=ascii(str(file))[1:-1], lan=", ".join(f'"{name}"' for name in lan))
    for uplink in uplinks:
        note = f"  # now via {', '.join(uplink.gateways)}; changes are followed" * bool(
            uplink.gateways
        )
        note = note if uplink.used else "  # this looks like a VPN, and so is left out"
        text += _PATH.format(off="" if uplink.used else "# ", note=note, interface=uplink.interface)
    return text + _RULE.format(use=", ".join(f'"{u.interface}"' for u in uplinks if u.used))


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
