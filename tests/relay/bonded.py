"""The rig, with a relay."""

import signal
from pathlib import Path

from flowsplit.inputs.lines import Line
from flowsplit.lab.relay import RELAY, LabRelay
from flowsplit.lab.shaping import Shaper
from tests.live.rig import wait_for

STEADY_HEALTH = {"interval": 0.25, "down_after": 1.5, "up_after": 0.5, "max_loss": 1}


class Bonded:
    def __init__(self, rig, rates=None, version=4, delay=0.0, queue=0.1, **settings):
        self.rig = rig
        self.relay = LabRelay(rig.sandbox, rig, rig._log, delay)
        self.relay.send_single_packets()
        if rates:
            Shaper(rig, [Line(rate, rate) for rate in rates], queue)
            each = {path: {"capacity": rate} for path, rate in enumerate(rates, 1)}
            settings = {"each": each} | settings
        rig.appendix = self.relay.pair(version)
        self.process = self.relay.start()
        rig.start(**{"health": STEADY_HEALTH} | settings)
        wait_for(lambda: self.state() != "down")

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


def carried(rig):
    """Bytes so far, by path, in both directions."""
    counters = rig.router.interface_bytes()
    return [sum(counters[f"wan{path}"]) for path in rig.paths]
