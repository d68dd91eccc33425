"""The health of all paths: carrier from the links, and a prober for each that has a target."""

import math
import select
import selectors
import time
from collections.abc import Mapping

import numpy as np

from flowsplit.core.arrays import Bools
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.health.probes import Prober
from flowsplit.live.health.verdict import Health
from flowsplit.live.kernel.links import Key, Links


class Monitor:
    """`known` says which paths were up, if an earlier run has found that out."""

    def __init__(self, selector: selectors.BaseSelector, known: Mapping[Key, bool]) -> None:
        self.health: dict[Key, Health] = {}
        self._selector, self._known = selector, dict(known)
        self._probers: dict[Key, Prober] = {}
        self._made_for: dict[Key, object] = {}

    def follow(self, plan: Plan, links: Links) -> None:
        """Take a new plan, or a new survey of the links."""
        for key in self.health.keys() - links.keys():
            self._stop(key)
        settings, paths = plan.config.health, {path.name: path for path in plan.paths}
        self.health = {
            key: self.health.get(key) or Health(settings, self._known.pop(key, None))
            for key in links
        }
        for key, link in links.items():
            path, fault = paths[key[0]], link.fault
            purpose = (link.ifindex, link.probes, path.mark) if link.probes and not fault else None
            if purpose != self._made_for.get(key):
                self._stop(key)
                try:
                    if purpose:
                        self._start(key, Prober(path, key[1], link.probes), purpose)
                except OSError as error:
                    fault = f"cannot probe: {error.strerror}"
            self.health[key].settings = settings
            self.health[key].set_link(fault, key in self._probers)

    def tick(self, now: float) -> float:
        """Take answers, judge, and send what is due. Returns when the next probe is."""
        for key, prober in self._probers.items():
            if (round_trip := prober.receive(now)) is not None:
                self.health[key].answered(now, round_trip)
        for key, health in self.health.items():
            health.judge(now)
            if key in self._probers and now >= health.next_probe:
                self._probers[key].send(now)
                health.sent(now)
        return min((self.health[key].next_probe for key in self._probers), default=math.inf)

    def settle(self) -> None:
        """Probe until every path has either answered or had its time to."""
        while True:
            wake = self.tick(time.monotonic())
            if all(health.up is not None for health in self.health.values()):
                return
            sockets = [prober.socket for prober in self._probers.values()]
            select.select(sockets, [], [], max(wake - time.monotonic(), 0))

    def up(self, plan: Plan) -> Bools:
        """Per path and IP version."""
        rows = [[bool(self.health[path.name, v].up) for v in VERSIONS] for path in plan.paths]
        return np.array(rows, np.bool_)

    def close(self) -> None:
        for key in list(self._probers):
            self._stop(key)

    def _start(self, key: Key, prober: Prober, purpose: object) -> None:
        self._probers[key], self._made_for[key] = prober, purpose
        self._selector.register(prober.socket, selectors.EVENT_READ)

    def _stop(self, key: Key) -> None:
        if prober := self._probers.pop(key, None):
            del self._made_for[key]
            self._selector.unregister(prober.socket)
            prober.socket.close()
