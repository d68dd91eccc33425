"""Which links each monitored port is on."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from ipaddress import IPv4Network

from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.monitoring.readings import MonitoredPort
from flowsplit.inputs.topology.monitoring.routers import RouterFinder, parsed_address
from flowsplit.inputs.topology.monitoring.spellings import (
    interface_key,
    other_spellings,
)


class UnmatchedRow(Exception):
    """A row matches no link. The message says why."""


class RowMatcher:
    """Finds each row's links."""

    def __init__(self, topology: Topology, rows: Sequence[MonitoredPort]) -> None:
        self.routers = RouterFinder(topology, rows)
        self.topology = self.routers.topology
        self.by_order = False  # some parallel links were told apart by the order of their rows
        self._leaving = defaultdict(list)
        for link, source in enumerate(topology.source.tolist()):
            self._leaving[source].append(link)
        self._earlier_rows: Counter[tuple[object, ...]] = Counter()
        self._by_name: dict[tuple[int, str], int] = {}
        self._ports_at = Counter(router for router, _ in {(r.router, r.interface) for r in rows})
        # For each router, the links of its interfaces by name, and the names that want some.
        self._ties: dict[int, dict[str, list[int]]] = defaultdict(dict)
        self._untied = defaultdict(set)
        for row in filter(self.needs_tie, rows):
            self._untied[self.routers.own_router(row)].add(interface_key(self.interface_name(row)))

    def needs_tie(self, row: MonitoredPort) -> bool:
        """Whether only another row, or the topology, can tell which link this port is on."""
        is_placed = row.address or row.neighbour or row.neighbour_name
        return bool(self.interface_name(row)) and not is_placed

    def interface_name(self, row: MonitoredPort) -> str:
        return row.interface or ("" if self.routers.names_are_routers else row.name)

    def links(self, row: MonitoredPort) -> list[int]:
        """The row's link, or all those of a shared interface. Empty for a row that only names a
        router, or that is about an interface without neighbours. Ask those that need a tie last."""
        router = self.routers.own_router(row)
        key = interface_key(self.interface_name(row))
        if router is None:
            return self._found_links(row)
        if self.needs_tie(row):
            ties = self._ties[router]
            unclaimed = ties.keys() - self._untied[router]
            keys = [key] if key in ties else other_spellings(key, unclaimed)
            return ties[keys[0]] if len(keys) == 1 else self._found_links(row)
        links = self._found_links(row)
        if key and not self._ties[router].get(key):  # it may have a second address, for hosts
            self._ties[router][key] = links
        if row.neighbour_interface and len(links) == 1:
            back = int(self.topology.reverse[links[0]])
            if back != links[0]:
                far_ties = self._ties[int(self.topology.source[back])]
                far_ties.setdefault(interface_key(row.neighbour_interface), [back])
        return links

    def _found_links(self, row: MonitoredPort) -> list[int]:
        router = self.routers.router(row)
        if router is None:
            known_as = row.router_id or row.router or row.hostname or row.device or row.address
            raise UnmatchedRow(f"{known_as or 'an empty cell'} is no router's name or address")
        for cell in (row.router_id, row.router):
            if self.routers.node(cell) not in (None, router):
                raise UnmatchedRow(f"{row.address or row.router_id} is not {cell}'s")
        # A port that is known by name need not be the one whose address the router is polled at.
        is_polled = self.needs_tie(row) and (row.line is None or self._ports_at[row.router] > 1)
        links = self.routers.links_at(row.address) or (
            [] if is_polled else self.routers.links_at(row.router)
        )
        links = [link for link in links if self.topology.source[link] == router]
        if len({self.topology.channels.sending[link] for link in links}) == 1:
            return links
        if row.neighbour or row.neighbour_name:
            return [self._one_of(self._between(router, row), row)]
        return self._without_neighbour(router, row)

    def _between(self, router: int, row: MonitoredPort) -> list[int]:
        cell = row.neighbour or row.neighbour_name
        neighbour = self.routers.node(cell)
        if neighbour is None:
            raise UnmatchedRow(f"{cell} is no router's name or address")
        links = [link for link in self._leaving[router] if self.topology.target[link] == neighbour]
        if not links:
            raise UnmatchedRow(f"{self.topology.node_label(router)} has no link to {cell}")
        return links

    def _one_of(self, parallel: list[int], row: MonitoredPort) -> int:
        """Tell parallel links apart by whatever the row has, and last by the rows' order."""
        topology = self.topology
        name = self.interface_name(row)
        for fits in (
            lambda link: self._is_on_subnet(link, row.address),
            lambda link: topology.reverse[link] in self.routers.links_at(row.neighbour),
            lambda link: name and topology.interface(link).name == name,
            lambda link: topology.weight[link] == row.cost,
        ):
            parallel = [*filter(fits, parallel)] or parallel
        if len(parallel) == 1:
            return parallel[0]
        self.by_order = True
        if name and (parallel[0], name) in self._by_name:
            return self._by_name[parallel[0], name]
        group = (*parallel, bool(name))
        link = parallel[self._earlier_rows[group] % len(parallel)]
        self._earlier_rows[group] += 1
        self._by_name[parallel[0], name] = link
        return link

    def _without_neighbour(self, router: int, row: MonitoredPort) -> list[int]:
        topology = self.topology
        name = self.interface_name(row)
        links = [
            link
            for link in self._leaving[router]
            if self._is_on_subnet(link, row.address)
            or (name and topology.interface(link).name == name)
        ]
        faces_hosts = bool(row.address) and topology.find(row.address) == router
        only_names = not (row.address or name or row.capacity or row.has_loads)
        if links or faces_hosts or only_names:
            return links
        which = row.address or name or "the interface"
        raise UnmatchedRow(f"{which} is on none of {topology.node_label(router)}'s links")

    def _is_on_subnet(self, link: int, address: str) -> bool:
        """Whether `address` is on the link's subnet, where no interface address can match it."""
        interface = self.topology.interface(link)
        parsed = parsed_address(address)
        if not (parsed and "/" in interface.network):
            return False
        subnet = IPv4Network(interface.network)
        return parsed.ip in subnet and (not interface.address or parsed.ip == subnet[0])
