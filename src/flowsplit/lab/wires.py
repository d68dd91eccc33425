"""Cables between the lab's nodes, with or without a delay."""

import subprocess
from collections.abc import Callable
from pathlib import Path

from flowsplit.lab.namespaces import Node, Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.linux.system import KernelError, program, require_programs

_PATIENCE = 20.0  # seconds for a program to start, however slow the machine
_HUB_QUEUE = 10_000  # packets; with the kernel's own 10, the hub loses much of every burst


def join(sandbox: Sandbox, near: Node, name: str, far: Node, far_name: str, delay: float) -> None:
    """Give each node one end of a cable that holds packets for `delay` seconds each way."""
    if not delay:
        near.ip(f"link add name {name} type veth peer name {far_name} netns {far.pid}")
        return
    wire = sandbox.node()
    try:
        wire.run("tc", "qdisc", "add", "dev", "lo", "root", "netem")
    except KernelError:
        _by_wirefilter(wire, delay)
    else:
        _by_netem(wire, delay)
    wire.ip(f"link set dev near netns {near.pid}", f"link set dev far netns {far.pid}")
    near.ip(f"link set dev near name {name}")
    far.ip(f"link set dev far name {far_name}")


def _by_netem(wire: Node, delay: float) -> None:
    wire.ip("link add name wire up type bridge")
    for end in ("near", "far"):
        wire.ip(f"link add name to{end} up master wire type veth peer name {end}")
        netem = f"qdisc add dev to{end} root netem delay {delay * 1e6:.0f}us limit 1000000"
        wire.run("tc", *netem.split())


def _by_wirefilter(wire: Node, delay: float) -> None:
    """Delay by a process between two taps. It needs a hub on one side to name the other."""
    require_programs("vde_switch", "wirefilter")
    wire.sysctl("unix/max_dgram_qlen", _HUB_QUEUE)
    wire.start(
        program("vde_switch"),
        "--nostdin",
        "--hub",
        "--tap",
        "near",
        "--sock",
        "/run/hub",
        output=subprocess.DEVNULL,
    )
    _wait(lambda: "near" in wire.interface_bytes() and wire.path(Path("/run/hub/ctl")).exists())
    plugs = ("-v", "/run/hub:tap://far", "-d", f"{delay * 1e3:g}")
    wire.start(program("wirefilter"), *plugs, output=subprocess.DEVNULL)
    _wait(lambda: "far" in wire.interface_bytes())


def _wait(condition: Callable[[], bool]) -> None:
    if not comes_true(condition, _PATIENCE, 0.01):
        fix = "A delay needs the kernel's netem, or else access to /dev/net/tun."
        raise KernelError("wirefilter did not start", fix=fix)
