"""Keeps MPTCP's endpoints, the proxy's orders and the gates in nftables as they are desired."""

import ipaddress
import json
import math
from collections.abc import Sequence
from contextlib import suppress

from flowsplit.core.keys import UDP
from flowsplit.linux import mptcp
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.values import MptcpEndpoint, TrackedConnection
from flowsplit.live.apply.connections import ConnectionEnder
from flowsplit.live.apply.proxy_link import ProxyLink
from flowsplit.live.apply.table import bonding, layout
from flowsplit.live.apply.table_sync import TableSync
from flowsplit.live.config.files import runtime_file
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.decide.bond.decider import our_endpoint_ids
from flowsplit.live.decide.desired import Bond, DesiredState
from flowsplit.relay.control import REPORT_EVERY, ProxyOrders

_RENEW_EVERY = bonding.GATE_TIMEOUT / 3


class BondSync:
    def __init__(self, name: str, ender: ConnectionEnder, tables: TableSync) -> None:
        self.proxy = ProxyLink(name)
        self.due = math.inf
        self._ender = ender
        self._tables = tables
        self._saved = runtime_file(name, "mptcp")  # the settings from before ours
        self.in_use = self._saved.exists()
        self._endpoints: Sequence[MptcpEndpoint] | None = None
        self._gates: list[str] = []
        self._renewed = -math.inf

    def sync(self, now: float, desired: DesiredState) -> None:
        relay = desired.plan.config.relay
        if not (relay and desired.bond):
            self.remove()
            return
        self.due = now + REPORT_EVERY
        bond = desired.bond
        orders = ProxyOrders(
            address=str(relay.address),
            port=relay.port,
            relay_certificate=relay.relay_certificate,
            certificate=relay.certificate,
            key=relay.key,
            paths=bond.paths,
        )
        listening = self.proxy.order(now, orders, relay.local_port)
        closed = bond._replace(available=(), wanted=(), calls=())
        self._sync_gates(now, desired.plan.table, bond if listening else closed)
        if bond.endpoints != self._endpoints:
            self._sync_endpoints(bond.endpoints)
            first = self._endpoints is None
            self._endpoints = bond.endpoints
            if first:
                self._make_settings()

    def send_directly(self, desired: DesiredState) -> None:
        """Calls that are to leave the relay start again."""
        heavy = {(ipaddress.ip_address(address), port) for address, port in desired.heavy}

        def leaves(entry: TrackedConnection) -> bool:
            return entry.protocol == UDP and (desired.end_calls or entry.original[2:] in heavy)

        for version in VERSIONS:
            keys = [f"{address} . {port}" for address, port in heavy if address.version == version]
            self._tables.run(layout.elements("add", desired.plan.table, f"heavy{version}", keys))
            self._ender.end_where(Conntrack(version, desired.plan.mask, desired.plan.mask), leaves)

    def remove(self) -> None:
        """End the proxy, and put MPTCP back as it was."""
        self.due = math.inf
        self.in_use = False
        self._endpoints = None
        self.proxy.dismiss()
        if self._saved.exists():
            self._sync_endpoints(())
            with suppress(ValueError, KeyError):
                mptcp.write_settings(json.loads(self._saved.read_text())["settings"])
            self._saved.unlink()

    def _sync_gates(self, now: float, table: str, bond: Bond) -> None:
        gates = list(bonding.gates(table, bond))
        if gates != self._gates or now - self._renewed >= _RENEW_EVERY:
            self._tables.run(gates)
            self._gates = gates
            self._renewed = now

    def _make_settings(self) -> None:
        self.in_use = True
        if not self._saved.exists():
            self._saved.write_text(json.dumps({"version": 1, "settings": mptcp.read_settings()}))
        mptcp.write_settings(mptcp.BOND_SETTINGS)

    def _sync_endpoints(self, wanted: Sequence[MptcpEndpoint]) -> None:
        """An address that another program has made an endpoint is left to that one."""
        present = mptcp.read_endpoints()
        ours = [endpoint for endpoint in present if endpoint.id in our_endpoint_ids()]
        theirs = {endpoint.address for endpoint in present if endpoint not in ours}
        for endpoint in ours:
            if endpoint not in wanted:
                mptcp.delete_endpoint(endpoint)
        for endpoint in wanted:
            if endpoint not in ours and endpoint.address not in theirs:
                mptcp.add_endpoint(endpoint)
