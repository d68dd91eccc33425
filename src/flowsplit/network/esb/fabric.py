"""What the byte-level routers and the fast simulation share: addresses, routes and settings."""

from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from flowsplit.core.arrays import Ints
from flowsplit.core.errors import InputError, within
from flowsplit.core.hashes import scramble
from flowsplit.core.jit import kernel
from flowsplit.core.limits import FLOW_TIMEOUT, check_seed
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.shortest import shortest_trees

MAX_ROUTERS = 2000  # every router holds a route to every other
DEFAULT_WINDOW = 1.0  # the paper's T_LUinterval

# Routers live in 100.64.0.0/10: a /31 for each direction of each link, then the router IDs, so
# that a router's ID is its highest address, as in the paper. Hosts may use any other address.
ROUTER_SPACE = range(0x64400000, 0x64800000)
_FIRST_ID = 0x64600000
FIRST_HOST = 0x0A000001

Number = TypeVar("Number", int, Ints)
Media: TypeAlias = tuple[tuple[str, ...], ...]  # the routers on each shared medium


@dataclass(frozen=True)
class EsbSettings:
    """Algorithm 1's settings. Round robin takes each interface in turn, whatever its load."""

    round_robin: bool = False
    window: float = DEFAULT_WINDOW  # seconds of traffic that utilisation is taken over
    timeout: float = FLOW_TIMEOUT  # a stream silent for longer gets new waypoints
    seed: int = 0
    media: Media = ()
    transit: bool = False  # ours: la and lb also count other routers' traffic that passes through

    def __post_init__(self) -> None:
        within("the window in seconds", self.window, 1e-3, 3600)
        within("the timeout in seconds", self.timeout, 0, 86_400)
        check_seed(self.seed)


def tail_address(link: Number) -> Number:
    return ROUTER_SPACE.start + 2 * link


def head_address(link: Number) -> Number:
    return tail_address(link) + 1


def link_at(address: int) -> int:
    return (address - ROUTER_SPACE.start) // 2


def router_id(node: Number) -> Number:
    return _FIRST_ID + node


def node_at(address: int) -> int:
    """The inverse of `router_id`."""
    return address - _FIRST_ID


def routes(topology: Topology) -> Ints:
    """The next link, indexed `[destination, node]`."""
    if len(topology.nodes) > MAX_ROUTERS:
        raise InputError(
            f"esb and rr take up to {MAX_ROUTERS:,} routers, not {len(topology.nodes):,}",
            fix="Choose other schemes, or a smaller network.",
        )
    return shortest_trees(topology).next_link


@kernel
def precedence(seed: int, router: int, host: int, address: int) -> int:
    """An interface's rank among equally used ones, of which the lowest wins.

    The paper stores interfaces in random order. Each router has an order of its own for each
    destination `host`, or else all would start on the same interface.
    """
    return int(scramble(scramble(seed << 32 | router) ^ (host << 32 | address)))
