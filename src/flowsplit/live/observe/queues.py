"""The queues of shaped paths: ours, and any that the owner has set up."""

import socket
from contextlib import suppress

from flowsplit.linux import netlink
from flowsplit.linux.nftread import NETDEV, NftTable
from flowsplit.linux.qdiscs import read_qdiscs
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import Counted, Qdisc
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.shaping import datagram_counters, shaper_devices, shaping_table
from flowsplit.live.decide.observation import PathQueues, QueueCounts

_ETHERNET_HEADER = 14  # bytes, which a queue counts, and nftables only on the way out


def read_queues(plan: Plan) -> dict[int, PathQueues] | None:
    """Each shaped path's, by slot. None if there is no such path."""
    shaped = [path for path in plan.paths if path.config.shape]
    if not shaped:
        return None
    ours = {path.slot: shaper_devices(plan.config.name, path.slot) for path in shaped}
    indexes = {}
    for name in (name for path in shaped for name in (path.interface, *ours[path.slot])):
        with suppress(OSError):  # there is no such interface
            indexes[socket.if_nametoindex(name)] = name
    roots: dict[str, Qdisc] = {}
    counters: dict[str, Counted] = {}
    with suppress(KernelError), netlink.Netlink(netlink.NETFILTER) as kernel:
        roots = {indexes[index]: qdisc for index, qdisc in read_qdiscs(indexes).items()}
        counters = NftTable(kernel, shaping_table(plan.config.name), NETDEV).counters()
    found = {}
    for path in shaped:
        owners = roots[path.interface].kind if path.interface in roots else ""
        inbound, outbound = ours[path.slot]
        counts = []
        if all(name in roots and name in counters for name in (inbound, outbound)):
            datagrams = (_framed(counters[name]).bytes for name in datagram_counters(path.slot))
            counts = [
                QueueCounts(_framed(counters[inbound]), roots[inbound].bytes, *datagrams),
                QueueCounts(counters[outbound], roots[outbound].bytes),
            ]
        found[path.slot] = PathQueues(owners, counts)
    return found


def _framed(counted: Counted) -> Counted:
    return counted._replace(bytes=counted.bytes + counted.packets * _ETHERNET_HEADER)
