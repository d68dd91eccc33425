"""One name for each router: its hostname, or its system ID if it has none.

A printout may call one router by its ID, its hostname, and the first 14 letters of that. FRR heads
LSPs with hostnames, but lists neighbours by ID.
"""

import re
from collections import defaultdict

from flowsplit.core.errors import InputError
from flowsplit.inputs.isis.packets import LspListing
from flowsplit.inputs.isis.printout import SYSTEM_ID
from flowsplit.inputs.ospf.gaps import some_of

# Of the links in a whole database, a few may be one-sided. With wrong names, most are.
_LEAST_MUTUAL = 0.8


def unify_names(listings: list[LspListing], hostnames: dict[str, str]) -> None:
    """Rename the systems in these LSPs and their neighbours. `hostnames` has some, by system ID."""
    meanings = defaultdict(set)
    for listing in listings:
        for printed, name in _name_systems(listing, hostnames):
            meanings[printed].add(name)
    own = {name for names in meanings.values() for name in names}
    known = hostnames | {name: name for name in own}
    by_id_alone = [
        listing
        for listing in listings
        if all(_is_id(neighbour.system) for lsp in listing.lsps for neighbour in lsp.neighbours)
    ]
    for listing in listings:
        for lsp in listing.lsps:
            for neighbour in lsp.neighbours:
                printed = _spelled(neighbour.system)
                names = {known[printed]} if printed in known else meanings.get(printed, {printed})
                if len(names) > 1:
                    raise _ambiguous(f"{printed} may stand for any of {some_of(sorted(names))}")
                neighbour.system = min(names)
    for listing in by_id_alone:
        _name_neighbours_by_order(listing)


def _spelled(system: str) -> str:
    return system.lower() if _is_id(system) else system


def _is_id(system: str) -> bool:
    return bool(re.fullmatch(SYSTEM_ID, system))


def _ambiguous(cause: str) -> InputError:
    fix = "Print the database on a router that shows IDs in place of hostnames, or rename one."
    return InputError(cause, fix=fix)


def _name_systems(listing: LspListing, hostnames: dict[str, str]) -> list[tuple[str, str]]:
    """Rename each LSP as the router's first, which it follows. Returns the old and new names."""
    latest: dict[str, str] = {}
    addresses: dict[str, list[str]] = {}
    renamed = []
    for lsp in listing.lsps:
        printed = _spelled(lsp.system)
        if lsp.is_first:
            name = latest[printed] = lsp.hostname or hostnames.get(printed, printed)
            if lsp.addresses and addresses.setdefault(name, lsp.addresses) != lsp.addresses:
                raise _ambiguous(f"two routers are called {name}")
            renamed.append((printed, name))
        lsp.system = latest.get(printed, hostnames.get(printed, printed))
    return renamed


def _name_neighbours_by_order(listing: LspListing) -> None:
    """Tell whose the IDs are, without `show isis hostname`.

    LSPs are listed in the order of their IDs. So the n-th router that has a neighbour is the n-th
    ID that is some router's neighbour. That is believed only if the routers then list each other.
    """
    neighbours = [neighbour for lsp in listing.lsps for neighbour in lsp.neighbours]
    mentioned = {neighbour.system for neighbour in neighbours}
    routers = dict.fromkeys(lsp.system for lsp in listing.lsps if lsp.neighbours)
    ids = sorted(system for system in mentioned - routers.keys() if _is_id(system))
    names = [system for system in routers if system not in mentioned and not _is_id(system)]
    if not (ids and names):
        return
    guess = dict(zip(ids, names, strict=False))
    claims = {
        ((lsp.system, lsp.pseudonode), (guess.get(to.system, to.system), to.pseudonode))
        for lsp in listing.lsps
        for to in lsp.neighbours
    }
    listed = {near for near, _ in claims}
    mutual = [near != far and (far, near) in claims for near, far in claims if far in listed]
    needed = _LEAST_MUTUAL if len(ids) == len(names) else 1
    if len(names) > len(ids) or not mutual or mutual.count(True) < needed * len(mutual):
        raise InputError(
            "this IS-IS database has routers by name, but their neighbours by ID",
            fix="Save all of 'show isis database detail', and 'show isis hostname' with it.",
        )
    for neighbour in neighbours:
        neighbour.system = guess.get(neighbour.system, neighbour.system)
