"""What a database lacks, because its printout was cut short or the network was changing."""

from collections import defaultdict
from collections.abc import Iterable
from ipaddress import IPv4Network

from flowsplit.core.units import counted
from flowsplit.inputs.ospf.adjacencies import adjacencies, is_numbered
from flowsplit.inputs.ospf.database import LinkStateDatabase, LinkType, NetworkLsa, RouterLsa

_MOST_NAMED = 12  # in one sentence, so that it stays readable


def some_of(names: Iterable[str]) -> str:
    """A list of names for a message."""
    distinct = list(dict.fromkeys(names))
    listing = ", ".join(distinct[:_MOST_NAMED])
    rest = len(distinct) - _MOST_NAMED
    return f"{listing} and {rest:,} more" if rest > 0 else listing


def infer_networks(database: LinkStateDatabase) -> list[str]:
    """Add the network LSAs that are missing, and return the warning for that.

    Routers that name the same designated router are on its network. That is nearly always what
    its LSA would say. One that is being withdrawn is not missing.
    """
    known = {(lsa.area, lsa.id) for lsa in database.networks()}
    known |= {(lsa.area, lsa.id) for lsa in database.aged_out() if isinstance(lsa, NetworkLsa)}
    listed = {(lsa.area, lsa.prefix) for lsa in database.networks()}  # BIRD goes by prefix
    claims = defaultdict(list)
    for lsa in database.routers():
        for link in lsa.links:
            key = (lsa.area, link.id)
            if link.type is LinkType.TRANSIT and key not in known and key not in listed:
                claims[key].append((lsa.router, link.data))
    for (area, identifier), members in claims.items():
        routers = tuple(router for router, _ in members)
        addresses = [identifier, *(address for _, address in members if is_numbered(address))]
        database.add(NetworkLsa(area, routers[0], identifier, _covering(addresses), routers))
    if not claims:
        return []
    return [
        f"The dump lacks the network LSA of {counted(len(claims), 'shared network')}: "
        f"{some_of(identifier for _, identifier in claims)}. Routers that name the same one are "
        "taken to be neighbours. To be sure, add the network LSAs to the file."
    ]


def _covering(addresses: list[str]) -> str:
    prefix = IPv4Network(addresses[0])
    while not all(IPv4Network(address).subnet_of(prefix) for address in addresses):
        prefix = prefix.supernet()
    return str(prefix)


def gaps(database: LinkStateDatabase, area: str | None = None) -> list[str]:
    """Warnings that name what is missing from an area, or from all, and what OSPF ignores."""
    routers = {(lsa.area, lsa.router): lsa for lsa in database.routers(area)}
    withdrawn = {
        (lsa.area, lsa.router)
        for lsa in database.aged_out()
        if isinstance(lsa, RouterLsa) and area in (None, lsa.area)
    }
    claimed = _claimed_neighbours(database, area)
    named = [(area, neighbour) for area, _, neighbour in claimed]
    named += [(lsa.area, router) for lsa in database.networks(area) for router in lsa.attached]
    named += sorted(key for key in database.mentioned if area in (None, key[0]))
    absent = {key[1]: None for key in named if key not in routers and key not in withdrawn}
    unfinished = [lsa for lsa in routers.values() if len(lsa.links) < lsa.links_declared]

    confirmed = {(link.area, link.router, link.neighbour) for link in adjacencies(database)}
    one_sided = {
        f"{router} to {neighbour}": None
        for area, router, neighbour in claimed
        if (area, router, neighbour) not in confirmed and (area, neighbour) in routers
    }

    packet = "router LSA" if database.protocol == "OSPF" else "LSP"
    warnings = []
    if absent:
        warnings.append(
            f"The dump seems cut short. It names {counted(len(absent), 'router')} without giving "
            f"the {packet}, so these are left out: {some_of(absent)}."
        )
    if unfinished:
        counts = (f"{lsa.router} ({len(lsa.links)} of {lsa.links_declared})" for lsa in unfinished)
        warnings.append(f"The dump seems cut short. It has only some links of {some_of(counts)}.")
    if one_sided:
        warnings.append(
            f"Left out {counted(len(one_sided), 'link')} that only one side lists, as "
            f"{database.protocol} does: {some_of(one_sided)}."
        )
    if withdrawn:
        warnings.append(
            f"Left out {counted(len(withdrawn), packet)} that aged out: "
            f"{some_of(sorted(router for _, router in withdrawn))}."
        )
    return warnings


def _claimed_neighbours(
    database: LinkStateDatabase, area: str | None
) -> list[tuple[str, str, str]]:
    """The area, a router, and whom it takes for a neighbour: on a shared network, the DR."""
    designated = {(lsa.area, lsa.id): lsa.router for lsa in database.networks(area)}
    designated |= {(lsa.area, lsa.prefix): lsa.router for lsa in database.networks(area)}
    claimed = []
    for lsa in database.routers(area):
        for link in lsa.links:
            neighbour = link.id if link.type is LinkType.POINT_TO_POINT else None
            if link.type is LinkType.TRANSIT:
                neighbour = designated.get((lsa.area, link.id))
            if neighbour and neighbour != lsa.router:
                claimed.append((lsa.area, lsa.router, neighbour))
    return claimed
