"""A user's own routing scheme, as in `--scheme module:Class`."""

from collections.abc import Mapping

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.specs import configure, load_own
from flowsplit.core.units import show_rate
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import Routing

_ROUNDING = 1e-6  # of the whole demand: about what a linear program's solver allows itself
_CONTRACT = "Its route(topology, demand, seed) must return the bit/s on each link."


class OwnScheme:
    """Runs the user's class, and refuses loads that do not carry the demand."""

    def __init__(self, reference: str, options: Mapping[str, str]) -> None:
        self._place = f"scheme {reference}"
        factory = load_own("scheme", reference)
        if not (isinstance(factory, type) and callable(getattr(factory, "route", None))):
            raise InputError("it is not a class with a method route", fix=_CONTRACT)
        self._scheme = configure(factory, options)

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        returned = self._scheme.route(topology, demand.copy(), seed)
        try:
            load = np.array(getattr(returned, "load", returned), np.float64)
        except (TypeError, ValueError):
            load = np.zeros(0)
        allowed = _ROUNDING * demand.sum()
        if load.shape != topology.source.shape or not (load >= -allowed).all():
            cause = f"it did not return {len(topology.source):,} loads of 0 or more"
            raise InputError(cause, place=self._place, fix=_CONTRACT)
        size = len(topology.nodes)
        sent = np.bincount(topology.source, load, size)
        received = np.bincount(topology.target, load, size)
        starting = demand.sum(axis=1)
        astray = np.abs(sent - received - starting + demand.sum(axis=0))
        astray = np.maximum(astray, starting - sent)
        if not astray.max() <= allowed:
            router = topology.node_label(int(astray.argmax()))
            cause = f"its loads miss the demand by {show_rate(astray.max())} at {router}"
            raise InputError(cause, place=self._place, fix=_CONTRACT)
        return Routing(np.maximum(load, 0), getattr(returned, "details", {}))
