"""Reads what the agent's nftables table has counted and noticed."""

from contextlib import suppress

import numpy as np

from flowsplit.agent.apply.ruleset import COUNTS, FAMILY, FOREIGN_MARKS, UNPLACED
from flowsplit.agent.decide.traffic import NO_TRAFFIC
from flowsplit.agent.decide.values import SlotTraffic
from flowsplit.linux.netlink import Netlink, number
from flowsplit.linux.nftread import NftTable
from flowsplit.linux.system import KernelError


def read_traffic(kernel: Netlink, name: str, seconds: float, one_in: int) -> SlotTraffic:
    """The rates, if the table has been counting `one_in` so many packets for this long."""
    table = NftTable(kernel, name, FAMILY)
    try:
        records = table.records(COUNTS)
        unplaced = [(int.from_bytes(key[:4]), number(key[4:])) for key in table.keys(UNPLACED)]
    except KernelError:  # somebody has removed the table; it is about to be put back
        return NO_TRAFFIC
    if not len(records) or seconds <= 0:
        return NO_TRAFFIC._replace(unplaced=unplaced)
    keys = np.frombuffer(records["key"].tobytes(), np.uint32).reshape(-1, 3).astype(np.int64)
    rates = records["bytes"] * (8 * one_in / seconds)
    return SlotTraffic(keys[:, 0], keys[:, 1], keys[:, 2], rates, unplaced)


def foreign_marks(kernel: Netlink, name: str) -> list[int]:
    """The values that other programs have lately set in the agent's bits of packets' marks."""
    with suppress(KernelError):
        return sorted(map(number, NftTable(kernel, name, FAMILY).keys(FOREIGN_MARKS)))
    return []
