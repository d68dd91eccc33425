"""One router. It learns nothing except from its own interfaces and the messages it receives.

No bin can loop while this holds: whenever a router obeys an order, the next router on the order's
path holds it too. A packet under an order then only ever meets orders of that rank or higher, and
one order never leads to a router twice. So orders are put in force from the destination backwards,
and are withdrawn, or run out, from the advertiser forwards:

    advertiser           next router          destination
        | --Advertisement--> | --Advertisement--> |
        | <--Confirmation--- | <--Confirmation--- |     each obeys, then passes it on
        | ---Withdrawal----> |                    |     each stops, then passes it on

Whoever drives a router must bring forwarding up to date before sending what the router has said,
and must never deliver a message after a later one from the same sender. Messages may be lost.
"""

import math
from collections.abc import Callable, Iterable

from flowsplit.network.dmlb.advertiser import Advertiser, StepPlan
from flowsplit.network.dmlb.counters import BinCounters
from flowsplit.network.dmlb.messages import (
    Addressed,
    Advertisement,
    Alarm,
    Confirmation,
    Deviation,
    DmlbMessage,
    Objection,
    OrderId,
    Rejection,
    Withdrawal,
)
from flowsplit.network.dmlb.orders import Order, Orders
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import DefaultRoutes, NetworkView

# Each router's lease is this many seconds longer than that of the router before it. That covers the
# time from working out a lease to the kernel's having it, and any difference in the clocks' rates.
LEASE_STAGGER = 0.5
RENEWALS_IN_A_LEASE = 3  # so that an order outlasts a router's pause of two of them
# A renewal is due with two thirds of the lease left. With less than this left, it went unanswered.
_OVERDUE = 0.6


class DmlbRouter:
    """`now` is always by the router's own steady clock, which need agree with no other.

    Orders that it gives last for `lease` seconds unless renewed; where no message is ever lost,
    that can be for ever. It holds at most `most_orders`, and numbers its own from `first_serial`.
    """

    def __init__(
        self,
        node: int,
        routes: DefaultRoutes,
        settings: DmlbSettings,
        seed: int,
        *,
        lease: float = math.inf,
        most_orders: float = math.inf,
        first_serial: int = 0,
    ) -> None:
        self.node = node
        self.view = NetworkView(routes)
        self.orders = Orders()
        self.advertiser = Advertiser(node, self.view, self.orders, settings, seed, first_serial)
        self.alarmed_links: list[int] = []  # those that the last step was asked to spare
        self._lease = lease
        self._most_orders = most_orders
        self._alarms: list[Alarm] = []
        self._outbox: list[Addressed] = []
        # Withdrawals that wait for the order that replaces them, lest bins fall back in between.
        self._replaced: dict[OrderId, list[Withdrawal]] = {}

    def take_outbox(self) -> list[Addressed]:
        outbox = self._outbox
        self._outbox = []
        return outbox

    def needs_counters(self) -> bool:
        """Whether the next `decide` could have anything to do."""
        return bool(self._alarms or self.orders or self.advertiser.critical_links())

    def decide(self, now: float, step_time: float, counters: BinCounters) -> StepPlan:
        """One step. `step_time` is by the clock that all routers share, and ranks the orders."""
        plan = self.advertiser.decide(now, step_time, counters, self._alarms)
        self.alarmed_links = [alarm.link for alarm in self._alarms]
        self._alarms = []
        self._outbox += plan.alarms
        for deviation, replaced in plan.moves:
            self.start(now, deviation, replaced)
        self._withdraw_own(plan.withdrawals)
        return plan

    def start(self, now: float, deviation: Deviation, replaced: list[Withdrawal]) -> None:
        """Advertise one of the advertiser's deviations."""
        order = Order(deviation, 0, set(deviation.bins), self._lease, now)
        self.orders.add(order)
        if replaced:
            self._replaced[deviation.id] = replaced
        if len(self.orders) > self._most_orders:
            self._withdraw(order, order.bins)
        else:
            self._advertise(now, order)

    def receive(self, now: float, sender: int, message: DmlbMessage) -> None:
        if isinstance(message, Advertisement):
            self._on_advertisement(now, sender, message)
        elif isinstance(message, Confirmation):
            self._on_confirmation(now, sender, message)
        elif isinstance(message, Withdrawal):
            order = self.orders.get(message.id)
            if order and order.hop and sender == self._previous(order):
                self._withdraw(order, message.bins)
        elif isinstance(message, Rejection):
            self._on_rejection(sender, message)
        else:
            self._alarms.append(message)

    def expire(self, now: float) -> None:
        """Forget the orders that have run out."""
        for order in self.orders:
            if order.deadline > now:
                continue
            if order.hop:
                self.orders.remove(order, order.bins)
            else:
                self._withdraw(order, order.bins)

    def repeat(self, now: float, *, renew: bool) -> None:
        """Say again what may have been lost. With `renew`, also ask for all leases anew."""
        for order in self.orders:
            if objection := order.objection or order.retiring:
                self._send(self._previous(order), Rejection(order.deviation.id, objection))
            elif not order.hop and (renew or order.until - now < _OVERDUE * order.lease):
                self._advertise(now, order)

    def renew(self, now: float, destination: int) -> None:
        """Advertise this router's own orders for a destination again, ahead of time."""
        for order in self.orders:
            if not order.hop and order.deviation.destination == destination:
                self._advertise(now, order)

    def reroute(self, routes: DefaultRoutes) -> None:
        """The topology has changed. An order whose path has broken anywhere goes at once."""
        self.view.reroute(routes)
        self.advertiser.resume_returns()
        self.give_up(lambda old: not self.view.is_whole(old.path), Objection.NO_SUCH_PATH)

    def give_up(self, unwanted: Callable[[Deviation], bool], objection: Objection) -> None:
        """Stop obeying some orders now, without waiting for the routers upstream."""
        for order in self.orders:
            if order.objection or not unwanted(order.deviation):
                continue
            if order.hop:
                self._send(self._previous(order), Rejection(order.deviation.id, objection))
            if order.hop and order.confirmed:
                self.orders.give_up(order, objection)
                self._pass_withdrawal(order, ())
            else:
                self._withdraw(order, order.bins)

    def retire(self, order: Order, objection: Objection) -> None:
        """End an order whose path still works, without losing a packet: ask the advertiser to
        withdraw it, and obey it until then or until its lease ends."""
        if not order.hop:
            self._withdraw(order, order.bins)
        elif not (order.objection or order.retiring):
            order.retiring = objection
            self._send(self._previous(order), Rejection(order.deviation.id, objection))

    def _on_advertisement(self, now: float, sender: int, message: Advertisement) -> None:
        deviation = message.deviation
        hop = len(message.passed_at)
        map_ = self.view.routes.map
        link = deviation.path[hop - 1]
        if map_.source[link] != sender or map_.target[link] != self.node:
            return
        order = self.orders.get(deviation.id)
        if objection := self._objection(deviation, order):
            self._send(sender, Rejection(deviation.id, objection))
        elif hop == len(deviation.path):
            self._send(sender, Confirmation(deviation.id, message.passed_at))
        else:
            if order:
                self.orders.remove(order, order.bins.difference(deviation.bins))
            else:
                lease = message.lease + hop * LEASE_STAGGER
                order = Order(deviation, hop, set(deviation.bins), lease, now)
                self.orders.add(order)
            onward = Advertisement(deviation, message.lease, (*message.passed_at, now))
            self._send(self.next_node(order), onward)

    def _objection(self, deviation: Deviation, held: Order | None) -> Objection | None:
        if held:
            return held.objection or held.retiring
        if not self.view.is_whole(deviation.path):
            return Objection.NO_SUCH_PATH
        if len(self.orders) >= self._most_orders:
            return Objection.TOO_MANY_ORDERS
        return None

    def _on_confirmation(self, now: float, sender: int, message: Confirmation) -> None:
        """The lease counts from when this router asked. The next one asked later, and for longer,
        so its lease ends later however long the messages took."""
        order = self.orders.get(message.id)
        if not order or order.objection or sender != self.next_node(order):
            return
        asked = message.passed_at[-1]
        if not order.created <= asked <= now:
            return  # it answers an advertisement from before the order was last dropped
        self.orders.confirm(order, asked + order.lease)
        if order.hop:
            self._send(self._previous(order), Confirmation(message.id, message.passed_at[:-1]))
        else:
            self._withdraw_own(self._replaced.pop(message.id, ()))

    def _on_rejection(self, sender: int, message: Rejection) -> None:
        order = self.orders.get(message.id)
        if not order or order.objection:
            # The sender may be dropping packets until it hears that this router has let go.
            self._send(sender, Withdrawal(message.id, ()))
        elif sender != self.next_node(order):
            return
        elif order.hop:
            self._send(self._previous(order), message)
        else:
            self._withdraw(order, order.bins)

    def _advertise(self, now: float, order: Order) -> None:
        deviation = order.deviation
        if len(order.bins) < len(deviation.bins):
            deviation = deviation._replace(bins=tuple(sorted(order.bins)))
        self._send(self.next_node(order), Advertisement(deviation, order.lease, (now,)))

    def _withdraw_own(self, withdrawals: Iterable[Withdrawal]) -> None:
        for id_, bins in withdrawals:
            if order := self.orders.get(id_):
                self._withdraw(order, bins)

    def _withdraw(self, order: Order, bins: Iterable[int]) -> None:
        """No `bins` stands for all of them."""
        bins = tuple(bins) or tuple(order.bins)
        self.orders.remove(order, bins)
        self._pass_withdrawal(order, bins if order.bins else ())
        if not order.hop and not order.bins:
            self.advertiser.forget(order.deviation)
            self._withdraw_own(self._replaced.pop(order.deviation.id, ()))

    def _pass_withdrawal(self, order: Order, bins: Iterable[int]) -> None:
        if order.hop + 1 < len(order.deviation.path):  # the destination holds no order
            self._send(self.next_node(order), Withdrawal(order.deviation.id, tuple(bins)))

    def _previous(self, order: Order) -> int:
        return self.view.routes.map.source[order.deviation.path[order.hop - 1]]

    def next_node(self, order: Order) -> int:
        return self.view.routes.map.target[order.deviation.path[order.hop]]

    def _send(self, receiver: int, message: DmlbMessage) -> None:
        self._outbox.append(Addressed(receiver, message))
