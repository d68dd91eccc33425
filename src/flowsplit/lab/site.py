"""The lab's network.

    client            router                    provider           server
      eth0 ---------- lan   wan1 ------------ line1   core -------- eth0
    192.168.1.2             wan2 ------------ line2               198.51.100.2
    fd00:1::2               ...                                   2001:db8:ffff::2

Path N is 100.64.N.0/24 and 2001:db8:N::/64, with the gateway at 1 and the router at 2.
"""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from flowsplit.lab.namespaces import Node, Sandbox
from flowsplit.lab.wires import join
from flowsplit.linux.system import KernelError, ip_versions, program
from flowsplit.live.config.files import state_file
from flowsplit.live.config.model import DEFAULT_NAME
from flowsplit.live.saved.state import State, read_state

CLIENT = {4: "192.168.1.2", 6: "fd00:1::2"}
SERVER = {4: "198.51.100.2", 6: "2001:db8:ffff::2"}
LAN = {4: "192.168.1.0/24", 6: "fd00:1::/64"}
LASTING = Path("/run/lasting")  # where the router keeps what would outlast a reboot

_LENGTHS = {4: 24, 6: 64}
# It finds the package wherever this process did, even in a folder that only a launcher knows of.
_MAIN = "import sys; sys.path.insert(0, sys.argv.pop(1)); import flowsplit.cli.main as m; m.main()"
FLOWSPLIT = (sys.executable, "-c", _MAIN, str(Path(__file__).parents[2]))
_START_PATIENCE = 60.0


def gateway(path: int, version: int) -> str:
    """The provider's address on a path, which counts from 1."""
    return f"100.64.{path}.1" if version == 4 else f"2001:db8:{path}::1"


def uplink_address(path: int, version: int) -> str:
    return gateway(path, version)[:-1] + "2"


class LabSite:
    """The four nodes and their cables. If `routed`, the provider reaches the LAN by path 1."""

    def __init__(
        self, sandbox: Sandbox, paths: int, routed: bool, delays: Sequence[float] = ()
    ) -> None:
        self.paths = range(1, paths + 1)
        nodes = [sandbox.node() for _ in range(4)]
        self.router, self.client, self.provider, self.server = nodes
        # Or a daemon in here would write over the quotas and configs that the machine has kept.
        self.router.entry += [program("env"), f"STATE_DIRECTORY={LASTING}"]
        for node in nodes:
            prepare(node, forwards=node in (self.router, self.provider))
        cable(sandbox, self.client, "eth0", self.router, "lan", CLIENT)
        cable(sandbox, self.server, "eth0", self.provider, "core", SERVER)
        for path in self.paths:
            addresses = {version: uplink_address(path, version) for version in ip_versions()}
            cable(
                sandbox,
                self.router,
                f"wan{path}",
                self.provider,
                f"line{path}",
                addresses,
                delays[path - 1] if delays else 0,
            )
        for version in ip_versions():
            self.client.ip(f"route add default via {CLIENT[version][:-1]}1")
            self.server.ip(f"route add default via {SERVER[version][:-1]}1")
            self.router.ip(f"route add default via {gateway(1, version)}")
            if routed:
                self.provider.ip(f"route add {LAN[version]} via {uplink_address(1, version)}")

    def send_single_packets(self) -> None:
        """Have both ends send packets as they would cross the internet, not in lumps of 64 kB."""
        for node in (self.client, self.server):
            node.ip("link set eth0 gso_max_segs 1")
            node.sysctl("ipv4/tcp_no_metrics_save", 1)  # or one transfer's loss slows the next

    def use_kernel_ecmp(self, weights: Sequence[float], masquerade: bool) -> None:
        """Weighted multipath routing by a hash of addresses and ports, for IPv4."""
        self.router.sysctl("ipv4/fib_multipath_hash_policy", 1)
        hops = (
            f"nexthop via {gateway(path, 4)} weight {max(round(256 * weight / max(weights)), 1)}"
            for path, weight in zip(self.paths, weights, strict=True)
        )
        self.router.ip(f"route replace default {' '.join(hops)}")
        if masquerade:
            chain = 'type nat hook postrouting priority srcnat; oifname "wan*" masquerade;'
            self.router.run("nft", "-f", "-", text=f"table ip lab {{ chain out {{ {chain} }}; }}")

    def write_config(self, lines: Sequence[str]) -> Path:
        """Put a config where the router's processes see it, and return that place."""
        path = Path("/run/router.toml")
        self.router.path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    def start_daemon(self, config: Path, log: IO[bytes], *options: str) -> subprocess.Popen[bytes]:
        """Start `flowsplit run`, and wait until it has installed everything."""
        command = (*FLOWSPLIT, "run", str(config), *options)
        daemon = self.router.start(*command, output=log)
        deadline = time.monotonic() + _START_PATIENCE
        while not ((state := self.state()) and str(state.process).startswith(f"{daemon.pid}:")):
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise KernelError(f"the daemon did not start: {last_words(log)}")
            time.sleep(0.02)
        return daemon

    def state(self) -> State | None:
        return read_state(self.router.path(state_file(DEFAULT_NAME)))


def path_lines(path: int, **settings: object) -> list[str]:
    """A config's section for one of the site's paths."""
    gateways = [gateway(path, version) for version in ip_versions()]
    values = {"interface": f"wan{path}", "gateway": gateways} | settings
    return ["[[path]]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())]


def last_words(log: IO[bytes]) -> str:
    text = Path(f"/proc/self/fd/{log.fileno()}").read_text(errors="replace")
    return (text.partition("error: ")[2] or text[-500:]).strip()


def prepare(node: Node, forwards: bool) -> None:
    settings = {"ipv4/ip_forward": forwards, "ipv4/conf/all/rp_filter": 0}
    settings |= {"ipv4/conf/default/rp_filter": 0}
    if 6 in ip_versions():
        settings |= {"ipv6/conf/all/forwarding": forwards, "ipv6/conf/default/accept_dad": 0}
    # A socket's hash crosses a veth, and changes after a timeout. Real senders' ECMP path does not.
    if Path("/proc/sys/net/core/txrehash").exists():
        settings["core/txrehash"] = 0
    for path, value in settings.items():
        node.sysctl(path, int(value))
    node.ip("link set lo up")


def cable(
    sandbox: Sandbox,
    near: Node,
    name: str,
    far: Node,
    far_name: str,
    addresses: dict[int, str],
    delay: float = 0.0,
) -> None:
    """Join two nodes. `addresses`, which end in 2, are the near end's; the far end's end in 1."""
    join(sandbox, near, name, far, far_name, delay)
    for node, device, last in ((near, name, "2"), (far, far_name, "1")):
        own = (f"{addresses[v][:-1]}{last}/{_LENGTHS[v]}" for v in ip_versions())
        node.ip(*(f"address add {a} dev {device}" for a in own), f"link set {device} up")
