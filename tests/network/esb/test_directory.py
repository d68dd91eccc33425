import hashlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.network.esb.directory import Directory, Entry

HOSTS = range(1000, 1100)


def clockwise_from(host, routers):
    def place(address):
        return int(hashlib.sha1(address.to_bytes(4, "big")).hexdigest(), 16)

    return min(routers, key=lambda router: (place(router) - place(host)) % 2**160)


def homes(directory):
    return {host: router for router, shelf in directory.entries_at.items() for host in shelf}


@given(st.lists(st.integers(1, 12), max_size=12))
def test_entries_follow_the_ring_as_routers_join_and_leave(changes):
    routers, directory = {0, 1, 2}, Directory([0, 1, 2])
    for host in HOSTS:
        directory.register(Entry(host, 0, (0, 0)))
    for router in changes:
        before = homes(directory)
        (directory.leave if router in routers else directory.join)(router)
        routers ^= {router}
        after = homes(directory)
        assert after == {host: clockwise_from(host, routers) for host in HOSTS}
        assert all(router in (before[h], after[h]) for h in HOSTS if before[h] != after[h])
    assert sum(map(len, directory.entries_at.values())) == len(HOSTS)
    assert all(directory.lookup(host, 0) == Entry(host, 0, (0, 0)) for host in HOSTS)


@pytest.mark.parametrize(("router", "told"), [(1, set()), (2, {3, 4})])
def test_those_who_asked_are_told_only_of_a_change(router, told):
    directory = Directory([1, 2, 3, 4])
    assert directory.lookup(99, 2) is None
    directory.register(Entry(99, 1, (0, 0)))
    directory.lookup(99, 3), directory.lookup(99, 4)
    assert directory.register(Entry(99, router, (0, 0))) == told
    assert directory.lookup(99, 3).router == router
