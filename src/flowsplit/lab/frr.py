"""Real OSPF routers: FRR's zebra and ospfd in a throwaway namespace."""

import json
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.lab.namespaces import Node
from flowsplit.lab.programs import comes_true
from flowsplit.linux.system import KernelError, program

_DAEMON_FOLDERS = (Path("/usr/lib/frr"), Path("/usr/libexec/frr"))  # Debian's, and Fedora's
_RUN = Path("/run/frr")
# FRR writes here too. Each router gets empty ones, so that it touches none of the machine's own.
_PRIVATE_FOLDERS = (Path("/etc/frr"), Path("/var/tmp"), Path("/var/lib/frr"))
# FRR insists that its user be in the group frrvty, and an unprivileged lab has one user and group.
_GROUPS = "root:x:0:\nfrrvty:x:0:root\n"
_PATIENCE = 30.0  # seconds: a daemon starts in a tenth of one, but a lab starts fifty


def ospf_config(
    router_id: str, costs: Mapping[str, int], passive: Sequence[str] = (), dead: int = 4
) -> str:
    """A config for ospfd in area 0, with timers that converge in seconds.

    `costs` names the point-to-point interfaces. The prefixes of the `passive` ones are announced.
    A neighbour that is silent for `dead` seconds is given up.
    """
    lines = []
    for interface, cost in costs.items():
        lines += [
            f"interface {interface}",
            " ip ospf area 0",
            " ip ospf network point-to-point",
            f" ip ospf cost {cost}",
            " ip ospf hello-interval 1",
            f" ip ospf dead-interval {dead}",
        ]
    for interface in passive:
        lines += [f"interface {interface}", " ip ospf area 0", " ip ospf passive"]
    lines += [
        "router ospf",
        f" ospf router-id {router_id}",
        " timers throttle spf 0 50 500",
        " timers throttle lsa all 100",
        " timers lsa min-arrival 0",
    ]
    return "\n".join(lines) + "\n"


def frr_daemon(name: str) -> str:
    for folder in _DAEMON_FOLDERS:
        if (folder / name).exists():
            return str(folder / name)
    raise InputError(f"cannot find FRR's {name}", fix="Install: frr.")


class FrrRouter:
    """Makes `node` a router that runs ospfd with `config`. It ends with the node.

    Give the node its interfaces and addresses first. Plain `vtysh` in the node reaches it.
    """

    def __init__(self, node: Node, config: str) -> None:
        self.node = node
        node.sysctl("ipv4/ip_forward", 1)
        node.path(_RUN).mkdir()
        node.path(_RUN / "group").write_text(_GROUPS)
        mounts = [f"mount -n --bind {_RUN}/group /etc/group"]
        mounts += [f"mount -n -t tmpfs tmpfs {path}" for path in _PRIVATE_FOLDERS if path.exists()]
        node.run("sh", "-c", " && ".join([*mounts, "touch /etc/frr/vtysh.conf"]))
        self.start("zebra", "")
        self.ospfd = self.start("ospfd", config)

    def vtysh(self, *commands: str) -> str:
        """The output of the commands, given in turn as at FRR's prompt."""
        options = [word for command in commands for word in ("-c", command)]
        return self.node.run("vtysh", *options)

    def show(self, what: str) -> Any:
        """`show WHAT json`, parsed."""
        return json.loads(self.vtysh(f"show {what} json") or "{}")

    def routes(self) -> dict[str, set[tuple[str, str]]]:
        """The kernel's routes from OSPF: for each prefix, its gateways with their interfaces."""
        listed = json.loads(self.node.run("ip", "-json", "route", "show", "proto", "ospf") or "[]")
        routes = {}
        for route in listed:
            hops = route.get("nexthops", [route])
            routes[_prefix(route["dst"])] = {(hop.get("gateway", ""), hop["dev"]) for hop in hops}
        return routes

    def start(self, name: str, config: str) -> subprocess.Popen[bytes]:
        """Start one of FRR's daemons, and wait until it answers."""
        ready = "zserv.api" if name == "zebra" else f"{name}.vty"
        config_file = _RUN / f"{name}.conf"
        self.node.path(config_file).write_text(config)
        log = self.node.path(_RUN / f"{name}.log")
        options = ("--user=root", "--group=root", "--vty_port=0", f"--config_file={config_file}")
        with log.open("wb") as output:
            # The kernel forgets to end a child that changes its capabilities, as FRR's daemons do.
            # It does end every process of a PID namespace when that namespace's first one goes.
            tether = (program("unshare"), "--pid", "--kill-child", "sh", "-c", '"$@"; exit', "sh")
            daemon = self.node.start(*tether, frr_daemon(name), *options, output=output)

        def has_answered() -> bool:
            return self.node.path(_RUN / ready).exists() or daemon.poll() is not None

        if not comes_true(has_answered, _PATIENCE, 0.01) or daemon.poll() is not None:
            raise KernelError(f"FRR's {name} did not start: {' '.join(log.read_text().split())}")
        return daemon


def _prefix(destination: str) -> str:
    """`ip` leaves out the length of a host route, and has a word for the default one."""
    if destination == "default":
        return "0.0.0.0/0"
    return destination if "/" in destination else f"{destination}/32"
