"""`--scheme esb` and `--scheme rr`: a demand matrix as streams that the edge routers schedule."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.output import check_writable
from flowsplit.core.units import Seconds
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.capture import write_journey
from flowsplit.network.esb.fabric import DEFAULT_WINDOW, FIRST_HOST, EsbSettings
from flowsplit.network.esb.options import WaypointOptions, list_options
from flowsplit.network.esb.streams import Streams, carry, choose_paths, constant_bursts
from flowsplit.network.scheme import Routing, TooLargeError
from flowsplit.network.shortest import NO_LINK

MAX_STREAMS = 1024  # for each pair; more would only cost time, as the split is by then even

# By default each pair has as many streams as keep the total within the budget.
_USUAL_STREAMS = 64
_STREAM_BUDGET = 500_000

_TICK = 0.01  # seconds: a hundredth of the default window
_ARRIVAL_TICKS = 6000  # streams start at random over a minute, and all outlast it
_BATCH = 20_000  # streams scheduled at once, to bound memory
_MOST_AT_ONCE = 1_000_000  # streams, with `transit`, where no router can be scheduled alone
_MOST_METERS = 20_000_000  # likewise; either takes about 500 MB


class EdgeStreamBalance:
    """Each pair's demand is `streams` equal streams to one host at the target.

    `window` is the time that routers take utilisation over. `pcap` names a file for the journey
    of one stream from the node `source` to the node `target`: by default, the busiest pair.
    `shared` names the routers on each shared medium, as in `A+B+C/C+D+E`. With `transit`, which is
    ours, a router judges its own links by all that they carry, as its interfaces' counters do.
    """

    round_robin: ClassVar[bool] = False

    def __init__(
        self,
        streams: int | None = None,
        window: Seconds = DEFAULT_WINDOW,
        pcap: str = "",
        source: str = "",
        target: str = "",
        shared: str = "",
        transit: bool = False,
    ) -> None:
        if transit and self.round_robin:
            raise InputError("round robin reads no counters", fix="Leave transit out, or use esb.")
        if streams is not None:
            within("streams", streams, 1, MAX_STREAMS)
        if (source or target) and not (source and target and pcap):
            raise InputError(
                "source and target choose the stream to capture",
                fix="Give both, with pcap=FILE.pcap.",
            )
        if pcap:
            if not pcap.lower().endswith(".pcap"):
                raise InputError(f"pcap is {pcap!r}", fix="Give a name that ends in .pcap.")
            check_writable(pcap)
        media = tuple(tuple(map(str.strip, m.split("+"))) for m in shared.split("/") if shared)
        if any(len(set(medium)) < 2 for medium in media):
            raise InputError(
                f"shared is {shared!r}", fix="Name each medium's routers: A+B+C/D+E+F."
            )
        self.settings = EsbSettings(self.round_robin, window, media=media, transit=transit)
        self.pcap = pcap
        self._streams = streams
        self._ends = (source, target)

    def check(self, topology: Topology, demand: Floats) -> None:
        options = list_options(topology, self.settings.media)
        if self.settings.transit:
            pairs = np.count_nonzero(demand, axis=0)
            streams = pairs.sum() * self._streams_for(demand)
            if streams > _MOST_AT_ONCE or pairs @ options.host_meters > _MOST_METERS:
                raise TooLargeError(
                    f"with transit, {streams:,} streams on this network would not fit in memory",
                    fix="Give fewer streams or demands, or leave transit out.",
                )
        for end in filter(None, self._ends):
            topology.index(end)

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        settings = replace(self.settings, seed=seed)
        options = list_options(topology, settings.media)
        _check_reachable(topology, options, demand)
        if self.pcap:
            busiest = [topology.nodes[n] for n in np.unravel_index(demand.argmax(), demand.shape)]
            source, target = self._ends if all(self._ends) else busiest
            write_journey(self.pcap, topology, source, target, settings)
            self.pcap = ""  # later calls are for variations of the network, such as failures
        count = self._streams_for(demand)
        load, doubled = _spread(options, demand, count, settings)
        details = {"streams": count, "doubled_back": float(doubled / (demand.sum() or 1))}
        return Routing(load, details)

    def _streams_for(self, demand: Floats) -> int:
        affordable = _STREAM_BUDGET // max(int(np.count_nonzero(demand)), 1)
        return self._streams or min(max(affordable, 1), _USUAL_STREAMS)


class RoundRobinWaypoints(EdgeStreamBalance):
    """The same waypoints, taken in turn whatever their load."""

    round_robin = True


def _check_reachable(topology: Topology, options: WaypointOptions, demand: Floats) -> None:
    """Refuse a demand without a route, which the compiled code would follow for ever."""
    cut_off = (demand != 0) & (options.next_link.T == NO_LINK)
    np.fill_diagonal(cut_off, False)
    if cut_off.any():
        source, target = (topology.nodes[node] for node in np.argwhere(cut_off)[0])
        raise InputError(f"no path leads from {source} to {target}", fix="Remove that demand.")


def _spread(
    options: WaypointOptions, demand: Floats, count: int, settings: EsbSettings
) -> tuple[Floats, float]:
    """The load on each link and the traffic that doubles back, in the unit of `demand`."""
    rng = np.random.default_rng(settings.seed)
    load = np.zeros(len(options.tails))
    doubled = 0.0
    routers = len(demand) if settings.transit else max(1, _BATCH // (count * len(demand)))
    for first in range(0, len(demand), routers):
        rows, columns = np.nonzero(demand[first : first + routers])
        source = np.repeat(first + rows, count)
        target = np.repeat(columns, count)
        rates = demand[source, target] / count
        streams = Streams(source, target, FIRST_HOST + target, rates * _TICK / 8)
        bursts = constant_bursts(rng.integers(0, _ARRIVAL_TICKS, len(rates)), _ARRIVAL_TICKS)
        sessions = choose_paths(options, streams, bursts, settings, _TICK)
        carried, twice = carry(options, sessions, rates)
        load = load + carried
        doubled = doubled + twice
    return load, doubled
