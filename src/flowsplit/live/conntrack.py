"""Connection tracking entries, always chosen by our bits of their mark."""

import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from pyroute2.netlink import NLM_F_ACK, NLM_F_REQUEST
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.nfnetlink import nfctsocket

from flowsplit.live.system import KernelError

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_SOURCE_NAT = 1 << 4  # IPS_SRC_NAT

# Each function here takes an IP version, a mark and its mask.
Action: TypeAlias = Callable[[int, int, int], None]


def forget(version: int, mark: int, mask: int) -> None:
    """Delete a path's entries, so that each flow's next packet is steered afresh."""
    message = nfctsocket.nfct_msg.create_from(mark=mark, mark_mask=mask)
    message["version"] = 1  # with 0, the kernel would flush both IP versions
    with _connected(version) as netlink:
        _request(netlink, version, nfctsocket.IPCTNL_MSG_CT_DELETE, message)


def forget_datagrams(version: int, mark: int, mask: int) -> None:
    """Delete a path's masqueraded entries but for TCP's, which could not survive it."""
    forget_translated(version, mark, mask, spared=socket.IPPROTO_TCP)


def forget_translated(version: int, mark: int, mask: int, spared: int | None = None) -> None:
    """Delete a path's masqueraded entries, but for those of the protocol `spared`."""
    with _connected(version) as netlink:
        for entry in list(netlink.dump(mark=mark, mark_mask=mask)):
            protocol = entry.get(("CTA_TUPLE_ORIG", "CTA_TUPLE_PROTO", "CTA_PROTO_NUM"))
            if protocol != spared and entry.get("CTA_STATUS") & _SOURCE_NAT:
                _request(netlink, version, nfctsocket.IPCTNL_MSG_CT_DELETE, _naming(entry))


def unpin(version: int, mark: int, mask: int) -> None:
    """Clear our bits in a path's entries, and leave the entries be."""
    with _connected(version) as netlink:
        for entry in list(netlink.dump(mark=mark, mark_mask=mask)):
            message = _naming(entry, mark=entry.get("CTA_MARK") & ~mask)
            _request(netlink, version, nfctsocket.IPCTNL_MSG_CT_NEW, message)


def _naming(entry: Any, **changes: int) -> Any:
    original, zone = entry.get_attr("CTA_TUPLE_ORIG"), entry.get("CTA_ZONE")
    return nfctsocket.nfct_msg.create_from(tuple_orig=_copied(original), zone=zone, **changes)


def _copied(value: Any) -> Any:
    """A received attribute in the form that pyroute2 can send."""
    if isinstance(value, dict):
        return {"attrs": [[name, _copied(inner)] for name, inner in value["attrs"]]}
    return value


def _request(netlink: Any, version: int, kind: int, message: Any) -> None:
    flags, last = NLM_F_REQUEST | NLM_F_ACK, nfctsocket.terminate_error_msg
    message["nfgen_family"] = _FAMILIES[version]
    kind |= nfctsocket.NFNL_SUBSYS_CTNETLINK << 8
    try:
        list(netlink.nlm_request(message, kind, msg_flags=flags, terminate=last))
    except NetlinkError as error:
        if error.code != errno.ENOENT:  # otherwise it has just expired
            raise


@contextmanager
def _connected(version: int) -> Iterator[Any]:
    try:
        with nfctsocket.NFCTSocket(nfgen_family=_FAMILIES[version]) as netlink:
            yield netlink
    except (NetlinkError, OSError) as error:
        fix = "Load the kernel module nf_conntrack_netlink."
        raise KernelError(f"cannot change connection tracking: {error}", fix=fix) from None
