"""A relay for the lab's site.

router ==== provider ---- server
               └───────── relay   203.0.113.2, 2001:db8:eeee::2
"""

import subprocess
from pathlib import Path
from typing import IO

from flowsplit.lab.namespaces import Sandbox
from flowsplit.lab.programs import comes_true
from flowsplit.lab.site import FLOWSPLIT, LASTING, LabSite, cable, last_words, prepare
from flowsplit.linux.system import KernelError, ip_versions, program
from flowsplit.relay.control import CONNECTING

RELAY = {4: "203.0.113.2", 6: "2001:db8:eeee::2"}

_CONFIG = Path("/run/relay.toml")
_PATIENCE = 60.0  # seconds for a program to start, on a busy machine


class LabRelay:
    """A relay that is `delay` seconds from the provider. A round trip by it has that four times."""

    def __init__(self, sandbox: Sandbox, site: LabSite, log: IO[bytes], delay: float = 0.0) -> None:
        self.node = sandbox.node()
        # Or the relay would write its events among those that the machine has kept.
        self.node.entry += [program("env"), f"STATE_DIRECTORY={LASTING}"]
        self.config = self.node.path(_CONFIG)
        self._site = site
        self._log = log
        prepare(self.node, forwards=False)
        cable(sandbox, self.node, "eth0", site.provider, "relay", RELAY, delay)
        self.node.ip(*(f"route add default via {RELAY[v][:-1]}1" for v in ip_versions()))

    def send_single_packets(self) -> None:
        """Have both ends of the bond send packets as they would cross the internet."""
        for node in (self.node, self._site.router):
            node.ip(*(f"link set {name} gso_max_segs 1" for name in node.interface_bytes()))

    def pair(self, version: int = 4) -> list[str]:
        """Pair a router, and return the lines for that router's config."""
        return self.node.run(
            *FLOWSPLIT, "relay", str(_CONFIG), "--init", RELAY[version]
        ).splitlines()

    def start(self) -> subprocess.Popen[bytes]:
        return self.node.start(*FLOWSPLIT, "relay", str(_CONFIG), output=self._log)

    def wait_for_bond(self) -> None:
        """Wait until the router's daemon would use all paths, and has tried its tunnels."""

        def is_whole() -> bool:
            state = self._site.state()
            if not (state and state.relay) or state.relay.tunnel_reason == CONNECTING:
                return False
            return all(path.bonded is not None for path in state.paths if path.tier == 1)

        if not comes_true(is_whole, _PATIENCE, 0.05):
            raise KernelError(f"the bond did not come up: {last_words(self._log)}")
