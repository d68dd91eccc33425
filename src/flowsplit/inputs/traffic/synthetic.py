"""The built-in workload: two minutes of the inbound traffic of a busy office.

Five kinds of flow arrive at random and overlap. Those that began before the two minutes are
included, so the load is steady from the first second. Every figure below is a round one that is
typical of its kind; none comes from a particular network.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records, numbered
from flowsplit.core.keys import TCP, UDP, random_keys
from flowsplit.core.limits import check_seed
from flowsplit.inputs.traffic.model import CHUNK, SEGMENT, Packets, ReadTally, Traffic

SECONDS = 120.0  # long enough for lasting flows to come and go, and quick to replay

_FULL_FRAME = 1514
_SMALLEST_FRAME = 66
_LINE_RATE = 1e9  # bit/s: no two packets of a flow are closer than this allows
_HOSTS = 250  # as many as one /24 holds
_SERVERS = 3000  # many more than hosts, of which a few get most of the flows
_IPV6_SERVERS = 0.35  # a good part, so that both versions are exercised


class _FlowClass(NamedTuple):
    """Flows that send a burst of packets every period."""

    starts: Floats
    packets: Ints
    burst: Ints  # packets in a burst
    period: Floats  # seconds from one burst to the next
    gap: Floats  # seconds between the packets of a burst
    size: Ints  # bytes in a packet
    udp: float  # the fraction of flows that use UDP
    port: int  # the server's


def synthetic_traffic(seed: int = 0) -> Traffic:
    """About 1.5 million packets in time order. The same seed gives the same packets."""
    check_seed(seed)
    rng = np.random.default_rng(seed)
    populations = [kind(rng) for kind in (_lookups, _transfers, _calls, _videos, _backups)]
    keys = np.concatenate([_keys(population, rng) for population in populations])
    sent = [_packets(population, rng) for population in populations]
    firsts = np.cumsum([0, *(len(population.starts) for population in populations)])
    flows = np.concatenate(
        [flow + first for (flow, _, _), first in zip(sent, firsts, strict=False)]
    )
    times = np.concatenate([times for _, times, _ in sent])
    sizes = np.concatenate([sizes for _, _, sizes in sent])
    order = np.argsort(times)
    tally = ReadTally()

    def chunks() -> Iterator[Packets]:
        for start in range(0, len(order), CHUNK):
            chosen = order[start : start + CHUNK]
            tally.done = (start + len(chosen)) / len(order)
            segments = np.zeros(len(chosen), SEGMENT)
            segments["payload"] = sizes[chosen] - _SMALLEST_FRAME
            yield Packets(keys.take(flows[chosen]), times[chosen], sizes[chosen], segments)

    return Traffic("a built-in office", "packets", True, chunks(), tally, synthetic=True)


def _lookups(rng: np.random.Generator) -> _FlowClass:
    """DNS answers: many flows of one small packet."""
    starts = _arrivals(rng, per_second=60, lead=0)
    ones = np.ones(len(starts), np.int64)
    zeros = np.zeros(len(starts))
    return _FlowClass(starts, ones, ones, zeros, zeros, rng.integers(80, 400, len(starts)), 1, 53)


def _transfers(rng: np.random.Generator) -> _FlowClass:
    """Web objects and downloads: Pareto sizes, sent a window at a time, once per round trip."""
    starts = _arrivals(rng, per_second=130, lead=20)
    count = len(starts)
    volume = np.minimum(6000 * (1 + rng.pareto(1.15, count)), 50e6)
    packets = 4 + (volume / _FULL_FRAME).astype(np.int64)  # four set up and close the connection
    window = np.clip(np.sqrt(packets), 4, 64).astype(np.int64)
    round_trip = rng.lognormal(np.log(0.03), 0.6, count)
    gap = np.full(count, 8 * _FULL_FRAME / _LINE_RATE) * rng.uniform(1, 5, count)
    size = np.clip(volume / packets + _SMALLEST_FRAME, 0, _FULL_FRAME).astype(np.int64)
    return _FlowClass(starts, packets, window, round_trip, gap, size, 0.25, 443)


def _calls(rng: np.random.Generator) -> _FlowClass:
    """Video calls: a frame of a few packets thirty times a second."""
    starts, lives = _sessions(rng, concurrent=20, mean_life=90)
    count = len(starts)
    frame = rng.integers(2, 9, count)
    period = np.full(count, 1 / 30)
    packets = (lives / period).astype(np.int64) * frame
    size = rng.integers(700, 1250, count)
    return _FlowClass(starts, packets, frame, period, period / 20, size, 1, 3478)


def _videos(rng: np.random.Generator) -> _FlowClass:
    """Streamed video: a segment every few seconds, paced at about three times its own rate."""
    starts, lives = _sessions(rng, concurrent=12, mean_life=60)
    count = len(starts)
    rate = rng.choice([1.5e6, 3e6, 5e6, 8e6], count, p=[0.3, 0.35, 0.25, 0.1]) / (8 * _FULL_FRAME)
    period = rng.uniform(2, 6, count)
    packets = (lives * rate).astype(np.int64)
    segment = (period * rate).astype(np.int64)
    gap = 1 / (rate * rng.uniform(2, 4, count))
    return _FlowClass(starts, packets, segment, period, gap, np.full(count, _FULL_FRAME), 0.5, 443)


def _backups(rng: np.random.Generator) -> _FlowClass:
    """Backups, updates and file sync: steady, at whatever rate the far end allows."""
    starts, lives = _sessions(rng, concurrent=5, mean_life=40)
    count = len(starts)
    rate = np.minimum(rng.lognormal(np.log(7e6), 0.6, count), 30e6) / (8 * _FULL_FRAME)
    burst = np.full(count, 8)
    packets = (lives * rate).astype(np.int64)
    gap = np.full(count, 8 * _FULL_FRAME / _LINE_RATE)
    return _FlowClass(
        starts, packets, burst, burst / rate, gap, np.full(count, _FULL_FRAME), 0, 443
    )


def _arrivals(rng: np.random.Generator, per_second: float, lead: float) -> Floats:
    return rng.uniform(-lead, SECONDS, rng.poisson(per_second * (lead + SECONDS)))


def _sessions(rng: np.random.Generator, concurrent: int, mean_life: float) -> tuple[Floats, Floats]:
    """Starts and lives, cut to the two minutes. Exponential lifetimes are memoryless."""
    under_way = rng.uniform(-6, 0, concurrent)  # so that they are out of step with one another
    starts = np.concatenate([under_way, _arrivals(rng, concurrent / mean_life, lead=0)])
    ends = np.maximum(starts, 0) + rng.exponential(mean_life, len(starts))
    return starts, np.minimum(ends, SECONDS + 6) - starts


def _keys(population: _FlowClass, rng: np.random.Generator) -> Records:
    """Keys from a few popular servers and many others to the office's hosts, in test ranges."""
    count = len(population.starts)
    keys = random_keys(count, rng)
    servers = (_SERVERS ** rng.random(count)).astype(np.uint64)  # Zipf's law
    hosts = rng.integers(2, 2 + _HOSTS, count, np.uint64)
    ipv6 = rng.random(_SERVERS + 1)[servers] < _IPV6_SERVERS
    keys["version"] = np.where(ipv6, 6, 4)
    keys["src_high"] = np.where(ipv6, 0x20010DB8_80000000 + servers, 0)
    keys["src_low"] = np.where(ipv6, 1, 0xC6120000 + 37 * servers)
    keys["dst_high"] = np.where(ipv6, np.uint64(0x20010DB8_00000001), 0)
    keys["dst_low"] = np.where(
        ipv6, rng.integers(0, 1 << 64, 256, np.uint64)[hosts], 0xCB007100 + hosts
    )
    keys["dport"] = keys["sport"]
    keys["sport"] = population.port
    keys["protocol"] = np.where(rng.random(count) < population.udp, UDP, TCP)
    return keys


def _packets(population: _FlowClass, rng: np.random.Generator) -> tuple[Ints, Floats, Ints]:
    """The flow, time and size of each packet within the two minutes."""
    bursts = -(-population.packets // population.burst)
    flow, number = numbered(bursts)
    period = population.period[flow]
    # A fifth of a period of jitter never lets one burst overtake the next.
    begins = population.starts[flow] + period * (number + 0.2 * rng.random(len(flow)))
    full = population.burst[flow]
    burst, place = numbered(np.minimum(full, population.packets[flow] - number * full))
    flow = flow[burst]
    times = begins[burst] + place * population.gap[flow]
    inside = (times >= 0) & (times < SECONDS)
    flow = flow[inside]
    return flow, times[inside], population.size[flow]
