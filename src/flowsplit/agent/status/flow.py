"""Which way a given flow goes. This follows the chains of apply/ruleset.py."""

import time
from dataclasses import replace
from typing import NamedTuple

from flowsplit.agent.apply.ruleset import CONTROL_PORTS, CONTROL_PROTOCOLS, HASH_SEED
from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import DesiredForwarding, DestinationName, SlotEntry, dotted_quad
from flowsplit.agent.state import AgentFlow, ipv4_flow
from flowsplit.core.hashes import Hasher
from flowsplit.core.jit import interpreted
from flowsplit.core.keys import TCP, UDP, make_key, show_key
from flowsplit.linux.routes import forwarding_route
from flowsplit.linux.values import MAIN, Endpoints


class FlowFinder(NamedTuple):
    """What is installed at one moment. Nothing in it changes, so any thread may use it."""

    forwarding: DesiredForwarding
    destinations: tuple[DestinationName, ...]  # by number
    bins: int
    port: int

    @classmethod
    def of(cls, decider: AgentDecider, forwarding: DesiredForwarding) -> "FlowFinder":
        settings = decider.network.settings
        destinations = tuple(decider.network.numbering.destination_names)
        return cls(forwarding, destinations, settings.dmlb.bins, settings.port)

    def find(self, flow: str) -> AgentFlow:
        """For packets that may not be fragmented, as those of TCP and QUIC."""
        protocol, packet = ipv4_flow(flow)
        addresses = (str(packet.source), str(packet.destination))
        key = make_key(*addresses, packet.source_port, packet.port, protocol)
        route = forwarding_route(packet, protocol)
        usual = AgentFlow(show_key(key[0]), route.interface if route else "", "")
        if not route or not route.interface:
            return replace(usual, reason="this router has no route for it")
        if route.table != MAIN:
            return replace(usual, reason=f"a routing rule sends it to table {route.table}")
        ranges = self.forwarding.ranges.items()
        number = next((n for n, routed in ranges if int(packet.destination) in routed), None)
        if number is None:
            reason = "its address is local, or has a static route or no single known exit"
            return replace(usual, reason=reason)
        with interpreted():
            fields = "5-tuple" if protocol in (TCP, UDP) else "addresses"
            bin_ = int(Hasher(fields=fields, seed=HASH_SEED).bins(key, self.bins)[0])
        exit_ = dotted_quad(self.destinations[number].router)
        usual = replace(usual, destination=exit_, bin=bin_)
        if exemption := self._exemption(packet, protocol):
            return replace(usual, reason=exemption)
        stack = self.forwarding.entries.get(number * self.bins + bin_, ())
        live = [entry for entry in stack if entry.until > time.monotonic() and not entry.blocks]
        for entry in live:
            if _admits(entry, packet):
                path = tuple(map(dotted_quad, entry.routers))
                reason = "its bin is on a detour"
                return replace(usual, interface=entry.port.interface, detour=path, reason=reason)
        if live:
            reason = "its bin is on a detour, but some router there routes this address otherwise"
            return replace(usual, reason=reason)
        return replace(usual, reason="its bin has no detour")

    def _exemption(self, packet: Endpoints, protocol: int) -> str:
        routers = self.forwarding.router_addresses
        if int(packet.source) in routers or int(packet.destination) in routers:
            return "packets from or to a router are never detoured"
        ports = {packet.source_port, packet.port}
        if protocol in CONTROL_PROTOCOLS or ports & {*CONTROL_PORTS, self.port}:
            return "network control is never detoured"
        return ""


def _admits(entry: SlotEntry, packet: Endpoints) -> bool:
    admission = entry.admission
    return not (
        int(packet.destination) in admission.skipped_destinations
        or int(packet.source) in admission.skipped_sources
    )
