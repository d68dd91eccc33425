"""`flowlet` on a router, where the kernel notices the pauses and the daemon keeps the credits."""

from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.policies.connections.base import ConnectionPolicy, ConnectionView
from flowsplit.policies.selectors import Flowlet, charge, most_behind


class RoutedFlowlet(ConnectionPolicy):
    def __init__(self, flowlet: Flowlet) -> None:
        self.gap = flowlet.gap
        self._credit: Floats | None = None

    def place(self, view: ConnectionView) -> Iterator[int]:
        if self._credit is None:
            self._credit = np.zeros(len(view.targets))
        for path, rate in enumerate(view.sent.rates.tolist()):
            charge(self._credit, view.targets, path, rate * view.interval / 8)
        credit = self._credit.copy()
        while True:
            yield (path := most_behind(credit, view.targets))
            charge(credit, view.targets, path, view.typical.size)
