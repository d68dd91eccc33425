"""Running system programs, and reading kernel settings."""

import ctypes
import gc
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.linux.system import KernelError as KernelError

_PATIENCE = 60.0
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


def require_linux(command: str) -> None:
    if sys.platform != "linux":
        raise InputError(f"{command} needs Linux", fix="Run it on the router, or in a Linux VM.")


def require_programs(*names: str) -> None:
    if absent := [name for name in names if not _find(name)]:
        packages = " ".join(dict.fromkeys(_PACKAGES.get(name, name) for name in absent))
        raise InputError(f"cannot find {', '.join(absent)}", fix=f"Install: {packages}.")


def program(name: str) -> str:
    require_programs(name)
    return str(_find(name))


def _find(name: str) -> str | None:
    """An ordinary user's PATH often lacks sbin."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def execute(*command: str, text: str = "") -> str:
    """The output of `command`, given `text` as its input."""
    try:
        # In a session of its own, Ctrl-C cannot cut a change short.
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise KernelError(str(error)) from None
    if done.returncode:
        shown = " ".join((Path(command[0]).name, *command[1:]))
        raise KernelError(f"`{shown}` failed: {' '.join(done.stderr.split()).rstrip('.')}")
    return done.stdout


def ip_show(*words: str) -> list[dict[str, Any]]:
    """What `ip` lists, with numbers for the names of tables and protocols."""
    return list(json.loads(execute(program("ip"), "-N", "-json", *words) or "[]"))


def sysctl(path: str) -> int:
    """A setting under /proc/sys/net, or zero if the kernel lacks it."""
    try:
        return int(Path("/proc/sys/net", path).read_text())
    except OSError:
        return 0


def release_memory() -> None:
    """Give back to the system what loading a large table has left free. Only glibc needs this."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def interface_bytes(process: int | str = "self") -> dict[str, tuple[int, int]]:
    """Bytes received and sent, by interface, in the network namespace of this process."""
    lines = Path(f"/proc/{process}/net/dev").read_text().splitlines()[2:]
    rows = (line.replace(":", " ").split() for line in lines)
    return {row[0]: (int(row[1]), int(row[9])) for row in rows}


def comes_true(condition: Callable[[], bool], seconds: float, pause: float) -> bool:
    """Whether it does within `seconds`, asked again after each `pause`."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True


def ip_versions() -> tuple[int, ...]:
    return (4, 6) if Path("/proc/sys/net/ipv6").exists() else (4,)
