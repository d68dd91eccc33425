"""Keeps MPTCP's endpoints, the proxy's orders and the gates in nftables as they are desired."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress

from flowsplit.core.errors import InputError
from flowsplit.core.keys import UDP
from flowsplit.linux import mptcp
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.values import MptcpEndpoint
from flowsplit.live.apply.connections import ConnectionEnder
from flowsplit.live.apply.proxy_link import ProxyLink
from flowsplit.live.apply.table import bonding
from flowsplit.live.apply.table_sync import TableSync
from flowsplit.live.config.files import runtime_file
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.relay import RelaySection
from flowsplit.live.config.tunnels import TunnelNumbers
from flowsplit.live.decide.bond.decider import ENDPOINT_IDS
from flowsplit.live.decide.desired import Bond, DesiredState, DesiredTunnels
from flowsplit.relay.control import REPORT_EVERY, ProxyOrders, TunnelOrders
from flowsplit.relay.tunnels import NARROW_MTU, WIDE_MTU
from flowsplit.service.instance import discard
from flowsplit.service.saved import SavedFile, parse_saved, read_saved

_RENEW_EVERY = bonding.GATE_TIMEOUT / 3


class BondSync:
    def __init__(self, name: str, ender: ConnectionEnder, tables: TableSync) -> None:
        self.proxy = ProxyLink(name)
        self.due = math.inf
        self._ender = ender
        self._tables = tables
        self._saved = SavedFile(runtime_file(name, "mptcp"), "MPTCP's settings may stay changed")
        self._settings_before = _read_settings(self._saved)
        self.in_use = self._settings_before is not None
        self._endpoints: Mapping[MptcpEndpoint, int] | None = None
        self._commands: list[str] = []
        self._renewed = -math.inf

    def sync(self, now: float, desired: DesiredState) -> None:
        plan = desired.plan
        relay = plan.config.relay
        if not (relay and (bond := desired.bond)):
            self.remove()
            return
        self.due = now + REPORT_EVERY
        self.in_use = True
        orders = ProxyOrders(
            address=str(relay.address),
            port=relay.port,
            relay_certificate=relay.relay_certificate,
            certificate=relay.certificate,
            key=relay.key,
            mark_mask=plan.mask,
            paths=bond.paths,
            members=bond.capacities,
            barred=tuple(plan.paths[index].slot for index in bond.barred),
            tunnels=_tunnel_orders(plan, relay, desired.tunnels),
        )
        # The sets come first, so that the proxy never tries a path that is still barred.
        is_open = self.proxy.is_connected
        self._sync_sets(
            now, plan, bond if is_open else _closed(bond), desired.tunnels if is_open else None
        )
        self.proxy.order(now, orders, relay.local_port)
        if self._endpoints is None:
            self._make_settings()
        if bond.endpoints != self._endpoints:
            self._sync_endpoints(bond.endpoints)

    def send_directly(self, desired: DesiredState) -> None:
        """End the calls that go by the relay. Their next datagrams go directly."""
        mask = desired.plan.mask
        for version in VERSIONS:
            self._ender.end_where(Conntrack(version, mask, mask), lambda e: e.protocol == UDP)

    def remove(self) -> None:
        """End the proxy, and put MPTCP back as it was."""
        self.due = math.inf
        self.proxy.dismiss()
        if self._settings_before is not None:
            self._sync_endpoints({})
            mptcp.write_settings(self._settings_before)
            discard(self._saved.path)
        self._saved = SavedFile(self._saved.path, "MPTCP's settings may stay changed")
        self._settings_before = self._endpoints = None
        self.in_use = False

    def _sync_sets(
        self, now: float, plan: Plan, bond: Bond, tunnels: DesiredTunnels | None
    ) -> None:
        commands = [*bonding.gates(plan.table, bond, tunnels), *bonding.settings(plan, bond)]
        if commands != self._commands or now - self._renewed >= _RENEW_EVERY:
            self._tables.run(commands)
            self._commands = commands
            self._renewed = now
            if self._saved.warning:
                self._save_settings()

    def _make_settings(self) -> None:
        if self._settings_before is None:
            self._settings_before = mptcp.read_settings()
            self._save_settings()
        mptcp.write_settings(mptcp.BOND_SETTINGS)

    def _save_settings(self) -> None:
        self._saved.write(json.dumps({"version": 1, "settings": self._settings_before}).encode())

    def _sync_endpoints(self, wanted: Mapping[MptcpEndpoint, int]) -> None:
        """Each endpoint comes with the number of times that its path has come back.

        The kernel opens a lost subflow again only when its endpoint is added. So when that number
        changes the endpoint is added anew, even if it is another program's, which stays as it was.
        """
        # With no earlier orders, as after a restart, the subflows are taken to be in order.
        before = wanted if self._endpoints is None else self._endpoints
        for endpoint, returns in wanted.items():
            _provide(endpoint, anew=before.get(endpoint) != returns)
        for found in mptcp.read_endpoints():  # last, so that connections have their new subflows
            if found.id in ENDPOINT_IDS and found not in wanted:
                mptcp.delete_endpoint(found)
        self._endpoints = wanted


def _provide(endpoint: MptcpEndpoint, anew: bool) -> None:
    """See that the endpoint's address opens subflows. Another program's endpoint will do."""
    for found in mptcp.read_endpoints():
        is_ours = found.id in ENDPOINT_IDS or found.flags & mptcp.IMPLICIT
        if found == endpoint or (found.address == endpoint.address and not is_ours):
            if anew and found.flags & mptcp.OPENS_SUBFLOWS:
                mptcp.delete_endpoint(found)
                mptcp.add_endpoint(found)
            return
        if found.address == endpoint.address or found.id == endpoint.id:
            mptcp.delete_endpoint(found)
    mptcp.add_endpoint(endpoint)


def _tunnel_orders(
    plan: Plan, relay: RelaySection, tunnels: DesiredTunnels | None
) -> TunnelOrders | None:
    numbers = TunnelNumbers(plan)
    return tunnels and TunnelOrders(
        versions=tunnels.offered,
        mtu=WIDE_MTU if tunnels.use and tunnels.use.wide else NARROW_MTU,
        takes_calls=tunnels.takes_calls,
        takes_sessions=tunnels.takes_sessions,
        takes_vpns=tunnels.takes_vpns,
        takes_quic=tunnels.takes_quic,
        sessions=relay.sessions,
        once=numbers.pin,
        twice=numbers.pin | numbers.twice,
        heard=numbers.heard,
    )


def _closed(bond: Bond) -> Bond:
    return bond._replace(available=(), wanted=(), calls=())


def _read_settings(file: SavedFile) -> dict[str, int] | None:
    """MPTCP's settings from before ours, if an earlier daemon has saved them."""
    with suppress(InputError):
        if data := read_saved(file.path):
            return parse_saved(
                data, lambda d: dict(json.loads(d)["settings"]), file.path, "settings"
            )
    return None
