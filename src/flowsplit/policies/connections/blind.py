"""What other balancers do: they place connections by weight, and never look at the load."""

from collections.abc import Iterable

from flowsplit.policies.connections.base import MAX_TURNS, ConnectionPolicy, ConnectionView


class RoundRobin(ConnectionPolicy):
    """Each path in turn, as often as its weight says, as in pf."""


class Random(ConnectionPolicy):
    """A weighted draw for each connection, as in mwan3."""

    every = 0.25
    ahead = MAX_TURNS

    def place(self, view: ConnectionView) -> Iterable[int]:
        return list(view.rng.choice(len(view.targets), MAX_TURNS, p=view.targets))
