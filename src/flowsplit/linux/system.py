"""System programs and kernel settings."""

import ctypes
import gc
import shutil
import sys
from pathlib import Path

from flowsplit.core.errors import InputError

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}  # their bits, from linux/capability.h
_PACKAGES = {
    "env": "coreutils",
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "setpriv": "util-linux",
    "unshare": "util-linux",
    "vde_switch": "vde-switch",
    "wirefilter": "vde-wirefilter",
}


class KernelError(InputError):
    """The kernel, or a program that speaks to it, refused."""


def require_linux(command: str) -> None:
    if sys.platform != "linux":
        raise InputError(f"{command} needs Linux", fix="Run it on the router, or in a Linux VM.")


def require_programs(*names: str) -> None:
    if absent := [name for name in names if not find_program(name)]:
        packages = " ".join(dict.fromkeys(_PACKAGES.get(name, name) for name in absent))
        raise InputError(f"cannot find {', '.join(absent)}", fix=f"Install: {packages}.")


def program(name: str) -> str:
    require_programs(name)
    return str(find_program(name))


def find_program(name: str) -> str | None:
    """An ordinary user's PATH often lacks sbin."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def missing_capabilities() -> list[str]:
    """The capabilities that this process lacks, of the two that a daemon needs."""
    status = Path("/proc/self/status").read_text()
    held = int(status.partition("CapEff:")[2].split()[0], 16)
    return [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]


def is_network_admin() -> bool:
    return "CAP_NET_ADMIN" not in missing_capabilities()


def sysctl(path: str) -> int:
    """A setting under /proc/sys/net, or zero if the kernel lacks it."""
    try:
        return int(Path("/proc/sys/net", path).read_text())
    except OSError:
        return 0


def ip_versions() -> tuple[int, ...]:
    return (4, 6) if Path("/proc/sys/net/ipv6").exists() else (4,)


def boot_id() -> str:
    """A text that no other boot of this machine has."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def release_memory() -> None:
    """Give back to the system what loading a large table has left free. Only glibc needs this."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
