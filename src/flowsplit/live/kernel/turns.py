"""How the kernel places new connections as a connection policy has asked.

New connections are numbered. The set `turn_N` holds the numbers that are to take path N, and any
other number goes by the rota in the map `path`. Turns expire, so a daemon that stalls or dies
leaves weighted round robin behind.

The daemon hands out a turn by sending a packet to the loopback, with the number as its mark, which
only a privileged socket can set. A transaction would do too, but dozens of those a second make
every other program's `nft list` start again and again.
"""

import math
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress

from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.kernel.syntax import NUMBER, Chains, any_of, by_hash, set_mark
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, BUCKETS, LEAST_COUNTED

TURN_TIMEOUT = 2  # seconds

_NUMBERS = 1 << 16  # after which they start again
_FLOW_HASHES = 1 << 20
_MOST_FLOWLETS = 1 << 17  # on one path; those that have just ended take room too


def series_of(preference: int, version: int) -> int:
    """For the preference of this number, from one."""
    return 2 * preference - (version == 4)


def _all_series(plan: Plan) -> range:
    return range(1 + 2 * len(plan.preferences))


def flowlet_set(path: PlannedPath) -> str:
    return f"flowlets_{path.slot}"


def declarations(plan: Plan) -> Iterator[str]:
    yield from (f"counter placed_{series} {{ }}" for series in _all_series(plan))
    # Without a size a set holds 65,535, and starts with a small table that is quick to read. Twice
    # the buckets are needed, since one that has expired is only cleared away later.
    room, timeout = 4 * BUCKETS * len(plan.paths), round(BUCKET_TIMEOUT * 1000)
    size = f"size {room}; " * (room > 65535)
    yield f"set busy {{ {NUMBER}; {size}flags dynamic; timeout {timeout}ms; counter; }}"
    for path in plan.paths:
        traits = f"type mark; flags dynamic; timeout {TURN_TIMEOUT}s"
        yield f"set turn_{path.slot} {{ {traits}; }}"
        if plan.flowlets:
            yield (
                f"set {flowlet_set(path)} {{ type mark; size {_MOST_FLOWLETS};"
                " flags dynamic, timeout; gc-interval 500ms; }"
            )


def fixed_chains(plan: Plan) -> Chains:
    chains = {"pick": list(picking(plan, plan.paths, 0, "to_", f"{plan.bins} vmap @path"))}
    for series in _all_series(plan):  # apart, so that the count outlasts a change of paths
        number = f"numgen inc mod {_NUMBERS} offset {series * _NUMBERS + 1}"
        chains[f"number_{series}"] = [f"counter name placed_{series} meta mark set {number}"]
    if plan.flowlets:
        chains["hash"] = list(by_hash(plan, _FLOW_HASHES, "meta mark set {} return"))
        chains |= {f"flow_{p.slot}": ["jump hash", f"goto keep_{p.slot}"] for p in plan.paths}
    for path in plan.paths:
        others = (f"delete @turn_{p.slot} {{ meta mark }}" for p in plan.paths if p is not path)
        chains[f"give_{path.slot}"] = [f"update @turn_{path.slot} {{ meta mark }}", *others, "drop"]
    return chains


def picking(
    plan: Plan, paths: Sequence[PlannedPath], series: int, take: str, rota: str
) -> Iterator[str]:
    """Rules that go to the chain `take` of one of `paths`. Each `series` numbers its connections
    apart: the first is for those under no rule.

    The packet's mark, which is zero here, holds a number while that is looked up.
    """
    if plan.flowlets:
        yield "jump hash"
        yield from (f"meta mark @{flowlet_set(path)} goto keep_{path.slot}" for path in paths)
    yield f"jump number_{series}"
    yield from (f"meta mark @turn_{p.slot} meta mark set 0 goto {take}{p.slot}" for p in paths)
    yield f"meta mark set 0 numgen inc mod {rota}"


def keep(plan: Plan, path: PlannedPath, delay_spread: float) -> list[str]:
    """A flow stays until it has paused for so long that its next packet cannot overtake."""
    timeout = math.ceil((plan.gap + delay_spread) * 1000)
    return [
        f"update @{flowlet_set(path)} {{ meta mark timeout {timeout // 1000}s{timeout % 1000}ms }}",
        f"meta mark set 0 {set_mark(plan, path.mark)} accept",
    ]


def counting(row: int) -> str:
    """The two ports tell connections apart well enough, in either IP version, in one load."""
    bucket = f"jhash @th,0,32 mod {BUCKETS} seed 0 offset {row * BUCKETS}"
    return f"meta length >= {LEAST_COUNTED} update @busy {{ {bucket} }}"


def listening(plan: Plan) -> str:
    verdicts = any_of(f"{path.slot}: goto give_{path.slot}" for path in plan.paths)
    return f"meta mark != 0 ip daddr {_address(plan)} udp dport vmap {verdicts}"


def give(channel: socket.socket, plan: Plan, series: int, number: int, path: PlannedPath) -> None:
    """Send the connection of this `number`, counted from zero, by `path`."""
    channel.setsockopt(
        socket.SOL_SOCKET,
        socket.SO_MARK,
        struct.pack("I", series * _NUMBERS + number % _NUMBERS + 1),
    )
    with suppress(PermissionError):  # which is how the sender hears that a rule has dropped it
        channel.sendto(b"", (_address(plan), path.slot))


def _address(plan: Plan) -> str:
    """Each instance has other bits of the mark, and so another address."""
    return f"127.177.0.{plan.mask.bit_length()}"
