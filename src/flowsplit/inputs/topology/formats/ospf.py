"""An OSPF router's link-state database. Its routers are named by their IDs."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import counted
from flowsplit.inputs.ospf.adjacencies import (
    Adjacency,
    Attachment,
    adjacencies,
    attachments,
    is_numbered,
)
from flowsplit.inputs.ospf.database import (
    BACKBONE,
    DEFAULT_ROUTE,
    MAX_COST,
    LinkStateDatabase,
    LinkType,
    area_named,
)
from flowsplit.inputs.ospf.dumps import is_dump, read_dump
from flowsplit.inputs.ospf.gaps import gaps, infer_networks, some_of
from flowsplit.inputs.ospf.subnets import subnets
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftAreas, DraftLink, DraftNode, check_size
from flowsplit.inputs.topology.graph import LinkInterface

_WORSE_CLASS = 4 * MAX_COST  # more than any path costs, even over a few drained links


def recognises(text: str) -> bool:
    return is_dump(text)


def read(text: str, path: Path, area: str | int | None = None, process: str | None = None) -> Draft:
    """The whole database, or one `area` or `process` of it."""
    database = read_dump(text, process)
    if area is not None:
        with located("", "area"):
            area = area_named(area)
        if area not in database.areas():
            raise unknown("area", area, database.areas())
    inferred = infer_networks(database)
    return from_database(database, area, inferred)


def from_database(database: LinkStateDatabase, area: str | None, warnings: list[str]) -> Draft:
    """The network in one area, or in all. `warnings` come after those on the database's gaps."""
    check_size(0, sum(len(lsa.attached) * (len(lsa.attached) - 1) for lsa in database.networks()))
    draft = Draft(protocol=database.protocol, process=database.process)
    draft.warnings = [*gaps(database, area), *warnings]
    links = [link for link in adjacencies(database) if area in (None, link.area)]
    if not links:
        fix = " ".join([*draft.warnings, "Save the whole database."])
        raise InputError("no two routers list each other", fix=fix)
    attached = [found for found in attachments(database) if area in (None, found.area)]

    _add_routers(draft, database, area, links)
    _add_links(draft, links, attached)
    _add_prefixes(draft, attached)
    _add_exits(draft, database)
    if area is None:
        _add_areas(draft, database, attached)
    elif others := [other for other in database.areas() if other != area]:
        draft.note("links", f"Only area {area} is taken. The dump also has {some_of(others)}.")
    return draft


def _add_routers(
    draft: Draft, database: LinkStateDatabase, area: str | None, links: list[Adjacency]
) -> None:
    linked = {link.router for link in links}
    alone = []
    for router in dict.fromkeys(lsa.router for lsa in database.routers(area)):
        if router in linked:
            draft.add_node(router, DraftNode(router))
        else:
            alone.append(router)
    if alone:
        routers = counted(len(alone), "router")
        draft.note("links", f"Left out {routers} without a neighbour: {some_of(alone)}.")


def _add_links(draft: Draft, links: list[Adjacency], attached: list[Attachment]) -> None:
    neighbours = Counter(map(_interface_key, links))
    links = list(_in_pairing_order(links))
    for link, subnet in zip(links, subnets(links, attached), strict=True):
        interface = LinkInterface(
            address=link.address if is_numbered(link.address) else "",
            network=subnet,
            area=link.area,
            shared=_interface_key(link) is not None and neighbours[_interface_key(link)] > 1,
        )
        ends = (link.router, link.neighbour)
        cost = max(link.cost, 1)
        draft.add_link(DraftLink(*ends, weight=cost, both_ways=False, interface=interface))
    if shared := sum(count > 1 for key, count in neighbours.items() if key is not None):
        draft.note(
            "links",
            f"Several neighbours are reached through each of {counted(shared, 'interface')}. "
            "The links of such an interface share its cost and its capacity.",
        )
    if free := [f"{link.router} to {link.neighbour}" for link in links if not link.cost]:
        draft.warnings.append(f"Took a cost of 0 to be 1: {some_of(free)}.")


def _interface_key(link: Adjacency) -> tuple[object, ...] | None:
    """A key that the links of one shared or point-to-multipoint interface have in common.

    Unnumbered interfaces may all show the address that they borrow, which is the router's ID.
    """
    if link.network or (is_numbered(link.address) and link.address != link.router):
        return link.router, link.area, link.address, link.network, link.cost
    return None


def _in_pairing_order(links: list[Adjacency]) -> Iterator[Adjacency]:
    """The links in the dump's order, but with the n-th parallel one facing the n-th back."""

    def wire(link: Adjacency) -> tuple[object, ...]:
        near = (link.router, link.address, link.cost)
        far = (link.neighbour, link.neighbour_address, link.neighbour_cost or 0)
        return link.neighbour_cost is None, link.area, link.network, sorted([near, far])

    parallel = defaultdict(list)
    for link in links:
        parallel[link.router, link.neighbour].append(link)
    waiting = {ends: iter(sorted(group, key=wire)) for ends, group in parallel.items()}
    return (next(waiting[link.router, link.neighbour]) for link in links)


def _add_prefixes(draft: Draft, attached: list[Attachment]) -> None:
    announcers = defaultdict(set)
    for found in attached:
        announcers[found.prefix].add(found.router)
    for prefix, (router, *others) in announcers.items():
        if not others and router in draft.nodes:
            draft.prefixes[prefix] = router


def _add_exits(draft: Draft, database: LinkStateDatabase) -> None:
    """Note the routers that announce a default route, with costs that rank them as RFC 2328, 16.4
    does: type 1 before type 2, and among type 2 the least metric, however far away."""
    externals = database.externals()
    if not externals:
        boundary = (lsa.router for lsa in database.routers() if lsa.is_boundary)
        draft.possible_exits = [router for router in boundary if router in draft.nodes]
    defaults = [e for e in externals if e.prefix == DEFAULT_ROUTE and e.router in draft.nodes]
    classes = sorted({(lsa.type, lsa.metric if lsa.type == 2 else 0) for lsa in defaults})
    least = min((lsa.metric for lsa in defaults if lsa.type == 1), default=0)
    for lsa in defaults:
        rank = classes.index((lsa.type, lsa.metric if lsa.type == 2 else 0))
        extra = lsa.metric - least if lsa.type == 1 else 0
        draft.exits[lsa.router] = 1 + extra + rank * _WORSE_CLASS


def _add_areas(draft: Draft, database: LinkStateDatabase, attached: list[Attachment]) -> None:
    areas = database.areas()
    if len(areas) == 1:
        if database.summaries():
            draft.note("links", f"The dump has area {areas[0]} alone, but there are others.")
        return
    own_areas = defaultdict(list)
    for area in areas:
        for lsa in database.routers(area):
            own_areas[lsa.router].append(area)
    transit = _transit_areas(database, own_areas)

    def routed_as(area: str) -> str:
        return BACKBONE if area in transit else area

    homes = {router: own[0] for router, own in own_areas.items()}
    homes |= {
        found.router: found.area for found in attached if found.prefix == f"{found.router}/32"
    }
    # Without the backbone's LSAs nothing tells who is on it: any router in two areas may be.
    border = {
        router
        for router, own in own_areas.items()
        if BACKBONE in map(routed_as, own) or BACKBONE not in areas
    }
    draft.areas = DraftAreas({area: routed_as(area) for area in areas}, homes, frozenset(border))
    draft.note(
        "links",
        f"Routed as OSPF does between {len(areas)} areas: {some_of(areas)}. "
        "--area takes one alone.",
    )
    if BACKBONE not in areas and not all(area[:1].isdigit() for area in areas):
        draft.warnings.append(
            "None of the areas' names tells that it is the backbone, so routes between areas may "
            "differ from the real ones. Add the output of '/routing ospf area print detail'."
        )
    if transit:
        draft.warnings.append(
            f"Virtual links cross {some_of(transit)}, which is routed as a part of the backbone. "
            "Routes there may differ from the real ones."
        )
    if hidden := _summarised_areas(database, own_areas, attached):
        draft.warnings.append(
            f"Some routers' addresses are summarised or filtered on their way into area "
            f"{some_of(hidden)}. Real traffic to them may take another border router than is "
            "computed here. Work on one area at a time with --area."
        )


def _transit_areas(database: LinkStateDatabase, own_areas: dict[str, list[str]]) -> list[str]:
    """The areas that both ends of some virtual link are in."""
    return [
        area
        for lsa in database.routers(BACKBONE)
        for link in lsa.links
        if link.type is LinkType.VIRTUAL
        for area in own_areas[lsa.router]
        if area != BACKBONE and area in own_areas.get(link.id, ())
    ]


def _summarised_areas(
    database: LinkStateDatabase, own_areas: dict[str, list[str]], attached: list[Attachment]
) -> list[str]:
    """The areas that have a choice of border routers, and are not told of every loopback."""
    loopbacks = [found for found in attached if found.prefix == f"{found.router}/32"]
    hidden = []
    for area in database.areas():
        summaries = database.summaries(area)
        told = {summary.prefix for summary in summaries}
        outside = {found.prefix for found in loopbacks if area not in own_areas[found.router]}
        if len({summary.router for summary in summaries}) > 1 and outside - told:
            hidden.append(area)
    return hidden
