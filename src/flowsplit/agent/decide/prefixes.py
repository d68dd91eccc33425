"""Which addresses belong to which destination. Every router on a detour must agree on that."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Network

from flowsplit.agent.decide.values import AddressRanges


def address_ranges(
    announced: Iterable[tuple[IPv4Network, int | None]], overridden: Iterable[IPv4Network] = ()
) -> dict[int, AddressRanges]:
    """For each router, the addresses whose longest matching prefix that router alone announces.

    A prefix announced by None, or `overridden` by a route that is not OSPF's, belongs to nobody.
    Nor does the default route, since each router has other exceptions to it.
    """
    announcers: dict[IPv4Network, set[int | None]] = defaultdict(set)
    for prefix, router in announced:
        announcers[prefix].add(router)
    for prefix in overridden:
        announcers[prefix].add(None)
    owners = {}
    for prefix, routers in announcers.items():
        excluded = prefix.prefixlen == 0 or len(routers) > 1
        first = int(prefix.network_address)
        owners[first, first + prefix.num_addresses - 1] = None if excluded else routers.pop()
    return _flatten(owners)


def _flatten(owners: Mapping[tuple[int, int], int | None]) -> dict[int, AddressRanges]:
    """Sweep over prefixes, which nest or are disjoint, keeping those that are open on a stack."""
    ranges: dict[int, list[tuple[int, int]]] = defaultdict(list)
    enclosing: list[tuple[int, int | None]] = []
    start = 0  # the first address that is not yet given out

    def give_out(last: int, owner: int | None) -> None:
        nonlocal start
        if owner is not None and start <= last:
            adjoins = ranges[owner] and ranges[owner][-1][1] == start - 1
            ranges[owner].append((ranges[owner].pop()[0] if adjoins else start, last))
        start = max(start, last + 1)

    for first, last in sorted(owners, key=lambda span: (span[0], -span[1])):
        while enclosing and enclosing[-1][0] < first:
            give_out(*enclosing.pop())
        give_out(first - 1, enclosing[-1][1] if enclosing else None)
        enclosing.append((last, owners[first, last]))
    while enclosing:
        give_out(*enclosing.pop())
    return {owner: tuple(spans) for owner, spans in ranges.items()}


def ranges_digest(ranges: AddressRanges) -> int:
    packed = b"".join(first.to_bytes(4) + last.to_bytes(4) for first, last in ranges)
    return int.from_bytes(hashlib.sha256(packed).digest()[:8])
