"""Formats that we recognise but leave to the tool that knows them."""

import re
import shlex
import statistics

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import is_text

_ERF_ETHERNET = (2, 11, 16, 20)  # record types
_ERF_TYPES = range(1, 30)
_ERF_HEADER = 16


def is_nfcapd(head: bytes) -> bool:
    return bool(re.match(rb"\x0c\xa5[\x01-\x03]\x00|\xa5\x0c\x00[\x01-\x03]", head))


def refuse_convertible(head: bytes, name: str) -> None:
    """If a file that starts with `head` is in such a format, raise the command that converts it."""
    file = in_shell(name)
    if is_nfcapd(head):
        what = "an nfcapd file"
        command = f"nfdump -r {file} -o json > flows.json"
    elif (record_type := _erf_type(head)) is not None:
        link = "ether" if record_type in _ERF_ETHERNET else "chdlc" if record_type == 1 else "rawip"
        what = "an Endace ERF capture"
        command = f"editcap -F nsecpcap -T {link} {file} out.pcap"
    elif re.match(rb"snoop\0|GMBU|XCP\0|TRSNIFF|\x7fver", head):
        what = "a capture in neither pcap nor pcapng format"
        command = f"editcap -F pcapng {file} out.pcapng"
    else:
        return
    raise InputError(f"this is {what}", file=name, fix=f"Convert it: {command}")


def in_shell(name: str) -> str:
    return "FILE" if name == "standard input" else shlex.quote(name)


def _erf_type(head: bytes) -> int | None:
    """The record type of an ERF file, or None. ERF has no magic number, but its records chain."""
    at = 0
    types = []
    while at + _ERF_HEADER <= len(head):
        kind = head[at + 8] & 0x7F
        size = int.from_bytes(head[at + 10 : at + 12], "big")
        if kind not in _ERF_TYPES or size < _ERF_HEADER:
            return None
        at += size
        types.append(kind)
    chained = not is_text(head) and (len(types) > 2 or at == len(head))
    return statistics.mode(types) if chained else None
