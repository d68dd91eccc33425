"""A link-state database from any vendor's printout, as saved from a terminal."""

import re

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf import birdtext, ciscotext, frrjson, junostext
from flowsplit.inputs.ospf.database import LinkStateDatabase, LinkType
from flowsplit.inputs.ospf.terminal import as_printed

# Each vendor's reader, and the commands whose output it needs.
_VENDORS = (
    (frrjson, "'show ip ospf database router json' and 'show ip ospf database network json'"),
    (ciscotext, "'show ip ospf database router' and 'show ip ospf database network'"),
    (junostext, "'show ospf database extensive'"),
    (birdtext, "'show ospf state'"),
)
# The marks of OSPFv3 in Cisco's, Junos's, FRR's and BIRD's printouts.
_VERSION_3 = re.compile(
    r"OSPFv3 Router with ID|OSPF3 database, |Area Scoped Link State Database"
    r"|\bnetwork \[[\d.]+-\d+\]|\bstubnet [\da-f]*:"
)


def is_dump(text: str) -> bool:
    printed = as_printed(text)
    known = any(reader.recognises(printed) for reader, _ in _VENDORS)
    return known or bool(_VERSION_3.search(printed))


def read_dump(text: str) -> LinkStateDatabase:
    """As much as is there: `gaps.gaps` tells what a dump that was cut short lacks."""
    printed = as_printed(text)
    if _VERSION_3.search(printed):
        raise InputError(
            "this holds OSPFv3's database", fix="Give that of OSPFv2, for IPv4, alone."
        )
    recognised = [(reader, commands) for reader, commands in _VENDORS if reader.recognises(printed)]
    if not recognised:
        raise InputError("this is not a link-state database of FRR, Cisco IOS, Junos or BIRD")
    for reader, _ in recognised:
        database: LinkStateDatabase = reader.read(
            frrjson.closed(printed) if reader is frrjson else printed
        )
        links = (link for lsa in database.routers() for link in lsa.links)
        if any(link.type is not LinkType.STUB for link in links):
            return database
    raise InputError(
        "this OSPF database lists no links between routers",
        fix=f"Save the output of {recognised[0][1]}.",
    )
