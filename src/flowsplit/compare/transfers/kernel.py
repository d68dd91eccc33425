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
        *((name, np.int64) for name in ("next", "active", "turn", "turns", "rotation", "changes")),
        *((name, np.float64) for name in ("buffer", "column_seconds", "timeout")),
        ("taking_turns", np.bool_),  # connections take turns, rather than their bin's path
        ("measuring", np.bool_),
    ]
)
BIN = np.dtype([("bits", np.float64), ("seen", np.float64)])


class SharedPaths(NamedTuple):
    control: Records  # one record
    jobs: Records
    states: Records  # per job
    bins: Ints  # per job
    follows: Bools  # per job: it keeps its connection's path
    slips: Bools  # per job: some other connection takes a turn of the round robin before it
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
        parent = a
        a = states[a].right
        states[parent].right = states[parent].left
    return root


@part
def _share(model: SharedPaths, p: int) -> float:
    """Each transfer's rate: what the streams leave, but no less than an equal share with them."""
    path = model.paths[p]
    spare = (path.capacity - path.streamed) / path.transfers
    return float(max(spare, path.capacity / (path.transfers + path.streams)))


@part
def _refresh(model: SharedPaths, p: int) -> None:
    path = model.paths[p]
    width = model.control[0].column_seconds
    step = int(path.time / STEP + _EDGE) if path.trace_length > 1 else 0
    path.capacity = model.traces[path.trace_start + step % path.trace_length] * path.working
    path.column = int(min(path.time / width + _EDGE, model.timeline.shape[1] - 1))
    path.until = (path.column + 1) * width if path.column < model.timeline.shape[1] - 1 else np.inf
    if path.trace_length > 1:
        path.until = min(path.until, (step + 1) * STEP)


@part
def _count(model: SharedPaths, j: int, mark: float, time: float) -> None:
    """Add what a job has sent since it was last measured to its bin."""
    if model.control[0].measuring:
        counter = model.counters[model.bins[j]]
        rate = model.jobs[j].rate
        counter.bits += (mark - model.states[j].mark) * (rate if rate else 1.0)
        counter.seen = max(counter.seen, time)
    model.states[j].mark = mark


@part
def _leave(model: SharedPaths, p: int, j: int) -> None:
    path = model.paths[p]
    job = model.jobs[j]
    state = model.states[j]
    rest = _merge(model.states, state.left, state.right)
    state.ended = True
    _count(model, j, state.key, path.time)
    if job.rate:
        path.stream_heap = rest
        path.streams -= 1
        path.streamed = path.streamed - job.rate if path.streams else 0.0
    else:
        path.transfer_heap = rest
        path.transfers -= 1
        path.joined -= state.key - job.bits
        state.wait += path.time - job.start
        if not path.transfers:
            path.given = path.joined = 0.0


@part
def _serve(model: SharedPaths, p: int, time: float) -> None:
    path = model.paths[p]
    while path.time < time and path.transfers + path.streams:
        if path.time >= path.until:
            _refresh(model, p)
        stop = min(time, path.until)
        leaving = NONE
        share = 0.0
        if path.streams and model.states[path.stream_heap].key <= stop:
            stop = max(model.states[path.stream_heap].key, path.time)
            leaving = path.stream_heap
        if path.transfers and path.capacity:
            share = _share(model, p)
            end = path.time + max(model.states[path.transfer_heap].key - path.given, 0.0) / share
            if end <= stop:
                stop = end
                leaving = path.transfer_heap
        rate = path.capacity if path.transfers else min(path.streamed, path.capacity)
        path.given += share * (stop - path.time)
        path.cut += max(path.streamed + path.transfers * share - path.capacity, 0.0) * (
            stop - path.time
        )
        path.carried += rate * (stop - path.time)
        model.timeline[p, path.column] += rate * (stop - path.time)
        path.time = stop
        if leaving != NONE:
            _leave(model, p, leaving)
    path.time = max(path.time, time)
    if path.until <= path.time < np.inf:
        _refresh(model, p)


@part
def _join(model: SharedPaths, p: int, j: int, remaining: float) -> None:
    """Put job `j` on path `p`. `remaining` is bits for a transfer, and seconds for a stream."""
    path = model.paths[p]
    job = model.jobs[j]
    state = model.states[j]
    state.mark = path.time if job.rate else path.given
    state.key = state.mark + remaining
    state.path = p
    state.left = NONE
    state.right = NONE
    if job.rate:
        path.stream_heap = _merge(model.states, path.stream_heap, j)
        path.streams += 1
        path.streamed += job.rate
    else:
        path.transfer_heap = _merge(model.states, path.transfer_heap, j)
        path.transfers += 1
        path.joined += state.key - job.bits


@part
def _round_trips(model: SharedPaths, p: int, j: int) -> float:
    """The seconds that the handshake and slow start add for a transfer that has just joined."""
    path = model.paths[p]
    job = model.jobs[j]
    others = path.transfers - 1
    queue = 0.0
    if job.under_way:
        return 0.0
    round_trip = job.round_trip if np.isnan(path.round_trip) else path.round_trip
    if not path.capacity:
        return float(2 * round_trip if job.handshake else round_trip)
    if path.streamed >= path.capacity:
        queue = np.inf
    elif others:
        delivered = (path.transfers * path.given - path.joined) / others
        queue = queue_of(others, delivered, path.capacity, round_trip)
    queue = min(queue, model.control[0].buffer * MEAN_FILL)
    return stalls(job.bits, job.handshake, _share(model, p), path.capacity, round_trip, queue)


@part
def _choose(model: SharedPaths, j: int) -> int:
    control = model.control[0]
    if not control.taking_turns:
        return int(model.table[model.bins[j]])
    if control.turn < control.turns:
        control.turn += 1
        return int(model.turns[control.turn - 1])
    control.rotation += 2 if model.slips[j] else 1
    return int(model.table[control.rotation % len(model.table)])


@bare_kernel
def advance(model: SharedPaths, time: float) -> None:
    """Start the jobs that come before `time`, and serve every path until then."""
    control = model.control[0]
    while control.next < len(model.jobs) and model.jobs[control.next].start < time:
        j = control.next
        job = model.jobs[control.next]
        p = before = model.states[job.previous].path if job.previous != NONE else NONE
        if not (model.follows[j] and model.targets[before]):
            p = _choose(model, j)
            model.paths[p].opened += 1
            if job.pause < control.timeout and p != before:
                control.changes += 1
        _serve(model, p, job.start)
        _join(model, p, j, job.bits / job.rate if job.rate else job.bits)
        if not job.rate:
            model.states[j].wait = _round_trips(model, p, j)
        model.active[control.active] = j
        control.active += 1
        control.next += 1
    for p in range(len(model.paths)):
        _serve(model, p, time)


@bare_kernel
def measure(model: SharedPaths) -> None:
    """Bring the bins' counters, and the list of active jobs, up to the paths' time."""
    kept = 0
    for j in model.active[: model.control[0].active]:
        if not model.states[j].ended:
            path = model.paths[model.states[j].path]
            _count(model, j, path.time if model.jobs[j].rate else path.given, path.time)
            model.active[kept] = j
            kept += 1
    model.control[0].active = kept


@bare_kernel
def move(model: SharedPaths, pinned: bool) -> None:
    """Take jobs off failed paths and, unless `pinned`, to their bins' paths. Call `measure`
    first."""
    control = model.control[0]
    changes = 0
    for j in model.active[: control.active]:
        state = model.states[j]
        if not (pinned and model.targets[state.path]):
            p = _choose(model, j)
            if p != state.path:
                changes += 1
            state.path = p
    if changes:
        control.changes += changes
        for path in model.paths:
            path.transfer_heap = path.stream_heap = NONE
            path.transfers = path.streams = 0
            path.given = path.joined = path.streamed = 0.0
        for j in model.active[: control.active]:
            _join(model, model.states[j].path, j, model.states[j].key - model.states[j].mark)
