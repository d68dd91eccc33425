"""What a routing scheme is."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from flowsplit.core.arrays import Floats
from flowsplit.topology.graph import Topology


@dataclass(frozen=True)
class Routing:
    load: Floats  # bit/s on each link
    details: Mapping[str, float] = field(default_factory=dict)  # figures only this scheme has


class Scheme(Protocol):
    """The constructor's keyword arguments are the options in `--scheme NAME:key=value`."""

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        """Route `demand[source, target]` in bit/s. Unreachable pairs have been set to zero."""
        ...
