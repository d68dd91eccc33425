"""UDP that is no call, whatever its port, as its first datagram shows.

These protocols carry downloads, and control their own rate. Inside TCP they would be slower.
"""

import re

BULK_PORTS = (443, 500, 1194, 4500, 51820)  # QUIC's, and the usual ones of VPNs

# QUIC's long header with version 1 or 2, padded to 1,200 bytes (RFC 9000 and 9369).
_QUIC = re.compile(rb"[\x80-\xff](\x00\x00\x00\x01|\x6b\x33\x43\xcf).{1195,}", re.DOTALL)
_FIRST_DATAGRAMS = (
    # WireGuard's handshake initiation, and its data, which is padded to 16 bytes.
    rb"\x01\x00\x00\x00.{144}",
    rb"\x04\x00\x00\x00.{28}(.{16})*",
    # OpenVPN's P_CONTROL_HARD_RESET_CLIENT_V2, which acknowledges nothing.
    rb"\x38.{8}\x00{5}",
    rb"\x38.{41,85}",  # the same, with tls-auth or tls-crypt
)
_VPN = re.compile(b"|".join(_FIRST_DATAGRAMS), re.DOTALL)
# BitTorrent's uTP, in a SYN, and a query of its DHT (BEP 29 and 5).
_FILE_SHARING = re.compile(rb"\x41[\x00-\x02].{18,}|d1:ad2:id20:.*", re.DOTALL)


def is_bulk(datagram: bytes) -> bool:
    """Whether a flow that begins so is no call. A mistake only costs a call its copies."""
    return bool(_VPN.fullmatch(datagram)) or is_quic(datagram) or is_file_sharing(datagram)


def is_quic(datagram: bytes) -> bool:
    return bool(_QUIC.fullmatch(datagram))


def is_file_sharing(datagram: bytes) -> bool:
    """Whether a flow is one of many, each of which may be lost. It gains nothing by a relay."""
    return bool(_FILE_SHARING.fullmatch(datagram))
