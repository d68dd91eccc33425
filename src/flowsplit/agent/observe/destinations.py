"""Which destination the main table sends each address to.

The kernel says which route an address takes, and FRR at which router that route leaves the area.
Each route gets a label, and longest-prefix matching turns those into ranges of addresses. That is
done for each /8 apart, so that a change to a table of a million routes costs little.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowsplit.agent.decide.addresses import (
    ADDRESS_BITS,
    ALL_ADDRESSES,
    EVERYWHERE,
    NOWHERE,
    AddressSet,
    longest_match,
)
from flowsplit.agent.decide.values import DestinationName, WantedRoutes
from flowsplit.agent.decide.wire import MOST_RANGES
from flowsplit.agent.observe import bgp
from flowsplit.agent.observe.ospf import OspfReading
from flowsplit.agent.observe.prefixes import Prefix
from flowsplit.agent.observe.table import (
    BLOCK_BITS,
    BLOCKS,
    CONNECTED,
    SHORT_PREFIXES,
    MainTable,
    Way,
    block_of,
    prefix_key,
    split_keys,
)
from flowsplit.core.arrays import Bools, Ints
from flowsplit.linux.frr import Frr

BGP = 186  # RTPROT_*, with which zebra tags its routes
OSPF = 188

_BLOCK_SIZE = ALL_ADDRESSES >> BLOCK_BITS
# Never forwarded as unicast: this network, loopback, link-local, multicast and reserved.
_NOT_ROUTED = AddressSet.of(
    [(0, 0x00FFFFFF), (0x7F000000, 0x7FFFFFFF), (0xA9FE0000, 0xA9FEFFFF), (0xE0000000, 0xFFFFFFFF)]
)
# Where two BGP exits lie behind one gateway, zebra is asked about each prefix, at 0.2 ms each.
_MOST_LOOKUPS = 2048  # that are remembered
_LOOKUPS_AT_ONCE = 256
_LOOKUPS_REPEATED = 16  # at each update: a route may change its exit and keep its gateway


class _Label(IntEnum):
    """What a route does, if it leads to no destination. Destinations have the numbers after."""

    NO_ROUTE = 0
    UNKNOWN_EXIT = 1
    LEAVES_HERE = 2  # by OSPF's or BGP's own choice
    LOCAL = 3  # by a static or other route of this router's own
    DISCARDED = 4  # by a blackhole or the like
    ASK_ZEBRA = 5  # to one of several BGP exits
    DIVERTED = 6  # to a neighbour, by a route of this router's own
    CONNECTED = 7
    BY_OSPF = 8  # only of a way: the prefix decides
    LINK_SUBNET = 9  # only of a prefix: it has no destination, whatever its way


class RoutedAddresses(NamedTuple):
    ranges: dict[DestinationName, AddressSet]
    complete: bool
    own_routes: AddressSet  # what this router routes in a way that no other knows of,
    own_networks: AddressSet  # and likewise, what it is connected to
    bgp_exits: frozenset[int]
    discarded: AddressSet  # of `own_routes`
    unrouted: AddressSet  # none with a large table, where that is only unallocated space


class _LabelledBlock:
    """One block of addresses, cut into runs of one label each. `is_exit` is indexed by label.

    The methods return three rows: where some runs start, where they end, and their labels.
    """

    def __init__(self, starts: Ints, end: int, labels: Ints, is_exit: Bools) -> None:
        self._starts = starts.astype(np.uint32)
        self._end = end
        self._labels = labels.astype(np.int32)
        self.of_exits = int(np.count_nonzero(is_exit[labels]))
        is_essential = ~is_exit[labels] & (labels != _Label.NO_ROUTE) & _is_known(labels)
        widest = np.argmax(np.diff(starts, append=end))
        is_essential[widest] |= is_exit[labels[widest]]
        self._essential = np.flatnonzero(is_essential)

    def known(self) -> Ints:
        return self._rows(np.flatnonzero(_is_known(self._labels)))

    def worth_keeping(self, interest: AddressSet) -> Ints:
        """For a large table. Of exits' runs, it has only the widest and those of `interest`."""
        near = (interest.ends > self._starts[0]) & (interest.starts < self._end)
        if not near.any():
            return self._rows(self._essential)
        firsts = np.maximum(self._starts.searchsorted(interest.starts[near], "right") - 1, 0)
        afters = self._starts.searchsorted(interest.ends[near])
        spans = AddressSet.between(firsts, afters)  # of rows, which merge as addresses do
        rows = np.concatenate([np.arange(first, last + 1) for first, last in spans.ranges])
        labels = self._labels[rows]
        wanted = rows[_is_known(labels) & (labels != _Label.NO_ROUTE)]
        return self._rows(np.concatenate([self._essential, wanted]))

    def _rows(self, rows: Ints) -> Ints:
        is_last = rows == len(self._starts) - 1
        ends = np.where(is_last, np.int64(self._end), self._starts.take(rows + 1, mode="clip"))
        return np.array([self._starts[rows], ends, self._labels[rows]], np.int64)


def _is_known(labels: NDArray[np.integer]) -> Bools:
    is_known: Bools = (labels != _Label.UNKNOWN_EXIT) & (labels != _Label.ASK_ZEBRA)
    return is_known


class DestinationMap:
    """Tell it of changes as they come. `update` does the work."""

    def __init__(self, frr: Frr, table: MainTable) -> None:
        self.table = table
        self.changed_blocks = set(BLOCKS)
        self._frr = frr
        self._labels: dict[DestinationName, int] = {}
        self._reading: OspfReading | None = None
        self._announced: dict[int, dict[int, tuple[int, int]]] = {}  # see `_take_reading`
        self._own_prefixes = NOWHERE
        self._way_labels: list[int] = []
        self._way_context: object = None
        self._bgp_exits: frozenset[int] = frozenset()
        self._looked_up: dict[Prefix, int] = {}  # labels, the oldest first
        self._runs: dict[int, _LabelledBlock] = {}  # by block
        self._collected: tuple[WantedRoutes, RoutedAddresses] | None = None
        self._unresolved: dict[int, int] = {}  # how many routes of each block need a lookup

    @property
    def has_lookups(self) -> bool:
        return bool(self._looked_up) or any(self._unresolved.values())

    def change(self, message: bytes, *, added: bool) -> tuple[Prefix, Way]:
        prefix, way = self.table.change(message, added=added)
        self._looked_up.pop(prefix, None)
        self.changed_blocks.add(block_of(prefix))
        return prefix, way

    def update(
        self, reading: OspfReading, wanted: WantedRoutes, only: Iterable[int] = BLOCKS
    ) -> RoutedAddresses:
        """Work out the blocks that have changed: `only` these, and any that OSPF has changed."""
        blocks = self.changed_blocks.intersection(only)
        if reading is not self._reading:
            blocks |= self._take_reading(reading)
        blocks |= self._label_ways(reading)
        self._match(blocks)
        looked_up = self._look_up(reading, wanted)
        self._match(looked_up)
        if blocks or looked_up or not self._collected or self._collected[0] != wanted:
            self._collected = (wanted, self._collect(reading.area.router, wanted))
        return self._collected[1]._replace(bgp_exits=self._bgp_exits)

    def _label(self, destination: DestinationName | None, own_id: int) -> int:
        if destination is None:
            return _Label.UNKNOWN_EXIT
        if destination.router == own_id:
            return _Label.LEAVES_HERE
        return self._labels.setdefault(destination, len(_Label) + len(self._labels))

    def _take_reading(self, reading: OspfReading) -> set[int]:
        """Note two labels for each of OSPF's prefixes: for when the kernel has OSPF's route, and
        for when it has none at all. Returns the blocks in which any has changed."""
        own_id = reading.area.router
        prefixes = reading.prefixes
        announced: dict[int, dict[int, tuple[int, int]]] = defaultdict(dict)
        destinations = prefixes.destinations()
        for prefix, destination in destinations.items():
            unrouted = _Label.LEAVES_HERE if prefix in prefixes.own else _Label.NO_ROUTE
            is_of_link = prefix in prefixes.link_subnets
            routed = _Label.LINK_SUBNET if is_of_link else self._label(destination, own_id)
            announced[block_of(prefix)][prefix_key(prefix)] = (routed, unrouted)
        self._own_prefixes = _owned_by(DestinationName(own_id), destinations)
        changed = {block for block in BLOCKS if announced.get(block) != self._announced.get(block)}
        self._announced = announced
        self._reading = reading
        return changed

    def _label_ways(self, reading: OspfReading) -> set[int]:
        """Returns the blocks that must be worked out again: all, if a known way's label changes."""
        ways = self.table.ways
        area = reading.area
        has_bgp = any(way.protocol == BGP for way in ways)
        next_hops = bgp.read_next_hops(self._frr) if has_bgp else {}
        exits = [(via, reading.prefixes.exit_towards(hop)) for hop, via in next_hops.items()]
        ports = {(p.ifindex, via) for p in area.ports.values() for via in (p.gateway, None)}
        known = self._way_labels
        if (exits, ports) != self._way_context:
            self._way_context = (exits, ports)
            self._way_labels = []
        for way in ways[len(self._way_labels) :]:
            self._way_labels.append(self._label_way(way, area.router, ports, exits))
        labelled = zip(ways, self._way_labels, strict=True)
        has_ebgp = any(w.protocol == BGP and label == _Label.LEAVES_HERE for w, label in labelled)
        self._bgp_exits = frozenset(
            [*(router for _, router in exits if router), *([area.router] if has_ebgp else [])]
        )
        return set() if self._way_labels[: len(known)] == known else set(BLOCKS)

    def _label_way(
        self,
        way: Way,
        own_id: int,
        ports: set[tuple[int, int | None]],
        exits: list[tuple[frozenset[int], int | None]],
    ) -> int:
        to_neighbours = way.hops & ports
        if way.protocol == CONNECTED:
            return _Label.CONNECTED
        if not way.hops:
            return _Label.DISCARDED
        if not to_neighbours:
            return _Label.LEAVES_HERE if way.protocol in (BGP, OSPF) else _Label.LOCAL
        if way.protocol not in (BGP, OSPF):
            return _Label.DIVERTED
        if not way.is_plain or to_neighbours != way.hops:
            return _Label.UNKNOWN_EXIT
        if way.protocol == OSPF:
            return _Label.BY_OSPF
        gateways = {gateway for _, gateway in way.hops}
        candidates = {router for via, router in exits if via & gateways}
        return _Label.ASK_ZEBRA if len(candidates) > 1 else self._exit_label(candidates, own_id)

    def _exit_label(self, routers: set[int | None], own_id: int) -> int:
        router = routers.pop() if len(routers) == 1 else None
        if not router or router == own_id:
            return _Label.UNKNOWN_EXIT
        return self._label(DestinationName(router, exit=True), own_id)

    def _labelled(self, block: int) -> tuple[Ints, Ints]:
        """The keys of the block's prefixes, and their labels."""
        keys, ways = self.table.routes(block)
        labels = np.array(self._way_labels, np.int64)[ways] if len(ways) else ways
        if announced := self._announced.get(block):
            its_keys = np.array(list(announced), np.int64)
            routed, unrouted = np.array(list(announced.values()), np.int64).T
            rows, is_there = _find(keys, its_keys)
            rows = rows[is_there]
            routed = routed[is_there]
            decides = (labels[rows] == _Label.BY_OSPF) | (routed == _Label.LINK_SUBNET)
            labels[rows[decides]] = routed[decides]
            keys = np.concatenate([keys, its_keys[~is_there]])
            labels = np.concatenate([labels, unrouted[~is_there]])
        labels[(labels == _Label.BY_OSPF) | (labels == _Label.LINK_SUBNET)] = _Label.UNKNOWN_EXIT
        asking = np.flatnonzero(labels == _Label.ASK_ZEBRA)
        if len(asking) and self._looked_up:
            answered = np.array(list(map(prefix_key, self._looked_up)), np.int64)
            rows, is_there = _find(keys[asking], answered)
            labels[asking[rows[is_there]]] = np.array(list(self._looked_up.values()))[is_there]
        self._unresolved[block] = int(np.count_nonzero(labels == _Label.ASK_ZEBRA))
        return keys, labels

    def _match(self, blocks: set[int]) -> None:
        if not blocks:
            return
        if SHORT_PREFIXES in blocks:
            blocks = set(BLOCKS)
        self.changed_blocks -= blocks
        short = self._labelled(SHORT_PREFIXES)
        is_exit = np.zeros(len(_Label) + len(self._labels), np.bool_)
        is_exit[_Label.LEAVES_HERE] = True
        is_exit[[label for name, label in self._labels.items() if name.exit]] = True
        for block in blocks - {SHORT_PREFIXES}:
            keys, labels = map(np.concatenate, zip(short, self._labelled(block), strict=True))
            window = range(block * _BLOCK_SIZE, (block + 1) * _BLOCK_SIZE)
            starts, labels = longest_match(*split_keys(keys), labels, window)
            self._runs[block] = _LabelledBlock(starts, window.stop, labels, is_exit)

    def _look_up(self, reading: OspfReading, wanted: WantedRoutes) -> set[int]:
        """Ask zebra about some routes, and return the blocks in which that has changed a label."""
        is_few = sum(self._unresolved.values()) + len(self._looked_up) <= _MOST_LOOKUPS
        asked = dict.fromkeys(list(self._looked_up)[:_LOOKUPS_REPEATED])
        has_room = is_few or len(self._looked_up) < _MOST_LOOKUPS
        for addresses in (wanted.busy, wanted.offered if has_room else NOWHERE):
            asked |= dict.fromkeys(self._unresolved_in(addresses, _LOOKUPS_AT_ONCE - len(asked)))
        if is_few:
            asked |= dict.fromkeys(self._unresolved_in(EVERYWHERE, _MOST_LOOKUPS))
        changed = set()
        answers = bgp.next_hops_of(self._frr, list(asked)) if asked else {}
        for prefix, next_hops in answers.items():
            exits = set(map(reading.prefixes.exit_towards, next_hops))
            label = self._exit_label(exits, reading.area.router)
            if self._looked_up.pop(prefix, None) != label:
                changed.add(block_of(prefix))
            self._looked_up[prefix] = label
        surplus = len(self._looked_up) - _MOST_LOOKUPS
        if surplus > 0:
            unwanted_first = sorted(self._looked_up, key=lambda p: p.first in wanted.offered)
            for prefix in unwanted_first[:surplus]:
                del self._looked_up[prefix]
                changed.add(block_of(prefix))
        return changed

    def _unresolved_in(self, addresses: AddressSet, most: int) -> list[Prefix]:
        found: list[Prefix] = []
        for block, count in self._unresolved.items():
            if not (count and addresses) or len(found) >= most:
                continue
            start = np.array([block * _BLOCK_SIZE])
            if block == SHORT_PREFIXES or addresses.overlaps(start, start + _BLOCK_SIZE)[0]:
                keys, labels = self._labelled(block)
                first, length = split_keys(keys[labels == _Label.ASK_ZEBRA])
                rows = addresses.overlaps(first, first + (1 << (ADDRESS_BITS - length)))
                found += map(Prefix, first[rows][:most].tolist(), length[rows][:most].tolist())
        return found[: max(most, 0)]

    def _collect(self, own_id: int, wanted: WantedRoutes) -> RoutedAddresses:
        names = {label: destination for destination, label in self._labels.items()}
        blocks = self._runs.values()
        is_large = sum(runs.of_exits for runs in blocks) > MOST_RANGES
        interest = wanted.busy | wanted.offered
        kept = [runs.worth_keeping(interest) if is_large else runs.known() for runs in blocks]
        sets = defaultdict(lambda: NOWHERE, _by_label(np.concatenate(kept, axis=1)))
        ranges = {names[label]: found for label, found in sets.items() if label in names}
        local = sets[_Label.LOCAL] | sets[_Label.DISCARDED]
        connected = sets[_Label.CONNECTED]
        ranges = {
            destination: (found - _NOT_ROUTED if destination.exit else found).widest(MOST_RANGES)
            for destination, found in ranges.items()
        }
        ranges[DestinationName(own_id, exit=True)] = sets[_Label.LEAVES_HERE] | local | connected
        ranges[DestinationName(own_id)] = self._own_prefixes
        return RoutedAddresses(
            ranges,
            complete=not is_large and not any(self._unresolved.values()),
            own_routes=(local | sets[_Label.DIVERTED]) - self._own_prefixes,
            own_networks=connected - self._own_prefixes,
            bgp_exits=self._bgp_exits,
            discarded=sets[_Label.DISCARDED] - self._own_prefixes,
            unrouted=sets[_Label.NO_ROUTE] - _NOT_ROUTED,
        )


def _find(keys: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Where each of the `wanted` is among the sorted `keys`, and whether it is there at all."""
    rows = np.searchsorted(keys, wanted)
    return rows, np.append(keys, -1)[rows] == wanted


def _by_label(runs: Ints) -> dict[int, AddressSet]:
    runs = runs[:, np.argsort(runs[2], kind="stable")]
    labels, firsts = np.unique(runs[2], return_index=True)
    groups = np.split(runs, firsts[1:], axis=1)
    return {
        int(label): AddressSet.between(*g[:2]) for label, g in zip(labels, groups, strict=False)
    }


def _owned_by(
    owner: DestinationName, prefixes: Mapping[Prefix, DestinationName | None]
) -> AddressSet:
    """The addresses whose longest prefix in OSPF is the owner's."""
    first, length = np.array(list(prefixes), np.int64).reshape(-1, 2).T
    is_its = np.array([found == owner for found in prefixes.values()], np.int64)
    starts, labels = longest_match(first, length, is_its, range(ALL_ADDRESSES))
    ends = np.append(starts[1:], ALL_ADDRESSES)
    return AddressSet.between(starts[labels > 0], ends[labels > 0])
