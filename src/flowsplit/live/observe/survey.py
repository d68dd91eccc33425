"""A look at the router's interfaces and routes."""

import math
import time
from collections.abc import Iterator

from flowsplit.linux.devices import read_devices
from flowsplit.linux.routes import read_prefixes, scan_routes
from flowsplit.linux.system import ip_versions
from flowsplit.linux.values import MAIN, NextHop
from flowsplit.live.decide.observation import Survey

# The longest prefix that is of interest. VPNs replace the default route with up to this: OpenVPN
# takes 0.0.0.0/1 and 128.0.0.0/1, and for IPv6 2000::/4 and 3000::/4.
BROAD_PREFIX = 4

_MOST_PREFIXES = 1000  # more than a site has networks; a table from BGP would stall the daemon


class RouteScan:
    """Finds the broad routes, which among a million from BGP takes several passes of the loop."""

    def __init__(self) -> None:
        self.routes: list[NextHop] = []  # as the last whole scan found them
        self._parts: Iterator[list[NextHop]] | None = None
        self._found: list[NextHop] = []
        self._outdated = False

    @property
    def under_way(self) -> bool:
        return self._parts is not None or self._outdated

    def start(self) -> None:
        """Ask for a scan, after any that is under way."""
        self._outdated = True

    def advance(self, seconds: float) -> bool:
        """Scan for about this long at most. Returns whether `routes` is new."""
        deadline = time.monotonic() + seconds
        parts = self._parts
        self._parts = None  # so that a scan which raises is given up
        if parts is None:
            parts = scan_routes(BROAD_PREFIX)
            self._found = []
            self._outdated = False
        for hops in parts:
            self._found += hops
            if time.monotonic() > deadline:
                self._parts = parts
                return False
        self.routes = self._found
        return True


def take_survey(routes: list[NextHop] | None = None) -> Survey:
    """The interfaces as they are now, with these broad `routes`, or else with a scan of its own."""
    if routes is None:
        scan = RouteScan()
        scan.advance(math.inf)
        routes = scan.routes
    return Survey(read_devices(), routes, ip_versions(), read_prefixes(MAIN, _MOST_PREFIXES))
