"""A link-state database from any vendor's printout, as saved from a terminal."""

import re

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf import birdtext, ciscotext, frrjson, huaweitext, junostext, routerostext
from flowsplit.inputs.ospf.database import LinkStateDatabase, LinkType
from flowsplit.inputs.ospf.processes import by_process, chosen_process
from flowsplit.inputs.ospf.terminal import as_printed

# Each vendor's reader, and the commands whose output it needs.
_VENDORS = (
    (frrjson, "'show ip ospf database router json' and 'show ip ospf database network json'"),
    (
        ciscotext,
        "'show ip ospf database router' and 'show ip ospf database network' (on IOS XR without "
        "'ip', and on NX-OS with 'detail')",
    ),
    (junostext, "'show ospf database extensive'"),
    (birdtext, "'show ospf state'"),
    (routerostext, "'/routing ospf lsa print detail without-paging'"),
    (huaweitext, "'display ospf lsdb router' and 'display ospf lsdb network'"),
)
# The marks of OSPFv3 in Cisco's, Huawei's, Junos's, FRR's and BIRD's printouts.
_VERSION_3 = re.compile(
    r"OSPFv3 (?:Router with ID|Process)|OSPF3 database, |Area Scoped Link State Database"
    r"|\bnetwork \[[\d.]+-\d+\]|\bstubnet [\da-f]*:"
)


def is_dump(text: str) -> bool:
    printed = as_printed(text)
    known = any(reader.recognises(printed) for reader, _ in _VENDORS)
    return known or bool(_VERSION_3.search(printed))


def read_dump(text: str, process: str | None = None) -> LinkStateDatabase:
    """As much as is there: `gaps.gaps` tells what a dump that was cut short lacks.

    If it holds several OSPF processes or VRFs, `process` must name one.
    """
    printed = as_printed(text)
    if _VERSION_3.search(printed):
        raise InputError(
            "this holds OSPFv3's database", fix="Give that of OSPFv2, for IPv4, alone."
        )
    recognised = [(reader, commands) for reader, commands in _VENDORS if reader.recognises(printed)]
    if not recognised:
        raise InputError("this is not a link-state database in any vendor's form that is known")
    for reader, _ in recognised:
        databases: dict[str, LinkStateDatabase] = {
            name: reader.read(frrjson.closed(part) if reader is frrjson else part)
            for name, part in by_process(printed).items()
        }
        if networks := _distinct_networks(databases):
            sizes = {
                name: len({lsa.router for lsa in own.routers()}) for name, own in networks.items()
            }
            name = chosen_process(sizes, process, "OSPF processes or VRFs")
            networks[name].process = name
            return networks[name]
    raise InputError(
        "no links between routers can be read from this OSPF database",
        fix=f"Save the output of {recognised[0][1]}.",
    )


def _distinct_networks(databases: dict[str, LinkStateDatabase]) -> dict[str, LinkStateDatabase]:
    """Those with links. A process's number means nothing on the next router, so two routers'
    printouts are of one network if they have a router in common, unless a VRF tells them apart."""
    networks: dict[str, LinkStateDatabase] = {}
    for name, database in databases.items():
        routers = {lsa.router for lsa in database.routers()} | {database.printed_by}
        same = [
            known
            for other, known in networks.items()
            if name.isdecimal()
            and other.isdecimal()
            and known.printed_by != database.printed_by
            and routers & {lsa.router for lsa in known.routers()}
        ]
        if same:
            same[0].absorb(database)
        else:
            networks[name] = database
    return {
        name: database
        for name, database in networks.items()
        if any(link.type is not LinkType.STUB for lsa in database.routers() for link in lsa.links)
    }
