"""The network as ospfd has it, read through `vtysh`. Nothing here changes FRR."""

import json
import re
import socket
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network
from typing import Any, NamedTuple

from flowsplit.agent.decide.prefixes import address_ranges
from flowsplit.agent.decide.values import LinkName, OspfArea, Port
from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf import frrjson
from flowsplit.inputs.ospf.adjacencies import Adjacency, adjacencies, attachments, is_numbered
from flowsplit.inputs.ospf.database import MAX_AGE, LinkStateDatabase, LinkType
from flowsplit.inputs.ospf.spf import shortest_paths
from flowsplit.linux.devices import reverse_path_filter
from flowsplit.linux.routes import read_routes
from flowsplit.linux.system import find_program, sysctl
from flowsplit.linux.systemd import child_environment
from flowsplit.linux.values import MAIN

_PATIENCE = 10.0  # seconds; vtysh takes a tenth of one
_OSPF = 188  # RTPROT_OSPF, with which zebra tags ospfd's routes
_REFRESHED = re.compile(r'"(lsaAge|lsaSeqNumber|checksum)": ?"?(\w+)"?')
_ONE_AREA = "The agent serves OSPFv2 with one area."
_OTHER_PROTOCOLS = {"isisd": "IS-IS", "ospf6d": "OSPFv3", "babeld": "Babel", "ripd": "RIP"}


class OspfPrintouts(NamedTuple):
    """FRR's answers, each the JSON of one command."""

    interfaces: Any
    neighbours: Any
    externals: Any
    database: str  # three answers, left as text


class _Attached(NamedTuple):
    prefix: IPv4Network
    router: str
    is_of_link: bool  # it is the subnet of a link between routers


def read_area(vtysh: Sequence[str]) -> OspfArea:
    """Raises InputError if ospfd does not answer, or if this router cannot carry detours."""
    printouts = _ask_ospfd(vtysh)
    area = area_from(printouts, _other_routes())
    _check_forwarding(printouts.interfaces["interfaces"])
    return area


def area_from(printouts: OspfPrintouts, other_routes: Iterable[IPv4Network]) -> OspfArea:
    database, links, attached = _read_database(_without_refreshes(printouts.database))
    try:
        interfaces = printouts.interfaces["interfaces"]
        _refuse_several_areas(database, interfaces)
        own_id = database.printed_by
        if not own_id or not _number(own_id):
            raise InputError("ospfd has no router ID yet", fix="Set `ospf router-id`.")
        # The LSAs of a router that has gone stay for up to an hour.
        reached = shortest_paths(links, own_id).keys()
        links = [link for link in links if link.router in reached]
        ports = _ports(own_id, links, interfaces, printouts.neighbours)
        announced = list(_announced(attached, printouts.externals, set(reached)))
        speeds = {name: 1e6 * found.get("bandwidthMbit", 0) for name, found in interfaces.items()}
    except (AttributeError, KeyError, OSError, TypeError) as error:
        cause = f"FRR's JSON is not as the agent knows it ({error!r})"
        raise InputError(cause, fix="Use FRR 8.4 or later.") from None
    ranges = address_ranges(announced, other_routes)
    # This router's own prefixes are connected or static routes here, and OSPF's everywhere else.
    ranges[_number(own_id)] = address_ranges(announced).get(_number(own_id), ())
    return OspfArea(
        router=_number(own_id),
        costs={_name(link): link.cost for link in links},
        ports=ports,
        speeds={name: speed for name, speed in speeds.items() if speed},
        addresses=_agent_addresses(_number(own_id), links, announced, ports),
        ranges=ranges,
    )


def _without_refreshes(text: str) -> str:
    """The LSAs without what changes as they grow older and are refreshed, and without indents."""

    def blank(field: re.Match[str]) -> str:
        has_aged_out = field[1] == "lsaAge" and int(field[2]) >= MAX_AGE
        return field[0] if has_aged_out else f'"{field[1]}":0'

    return _REFRESHED.sub(blank, text).replace("  ", "")


@lru_cache(1)  # on a large network this is most of the work, and the answer is mostly the same
def _read_database(
    text: str,
) -> tuple[LinkStateDatabase, list[Adjacency], list[_Attached]]:
    database = frrjson.read(text)
    return database, adjacencies(database), list(_attached(database))


def _attached(database: LinkStateDatabase) -> Iterator[_Attached]:
    """As a link fails, one end may announce its subnet alone for a moment. If that counted, the
    router's addresses would change, and all the detours to it be dropped."""
    link_ends = {
        lsa.router: [_number(k.data) for k in lsa.links if k.type is not LinkType.STUB]
        for lsa in database.routers()
    }
    for found in attachments(database):
        prefix = IPv4Network(found.prefix)
        first = int(prefix.network_address)
        span = range(first, first + prefix.num_addresses)
        # An unnumbered link may go by the address of the loopback, which is no link's subnet.
        is_of_link = len(span) > 1 and any(end in span for end in link_ends[found.router])
        yield _Attached(prefix, found.router, is_of_link)


def _ask_ospfd(vtysh: Sequence[str]) -> OspfPrintouts:
    subjects = ("interface", "neighbor", "database external")
    lsas = ("database router", "database network", "database summary")
    text = _run(vtysh, [f"show ip ospf {subject} json" for subject in (*subjects, *lsas)])
    answers = []
    try:
        for _ in subjects:
            text = text[text.index("{") :]  # vtysh may first complain of its own config file
            answer, end = json.JSONDecoder().raw_decode(text)
            answers.append(answer)
            text = text[end:]
    except ValueError:
        raise _no_ospf(vtysh) from None
    interfaces, neighbours, externals = answers
    if "interfaces" not in interfaces:
        raise _no_ospf(vtysh)
    return OspfPrintouts(interfaces, neighbours, externals, text)


def _run(vtysh: Sequence[str], commands: list[str]) -> str:
    program = find_program(vtysh[0])
    if not program:
        raise InputError(f"cannot find {vtysh[0]}", fix="Install: frr.")
    options = [word for command in commands for word in ("-c", command)]
    try:
        done = subprocess.run(
            [program, *vtysh[1:], *options],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE,
            env=child_environment(),
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired):
        raise InputError("vtysh does not answer", fix="See whether FRR hangs.") from None
    if "failed to connect to any daemons" in done.stdout + done.stderr:
        fix = "Start FRR, and run the agent as root or in the group frrvty."
        raise InputError("vtysh reaches none of FRR's daemons", fix=fix)
    return done.stdout


def _no_ospf(vtysh: Sequence[str]) -> InputError:
    daemons = _run(vtysh, ["show daemons"]).split()
    if "ospfd" in daemons:
        fix = "Configure `router ospf`. The agent serves no other VRF or instance."
        return InputError("ospfd runs no OSPF in the default VRF", fix=fix)
    if others := [name for daemon, name in _OTHER_PROTOCOLS.items() if daemon in daemons]:
        return InputError(f"FRR runs {' and '.join(others)}, but no ospfd", fix=_ONE_AREA)
    return InputError("ospfd is not running", fix="Set ospfd=yes in /etc/frr/daemons.")


def _refuse_several_areas(database: LinkStateDatabase, interfaces: Mapping[str, Any]) -> None:
    if any(link.type is LinkType.VIRTUAL for lsa in database.routers() for link in lsa.links):
        raise InputError("OSPF has a virtual link", fix=_ONE_AREA)
    own_areas = {found["area"].split()[0] for found in interfaces.values() if "area" in found}
    if len(areas := own_areas.union(database.areas())) > 1:
        raise InputError(f"this router is in the areas {', '.join(sorted(areas))}", fix=_ONE_AREA)
    if summaries := database.summaries():
        cause = f"OSPF has several areas: {summaries[0].router} is an area border router"
        raise InputError(cause, fix=_ONE_AREA)


def _check_forwarding(interfaces: Mapping[str, Any]) -> None:
    if not sysctl("ipv4/ip_forward"):
        raise InputError("forwarding is off", fix="Run: sysctl -w net.ipv4.ip_forward=1")
    for name, found in interfaces.items():
        speaks_ospf = "area" in found and not found.get("timerPassiveIface")
        if speaks_ospf and found.get("state") != "Loopback" and reverse_path_filter(name)[0]:
            raise InputError(
                f"{name} has a strict rp_filter, which would drop the packets on a detour",
                fix=f"Make it loose: sysctl -w net/ipv4/conf/{name}/rp_filter=2",
            )


def _other_routes() -> set[IPv4Network]:
    hops = read_routes(table=MAIN)
    return {hop.to for hop in hops if hop.protocol != _OSPF and isinstance(hop.to, IPv4Network)}


def _ports(
    own_id: str, links: list[Adjacency], interfaces: Mapping[str, Any], neighbours: Any
) -> dict[LinkName, Port]:
    """The database has no addresses for unnumbered links, but the list of neighbours has."""
    by_end = {}
    for neighbour, listed in neighbours.get("neighbors", {}).items():
        for found in listed:
            interface, _, own_address = found["ifaceName"].rpartition(":")
            if interface in interfaces:
                ifindex = interfaces[interface]["ifIndex"]
                gateway = _number(found.get("ifaceAddress") or found["address"])
                for link_data in (own_address, str(IPv4Address(ifindex))):
                    by_end[link_data, neighbour] = Port(interface, ifindex, gateway)
    ports = {}
    for link in links:
        if link.router == own_id and (link.address, link.neighbour) in by_end:
            ports[_name(link)] = by_end[link.address, link.neighbour]
        elif link.neighbour == own_id and (link.neighbour_address, link.router) in by_end:
            ports[_name(link)] = by_end[link.neighbour_address, link.router]
    return ports


def _announced(
    attached: list[_Attached], externals: Any, reached: set[str]
) -> Iterator[tuple[IPv4Network, int | None]]:
    """Each prefix, with the router that its traffic goes to if that is known."""
    for prefix, router, is_of_link in attached:
        if router in reached:
            yield prefix, None if is_of_link else _number(router)
    for lsa in externals.get("asExternalLinkStates", ()):
        if lsa["advertisingRouter"] in reached and lsa["lsaAge"] < MAX_AGE:
            prefix = IPv4Network((lsa["linkStateId"], lsa["networkMask"]), strict=False)
            is_forwarded_elsewhere = _number(lsa["forwardAddress"]) != 0
            yield prefix, None if is_forwarded_elsewhere else _number(lsa["advertisingRouter"])


def _agent_addresses(
    own_id: int,
    links: list[Adjacency],
    announced: list[tuple[IPv4Network, int | None]],
    ports: Mapping[LinkName, Port],
) -> dict[int, int]:
    """A neighbour is reached over the link to it. Any other router is reached at its ID if it
    announces that as a host route, as is usual, or else at one of its interfaces."""
    addresses = {}
    for link in links:
        if is_numbered(link.address):
            addresses[_number(link.router)] = _number(link.address)
    for prefix, router in announced:
        if prefix.num_addresses == 1 and int(prefix.network_address) == router:
            addresses[router] = router
    for name, port in ports.items():
        if name.router == own_id:
            addresses[name.neighbour] = port.gateway
    addresses.pop(own_id, None)
    return addresses


def _name(link: Adjacency) -> LinkName:
    return LinkName(
        _number(link.router), _number(link.address or "0.0.0.0"), _number(link.neighbour)
    )


def _number(address: str) -> int:
    return int.from_bytes(socket.inet_aton(address))
