"""The detours that pass this router: which orders it accepts, and which packets obey each."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import EVERYWHERE, NOWHERE, AddressSet
from flowsplit.agent.decide.network import KnownNetwork
from flowsplit.agent.decide.restrictions import Cause
from flowsplit.agent.decide.scopes import (
    NO_SCOPE,
    AddressLists,
    OrderScope,
    Scope,
    allowed_scope,
    pages_for,
)
from flowsplit.agent.decide.traffic import CountedBins
from flowsplit.agent.decide.values import Admission, DestinationName, Predecessor, SlotEntry
from flowsplit.agent.decide.wire import NoticeKind
from flowsplit.core.arrays import Bools
from flowsplit.network.dmlb.messages import (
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
from flowsplit.network.dmlb.orders import Order
from flowsplit.network.dmlb.router import DmlbRouter

# A packet takes a detour only if its TTL leaves this many hops beyond the detour's end. Few paths
# across the internet have more, and most hosts start with 64 or more.
TTL_MARGIN = 24
# Intervals for which a router that has declined a detour is left out of those to that destination.
# Trying it again may waste a step.
_AVOIDED_FOR = 12
_JUDGED_AFTER = 1.5  # intervals, so that an order's traffic has been counted for a whole one
_USELESS_STEPS = 2  # in a row end an order. One may come of a subscriber who has just connected.
_LEAST_RENEWAL_GAP = 0.5  # seconds between early renewals, however fast routes change


class Declined(NamedTuple):
    """A notice that an advertiser heeds until some time."""

    kind: NoticeKind
    until: float


class Detours:
    """Stands between the `DmlbRouter` and the wire. After each call, `take_messages`."""

    def __init__(self, router: DmlbRouter, network: KnownNetwork, bins: int) -> None:
        self.rejections: dict[tuple[int, Objection], float] = {}  # when each neighbour last did
        self.declined: dict[int, dict[int, Declined]] = defaultdict(dict)  # by destination, node
        self.scopes: dict[OrderId, OrderScope] = {}
        self.offers: set[AddressSet] = set()  # for exits; whoever needs them empties it
        self.predecessor: Predecessor | None = None
        self._router = router
        self._network = network
        self._bins = bins
        self._lists = AddressLists()
        self._messages: list[tuple[int, wire.WireMessage]] = []
        self._lists_sent: set[tuple[int, Scope]] = set()
        self._notices: dict[tuple[int, wire.Notice], None] = {}  # each once, however many orders
        # By destination and node: the steps for which its narrower scope has left traffic behind.
        self._partly_taken: dict[tuple[int, int], int] = {}
        self._to_renew: set[int] = set()  # destinations
        self._renewed = 0.0
        self._entries: dict[int, tuple[SlotEntry, ...]] = {}
        router.view.barred = self.barred

    def take_messages(self, now: float) -> list[tuple[int, wire.WireMessage]]:
        """What is to be sent, each with its receiver's ID."""
        if self._to_renew and now >= self._renewed + _LEAST_RENEWAL_GAP:
            self._renewed = now
            while self._to_renew:
                self._router.renew(now, self._to_renew.pop())
        self._translate_outbox(now)
        messages = [*self._notices, *self._messages]
        self._messages = []
        self._notices.clear()
        self._lists_sent.clear()
        return messages

    def receive(self, now: float, sender: int, message: wire.OrderMessage) -> None:
        numbering = self._network.numbering
        node = numbering.nodes[sender]
        match message:
            case wire.NamedAdvertisement():
                self._on_advertisement(now, sender, message)
            case wire.ScopedConfirmation(confirmation, digests):
                self._on_confirmation(now, node, confirmation, digests)
            case Confirmation():
                self._on_confirmation(now, node, message, None)
            case wire.ListPage():
                self._lists.add_page(message)
            case wire.Notice(destination, kind) if destination in numbering.destinations:
                self._on_notice(now, numbering.destinations[destination], node, kind)
            case wire.NamedAlarm(link, rate) if link in numbering.links:
                self._router.receive(now, node, Alarm(numbering.links[link], rate))
            case Rejection(id_, objection):
                if self._router.orders.get(id_) and self._is_news(id_, objection):
                    self.rejections[sender, objection] = now
                self._router.receive(now, node, message)
            case Withdrawal():
                self._router.receive(now, node, message)

    def retire_all(self) -> None:
        for order in self._router.orders:
            self._router.retire(order, Objection.NOT_TAKING_PART)

    def review(self, now: float, changed: Iterable[int], *, restrictions_changed: bool) -> None:
        """Bring the orders into line with new restrictions, and with new addresses of the
        `changed` destinations."""
        changed = set(changed)
        for order in self._router.orders:
            deviation = order.deviation
            scope = self.scopes.get(deviation.id)
            if not scope or not (restrictions_changed or deviation.destination in changed):
                continue
            self._router.orders.touch(order)
            own = self._network.addresses(deviation.destination)
            if scope.basic and own != scope.obeyed.destinations:
                self._router.retire(order, Objection.OTHER_PREFIXES)
            elif self._objection(deviation, order.hop, scope):
                self._router.retire(order, Objection.NOT_TAKING_PART)
            elif scope.basic:
                if not self._may_be_basic(deviation.destination):
                    self._router.retire(order, Objection.NOT_TAKING_PART)
            elif not order.hop:
                scope.offer(now, scope.offered & self._next_offer(deviation, scope))
            elif self._obeys_too_much(deviation.destination, scope):
                name = self._network.numbering.destination_names[deviation.destination]
                self._notify(deviation.id, name, NoticeKind.FEWER_ADDRESSES)

    def begin_step(self, now: float, counters: CountedBins) -> None:
        """Forget what has ended, and give up on routers that took too little of the traffic."""
        self.scopes = {id_: s for id_, s in self.scopes.items() if self._router.orders.get(id_)}
        for notices in self.declined.values():
            for node in [node for node, declined in notices.items() if declined.until <= now]:
                del notices[node]
        suspects = self._partly_taken
        self._partly_taken = {}
        for (destination, node), steps in suspects.items():
            orders = self._own_orders_through(destination, node)
            if not any(self.is_useless(now, order, counters) for order in orders):
                continue
            if steps + 1 < _USELESS_STEPS:
                self._partly_taken[destination, node] = steps + 1
            else:
                self._avoid(now, destination, node, NoticeKind.PARTLY_TAKEN)
                for order in orders:
                    self._router.retire(order, Objection.OTHER_PREFIXES)

    def is_useless(self, now: float, order: Order, counters: CountedBins) -> bool:
        """Whether most traffic in the bins of one of this router's orders has not obeyed it."""
        deviation = order.deviation
        if now - order.created < _JUDGED_AFTER * self._network.settings.dmlb.interval:
            return False
        in_force = self._router.orders.in_force(deviation.destination, order.bins)
        bins = [bin_ for bin_, ruling in in_force.items() if ruling is order]
        return counters.share_avoiding(deviation.path[0], deviation.destination, bins) > 0.5

    def barred(self, destination: int) -> Bools | None:
        """The links that this router's next detours to a destination must keep off."""
        network = self._network
        barred = network.restrictions.barred(destination)
        avoided = set(self.declined[destination])
        if self._own_scope(destination).is_empty:
            return np.ones(len(network.routes.up), np.bool_)
        if not self._may_be_basic(destination):
            routers = network.numbering.nodes.items()
            avoided |= {node for router, node in routers if router not in network.peers.extended}
        if not avoided:
            return barred
        into_avoided = np.isin(network.routes.map.target, list(avoided))
        return into_avoided if barred is None else barred | into_avoided

    def entries(self) -> dict[int, tuple[SlotEntry, ...]]:
        """What the kernel should hold for each slot. It is the same object until that changes."""
        orders = self._router.orders
        if not (changes := orders.take_changes()):
            return self._entries
        self._entries = entries = dict(self._entries)
        made: dict[Order, SlotEntry] = {}
        for destination, bins in changes.items():
            for bin_ in bins:
                stack = []
                for link, order, blocks in orders.entries(destination, bin_):
                    if order not in made:
                        made[order] = self._entry(order, link, blocks=blocks)
                    stack.append(made[order])
                slot = destination * self._bins + bin_
                entries[slot] = tuple(stack)
                if not stack:
                    del entries[slot]
        return entries

    def _on_advertisement(self, now: float, sender: int, named: wire.NamedAdvertisement) -> None:
        network = self._network
        hop = len(named.passed_at)
        last_link = named.path[hop - 1]
        if (last_link.router, last_link.neighbour) != (sender, network.area.router):
            return
        scope = self.scopes.get(named.id)
        if not (scope and self._router.orders.get(named.id)):
            scope = OrderScope(basic=named.scope.sources is None)
        outcome = self._consider(named, scope)
        if isinstance(outcome, Objection):
            if order := self._router.orders.get(named.id):
                self._router.retire(order, outcome)
            self._messages.append((sender, Rejection(named.id, outcome)))
        elif outcome:
            message, accepted = outcome
            self._offer(now, named.id, scope, accepted)
            if scope.basic or hop == len(named.path):
                scope.obeyed = accepted
            self.scopes[named.id] = scope
            self._router.receive(now, network.numbering.nodes[sender], message)
            self._translate_outbox(now)

    def _consider(
        self, named: wire.NamedAdvertisement, scope: OrderScope
    ) -> tuple[Advertisement, Scope] | Objection | None:
        """The advertisement and the part of its scope that this router accepts, or why it does
        not. None if a list of addresses is missing: it will come again."""
        network = self._network
        if not network.takes_part:
            return Objection.NOT_TAKING_PART
        if scope.basic != (named.scope.sources is None):
            return Objection.OTHER_PREFIXES
        if scope.basic:
            offered = Scope(network.area.ranges.get(named.destination, NOWHERE), EVERYWHERE)
            if offered.destinations.digest != named.scope.destinations:
                return Objection.OTHER_PREFIXES
            accepted = offered
        elif listed := self._lists.scope(named.scope):
            offered = listed
            accepted = self._routed_alike(named, offered)
        else:
            return None
        if accepted.is_empty:
            return Objection.OTHER_PREFIXES
        if (message := network.numbering.numbered(named)) is None:
            return Objection.NO_SUCH_PATH
        deviation = message.deviation
        if not self._router.view.is_whole(deviation.path):
            return Objection.NO_SUCH_PATH
        forbidden = network.restrictions.forbidden(deviation.destination)
        allowed = (accepted - (forbidden if scope.basic else forbidden - scope.obeyed)).sendable
        objection = self._objection(deviation, len(named.passed_at), scope)
        if allowed.is_empty or (scope.basic and allowed != accepted.sendable):
            objection = NoticeKind.POLICY
        if objection:
            self._notify(named.id, named.destination, objection)
        elif allowed != offered and network.area.ranges_complete and not scope.basic:
            self._notify(named.id, named.destination, NoticeKind.PARTLY_TAKEN)
        if objection or self._contradicts_predecessor(deviation, len(named.passed_at)):
            return Objection.NOT_TAKING_PART
        return message, accepted if scope.basic else allowed

    def _routed_alike(self, named: wire.NamedAdvertisement, offered: Scope) -> Scope:
        """The part of an offer that this router, too, sends to the advertised destination."""
        area = self._network.area
        destination = named.destination
        sources = EVERYWHERE - area.unrouted_sources
        if destination.router == area.router:  # which the packets reach with or without a detour
            destination = DestinationName(area.router, exit=True)
            sources = EVERYWHERE
        alike = offered & Scope(area.ranges.get(destination, NOWHERE), sources)
        if not area.ranges_complete:  # this router may yet learn that it routes more of them so
            self.offers.add(offered.destinations)
        elif alike.is_empty:
            self._notify(named.id, named.destination, NoticeKind.OTHER_EXIT)
        return alike

    def _objection(self, deviation: Deviation, hop: int, scope: OrderScope) -> NoticeKind | None:
        """Why this router may not follow a deviation from its place on it, if it may not."""
        restrictions = self._network.restrictions
        if obstacle := restrictions.first_obstacle(deviation.destination, deviation.path, hop):
            return NoticeKind.MTU if obstacle.cause is Cause.MTU else NoticeKind.POLICY
        is_new = not self._router.orders.get(deviation.id) or scope.offered.is_empty
        if is_new and hop < len(deviation.path) and restrictions.mtus_differ:
            # A packet that comes by one order may go on by another.
            for other in self._router.orders:
                if other.deviation.destination == deviation.destination and (
                    restrictions.narrows(deviation.path[hop:], other.deviation.path)
                    or restrictions.narrows(other.deviation.path[other.hop :], deviation.path)
                ):
                    return NoticeKind.MTU
        return None

    def _obeys_too_much(self, destination: int, scope: OrderScope) -> bool:
        """Whether routers upstream detour packets that this one would no longer accept."""
        network = self._network
        routed = scope.obeyed & Scope(network.addresses(destination), EVERYWHERE)
        return routed - network.restrictions.forbidden(destination) != scope.obeyed

    def _on_confirmation(
        self, now: float, node: int, message: Confirmation, digests: wire.ScopeDigests | None
    ) -> None:
        order = self._router.orders.get(message.id)
        scope = self.scopes.get(message.id)
        if not (order and scope) or node != self._router.next_node(order):
            return
        if digests and not scope.basic:
            if (confirmed := self._lists.scope(digests, *scope.offered)) is None:
                return
            scope.confirm(message.passed_at[-1], confirmed)
        elif digests or not scope.basic:
            return
        self._router.receive(now, node, message)
        self._translate_outbox(now)

    def _is_news(self, id_: OrderId, objection: Objection) -> bool:
        """Whether a rejection says something that no notice will. Routers often differ in their
        addresses, and only a basic order suffers from that."""
        scope = self.scopes.get(id_)
        return objection is not Objection.OTHER_PREFIXES or bool(scope and scope.basic)

    def _on_notice(self, now: float, destination: int, node: int, kind: NoticeKind) -> None:
        if kind is NoticeKind.FEWER_ADDRESSES:
            self._to_renew.add(destination)
        elif kind is NoticeKind.PARTLY_TAKEN:
            self._partly_taken.setdefault((destination, node), 0)
        else:
            self._avoid(now, destination, node, kind)

    def _avoid(self, now: float, destination: int, node: int, kind: NoticeKind) -> None:
        until = now + _AVOIDED_FOR * self._network.settings.dmlb.interval
        self.declined[destination][node] = Declined(kind, until)

    def _notify(self, id_: OrderId, destination: DestinationName, kind: NoticeKind) -> None:
        if id_.advertiser in self._network.peers.extended:
            self._notices[id_.advertiser, wire.Notice(destination, kind)] = None

    def _own_orders_through(self, destination: int, node: int) -> list[Order]:
        target = self._network.routes.map.target
        return [
            order
            for order in self._router.orders
            if not order.hop
            and order.deviation.destination == destination
            and any(target[link] == node for link in order.deviation.path)
        ]

    def _own_scope(self, destination: int) -> Scope:
        """What this router offers as an advertiser."""
        network = self._network
        forbidden = network.restrictions.forbidden(destination)
        return allowed_scope(network.addresses(destination), forbidden)

    def _next_offer(self, deviation: Deviation, scope: OrderScope) -> Scope:
        """What it offers in one order: not what a router on the path obeys and no longer should."""
        forbidden = self._network.restrictions.forbidden(deviation.destination, deviation.path)
        offer = self._own_scope(deviation.destination)
        if forbidden is NO_SCOPE:
            return offer
        scope.withheld = forbidden & (scope.withheld | scope.obeyed)
        return (offer - scope.withheld).sendable

    def _may_be_basic(self, destination: int) -> bool:
        """Whether all of the destination's packets may be detoured, as a basic order has it."""
        routed = Scope(self._network.addresses(destination), EVERYWHERE)
        return routed - self._network.restrictions.forbidden(destination) == routed

    def _translate_outbox(self, now: float) -> None:
        router_ids = self._network.numbering.router_ids
        while outbox := self._router.take_outbox():
            for node, message in outbox:
                if translated := self._translate(now, router_ids[node], message):
                    self._messages.append((router_ids[node], translated))

    def _translate(self, now: float, to: int, message: DmlbMessage) -> wire.WireMessage | None:
        """The message as it is sent. Any lists that it names are sent first."""
        match message:
            case Advertisement():
                return self._translate_advertisement(now, to, message)
            case Confirmation(id_) if not self.scopes[id_].basic:
                scope = self.scopes[id_]
                self._send_lists(to, scope.obeyed)
                return wire.ScopedConfirmation(message, scope.obeyed.digests)
            case Alarm(link, rate):
                return wire.NamedAlarm(self._network.numbering.link_names[link], rate)
            case Withdrawal() if self.predecessor:
                return None  # its table may still obey, so the leases downstream must run out
        return message

    def _translate_advertisement(
        self, now: float, to: int, message: Advertisement
    ) -> wire.NamedAdvertisement | None:
        deviation = message.deviation
        if not (order := self._router.orders.get(deviation.id)):
            return None
        if not order.hop and not self._offer_own(now, order):
            self._router.retire(order, Objection.NOT_TAKING_PART)
            return None
        if order.hop and self.predecessor:  # likewise, take no bin from the routers downstream
            bins = {*deviation.bins, *self._predecessors_bins(deviation, order.hop, same_way=True)}
            message = message._replace(deviation=deviation._replace(bins=tuple(sorted(bins))))
        scope = self.scopes[deviation.id]
        if scope.basic:
            digests = wire.ScopeDigests(scope.offered.destinations.digest)
        else:
            digests = scope.offered.digests
            self._send_lists(to, scope.offered)
        return self._network.numbering.named(message, digests)

    def _offer_own(self, now: float, order: Order) -> bool:
        """Work out what to offer in one of this router's own orders. False if it cannot stand."""
        network = self._network
        deviation = order.deviation
        if not (scope := self.scopes.get(deviation.id)):
            links = (network.numbering.link_names[link] for link in deviation.path)
            basic = any(link.neighbour not in network.peers.extended for link in links)
            scope = self.scopes[deviation.id] = OrderScope(basic)
            if self._objection(deviation, 0, scope) or self._contradicts_predecessor(deviation, 0):
                return False
            if basic:
                routed = Scope(network.addresses(deviation.destination), EVERYWHERE)
                scope.offered = scope.obeyed = routed
                is_exit = network.numbering.destination_names[deviation.destination].exit
                return not is_exit and self._may_be_basic(deviation.destination)
        if not scope.basic:
            self._offer(now, deviation.id, scope, self._next_offer(deviation, scope))
            if not network.area.ranges_complete:
                self.offers.add(scope.offered.destinations)
        return not scope.offered.is_empty

    def _offer(self, now: float, id_: OrderId, scope: OrderScope, offered: Scope) -> None:
        if offered != scope.offered and (order := self._router.orders.get(id_)):
            self._router.orders.touch(order)
        scope.offer(now, offered)

    def _send_lists(self, to: int, scope: Scope) -> None:
        if (to, scope) not in self._lists_sent:
            self._lists_sent.add((to, scope))
            self._messages += [(to, page) for page in pages_for(scope)]

    def _contradicts_predecessor(self, deviation: Deviation, hop: int) -> bool:
        """While an earlier agent's table has orders, packets obey those first."""
        if not self.predecessor or hop == len(deviation.path):
            return False
        other_way = self._predecessors_bins(deviation, hop, same_way=False)
        return not other_way.isdisjoint(deviation.bins)

    def _predecessors_bins(self, deviation: Deviation, hop: int, *, same_way: bool) -> set[int]:
        assert self.predecessor
        destination = self._network.numbering.destination_names[deviation.destination]
        port = self._network.ports.get(deviation.path[hop])
        ports = self.predecessor.ports.get(destination, {})
        return {bin_ for bin_, its_port in ports.items() if (its_port == port) == same_way}

    def _entry(self, order: Order, link: int, *, blocks: bool) -> SlotEntry:
        network = self._network
        if blocks:
            return SlotEntry(network.ports[link], order.until, blocks=True)
        deviation = order.deviation
        scope = self.scopes[deviation.id]
        admission = Admission(
            network.addresses(deviation.destination) - scope.obeyed.destinations,
            EVERYWHERE - scope.obeyed.sources,
            least_ttl=len(deviation.path) - order.hop + TTL_MARGIN,
            upstream=self._trusted_interface(order, scope),
        )
        routers = network.numbering.routers_on(deviation.path)
        return SlotEntry(network.ports[link], order.until, False, admission, routers)

    def _trusted_interface(self, order: Order, scope: OrderScope) -> int | None:
        """The interface from the router before, if all that comes by it must obey the order.

        The first agents detour any packet, and would loop one that was turned back. Later ones
        need no such trust, which would also catch a router's packet that OSPF sends that way.
        """
        if not (scope.basic and order.hop):
            return None
        return self._network.ports[order.deviation.path[order.hop - 1]].ifindex
