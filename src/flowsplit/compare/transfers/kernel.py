"""Paths that share themselves equally among their transfers, after serving their streams.

A path counts the bits that it has given to each transfer, had one been there all along. A transfer
ends when that count has grown by its size, so a heap orders them, and an event costs log n. The
heaps are skew heaps, linked through the jobs, since any path may come to hold all of them.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.compare.transfers.tcp import MEAN_FILL, queue_of, stalls
from flowsplit.core.arrays import Bools, Floats, Ints, Records
from flowsplit.core.jit import bare_kernel, part
from flowsplit.inputs.capacity import STEP

NONE = -1
_EDGE = 1e-3  # of a step: a time this near an edge is on it

STATE = np.dtype(
    [
        ("key", np.float64),  # a transfer's last bit in its path's count; a stream's end in time
        ("mark", np.float64),  # on the same scale: how far it has been measured
        ("wait", np.float64),  # seconds of round trips; once it has ended, its completion time
        ("left", np.int32),
        ("right", np.int32),
        ("path", np.int32),
        ("ended", np.bool_),
    ],
    align=True,
)
PATH = np.dtype(
    [
        *((name, np.float64) for name in ("time", "capacity", "round_trip")),
        ("until", np.float64),  # when its capacity or its column of the timeline changes
        ("working", np.float64),  # the part of its capacity that has not failed
        ("given", np.float64),  # the count of bits for each transfer
        ("joined", np.float64),  # the sum over its transfers of that count when they came
        ("streamed", np.float64),  # bit/s
        ("carried", np.float64),  # bits
        ("cut", np.float64),  # bits of its streams for which it had no room
        *((name, np.int64) for name in ("transfers", "streams", "transfer_heap", "stream_heap")),
        *((name, np.int64) for name in ("trace_start", "trace_length", "column", "opened")),
    ]
)
CONTROL = np.dtype(
    [
        *((name, np.int64) for name in ("next", "active", "turn", "turns", "rota", "changes")),
        *((name, np.float64) for name in ("buffer", "column_seconds", "timeout")),
        ("dealing", np.bool_),  # connections take turns, rather than their bin's path
        ("measuring", np.bool_),
    ]
)
BIN = np.dtype([("bits", np.float64), ("seen", np.float64)])


class Site(NamedTuple):
    control: Records  # one record
    jobs: Records
    states: Records  # per job
    bins: Ints  # per job
    follows: Bools  # per job: it keeps its connection's path
    active: Ints  # jobs that had not ended when last measured
    paths: Records
    traces: Floats  # every path's capacities, one after another
    timeline: Floats  # bits, by path and column
    table: Ints
    targets: Floats
    turns: Ints
    counters: Records  # per bin


@part
def _merge(states: Records, a: int, b: int) -> int:
    root = parent = NONE
    while a != NONE or b != NONE:
        if a == NONE or (b != NONE and states[b].key < states[a].key):
            a, b = b, a
        if parent == NONE:
            root = a
        else:
            states[parent].left = a
        if b == NONE:
            break
        parent, a = a, states[a].right
        states[parent].right = states[parent].left
    return root


@part
def _share(site: Site, p: int) -> float:
    """Each transfer's rate: what the streams leave, but no less than an equal share with them."""
    path = site.paths[p]
    spare = (path.capacity - path.streamed) / path.transfers
    return float(max(spare, path.capacity / (path.transfers + path.streams)))


@part
def _refresh(site: Site, p: int) -> None:
    path, width = site.paths[p], site.control[0].column_seconds
    step = int(path.time / STEP + _EDGE) if path.trace_length > 1 else 0
    path.capacity = site.traces[path.trace_start + step % path.trace_length] * path.working
    path.column = int(min(path.time / width + _EDGE, site.timeline.shape[1] - 1))
    path.until = (path.column + 1) * width if path.column < site.timeline.shape[1] - 1 else np.inf
    if path.trace_length > 1:
        path.until = min(path.until, (step + 1) * STEP)


@part
def _count(site: Site, j: int, mark: float, time: float) -> None:
    """Add what a job has sent since it was last measured to its bin."""
    if site.control[0].measuring:
        counter, rate = site.counters[site.bins[j]], site.jobs[j].rate
        counter.bits += (mark - site.states[j].mark) * (rate if rate else 1.0)
        counter.seen = max(counter.seen, time)
    site.states[j].mark = mark


@part
def _leave(site: Site, p: int, j: int) -> None:
    path, job, state = site.paths[p], site.jobs[j], site.states[j]
    rest, state.ended = _merge(site.states, state.left, state.right), True
    _count(site, j, state.key, path.time)
    if job.rate:
        path.stream_heap, path.streams = rest, path.streams - 1
        path.streamed = path.streamed - job.rate if path.streams else 0.0
    else:
        path.transfer_heap, path.transfers = rest, path.transfers - 1
        path.joined -= state.key - job.bits
        state.wait += path.time - job.start
        if not path.transfers:
            path.given = path.joined = 0.0


@part
def _serve(site: Site, p: int, time: float) -> None:
    path = site.paths[p]
    while path.time < time and path.transfers + path.streams:
        if path.time >= path.until:
            _refresh(site, p)
        stop, leaving, share = min(time, path.until), NONE, 0.0
        if path.streams and site.states[path.stream_heap].key <= stop:
            stop, leaving = max(site.states[path.stream_heap].key, path.time), path.stream_heap
        if path.transfers and path.capacity:
            share = _share(site, p)
            end = path.time + max(site.states[path.transfer_heap].key - path.given, 0.0) / share
            if end <= stop:
                stop, leaving = end, path.transfer_heap
        rate = path.capacity if path.transfers else min(path.streamed, path.capacity)
        path.given += share * (stop - path.time)
        path.cut += max(path.streamed + path.transfers * share - path.capacity, 0.0) * (
            stop - path.time
        )
        path.carried += rate * (stop - path.time)
        site.timeline[p, path.column] += rate * (stop - path.time)
        path.time = stop
        if leaving != NONE:
            _leave(site, p, leaving)
    path.time = max(path.time, time)
    if path.until <= path.time < np.inf:
        _refresh(site, p)


@part
def _join(site: Site, p: int, j: int, remaining: float) -> None:
    """`remaining` is in bits for a transfer, and in seconds for a stream."""
    path, job, state = site.paths[p], site.jobs[j], site.states[j]
    state.mark = path.time if job.rate else path.given
    state.key, state.path, state.left, state.right = state.mark + remaining, p, NONE, NONE
    if job.rate:
        path.stream_heap = _merge(site.states, path.stream_heap, j)
        path.streams += 1
        path.streamed += job.rate
    else:
        path.transfer_heap = _merge(site.states, path.transfer_heap, j)
        path.transfers += 1
        path.joined += state.key - job.bits


@part
def _round_trips(site: Site, p: int, j: int) -> float:
    """The seconds that the handshake and slow start add for a transfer that has just joined."""
    path, job = site.paths[p], site.jobs[j]
    others, queue = path.transfers - 1, 0.0
    if not path.capacity:
        return float(path.round_trip * (1 + job.handshake))
    if path.streamed >= path.capacity:
        queue = np.inf
    elif others:
        delivered = (path.transfers * path.given - path.joined) / others
        queue = queue_of(others, delivered, path.capacity, path.round_trip)
    queue = min(queue, site.control[0].buffer * MEAN_FILL)
    return stalls(job.bits, job.handshake, _share(site, p), path.capacity, path.round_trip, queue)


@part
def _choose(site: Site, j: int) -> int:
    control = site.control[0]
    if not control.dealing:
        return int(site.table[site.bins[j]])
    if control.turn < control.turns:
        control.turn += 1
        return int(site.turns[control.turn - 1])
    control.rota += 1
    return int(site.table[control.rota % len(site.table)])


@bare_kernel
def advance(site: Site, time: float) -> None:
    """Start the jobs that come before `time`, and serve every path until then."""
    control = site.control[0]
    while control.next < len(site.jobs) and site.jobs[control.next].start < time:
        j, job = control.next, site.jobs[control.next]
        p = before = site.states[job.previous].path if job.previous != NONE else NONE
        if not (site.follows[j] and site.targets[before]):
            p = _choose(site, j)
            site.paths[p].opened += 1
            control.changes += job.pause < control.timeout and p != before
        _serve(site, p, job.start)
        _join(site, p, j, job.bits / job.rate if job.rate else job.bits)
        if not job.rate:
            site.states[j].wait = _round_trips(site, p, j)
        site.active[control.active] = j
        control.active += 1
        control.next += 1
    for p in range(len(site.paths)):
        _serve(site, p, time)


@bare_kernel
def measure(site: Site) -> None:
    """Bring the bins' counters, and the list of active jobs, up to the paths' time."""
    kept = 0
    for j in site.active[: site.control[0].active]:
        if not site.states[j].ended:
            path = site.paths[site.states[j].path]
            _count(site, j, path.time if site.jobs[j].rate else path.given, path.time)
            site.active[kept] = j
            kept += 1
    site.control[0].active = kept


@bare_kernel
def move(site: Site, pinned: bool) -> None:
    """After `measure`: jobs leave failed paths, and unless `pinned` they follow their bins."""
    control, changes = site.control[0], 0
    for j in site.active[: control.active]:
        state = site.states[j]
        if not (pinned and site.targets[state.path]):
            p = _choose(site, j)
            changes += p != state.path
            state.path = p
    if changes:
        control.changes += changes
        for path in site.paths:
            path.transfer_heap = path.stream_heap = NONE
            path.transfers = path.streams = 0
            path.given = path.joined = path.streamed = 0.0
        for j in site.active[: control.active]:
            _join(site, site.states[j].path, j, site.states[j].key - site.states[j].mark)
