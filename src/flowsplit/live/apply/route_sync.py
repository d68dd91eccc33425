"""Keeps our routes and routing rules equal to what is desired."""

from collections.abc import Sequence

from flowsplit.linux import routes
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import PROTOCOL, Route, RoutingEntry, RoutingRule
from flowsplit.live.config.numbering import OWN_PRIORITIES, KernelConfig


def installed(kernel: KernelConfig) -> list[RoutingEntry]:
    """Our routes and rules as the kernel has them."""
    ours = [
        Route(hop.to.version, hop.table, hop.interface, hop.gateway)
        for hop in routes.read_routes(longest=0, protocol=PROTOCOL)
        if hop.table in kernel.tables
    ]
    rules = [
        rule
        for rule in routes.read_rules()
        if rule.protocol == PROTOCOL
        and (rule.priority in kernel.priorities or rule.table in kernel.tables)
    ]
    return [*ours, *rules]


class RouteSync:
    """Changes in two steps: `add`, and once the marks that led to old entries are gone, `prune`."""

    def __init__(self, kernel: KernelConfig) -> None:
        self.wanted: Sequence[RoutingEntry] = ()
        self.refused: dict[RoutingEntry, KernelError] = {}
        self.intact = True  # the last look found nothing missing
        self._kernel = kernel
        self._surplus: list[RoutingEntry] = []

    def add(self, wanted: Sequence[RoutingEntry]) -> list[RoutingEntry]:
        """Add what is missing. Returns what had to be put back or changed."""
        present = installed(self._kernel)
        absent = routes.missing(wanted, present)
        self.refused = routes.synchronise(wanted, present, prune=False)
        self._surplus = routes.missing(present, wanted)
        self.intact = not absent
        added = routes.missing(absent, self.refused)
        repairs = [entry for entry in added if entry in self.wanted or not _comes_and_goes(entry)]
        self.wanted = wanted
        return repairs

    def prune(self) -> None:
        if self._surplus:
            self._surplus = []
            self.refused = routes.synchronise(self.wanted, installed(self._kernel))


def _comes_and_goes(entry: RoutingEntry) -> bool:
    """Whether it is a rule for the router's own traffic, which follows addresses and health."""
    return isinstance(entry, RoutingRule) and entry.priority in OWN_PRIORITIES
