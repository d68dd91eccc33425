"""A `flowsplit agent` on each router of the lab's backbone."""

import base64
import secrets
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import tomli_w

from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.state import AgentStatus, agent_instance, agent_status
from flowsplit.core.errors import InputError
from flowsplit.lab.backbone.network import Backbone
from flowsplit.lab.programs import comes_true
from flowsplit.linux.system import KernelError, program

CONFIG = Path("/run/agent.toml")

_FLOWSPLIT = (sys.executable, "-m", "flowsplit")
_KEY = Path("/run/agent.key")
_LOG = Path("/run/agent.log")
_START = 60.0  # seconds for all to start, however slow the machine
_INTERVALS_TO_MEET = 3  # one to speak, one to answer, and one to spare


class BackboneAgents:
    """`scheme` is as in an agent's config."""

    def __init__(self, backbone: Backbone, scheme: str) -> None:
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._backbone = backbone
        self._scheme = scheme
        key = base64.b64encode(secrets.token_bytes(32))
        for node, router in enumerate(backbone.routers):
            router.entry += [program("env"), "STATE_DIRECTORY=/run/lasting"]
            router.path(_KEY).touch(0o600)
            router.path(_KEY).write_bytes(key)
            self.configure(node)

    def configure(self, node: int, **changes: object) -> None:
        backbone = self._backbone
        links = [
            {"interface": backbone.interface(link), "capacity": backbone.topology.capacity[link]}
            for link in backbone.links_from(node)
        ]
        config = {"version": 1, "scheme": self._scheme, "key_file": str(_KEY), "link": links}
        backbone.routers[node].path(CONFIG).write_text(tomli_w.dumps(config | changes))

    def start(self, nodes: Iterable[int], command: Sequence[str] = _FLOWSPLIT) -> None:
        for node in nodes:
            router = self._backbone.routers[node]
            with router.path(_LOG).open("ab") as log:
                self.processes[node] = router.start(*command, "agent", str(CONFIG), output=log)

    def await_peers(self, interval: float) -> None:
        """Until each that was started has heard from all the others."""

        def have_met() -> bool:
            for node, process in self.processes.items():
                if process.poll() is not None:
                    name = self._backbone.topology.nodes[node]
                    raise KernelError(f"the agent of {name} ended: {self.log(node).strip()}")
            others = len(self.processes) - 1
            return all(self._peers_heard(node) == others for node in self.processes)

        if not comes_true(have_met, _START + _INTERVALS_TO_MEET * interval, 0.25):
            raise KernelError("the agents did not hear each other", fix="Try a smaller network.")

    def status(self, node: int) -> AgentStatus:
        router = self._backbone.routers[node]
        return agent_status(router.path(agent_instance(router.pid).state_file))

    def log(self, node: int) -> str:
        return self._backbone.routers[node].path(_LOG).read_text()

    def _peers_heard(self, node: int) -> int:
        heard = (PeerState.ACTIVE.value, PeerState.WATCHING.value)
        try:
            return sum(peer.state in heard for peer in self.status(node).peers)
        except InputError:  # it has yet to write its state
            return -1
