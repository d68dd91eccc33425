"""One router. It learns nothing except from its own interfaces and the messages it receives."""

from flowsplit.network.dmlb.advertiser import Advertiser
from flowsplit.network.dmlb.counters import Counters
from flowsplit.network.dmlb.messages import Alarm, Deviation, Flood, Message, Withdrawal
from flowsplit.network.dmlb.orders import Orders
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import LinkDatabase, Map
from flowsplit.network.forwarding import ForwardingTable


class DmlbRouter:
    """`entries[destination, bin]` is the link that it forwards on; nothing else decides that."""

    def __init__(
        self, node: int, map_: Map, entries: ForwardingTable, settings: DmlbSettings, seed: int
    ) -> None:
        self.node, self.entries = node, entries
        self.view, self.orders = LinkDatabase(map_), Orders()
        self.advertiser = Advertiser(node, self.view, self.orders, entries, settings, seed)
        self._inbox: list[tuple[float, Message]] = []
        self._alarms: list[Alarm] = []
        entries[:] = self.view.defaults.next_link[:, node, None]

    def receive(self, arrival: float, message: Message) -> None:
        """Messages wait for the next timer, which fires at the same moment in every router."""
        self._inbox.append((arrival, message))

    def update(self, now: float) -> set[int]:
        """Apply what has arrived by `now`. Returns the destinations whose entries were written."""
        waiting, self._inbox, defaults = self._inbox, [], self.view.defaults
        for arrival, message in waiting:
            if arrival <= now:
                self._apply(message)
            else:
                self._inbox.append((arrival, message))
        afresh = self.view.defaults is not defaults
        return self.orders.write(
            self.view.defaults.next_link[:, self.node], self.entries, afresh=afresh
        )

    def decide(self, now: float, counters: Counters) -> list[Message]:
        alarms, self._alarms = self._alarms, []
        return self.advertiser.decide(now, counters, alarms)

    def _apply(self, message: Message) -> None:
        match message:
            case Deviation(path=path):
                source = self.view.map.source
                here = next(hop for hop, link in enumerate(path) if source[link] == self.node)
                self.orders.add(message, path[here:])
            case Withdrawal():
                self.orders.withdraw(message)
            case Alarm():
                self._alarms.append(message)
            case Flood() if self.view.learn(message):
                self._drop_broken_orders()

    def _drop_broken_orders(self) -> None:
        """The one guard that the published rules lack.

        If only the router at a failed link gave an order up, its shortest path could lead back
        to one that still obeys it. So every router drops an order whose path has broken anywhere.
        """
        self.orders.keep_only(self.view.is_whole)
        for episode in self.advertiser.episodes.values():
            episode.forget_broken()
