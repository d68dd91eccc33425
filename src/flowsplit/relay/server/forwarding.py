"""Turns on forwarding for the tunnels, on a machine that may never have forwarded anything."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from flowsplit.linux.system import KernelError, ip_versions, sysctl

_NET = Path("/proc/sys/net")
_ALL_IPV6 = "ipv6/conf/all/forwarding"
_EVEN_AS_A_ROUTER = 2  # of accept_ra


def needed_settings(uplinks: Mapping[int, str], device: str) -> dict[str, int]:
    """The sysctls that are yet to be made, in their order. `uplinks` are by IP version."""
    wanted = {f"ipv4/conf/{name}/forwarding": 1 for name in (device, uplinks.get(4, device))}
    if 6 in uplinks and not sysctl(_ALL_IPV6):
        if (_NET / "ipv6/conf/all/force_forwarding").exists():  # from Linux 6.17
            wanted |= {f"ipv6/conf/{name}/force_forwarding": 1 for name in (device, uplinks[6])}
        else:  # which would otherwise drop the default route that a router has advertised
            learning = (f"ipv6/conf/{name}/accept_ra" for name in _interfaces())
            wanted |= {path: _EVEN_AS_A_ROUTER for path in learning if sysctl(path) == 1}
            wanted[_ALL_IPV6] = 1
    return {path: value for path, value in wanted.items() if sysctl(path) != value}


def opened_interfaces(changed: Mapping[str, int]) -> Iterator[tuple[int, str]]:
    """The IP version and name of those that forward only since these sysctls were `changed`."""
    for path in changed:
        family, _, name, setting = path.split("/")
        if setting.endswith("forwarding"):
            names = _interfaces() if name == "all" else [name]
            yield from ((int(family[-1]), each) for each in names)


def write_sysctls(settings: Mapping[str, int]) -> None:
    for path, value in settings.items():
        try:
            with suppress(FileNotFoundError):  # its interface has gone
                (_NET / path).write_text(str(value))
        except OSError as error:
            raise KernelError(f"cannot set net/{path}: {error.strerror}") from None


def _interfaces() -> list[str]:
    return [name for _, name in socket.if_nameindex()] if 6 in ip_versions() else []
