"""Reads what the agent's nftables table has counted, and whether it still holds orders."""

import numpy as np

from flowsplit.agent.apply.ruleset import COUNTS, FAMILY, LAYER, TABLE
from flowsplit.agent.decide.traffic import NO_TRAFFIC
from flowsplit.agent.decide.values import SlotTraffic
from flowsplit.linux.netlink import Netlink
from flowsplit.linux.nftread import NftTable
from flowsplit.linux.system import KernelError


def read_traffic(kernel: Netlink, seconds: float, one_in: int) -> SlotTraffic:
    """The rates, if the table has been counting `one_in` so many packets for this long."""
    try:
        records = NftTable(kernel, TABLE, FAMILY).records(COUNTS)
    except KernelError:  # somebody has removed the table; it is about to be put back
        return NO_TRAFFIC
    if not len(records) or seconds <= 0:
        return NO_TRAFFIC
    keys = np.frombuffer(records["key"].tobytes(), np.uint32).reshape(-1, 3).astype(np.int64)
    return SlotTraffic(
        keys[:, 0], keys[:, 1], keys[:, 2], records["bytes"] * (8 * one_in / seconds)
    )


def holds_orders(kernel: Netlink) -> bool:
    """The kernel does not list an element that has run out."""
    table = NftTable(kernel, TABLE, FAMILY)
    try:
        return any(table.keys(name) for name in table.contents().sets if name.startswith(LAYER))
    except KernelError:
        return False
