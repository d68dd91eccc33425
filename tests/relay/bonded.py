"""The rig, with a relay."""

import os
import signal
import socket
import threading
from contextlib import suppress
from pathlib import Path

from flowsplit.inputs.lines import Line
from flowsplit.lab.relay import RELAY, LabRelay
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import SERVER
from tests.live.rig import PATIENCE, Connection, wait_for

STEADY_HEALTH = {"interval": 0.25, "down_after": 1.5, "up_after": 0.5, "max_loss": 1}
RELAYED_PORTS = range(8100, 8200)

_MAKING = threading.Lock()  # of sockets, since a node answers one request at a time


class Bonded:
    def __init__(
        self,
        rig,
        rates=None,
        version=4,
        delay=0.0,
        queue=0.1,
        relay_mbit=None,
        table=("tunnels = false",),
        **settings,
    ):
        self.rig = rig
        self.relay = LabRelay(rig.sandbox, rig, rig._log, delay)
        self.relay.send_single_packets()
        if relay_mbit:
            shaping = f"root tbf rate {relay_mbit}mbit burst 4k latency 100ms"
            self.relay.node.run("tc", "qdisc", "add", "dev", "eth0", *shaping.split())
        if rates:
            Shaper(rig, [Line(rate, rate) for rate in rates], queue)
        # Stated, since on a starved machine the proxy's trial of the paths may find anything.
        capacities = rates or [100e6] * len(rig.paths)
        each = {path: {"capacity": rate} for path, rate in enumerate(capacities, 1)}
        rig.appendix = [*self.relay.pair(version), *table]
        self.process = self.relay.start()
        rig.start(**{"health": STEADY_HEALTH, "each": each} | settings)
        wait_for(lambda: self.state() != "down")

    @classmethod
    def by_port(cls, rig, rates=None, first_rules=(), **settings):
        """One that takes all of `RELAYED_PORTS`, whatever it measures, and nothing else."""
        rules = [
            *first_rules,
            {"port": f"{RELAYED_PORTS[0]}-{RELAYED_PORTS[-1]}", "use": "relay"},
            {"protocol": "tcp", "use": [[f"wan{path}" for path in rig.paths]]},
        ]
        return cls(rig, rates, rules=rules, **settings)

    def state(self):
        return self.rig.state().relay.state

    def members(self):
        return [n for n, path in enumerate(self.rig.state().paths, 1) if path.bonded is not None]

    def connect(self, version=4, **how):
        """One that goes by the relay."""
        return wait_for(lambda: is_relayed(flow := self.rig.connect(version, **how)) and flow)

    def proxy(self):
        children = Path(f"/proc/{self.rig.daemon.pid}/task/{self.rig.daemon.pid}/children")
        return int(children.read_text().split()[-1])

    def reload_relay(self):
        known = self.rig.log().count("reloaded: ")
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.rig.log().count("reloaded: ") > known)


def is_relayed(flow):
    return flow.seen_as in RELAY.values()


def firewall(node, hook, rules, policy="accept"):
    chain = f"type filter hook {hook} priority 0; policy {policy}; {rules}"
    old = f"add table inet own_{hook}; delete table inet own_{hook}"
    node.run("nft", f"{old}; table inet own_{hook} {{ chain c {{ {chain} }}; }}")


def carried(rig):
    """Bytes so far, by path, in both directions."""
    counters = rig.router.interface_bytes()
    return [sum(counters[f"wan{path}"]) for path in rig.paths]


def listening(rig, version, port):
    """Calling the result makes a new connection to one lasting listener."""
    with _MAKING:
        listener = rig.socket(rig.server, version)
    listener.bind((SERVER[version], port))
    listener.listen(4096)

    def connect():
        with _MAKING:
            near = rig.socket(rig.client, version)
        near.connect((SERVER[version], port))
        while True:
            far = rig._stack.enter_context(listener.accept()[0])
            far.settimeout(PATIENCE)
            with suppress(OSError):  # the relay has made and reset one that then went directly
                return Connection(near, far)

    return connect


def download(flow, size):
    data = os.urandom(size)
    (sender := threading.Thread(target=flow.far.sendall, args=(data,))).start()
    with flow.near.makefile("rb") as stream:
        assert stream.read(size) == data
    sender.join()


def parts(rig, flow, size=1_500_000):
    """Each path's part in a download."""
    before = carried(rig)
    download(flow, size)
    grown = [after - earlier for after, earlier in zip(carried(rig), before, strict=True)]
    return [part / sum(grown) for part in grown]


class Call:
    """Calling it gives the address and port that the server sees, or None."""

    def __init__(self, rig, version=4, port=5004):
        self.near, self.far = (
            rig.socket(node, version, socket.SOCK_DGRAM) for node in (rig.client, rig.server)
        )
        self.far.bind((SERVER[version], port))
        self.near.connect((SERVER[version], port))
        for end in (self.near, self.far):
            end.settimeout(1)

    def __call__(self, size=160):
        with suppress(OSError):  # no answer, or word that the datagram was too big
            self.near.send(token := os.urandom(size))
            while (heard := self.far.recvfrom(1 << 16))[0] != token:
                pass
            self.far.sendto(*heard)
            while self.near.recv(1 << 16) != token:
                pass
            return heard[1][:2]
