"""The several ways in which one router or one interface is spelled."""

import re
from collections.abc import Iterable

from flowsplit.inputs.topology.graph import folded

_INTERFACE = re.compile(r"([a-z-]*[a-z])(\d.*)")
# Abbreviations that are not the start of the name: Huawei's, and IOS XR's.
_SPELLED_OUT = {"ge": "gigabitethernet", "xge": "xgigabitethernet", "be": "bundle-ether"}


def interface_key(name: str) -> str:
    """A form of the name that is the same whatever its case and spaces."""
    return folded(name).replace(" ", "")


def other_spellings(key: str, known: Iterable[str]) -> list[str]:
    """Those keys that it abbreviates or spells out, as gi0/1 does gigabitethernet0/1. Junos's
    unit 0 counts as its port."""
    kind, number = _parts(key)
    found = []
    for other in known:
        other_kind, other_number = _parts(other)
        if number == other_number and (kind.startswith(other_kind) or other_kind.startswith(kind)):
            found.append(other)
    return found


def _parts(key: str) -> tuple[str, str]:
    key = key.removesuffix(".0")
    match = _INTERFACE.fullmatch(key)
    return (_SPELLED_OUT.get(match[1], match[1]), match[2]) if match else ("", key)


def without_domain(hostname: str) -> str:
    return folded(hostname).partition(".")[0]
