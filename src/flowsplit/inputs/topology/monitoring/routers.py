"""Which router each monitored port is on, and what the files call the routers."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from ipaddress import IPv4Interface

from flowsplit.inputs.topology.graph import Topology, folded
from flowsplit.inputs.topology.monitoring.readings import MonitoredPort
from flowsplit.inputs.topology.monitoring.spellings import without_domain


class RouterFinder:
    """Finds each row's router. It first learns the routers' names, from all the rows, and its
    `topology` then has them."""

    def __init__(self, topology: Topology, rows: Sequence[MonitoredPort]) -> None:
        self.topology = topology
        self.hostnames: dict[int, str] = {}
        self._owners: dict[str, int] = {}  # of the hostnames
        self.name_clashes: list[str] = []
        self._by_address = defaultdict(list)
        for link, interface in enumerate(topology.interfaces):
            if interface.address:
                self._by_address[interface.address].append(link)
        # The routers that have each name before a domain, with their whole names.
        self._short_names: dict[str, set[tuple[int, str]]] = defaultdict(set)
        for node, name in enumerate(topology.nodes):
            self._add_short_name(node, name)
        self._devices: dict[str, int] = {}  # by whatever the rows call them
        for row in rows:
            self._learn_device(row)
        self.names_are_routers = self._names_are_routers(rows)
        for row in sorted(rows, key=lambda row: row.line is None):  # a table's names come first
            self._learn_names(row)
        self.topology = replace(topology, hostnames=self.hostnames)

    def links_at(self, address: str) -> list[int]:
        return self._by_address.get(address.partition("/")[0].strip(), [])

    def node(self, cell: str) -> int | None:
        """The router with this ID, name or address."""
        links = self.links_at(cell)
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
        return routers.pop() if len(routers) == 1 and not parsed_address(name) else None

    def _add_short_name(self, router: int, name: str) -> None:
        if not parsed_address(name):
            self._short_names[without_domain(name)].add((router, folded(name)))

    def _own_node(self, cell: str) -> int | None:
        """`node`, but not for any address on a router's network of hosts: a switch may have it."""
        parsed = parsed_address(cell)
        if parsed and not self.links_at(cell) and cell not in self.topology.nodes:
            return self.topology.prefixes.get(f"{parsed.ip}/32")
        return self.node(cell)

    def own_router(self, row: MonitoredPort) -> int | None:
        """The router that the row is surely about."""
        if links := self.links_at(row.address):
            return int(self.topology.source[links[0]])
        names = (row.router_id, row.router, row.hostname)
        found = (
            *map(self._own_node, names),
            *(self._devices.get(folded(name)) for name in (row.device, *names)),
            self._own_node(row.address),
        )
        return next((node for node in found if node is not None), None)

    def _learn_device(self, row: MonitoredPort) -> None:
        if (router := self.own_router(row)) is not None:
            for name in filter(None, (row.device, row.router_id, row.router, row.hostname)):
                self._devices.setdefault(folded(name), router)

    def router(self, row: MonitoredPort) -> int | None:
        """In a table, an address on a router's network of hosts stands for that router too."""
        router = self.own_router(row)
        if router is not None or row.line is None:
            return router
        cells = (row.router_id, row.router, row.hostname, row.address)
        return next((node for node in map(self.node, cells) if node is not None), None)

    def _names_are_routers(self, rows: Sequence[MonitoredPort]) -> bool:
        """Whether the column `name` gives each router a name of its own, and no other does."""
        if any(self._stated_name(row) for row in rows):
            return False
        pairs = {(self.router(row), row.name) for row in rows if row.name}
        pairs = {(router, name) for router, name in pairs if router is not None}
        return len(pairs) == len(dict(pairs)) == len({name for _, name in pairs})

    def _stated_name(self, row: MonitoredPort) -> str:
        is_address = parsed_address(
            row.hostname
        )  # which monitoring shows for a device without a name
        return self._if_name(row.router) if is_address or not row.hostname else row.hostname

    def _if_name(self, cell: str) -> str:
        return "" if parsed_address(cell) or self.node(cell) is not None else cell

    def _learn_names(self, row: MonitoredPort) -> None:
        router = self.router(row)
        if row.line is None and router in self.hostnames:
            return  # monitoring may well have another name for it
        self._name(router, row.name if self.names_are_routers else self._stated_name(row))
        links = self.links_at(row.address)
        neighbour = (
            int(self.topology.target[links[0]]) if len(links) == 1 else self.node(row.neighbour)
        )
        self._name(neighbour, row.neighbour_name or self._if_name(row.neighbour))

    def _name(self, router: int | None, name: str) -> None:
        """Give a router a name, unless it has one already or another router has that one."""
        if router is None or not name:
            return
        owner = self._owners.get(folded(name), self.node(name))
        if owner is None and router not in self.hostnames:
            self.hostnames[router] = name
            self._owners[folded(name)] = router
            self._add_short_name(router, name)
        elif owner != router:
            self.name_clashes.append(f"{name} for {self.topology.nodes[router]}")


@lru_cache(maxsize=4096)
def parsed_address(address: str) -> IPv4Interface | None:
    try:
        return IPv4Interface(address.strip())
    except ValueError:
        return None
