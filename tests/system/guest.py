"""A Debian router in QEMU's software emulation, between namespaces that are made for it.

    client            the guest                 provider            server
      eth0 ---------- lan   wan1 ------------ line1   core -------- eth0
    192.168.1.2             wan2 ------------ line2               198.51.100.2

The provider leases 100.64.N.2 on line N, and drops what comes from any other address.
"""

import base64
import json
import os
import re
import socket
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.site import CLIENT, SERVER, gateway, uplink_address
from tests.live.rig import Rig, wait_for

PATIENCE = 600  # seconds for a boot or a command, on a slow machine
CARDS = {"lan": "eth0", "wan1": "line1", "wan2": "line2"}  # and the tap that each is cabled to
IMAGES = os.environ.get("FLOWSPLIT_IMAGES")
CONFIG = "/etc/flowsplit/router.toml"
AGENT_CONFIG = "/etc/flowsplit/agent.toml"
OSPF = "router ospf\n ospf router-id 10.0.0.1\n network 192.168.1.0/24 area 0\n"

BOOTS_A_GUEST = [
    pytest.mark.skipif(
        not IMAGES, reason="it boots Debian in an emulator; CONTRIBUTING.md says how to ask for it"
    ),
    pytest.mark.timeout(2 * PATIENCE),
]


@contextmanager
def booted(suite, tool, folder):
    """A site whose router runs this release of Debian, such as "trixie"."""
    for name in ("qemu-system-x86_64", "dnsmasq"):
        tool(name)
    with ExitStack() as stack:
        sandbox = stack.enter_context(Sandbox())
        site = GuestSite(sandbox, Path(IMAGES, suite).resolve(), folder, stack)
        site.call = site.calling(4)
        yield site


class GuestSite(Rig):
    """The rig's ways to make traffic and faults, around a router that is a whole system."""

    def __init__(self, sandbox, images, folder, stack):
        self.paths = (1, 2)
        self.client, self.provider, self.server = (sandbox.node() for _ in range(3))
        self.sandbox, self._folder, self._stack, self._port = sandbox, folder, stack, 20000
        self._log = stack.enter_context((folder / "host.log").open("ab"))
        self._dhcp = {}
        self._start_qemu(images)
        self._build_network()
        self._channel = self._connect("commands")
        self._lines = stack.enter_context(self._channel.makefile("r"))
        self._monitor = self._connect("monitor")
        self._monitor.sendall(b"cont\n")
        self.wait_for_boot()

    def run(self, command, status=0):
        """The output of a shell command in the guest, as root. It must end with this status."""
        tag = str(time.monotonic_ns())
        self._channel.sendall(f"{tag} {base64.b64encode(command.encode()).decode()}\n".encode())
        ended, output = self._answer(tag)
        print(f"$ {command}\n{output}")
        assert status is None or ended == status
        return output

    def status(self):
        return json.loads(self.run("flowsplit status --json 2>/dev/null"))

    def paths_taken(self):
        """The paths that a few new connections take. None stands for one that failed."""
        return {self.call(patience=5) for _ in range(8)}

    def balances(self):
        return wait_for(lambda: self.paths_taken() == {1, 2}, PATIENCE)

    def draft_config(self):
        """Run `flowsplit init`, and the one command that it says is needed."""
        (obstacle,) = json.loads(self.run("sudo flowsplit init --json"))["obstacles"]
        self.run(re.search("`(.*)`", obstacle)[1])

    def prepare_agent(self):
        """Start FRR's OSPF on the LAN, and write the agent's key and config."""
        self.run("sed -i 's/^ospfd=no/ospfd=yes/' /etc/frr/daemons")
        self.run(f"cat >>/etc/frr/frr.conf <<'END'\n{OSPF}END")
        self.run("systemctl start frr")
        key = "sudo install -m 640 -g flowsplit /dev/stdin /etc/flowsplit/agent.key"
        self.run(f"head -c 32 /dev/urandom | base64 | {key}")
        example = self.run("sed s/eth1/lan/ /usr/share/doc/flowsplit/examples/agent.toml")
        own_marks = "[kernel]\nmark_mask = 0xff0000\n"
        self.run(f"cat >{AGENT_CONFIG} <<'END'\nmetrics_port = 81\n{example}{own_marks}END")
        self.run("until vtysh -c 'show ip ospf interface' | grep lan; do sleep 1; done")

    def reboot(self):
        self.run("systemctl --no-block reboot")
        self._answer("booted")

    def wait_for_boot(self):
        self.run("until [ -S /run/systemd/private ]; do sleep 1; done")
        self.run("systemctl is-system-running --wait", status=None)

    def set_cable(self, card, plugged):
        self._monitor.sendall(f"set_link {card} {'on' if plugged else 'off'}\n".encode())

    def set_dhcp(self, path, serving):
        """A provider's DHCP server. Its log starts afresh each time."""
        if server := self._dhcp.pop(path, None):
            server.terminate()
            server.wait()
        self._dhcp_log(path).unlink(missing_ok=True)
        if serving:
            lease = uplink_address(path, 4)
            self._dhcp[path] = self.provider.start(
                *("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping"),
                *(f"--interface=line{path}", "--except-interface=lo", "--bind-interfaces"),
                *(f"--dhcp-range={lease},{lease},1h", "--dhcp-authoritative", "--leasefile-ro"),
                output=self._stack.enter_context(self._dhcp_log(path).open("wb")),
            )

    def has_leased(self, path):
        return self._dhcp_log(path).exists() and "DHCPACK" in self._dhcp_log(path).read_text()

    def _dhcp_log(self, path):
        return self._folder / f"dhcp{path}.log"

    def _answer(self, wanted):
        for line in self._lines:
            tag, status, *output = line.split()
            if tag == wanted:
                return int(status), base64.b64decode("".join(output)).decode(errors="replace")
        raise AssertionError(f"the guest has gone: {self.log()}")

    def _start_qemu(self, images):
        def server(name):
            return f"socket,id={name},path={self._folder / name},server=on,wait=off"

        options = [
            *("-accel", "tcg", "-cpu", "qemu64", "-m", "768", "-nodefaults", "-display", "none"),
            *("-S", "-kernel", images / "vmlinuz", "-initrd", images / "initrd.img"),
            *("-append", "root=/dev/vda rw console=ttyS0 quiet mitigations=off"),
            *("-drive", f"file={images / 'system.img'},format=raw,if=virtio,snapshot=on"),
            *("-drive", f"file={images / 'packages.img'},format=raw,if=virtio,readonly=on"),
            *("-device", "virtio-rng-pci", "-serial", f"file:{self._folder / 'console.log'}"),
            *("-chardev", server("monitor"), "-mon", "monitor"),
            *("-chardev", server("commands"), "-device", "virtio-serial-pci"),
            *("-device", "virtserialport,chardev=commands,name=commands"),
        ]
        for number, (card, tap) in enumerate(CARDS.items()):
            address = f"52:54:00:00:00:0{number}"
            options += ["-netdev", f"tap,id={tap},ifname={tap},script=no,downscript=no,vhost=off"]
            options += ["-device", f"virtio-net-pci,id={card},netdev={tap},mac={address},romfile="]
        self.provider.start("qemu-system-x86_64", *map(str, options), output=self._log)
        wait_for(lambda: self.provider.interface_bytes().keys() >= set(CARDS.values()))

    def _build_network(self):
        self.provider.sysctl("ipv4/ip_forward", 1)
        self.provider.ip(
            f"link set eth0 netns {self.client.pid}",
            f"link add name core up type veth peer name eth0 netns {self.server.pid}",
            f"address add {SERVER[4][:-1]}1/24 dev core",
        )
        for node, address in ((self.client, CLIENT[4]), (self.server, SERVER[4])):
            node.ip(
                f"address add {address}/24 dev eth0",
                "link set eth0 up",
                f"route add default via {address[:-1]}1",
            )
        for path in self.paths:
            line = f"line{path}"
            self.provider.ip(f"address add {gateway(path, 4)}/24 dev {line}", f"link set {line} up")
            self.set_dhcp(path, serving=True)
        self._filter_sources()

    def _connect(self, name):
        wait_for(Path(self._folder, name).exists)
        channel = self._stack.enter_context(socket.socket(socket.AF_UNIX))
        channel.settimeout(PATIENCE)
        channel.connect(str(self._folder / name))
        return channel
