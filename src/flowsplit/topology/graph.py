"""A network: named nodes and directed links."""

from dataclasses import dataclass

from flowsplit.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Topology:
    """Each array has one entry per directed link. Links may be parallel, or lack a reverse."""

    name: str
    nodes: tuple[str, ...]
    source: Ints  # index into `nodes`
    target: Ints
    capacity: Floats  # bit/s
    weight: Floats  # the routing metric, above zero
    delay: Floats  # seconds, one way
