"""The agent's status in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterable

from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.state import AgentStatus
from flowsplit.service import prometheus
from flowsplit.service.datagrams import Discard


def agent_exposition(status: AgentStatus) -> str:
    links = [({"interface": k.interface, "neighbour": k.neighbour}, k) for k in status.links]
    bins: Counter[tuple[str, ...]] = Counter()
    for detour in status.detours:
        bins[detour.destination, detour.advertiser, detour.relieves, ">".join(detour.path)] += (
            detour.bins
        )
    detour_labels = ("destination", "advertiser", "relieves", "path")
    states = Counter(peer.state for peer in status.peers)
    families = (
        _family(
            "link_sent_bytes_per_second",
            "The link's load in the last interval.",
            [(labels, link.load) for labels, link in links],
        ),
        _family(
            "link_capacity_bytes_per_second",
            "The link's capacity.",
            [(labels, link.capacity) for labels, link in links],
        ),
        _family(
            "link_critical",
            "Whether its load is above the threshold.",
            [(labels, link.critical) for labels, link in links],
        ),
        _family(
            "detour_bins",
            "Bins on a detour through this router; while watching, those that it would add.",
            [(dict(zip(detour_labels, key, strict=True)), count) for key, count in bins.items()],
        ),
        _family(
            "peers",
            "Other routers, by the state of their agents.",
            [({"state": state.value}, states[state.value]) for state in PeerState],
        ),
        _family(
            "peer_active",
            "Whether detours may use this other router.",
            [({"router": p.router}, p.state == PeerState.ACTIVE.value) for p in status.peers],
        ),
        _family(
            "discarded_datagrams_total",
            "Datagrams that were not used, by the reason.",
            [({"reason": why.value}, status.discarded.get(why.value, 0)) for why in Discard],
        ),
        _family("orders", "Orders that this router holds.", [({}, status.orders)]),
        _family("watch_only", "Whether it only watches.", [({}, status.watch_only)]),
        _family("warnings", "Warnings in `flowsplit status`.", [({}, len(status.warnings))]),
        _family("updated_timestamp_seconds", "When this was taken.", [({}, status.updated)]),
    )
    return "".join(families)


def _family(name: str, meaning: str, series: Iterable[prometheus.Series]) -> str:
    return prometheus.family(f"flowsplit_agent_{name}", meaning, series)
