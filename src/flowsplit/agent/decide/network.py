"""The network as the agent knows it, from OSPF and from the other agents, in its own numbers."""

from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.agent.decide.numbering import NetworkNumbering
from flowsplit.agent.decide.peers import Peers
from flowsplit.agent.decide.restrictions import Restrictions
from flowsplit.agent.decide.values import AgentSettings, LinkName, OspfArea, Port


class KnownNetwork:
    def __init__(self, settings: AgentSettings, area: OspfArea) -> None:
        self.settings = settings
        self.area = area  # the last one that could be read
        self.in_service = True
        self.numbering = NetworkNumbering(area.router)
        self.peers = Peers(settings.dmlb.interval)
        self.costs = dict(area.costs)  # of the links that are up
        self.routes = self.numbering.routes(self.costs, area.ranges)
        self.ports: dict[int, Port] = {}  # by link, also if it has gone: an order may block it
        self.ranges: dict[int, AddressSet] = {}  # by destination, but for this router's own
        self._restrictions: Restrictions | None = None
        self.follow(area, frozenset())

    @property
    def takes_part(self) -> bool:
        return self.in_service and not self.settings.watch_only

    @property
    def restrictions(self) -> Restrictions:
        """The same object for as long as nothing that it depends on changes."""
        known = self._restrictions
        if not known or known.routes is not self.routes or known.revision != self.peers.revision:
            known = Restrictions(self.numbering, self.routes, self.costs, self.peers)
        self._restrictions = known
        return known

    def follow(self, area: OspfArea, down: frozenset[str]) -> None:
        """Take up a new reading. `routes` and `ranges` become new objects only if they change."""
        self.area = area
        numbering = self.numbering
        costs = {name: cost for name, cost in area.costs.items() if self._is_up(name, down)}
        if costs != self.costs or numbering.unnumbered(area.ranges):
            self.costs = costs
            self.routes = numbering.routes(costs, area.ranges)
        links = numbering.links
        self.ports |= {links[name]: port for name, port in area.ports.items() if name in links}
        ranges = {
            numbering.destinations[destination]: addresses
            for destination, addresses in area.ranges.items()
            if destination in numbering.destinations and destination.router != area.router
        }
        if ranges != self.ranges:
            self.ranges = ranges

    def addresses(self, destination: int) -> AddressSet:
        return self.ranges.get(destination, NOWHERE)

    def own_links(self) -> dict[LinkName, Port]:
        """Those that leave this router and are up."""
        ports = self.area.ports.items()
        own_id = self.area.router
        return {name: port for name, port in ports if name.router == own_id and name in self.costs}

    def capacity(self, interface: str) -> float | None:
        return self.settings.capacities.get(interface) or self.area.speeds.get(interface)

    def _is_up(self, name: LinkName, down: frozenset[str]) -> bool:
        if self.area.router not in (name.router, name.neighbour):
            return True
        return name in self.area.ports and self.area.ports[name].interface not in down
