"""Which router and which links each monitored port is about."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from ipaddress import IPv4Interface, IPv4Network

from flowsplit.inputs.topology.graph import Topology, folded
from flowsplit.inputs.topology.monitoring.readings import MonitoredPort
from flowsplit.inputs.topology.monitoring.spellings import (
    interface_key,
    other_spellings,
    without_domain,
)


class UnmatchedRow(Exception):
    """A row matches no link. The message says why."""


class RowMatcher:
    """Finds each row's links. It first learns the routers' names, from all the rows."""

    def __init__(self, topology: Topology, rows: Sequence[MonitoredPort]) -> None:
        self.topology = topology
        self.hostnames: dict[int, str] = {}
        self._owners: dict[str, int] = {}  # of the hostnames
        self.name_clashes: list[str] = []
        self.by_order = False  # some parallel links were told apart by the order of their rows
        self._by_address = defaultdict(list)
        self._leaving = defaultdict(list)
        for link, source in enumerate(topology.source.tolist()):
            self._leaving[source].append(link)
            if address := topology.interface(link).address:
                self._by_address[address].append(link)
        self._earlier_rows: Counter[tuple[object, ...]] = Counter()
        self._by_name: dict[tuple[int, str], int] = {}
        # The routers that have each name before a domain, with their whole names.
        self._short_names: dict[str, set[tuple[int, str]]] = defaultdict(set)
        for node, name in enumerate(topology.nodes):
            self._add_short_name(node, name)
        self._ports_at = Counter(router for router, _ in {(r.router, r.interface) for r in rows})
        self._devices: dict[str, int] = {}  # by whatever the rows call them
        for row in rows:
            self._learn_device(row)
        self.names_are_routers = self._names_are_routers(rows)
        for row in rows:
            self._learn_names(row)
        self.topology = replace(topology, hostnames=self.hostnames)
        # For each router, the links of its interfaces by name, and the names that want some.
        self._ties: dict[int, dict[str, list[int]]] = defaultdict(dict)
        self._untied = defaultdict(set)
        for row in filter(self.needs_tie, rows):
            self._untied[self._own_router(row)].add(interface_key(self.interface_name(row)))

    def needs_tie(self, row: MonitoredPort) -> bool:
        """Whether only another row, or the topology, can tell which link this port is on."""
        is_placed = row.address or row.neighbour or row.neighbour_name
        return bool(self.interface_name(row)) and not is_placed

    def interface_name(self, row: MonitoredPort) -> str:
        return row.interface or ("" if self.names_are_routers else row.name)

    def links(self, row: MonitoredPort) -> list[int]:
        """The row's link, or all those of a shared interface. Empty for a row that only names a
        router, or that is about an interface without neighbours. Ask those that need a tie last."""
        router = self._own_router(row)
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
        router = self._router(row)
        if router is None:
            known_as = row.router_id or row.router or row.hostname or row.device or row.address
            raise UnmatchedRow(f"{known_as or 'an empty cell'} is no router's name or address")
        for cell in (row.router_id, row.router):
            if self._node(cell) not in (None, router):
                raise UnmatchedRow(f"{row.address or row.router_id} is not {cell}'s")
        # A port that is known by name need not be the one whose address the router is polled at.
        is_polled = self.needs_tie(row) and (row.line is None or self._ports_at[row.router] > 1)
        links = self._at(row.address) or ([] if is_polled else self._at(row.router))
        links = [link for link in links if self.topology.source[link] == router]
        if len({self.topology.channels.sending[link] for link in links}) == 1:
            return links
        if row.neighbour or row.neighbour_name:
            return [self._one_of(self._between(router, row), row)]
        return self._without_neighbour(router, row)

    def _between(self, router: int, row: MonitoredPort) -> list[int]:
        cell = row.neighbour or row.neighbour_name
        neighbour = self._node(cell)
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
            lambda link: topology.reverse[link] in self._at(row.neighbour),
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
        parsed = _parsed(address)
        if not (parsed and "/" in interface.network):
            return False
        subnet = IPv4Network(interface.network)
        return parsed.ip in subnet and (not interface.address or parsed.ip == subnet[0])

    def _at(self, address: str) -> list[int]:
        return self._by_address.get(address.partition("/")[0].strip(), [])

    def _node(self, cell: str) -> int | None:
        """The router with this ID, name or address."""
        links = self._at(cell)
        if links and cell not in self.topology.nodes:
            return int(self.topology.source[links[0]])
        node = self.topology.find(cell) if cell else None
        return self._by_short_name(cell) if node is None else node

    def _by_short_name(self, name: str) -> int | None:
        """The one router that has this name with a domain after it, or without its domain."""
        short = without_domain(name)
        routers = {
            router
            for router, whole in self._short_names.get(short, ())
            if folded(name) in (short, whole) or whole == short
        }
        return routers.pop() if len(routers) == 1 and not _parsed(name) else None

    def _add_short_name(self, router: int, name: str) -> None:
        if not _parsed(name):
            self._short_names[without_domain(name)].add((router, folded(name)))

    def _own_node(self, cell: str) -> int | None:
        """`_node`, but not for any address on a router's network of hosts: a switch may have it."""
        parsed = _parsed(cell)
        if parsed and not self._at(cell) and cell not in self.topology.nodes:
            return self.topology.prefixes.get(f"{parsed.ip}/32")
        return self._node(cell)

    def _own_router(self, row: MonitoredPort) -> int | None:
        """The router that the row is surely about."""
        if links := self._at(row.address):
            return int(self.topology.source[links[0]])
        names = (row.router_id, row.router, row.hostname)
        found = (
            *map(self._own_node, names),
            *(self._devices.get(folded(name)) for name in (row.device, *names)),
            self._own_node(row.address),
        )
        return next((node for node in found if node is not None), None)

    def _learn_device(self, row: MonitoredPort) -> None:
        if (router := self._own_router(row)) is not None:
            for name in filter(None, (row.device, row.router_id, row.router, row.hostname)):
                self._devices.setdefault(folded(name), router)

    def _router(self, row: MonitoredPort) -> int | None:
        """In a table, an address on a router's network of hosts stands for that router too."""
        router = self._own_router(row)
        if router is not None or row.line is None:
            return router
        cells = (row.router_id, row.router, row.hostname, row.address)
        return next((node for node in map(self._node, cells) if node is not None), None)

    def _names_are_routers(self, rows: Sequence[MonitoredPort]) -> bool:
        """Whether the column `name` gives each router a name of its own, and no other does."""
        if any(self._stated_name(row) for row in rows):
            return False
        pairs = {(self._router(row), row.name) for row in rows if row.name}
        pairs = {(router, name) for router, name in pairs if router is not None}
        return len(pairs) == len(dict(pairs)) == len({name for _, name in pairs})

    def _stated_name(self, row: MonitoredPort) -> str:
        is_address = _parsed(row.hostname)  # which monitoring shows for a device without a name
        return self._if_name(row.router) if is_address or not row.hostname else row.hostname

    def _if_name(self, cell: str) -> str:
        return "" if _parsed(cell) or self._node(cell) is not None else cell

    def _learn_names(self, row: MonitoredPort) -> None:
        self._name(
            self._router(row), row.name if self.names_are_routers else self._stated_name(row)
        )
        links = self._at(row.address)
        neighbour = (
            int(self.topology.target[links[0]]) if len(links) == 1 else self._node(row.neighbour)
        )
        self._name(neighbour, row.neighbour_name or self._if_name(row.neighbour))

    def _name(self, router: int | None, name: str) -> None:
        """Give a router a name, unless it has one already or another router has that one."""
        if router is None or not name:
            return
        owner = self._owners.get(folded(name), self._node(name))
        if owner is None and router not in self.hostnames:
            self.hostnames[router] = name
            self._owners[folded(name)] = router
            self._add_short_name(router, name)
        elif owner != router:
            self.name_clashes.append(f"{name} for {self.topology.nodes[router]}")


@lru_cache(maxsize=4096)
def _parsed(address: str) -> IPv4Interface | None:
    try:
        return IPv4Interface(address.strip())
    except ValueError:
        return None
