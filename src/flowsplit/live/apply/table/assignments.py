"""How the kernel places new connections as a connection policy has asked.

New connections are numbered. The set `assigned_N` holds the numbers that are to take path N, and
any other number goes by round robin over the map `path`. Assignments expire, so a daemon that
stalls or dies leaves weighted round robin behind.

A flow that the main table keeps for itself gets no number. Or else a host that asks the router for
a name before each connection would spend every other turn on that, and use only one of two paths.
Such a flow still gets a path, by a count of its own, since the owner's DNAT may yet send it out.

The daemon updates those sets by sending itself a packet that an nftables rule reads. Its mark,
which only a privileged socket can set, is the number. That is cheaper than a transaction, and
dozens of transactions a second would make every other program's `nft list` start again and again.
"""

import math
from collections.abc import Iterator, Sequence

from flowsplit.linux.values import Network
from flowsplit.live.apply.table.syntax import (
    IP,
    NUMBER,
    Chains,
    Declarations,
    any_of,
    counters,
    set_mark,
    sets,
)
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.decide.desired import PathAssignment
from flowsplit.live.decide.placement.placer import ASSIGNMENT_TIMEOUT
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, BUCKETS, LEAST_COUNTED

_NUMBERS = 1 << 16  # after which they start again, long after the last round's have expired
_FLOW_HASHES = 1 << 20  # so many that two flows seldom share one
_MOST_FLOWLETS = 1 << 17  # on one path; those that have just ended take room too
_UNSIZED = 65535  # what a set without a size holds. It starts small, and so is quick to read.
_KEPT = 1  # the mark by which the chain `is_kept` says yes


def flowlet_set(path: PlannedPath) -> str:
    return f"flowlets_{path.slot}"


def lasting_sets(plan: Plan) -> Declarations:
    traits = f"type mark; size {_MOST_FLOWLETS}; flags dynamic, timeout; gc-interval 500ms"
    return sets(**{flowlet_set(path): traits for path in plan.paths if plan.flowlets})


def declarations(plan: Plan) -> Declarations:
    # Twice the buckets of both directions, since one that has expired is only cleared away later.
    room = 4 * BUCKETS * len(plan.paths)
    size = f"size {room}; " if room > _UNSIZED else ""
    busy = f"{NUMBER}; {size}flags dynamic; timeout {round(BUCKET_TIMEOUT * 1000)}ms; counter"
    assigned = f"type mark; flags dynamic; timeout {ASSIGNMENT_TIMEOUT}s"
    return counters(f"placed_{series}" for series in _all_series(plan)) | sets(
        busy=busy, **{f"assigned_{path.slot}": assigned for path in plan.paths}
    )


def fixed_chains(plan: Plan) -> Chains:
    chains = {"pick": list(picking(plan, plan.paths, 0, "to_", f"{plan.bins} vmap @path"))}
    for series in _all_series(plan):  # apart, so that the count outlasts a change of paths
        number = f"numgen inc mod {_NUMBERS} offset {series * _NUMBERS + 1}"
        chains[f"number_{series}"] = [f"counter name placed_{series} meta mark set {number}"]
    if plan.flowlets:
        chains["hash"] = list(tracking(plan).by_hash(_FLOW_HASHES, "meta mark set {} return"))
        chains |= {f"flow_{p.slot}": ["jump hash", f"goto keep_{p.slot}"] for p in plan.paths}
    for path in plan.paths:
        chains[f"assign_{path.slot}"] = [
            f"update @assigned_{path.slot} {{ meta mark }}",
            *(f"delete @assigned_{p.slot} {{ meta mark }}" for p in plan.paths if p is not path),
            "drop",
        ]
    return chains


def changing_chains(kept: Sequence[Network]) -> Chains:
    tests = ["fib daddr type { local, broadcast, anycast, multicast }"]
    for version in VERSIONS:
        if networks := [network for network in kept if network.version == version]:
            tests.append(f"{IP[version]} daddr {any_of(networks)}")
    return {"is_kept": ["meta mark set 0", *(f"{test} meta mark set {_KEPT}" for test in tests)]}


def picking(
    plan: Plan, paths: Sequence[PlannedPath], series: int, take: str, round_robin: str
) -> Iterator[str]:
    """Rules that go to the chain `take` of one of `paths`.

    The packet's mark, which is zero here, holds a number while that is looked up.
    """
    if plan.flowlets:
        yield "jump hash"
        yield from (f"meta mark @{flowlet_set(path)} goto keep_{path.slot}" for path in paths)
    in_turn = f"meta mark set 0 numgen inc mod {round_robin}"
    yield "jump is_kept"
    yield f"meta mark {_KEPT} {in_turn}"
    yield f"jump number_{series}"
    yield from (f"meta mark @assigned_{p.slot} meta mark set 0 goto {take}{p.slot}" for p in paths)
    yield in_turn


def keep(plan: Plan, path: PlannedPath, delay_spread: float) -> list[str]:
    """Rules that keep a flow until it has paused so long that its next packet cannot overtake."""
    timeout = math.ceil((plan.gap + delay_spread) * 1000)
    return [
        f"update @{flowlet_set(path)} {{ meta mark timeout {timeout // 1000}s{timeout % 1000}ms }}",
        f"meta mark set 0 {set_mark(plan, path.mark)} accept",
    ]


def counting(row: int) -> str:
    """The rule that counts a packet for its connection. The two ports tell connections apart well
    enough, in either IP version."""
    bucket = f"jhash @th,0,32 mod {BUCKETS} seed 0 offset {row * BUCKETS}"
    return f"meta length >= {LEAST_COUNTED} update @busy {{ {bucket} }}"


def listening(plan: Plan) -> str:
    verdicts = any_of(f"{path.slot}: goto assign_{path.slot}" for path in plan.paths)
    return f"meta mark != 0 ip daddr {_address(plan)} udp dport vmap {verdicts}"


def as_packet(plan: Plan, assignment: PathAssignment) -> tuple[int, tuple[str, int]]:
    """The mark and the destination of the datagram that makes an assignment."""
    mark = assignment.series * _NUMBERS + assignment.number % _NUMBERS + 1
    return mark, (_address(plan), assignment.slot)


def _all_series(plan: Plan) -> range:
    return range(1 + 2 * len(plan.preferences))


def _address(plan: Plan) -> str:
    """Where assignments are sent. Each instance has other bits of the mark, and so another."""
    return f"127.177.0.{plan.mask.bit_length()}"
