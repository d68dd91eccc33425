"""A look at the router's interfaces and routes."""

from flowsplit.linux.devices import read_devices
from flowsplit.linux.routes import read_routes
from flowsplit.linux.system import ip_versions
from flowsplit.live.decide.observation import Survey

# The longest prefix that is of interest. VPNs replace the default route with up to this: OpenVPN
# takes 0.0.0.0/1 and 128.0.0.0/1, and for IPv6 2000::/4 and 3000::/4.
BROAD_PREFIX = 4


def take_survey() -> Survey:
    return Survey(read_devices(), read_routes(BROAD_PREFIX), ip_versions())
