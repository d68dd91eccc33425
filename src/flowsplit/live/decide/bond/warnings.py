"""What is amiss with the bond."""

from collections.abc import Iterator
from dataclasses import dataclass

from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Bond
from flowsplit.relay.control import CONNECTING
from flowsplit.service.warnings import DaemonWarning


@dataclass(frozen=True)
class RelayNotInUse(DaemonWarning):
    code = "relay-not-in-use"
    text = "the relay is not in use, so connections go directly: {trouble}"

    trouble: str


@dataclass(frozen=True)
class MptcpStripped(DaemonWarning):
    code = "mptcp-stripped"
    text = "the MPTCP option is stripped on {paths} or dropped there, so the bond leaves it out"

    paths: str


@dataclass(frozen=True)
class AddressesClash(DaemonWarning):
    code = "bond-addresses-clash"
    text = (
        "the bond leaves out {paths}, whose address another path has too."
        " Give each modem a network of its own"
    )

    paths: str


def bond_warnings(plan: Plan, bond: Bond | None) -> Iterator[DaemonWarning]:
    if not bond:
        return
    if bond.trouble not in ("", CONNECTING) and bond.paths:
        yield RelayNotInUse(bond.trouble)
    slots = [path.slot for path in bond.report.paths if path.strips_mptcp]
    if names := ", ".join(path.name for path in plan.paths if path.slot in slots):
        yield MptcpStripped(names)
    if bond.clashing:
        yield AddressesClash(", ".join(plan.paths[index].name for index in bond.clashing))
