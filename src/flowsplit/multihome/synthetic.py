"""The site of the paper's Experiment 1, and web traffic for it."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import within
from flowsplit.core.keys import KEY
from flowsplit.core.units import counted
from flowsplit.multihome.inbound import MAX_CELLS, MAX_HOSTS, MAX_PERIODS, Inbound

# From the paper.
NODES = 25
LINKS = 50
PERIODS = 100
UPLINKS = "10M,10M,10M,10M"
_BYTES = 2.47e9  # Table I's incoming traffic
_CAPACITY = 40e6  # of all the paths together

# Ours.
HOSTS = 500
INTERVAL = 10.0
LOAD = 8 * _BYTES / (PERIODS * INTERVAL * _CAPACITY)  # about half
_RESPONSES = 5.0  # for each host and period, on average: with the above, 10 kB each
_SIZE_SIGMA = 1.3  # sizes and hosts' activity are lognormal
_ACTIVITY_SIGMA = 1.0
_SEGMENT = 1460
_FIRST_HOST = 0x0A000001


MEMORY = 10  # periods over which the correlation falls to 1/e


class Responses(NamedTuple):
    """The web responses that begin in one period."""

    host: Ints
    size: Floats  # bytes


def web_responses(
    hosts: int, periods: int, volume: float, rng: np.random.Generator, *, drifting: bool = False
) -> Iterator[Responses]:
    """Poisson responses of about `volume` bytes a period. Some hosts are busier than others.

    If `drifting`, which ones are changes over time.
    """
    within("the number of hosts", hosts, 1, MAX_HOSTS)
    most = min(MAX_PERIODS, MAX_CELLS // hosts)
    within(f"the number of periods for {counted(hosts, 'host')}", periods, 1, most)
    levels = normal_drift(hosts, rng)
    typical = np.log(volume / (hosts * _RESPONSES)) - _SIZE_SIGMA**2 / 2
    for level in itertools.islice(levels if drifting else itertools.repeat(next(levels)), periods):
        activity = np.exp(_ACTIVITY_SIGMA * level)
        host = np.repeat(np.arange(hosts), rng.poisson(_RESPONSES * activity / activity.mean()))
        yield Responses(host, np.ceil(rng.lognormal(typical, _SIZE_SIGMA, len(host))))


def volume_for(capacity: float | None, interval: float) -> float:
    """The bytes in a period that load uplinks of this total capacity as the paper's were."""
    return LOAD * (capacity or _CAPACITY) * interval / 8


def synthetic_inbound(responses: Iterable[Responses], count: int, interval: float) -> Inbound:
    """The responses as the inbound traffic of `count` hosts, which are 10.0.0.1 and up."""
    times = []
    hosts = []
    sizes = []
    for period, (host, size) in enumerate(responses):
        if len(host):
            totals = np.bincount(host, size)
            times.append(period * interval)
            hosts.append(np.flatnonzero(totals))
            sizes.append(totals[hosts[-1]])
    within("the number of periods with traffic", len(times), 1, np.inf)
    host = np.concatenate(hosts)
    size = np.concatenate(sizes)
    keys = np.zeros(count, KEY)
    keys["dst_low"] = _FIRST_HOST + np.arange(len(keys))
    keys["version"] = 4
    starts = np.cumsum([0, *map(len, hosts)])
    packets = np.ceil(size / _SEGMENT)
    return Inbound(
        "synthetic web traffic", keys, interval, np.array(times), starts, host, size, packets
    )


def normal_drift(count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Endless standard normal values, each correlated with its value in the period before."""
    kept = math.exp(-1 / MEMORY)
    values = rng.standard_normal(count)
    while True:
        yield values
        values = kept * values + math.sqrt(1 - kept**2) * rng.standard_normal(count)


def uniform_drift(count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """As `normal_drift`, but uniform between 0 and 1."""
    from scipy.special import ndtr

    return map(ndtr, normal_drift(count, rng))
