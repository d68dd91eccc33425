"""The network as ospfd has it."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Address
from itertools import islice
from typing import Any, NamedTuple

from flowsplit.agent.decide.addresses import ADDRESS_BITS, AddressSet
from flowsplit.agent.decide.values import LinkName, OspfArea, Port
from flowsplit.agent.observe.prefixes import Attached, OspfPrefixes, Prefix, address_number
from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf import frrjson
from flowsplit.inputs.ospf.adjacencies import Adjacency, adjacencies, attachments, is_numbered
from flowsplit.inputs.ospf.database import LinkStateDatabase, LinkType
from flowsplit.inputs.ospf.spf import shortest_paths
from flowsplit.linux.frr import Frr, json_documents

# What changes by itself: LSAs' ages and refreshes, timers and counters.
_YOUNG = re.compile(r'"lsaAge": ?(?!3600\b)\d+')
_TIMERS = r"timerHelloInMsecs|upTime\w*|(?:routerD|d)ead\w*"
_VALUE = r'"[^"]*"|[-\w.]+'
_VOLATILE = re.compile(rf'"(?:lsaSeqNumber|checksum|retransmitCounter|{_TIMERS})": ?(?:{_VALUE})')
_CHECKSUMS = re.compile(r'"(?:routerId|lsa\w+(?:Checksum|Number|Counter))": ?[^,\s]+')
_ONE_AREA = "The agent serves OSPFv2 with one area."
_ONE_PROCESS = "The agent serves one OSPF process, without a number, in the default VRF."
_OTHER_PROTOCOLS = {"isisd": "IS-IS", "ospf6d": "OSPFv3", "babeld": "Babel", "ripd": "RIP"}
# In Mbit/s. ethtool's SPEED_UNKNOWN is -1, which drivers and FRR pass on in 16 or 32 bits.
_UNKNOWN_SPEEDS = (0, -1, 0xFFFF, 0xFFFFFFFF)
_TUN_SPEEDS = (10, 10_000)  # what Linux's TUN driver claims, before 6.2 and since


class OspfPrintouts(NamedTuple):
    """FRR's answers, each the JSON of one command. They are equal for as long as OSPF is."""

    interfaces: Any
    neighbours: Any
    externals: Any
    database: str  # three answers, left as text


class OspfReading(NamedTuple):
    area: OspfArea  # as far as OSPF tells: without ranges, and without this router's policy
    prefixes: OspfPrefixes
    speaking: dict[str, int]  # the interfaces on which it may have neighbours, and their indexes


class _Database(NamedTuple):
    """What follows from the router and network LSAs alone. It has the routers that are reached:
    the LSAs of one that has gone stay for up to an hour."""

    lsas: LinkStateDatabase
    own_id: int
    links: dict[LinkName, Adjacency]
    distances: dict[int, int]
    interfaces: dict[int, int]  # the router of each address
    attached: list[Attached]
    router_addresses: AddressSet


def database_fingerprint(frr: Frr) -> list[str]:
    """Something that changes with any LSA, and is far cheaper to get than the LSAs."""
    return _CHECKSUMS.findall(frr.ask("ospfd", ["show ip ospf json"]))


def ask_ospfd(frr: Frr) -> OspfPrintouts:
    """Raises InputError unless there is exactly one OSPF process in the default VRF."""
    subjects = ("interface", "neighbor", "database external")
    lsas = ("database router", "database network", "database summary")
    text = frr.ask("ospfd", [f"show ip ospf {subject} json" for subject in (*subjects, *lsas)])
    if frr.has_ospf_instances() or '"ospfInstance"' in text:
        raise InputError("FRR runs numbered OSPF instances", fix=_ONE_PROCESS)
    text = _VOLATILE.sub('"":0', _YOUNG.sub('"lsaAge":0', text.replace("  ", "")))
    answers = list(islice(json_documents(text), len(subjects)))
    if len(answers) < len(subjects) or "interfaces" not in answers[0][0]:
        raise _no_ospf(frr)
    (interfaces, _), (neighbours, _), (externals, end) = answers
    return OspfPrintouts(interfaces, neighbours, externals, text[end:])


def read_ospf(printouts: OspfPrintouts) -> OspfReading:
    """Raises InputError if this is not a network that the agent serves."""
    database = _read_database(printouts.database)
    try:
        interfaces = printouts.interfaces["interfaces"]
        _refuse_several_areas(database.lsas, interfaces)
        ports = _ports(database, interfaces, printouts.neighbours)
        externals = printouts.externals.get("asExternalLinkStates", ())
        prefixes = OspfPrefixes(
            database.own_id, database.distances, database.interfaces, database.attached, externals
        )
        linked = {port.interface: interfaces[port.interface] for port in ports.values()}
        area = OspfArea(
            router=database.own_id,
            costs={name: link.cost for name, link in database.links.items()},
            ports=ports,
            speeds={name: speed for name, found in linked.items() if (speed := _speed(found))},
            mtus={name: found.get("mtuBytes", 1500) for name, found in linked.items()},
            addresses=_agent_addresses(database, prefixes, ports),
            router_addresses=database.router_addresses,
        )
        speaking = {name: it["ifIndex"] for name, it in interfaces.items() if _speaks_ospf(it)}
    except (AttributeError, KeyError, OSError, TypeError) as error:
        cause = f"FRR's JSON is not as the agent knows it ({error!r})"
        raise InputError(cause, fix="Use FRR 8.4 or later.") from None
    return OspfReading(area, prefixes, speaking)


def _speaks_ospf(interface: Mapping[str, Any]) -> bool:
    is_passive = interface.get("timerPassiveIface") or interface.get("state") == "Loopback"
    return "area" in interface and not is_passive


def _speed(interface: Mapping[str, Any]) -> float | None:
    """In bit/s, if it means anything. A tunnel carries what lies beneath it, whatever it claims."""
    megabits: int = interface.get("bandwidthMbit", 0)
    is_tunnel = "POINTOPOINT" in interface.get("ifFlags", "")
    if megabits in _UNKNOWN_SPEEDS or (is_tunnel and megabits in _TUN_SPEEDS):
        return None
    return 1e6 * megabits


@lru_cache(1)  # on a large network this is most of the work, and the answer is mostly the same
def _read_database(text: str) -> _Database:
    lsas = frrjson.read(text)
    if not lsas.printed_by or not address_number(lsas.printed_by):
        raise InputError("ospfd has no router ID yet", fix="Set `ospf router-id`.")
    all_links = adjacencies(lsas)
    reached = shortest_paths(all_links, lsas.printed_by)
    distances = {address_number(router): route.cost for router, route in reached.items()}
    links = {_name(link): link for link in all_links if link.router in reached}
    interfaces = {name.address: name.router for name, k in links.items() if is_numbered(k.address)}
    attached = list(_attached(lsas))
    # FRR announces a loopback's address as a host route of cost zero.
    loopbacks = [a.prefix.first for a in attached if a.prefix.length == ADDRESS_BITS and not a.cost]
    routers = AddressSet.of_addresses([*distances, *interfaces, *loopbacks])
    own_id = address_number(lsas.printed_by)
    return _Database(lsas, own_id, links, distances, interfaces, attached, routers)


def _attached(lsas: LinkStateDatabase) -> Iterator[Attached]:
    """As a link fails, one end may announce its subnet alone for a moment. It still counts as a
    link's, as for the first agents, which drop all detours when a router's prefixes change."""
    link_ends = {
        lsa.router: [address_number(k.data) for k in lsa.links if k.type is not LinkType.STUB]
        for lsa in lsas.routers()
    }
    for found in attachments(lsas):
        first, length = found.prefix.split("/")
        prefix = Prefix(address_number(first), int(length))
        # An unnumbered link may go by the address of the loopback, which is no link's subnet.
        is_of_link = prefix.length < ADDRESS_BITS and any(
            Prefix.holding(end, prefix.length) == prefix for end in link_ends[found.router]
        )
        yield Attached(prefix, address_number(found.router), found.cost, is_of_link)


def _no_ospf(frr: Frr) -> InputError:
    daemons = frr.run_vtysh(["show daemons"]).split()
    if "ospfd" in daemons:
        fix = f"Configure `router ospf`. {_ONE_PROCESS}"
        return InputError("ospfd runs no OSPF in the default VRF", fix=fix)
    if others := [name for daemon, name in _OTHER_PROTOCOLS.items() if daemon in daemons]:
        return InputError(f"FRR runs {' and '.join(others)}, but no ospfd", fix=_ONE_AREA)
    return InputError("ospfd is not running", fix="Set ospfd=yes in /etc/frr/daemons.")


def _refuse_several_areas(lsas: LinkStateDatabase, interfaces: Mapping[str, Any]) -> None:
    if any(link.type is LinkType.VIRTUAL for lsa in lsas.routers() for link in lsa.links):
        raise InputError("OSPF has a virtual link", fix=_ONE_AREA)
    own_areas = {found["area"].split()[0] for found in interfaces.values() if "area" in found}
    if len(areas := own_areas.union(lsas.areas())) > 1:
        raise InputError(f"this router is in the areas {', '.join(sorted(areas))}", fix=_ONE_AREA)
    if summaries := lsas.summaries():
        cause = f"OSPF has several areas: {summaries[0].router} is an area border router"
        raise InputError(cause, fix=_ONE_AREA)


def _ports(
    database: _Database, interfaces: Mapping[str, Any], neighbours: Any
) -> dict[LinkName, Port]:
    """The database has no addresses for unnumbered links, but the list of neighbours has."""
    by_end = {}
    for neighbour, listed in neighbours.get("neighbors", {}).items():
        for found in listed:
            interface, _, own_address = found["ifaceName"].rpartition(":")
            if interface in interfaces:
                ifindex = interfaces[interface]["ifIndex"]
                gateway = address_number(found.get("ifaceAddress") or found["address"])
                for link_data in (own_address, str(IPv4Address(ifindex))):
                    by_end[link_data, neighbour] = Port(interface, ifindex, gateway)
    ports = {}
    for name, link in database.links.items():
        if name.router == database.own_id and (link.address, link.neighbour) in by_end:
            ports[name] = by_end[link.address, link.neighbour]
        elif name.neighbour == database.own_id and (link.neighbour_address, link.router) in by_end:
            ports[name] = by_end[link.neighbour_address, link.router]
    return ports


def _agent_addresses(
    database: _Database, prefixes: OspfPrefixes, ports: Mapping[LinkName, Port]
) -> dict[int, int]:
    """A neighbour is reached over the link to it. Any other router is reached at its ID if it
    announces that as a host route, as is usual, or else at one of its interfaces."""
    addresses = {router: address for address, router in database.interfaces.items()}
    for router in database.distances:
        if prefixes.is_announced(Prefix(router, ADDRESS_BITS), router):
            addresses[router] = router
    for name, port in ports.items():
        if name.router == database.own_id:
            addresses[name.neighbour] = port.gateway
    addresses.pop(database.own_id, None)
    return addresses


def _name(link: Adjacency) -> LinkName:
    ends = (link.router, link.address or "0.0.0.0", link.neighbour)
    return LinkName(*map(address_number, ends))
