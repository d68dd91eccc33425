"""Which router and which links each row of the table is about."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv4Interface, IPv4Network

from flowsplit.inputs.topology.graph import Topology, folded
from flowsplit.inputs.topology.monitoring.table import InterfaceRow


class UnmatchedRow(Exception):
    """A row matches no link. The message says why."""


class RowMatcher:
    """Finds each row's links. It first learns the routers' names, from all the rows."""

    def __init__(self, topology: Topology, rows: Sequence[InterfaceRow]) -> None:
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
        self.names_are_routers = self._names_are_routers(rows)
        for row in rows:
            self._learn_names(row)
        self.topology = replace(topology, hostnames=self.hostnames)

    def interface_name(self, row: InterfaceRow) -> str:
        return row.interface or ("" if self.names_are_routers else row.name)

    def links(self, row: InterfaceRow) -> list[int]:
        """The row's link, or all those of a shared interface. Empty for a row that only names a
        router, or that is about an interface without neighbours."""
        router = self._router(row)
        if router is None:
            known_as = row.router_id or row.router or row.hostname or row.address
            raise UnmatchedRow(f"{known_as or 'an empty cell'} is no router's name or address")
        for cell in (row.router_id, row.router):
            if self._node(cell) not in (None, router):
                raise UnmatchedRow(f"{row.address or row.router_id} is not {cell}'s")
        links = self._at(row.address) or self._at(row.router)
        links = [link for link in links if self.topology.source[link] == router]
        if len({self.topology.channels.sending[link] for link in links}) == 1:
            return links
        if row.neighbour or row.neighbour_name:
            return [self._one_of(self._between(router, row), row)]
        return self._without_neighbour(router, row)

    def _between(self, router: int, row: InterfaceRow) -> list[int]:
        cell = row.neighbour or row.neighbour_name
        neighbour = self._node(cell)
        if neighbour is None:
            raise UnmatchedRow(f"{cell} is no router's name or address")
        links = [link for link in self._leaving[router] if self.topology.target[link] == neighbour]
        if not links:
            raise UnmatchedRow(f"{self.topology.node_label(router)} has no link to {cell}")
        return links

    def _one_of(self, parallel: list[int], row: InterfaceRow) -> int:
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
        group = (*parallel, None if name else row.time)
        link = parallel[self._earlier_rows[group] % len(parallel)]
        self._earlier_rows[group] += 1
        self._by_name[parallel[0], name] = link
        return link

    def _without_neighbour(self, router: int, row: InterfaceRow) -> list[int]:
        topology = self.topology
        name = self.interface_name(row)
        links = [
            link
            for link in self._leaving[router]
            if self._is_on_subnet(link, row.address)
            or (name and topology.interface(link).name == name)
        ]
        faces_hosts = bool(row.address) and topology.find(row.address) == router
        measures = (row.capacity, row.sent, row.received, row.sent_share, row.received_share)
        only_names = not (row.address or name) and all(value is None for value in measures)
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
        return self.topology.find(cell) if cell else None

    def _router(self, row: InterfaceRow) -> int | None:
        if links := self._at(row.address):
            return int(self.topology.source[links[0]])
        cells = (row.router_id, row.router, row.hostname, row.address)
        return next((node for node in map(self._node, cells) if node is not None), None)

    def _names_are_routers(self, rows: Sequence[InterfaceRow]) -> bool:
        """Whether the column `name` gives each router a name of its own, and no other does."""
        if any(self._stated_name(row) for row in rows):
            return False
        pairs = {(self._router(row), row.name) for row in rows if row.name}
        pairs = {(router, name) for router, name in pairs if router is not None}
        return len(pairs) == len(dict(pairs)) == len({name for _, name in pairs})

    def _stated_name(self, row: InterfaceRow) -> str:
        return row.hostname or self._if_name(row.router)

    def _if_name(self, cell: str) -> str:
        return "" if _parsed(cell) or self._node(cell) is not None else cell

    def _learn_names(self, row: InterfaceRow) -> None:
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
        elif owner != router:
            self.name_clashes.append(f"{name} for {self.topology.nodes[router]}")


def _parsed(address: str) -> IPv4Interface | None:
    try:
        return IPv4Interface(address.strip())
    except ValueError:
        return None
