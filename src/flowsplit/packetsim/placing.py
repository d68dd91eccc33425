"""Shows a connection policy the simulated paths, through the counters that a real router has."""

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.packetsim.model import Setup
from flowsplit.packetsim.state import Net
from flowsplit.policies.connections.base import ConnectionPolicy, next_turns
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, BUCKETS, Observer, Reading

_PROBE_INTERVAL = 0.5  # the daemon's default


class SimulatedPlacer:
    """Asks a connection policy. Behind NAT the flows are downloads, and otherwise uploads."""

    def __init__(self, policy: ConnectionPolicy, setup: Setup) -> None:
        self._policy = policy
        self._targets = setup.targets
        self._way = 0 if setup.pinned else 1  # the observer's row: received or sent
        total = sum(
            link.rate for link, share in zip(setup.links, setup.targets, strict=True) if share
        )
        self.observer = Observer(
            (setup.targets * total).repeat(2), True, not setup.pinned, setup.seed
        )
        self.due = 0.0 if policy.places else np.inf
        self._next_probe = 0.0

    def ask(self, net: Net) -> Ints:
        """The policy's answer at the time `due`, which the simulation must have reached."""
        now = self.due
        links = net.links
        flat = net.buckets.ravel()
        used = np.flatnonzero(flat["seen"] > now - BUCKET_TIMEOUT)
        reading = Reading(
            now,
            used + (used // BUCKETS + self._way) * BUCKETS,
            flat["bytes"][used],
            now - flat["seen"][used],
            links["opened"].astype(np.float64),
        )
        links["opened"] = net.control["turn"] = 0
        if now >= self._next_probe:
            self._next_probe += _PROBE_INTERVAL
            trips = 2 * links["delay"] + np.maximum(links["idle_at"] - now, 0)
            for path, trip in enumerate(trips.tolist()):
                self.observer.probed(now, path, trip)
        self.due += self._policy.every
        view = self.observer.view(reading, self._targets, np.zeros(len(links), np.bool_))
        return np.array(next_turns(self._policy, view), np.int64)
