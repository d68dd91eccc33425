"""A look at the router's interfaces and routes."""

from flowsplit.linux.devices import read_devices
from flowsplit.linux.routes import read_prefixes, read_routes
from flowsplit.linux.system import ip_versions
from flowsplit.linux.values import MAIN
from flowsplit.live.decide.observation import Survey

# The longest prefix that is of interest. VPNs replace the default route with up to this: OpenVPN
# takes 0.0.0.0/1 and 128.0.0.0/1, and for IPv6 2000::/4 and 3000::/4.
BROAD_PREFIX = 4

_MOST_PREFIXES = 1000  # more than a site has networks; a table from BGP would stall the daemon


def take_survey() -> Survey:
    return Survey(
        devices=read_devices(),
        routes=read_routes(BROAD_PREFIX),
        versions=ip_versions(),
        main_prefixes=read_prefixes(MAIN, _MOST_PREFIXES),
    )
