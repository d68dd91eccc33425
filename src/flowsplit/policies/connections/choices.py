"""The power of two choices (Mitzenmacher; Azar, Broder, Karlin and Upfal)."""

from collections.abc import Iterator

from flowsplit.core.errors import within
from flowsplit.core.limits import MAX_PATHS
from flowsplit.policies.connections.base import MAX_TURNS, ConnectionPolicy, ConnectionView


class TwoChoices(ConnectionPolicy):
    """Each connection draws `choices` paths independently, and takes the one with fewest others.

    That is Mitzenmacher's supermarket model, in which all paths are equal. For unequal ones, draws
    go by weight, and connections count per unit of weight, the new one included. A doubtful path
    loses to any sound one, since a failing path looks idle.
    """

    def __init__(self, choices: int = 2) -> None:
        within("choices", choices, 1, MAX_PATHS)
        self.choices = choices

    def place(self, view: ConnectionView) -> Iterator[int]:
        busy = (view.received.busy + view.sent.busy).tolist()
        targets = view.targets.tolist()
        doubtful = view.doubtful.tolist()
        for drawn in view.rng.choice(len(targets), (MAX_TURNS, self.choices), p=view.targets):
            best = min(drawn, key=lambda path: (doubtful[path], (busy[path] + 1) / targets[path]))
            yield int(best)
            busy[best] += view.typical.transfers
