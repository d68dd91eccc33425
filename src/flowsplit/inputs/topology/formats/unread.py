"""A router's printout that is no database which can be read. It is told what to print instead."""

import re
from pathlib import Path
from typing import NoReturn

from flowsplit.core.errors import InputError
from flowsplit.inputs.isis.levels import COMMANDS
from flowsplit.inputs.tables.columns import find_columns
from flowsplit.inputs.topology.formats.linktable import SOURCE, TARGET
from flowsplit.inputs.topology.headers import possible_headers

_ELSEWHERE = "Any router of the area has the same database, so print it on another make."
_OSPF_FIX = (
    "Save 'show ip ospf database router' and 'network' on FRR or Cisco, 'show ospf database "
    "extensive' on Junos, 'show ospf state' on BIRD, '/routing ospf lsa print detail' on RouterOS, "
    "or 'display ospf lsdb router' and 'network' on Huawei."
)
_ISIS_FIX = f"Save the output of {COMMANDS}."
_COMMAND = r"\b(?:sho?w?|dis(?:play)?|get router info|/?routing)[ /][\w /-]{0,40}"

# A mark, what it is the mark of, and the fix. The first that is found counts.
_MARKS = (
    (
        r"(?:Rtr|Router) \S+ ISIS Instance \d+ Database|Displaying Level [12] database",
        "Nokia's IS-IS database",
        f"{_ELSEWHERE} {_ISIS_FIX}",
    ),
    (
        r"OSPF(?:v2)? (?:\(?\d+\)? |Instance \d+ )?Link State Database \([Tt]ype"
        r"|Router LSA for Area",
        "Nokia's OSPF database",
        f"{_ELSEWHERE} {_OSPF_FIX}",
    ),
    (
        r"\bospf dumplsdb|VIRTUAL ROUTER: .*\(id \d+\)",
        "Palo Alto's printout",
        f"{_ELSEWHERE} {_OSPF_FIX}",
    ),
    (
        rf"(?i){_COMMAND}\bis-?is\b|\bLSP ?ID\b.*(?:seq|level)",
        "a printout about IS-IS in this form",
        _ISIS_FIX,
    ),
    (
        rf"(?i){_COMMAND}\bospf|\bAdv(?:ertising)?[ _.]*(?:Router|Rtr)|\bLink[ -]State Database"
        r"|\bNeighbor ID +.*\bState\b",
        "a printout about OSPF in this form",
        _OSPF_FIX,
    ),
)


def recognises(text: str) -> bool:
    """Asked after all formats but tables. A table's title may well name the command it is from."""
    if not any(re.search(mark, text) for mark, _, _ in _MARKS):
        return False
    headers = (cells for cells, separator in possible_headers(text) if separator != " ")
    return not any(len(find_columns(cells, (SOURCE, TARGET), {})) == 2 for cells in headers)


def read(text: str, path: Path) -> NoReturn:
    what, fix = next((what, fix) for mark, what, fix in _MARKS if re.search(mark, text))
    raise InputError(f"{what} cannot be read", fix=fix)
