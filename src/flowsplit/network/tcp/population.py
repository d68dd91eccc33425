"""TCP users who think, download a file over a new session, and think again."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import InputError, within
from flowsplit.core.hashes import Hasher
from flowsplit.core.keys import KEY, TCP
from flowsplit.core.measures import ratio
from flowsplit.core.results import Progress, no_progress
from flowsplit.core.units import parse_rate, parse_size, parse_time, show_rate
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.domain import DmlbDomain
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.forwarding import ForwardingTable, LinkMeter, ecmp_table, shortest_table
from flowsplit.network.results import Experience
from flowsplit.network.scheme import Scheme, TooLargeError
from flowsplit.network.shortest import Ecmp, Shortest
from flowsplit.network.tcp.sharing import TcpSettings
from flowsplit.network.tcp.transport import StepTotals, Transport

MAX_NODES = 150  # every pair's bins are traced at each change of routes

_ECMP_BINS = 120  # splits evenly over up to six links


MAX_USERS = 10_000_000  # their sessions must fit in memory
MAX_STEPS = 1_000_000  # some minutes of work

# The paper's 700,000 users make 15 million sessions in 1,000 s: one each 47 s, download included.
_THINKING = 44.0
_SIZE_SIGMA = 1.0  # of the logarithm of a file's size
# Rates are fixed during a step, so it must be short beside a download and beside DMLB's interval.
_LONGEST_STEP = 0.25
_STEPS_PER_DOWNLOAD = 10

_HASHER = Hasher("crc16")  # of the five fields, modulo the bins, as in the DMLB paper
_FIRST_NETWORK = 0x0A000000  # each node's hosts have a /16 of 10.0.0.0/8
_SERVER_PORT = 80
_CLIENT_PORTS = (32768, 61000)  # Linux's


class TableRouting(NamedTuple):
    """The routing that TCP runs over: a forwarding table, and a protocol that may rewrite it."""

    table: ForwardingTable
    domain: DmlbDomain | None = None


def check_nodes(topology: Topology) -> None:
    if len(topology.nodes) > MAX_NODES:
        raise TooLargeError(
            f"the TCP model takes up to {MAX_NODES} nodes, not {len(topology.nodes):,}",
            fix="Leave out --users.",
        )


def control_for(scheme: Scheme, topology: Topology, seed: int) -> TableRouting | None:
    """The scheme's table, or None if it does not forward by destination and bin."""
    if isinstance(scheme, DmlbSettings):
        domain = DmlbDomain(topology, scheme, seed)
        return TableRouting(domain.table, domain)
    if isinstance(scheme, Ecmp):
        return TableRouting(ecmp_table(topology, _ECMP_BINS, np.random.default_rng(seed)))
    return TableRouting(shortest_table(topology, 1)) if isinstance(scheme, Shortest) else None


@dataclass(frozen=True)
class Users:
    """The users' habits. The defaults are the paper's: 15 million files of 700 kB in 1,000 s."""

    access: float = 2e6
    file_size: float = 700e3  # bytes, on average
    duration: float = 400.0

    @property
    def download_time(self) -> float:
        return 8 * self.file_size / self.access

    @property
    def demand(self) -> float:
        """What one user takes from an idle network, in bit/s."""
        return 8 * self.file_size / (_THINKING + self.download_time)

    @property
    def steps(self) -> int:
        step = min(_LONGEST_STEP, self.download_time / _STEPS_PER_DOWNLOAD)
        return math.ceil(self.duration / step)

    def check_number(self, demand: Floats) -> None:
        wanted = demand.sum() / self.demand
        if not 1 <= wanted <= MAX_USERS:
            raise InputError(
                f"{show_rate(demand.sum())} is the demand of {wanted:,.0f} users",
                fix=f"Choose --file-size or --total so as to have 1 to {MAX_USERS:,}.",
            )


def parse_users(access: str | float, file_size: str | float, duration: str | float) -> Users:
    users = Users(parse_rate(access), parse_size(file_size), parse_time(duration))
    within("the line rate in bit/s", users.access, 1e3, 1e12)
    within("the file size in bytes", users.file_size, 1e3, 1e12)
    within("the duration in seconds", users.duration, 1, 1e5)
    if users.steps > MAX_STEPS:
        raise InputError(
            f"downloads this quick need {users.steps:,} steps, and the limit is {MAX_STEPS:,}",
            fix="Give a shorter duration, larger files or a lower line rate.",
        )
    return users


def simulate_users(
    topology: Topology,
    demand: Floats,
    control: TableRouting,
    users: Users,
    seed: int,
    progress: Progress = no_progress,
) -> Experience:
    """What as many users as make `demand` get, over the second half of the run."""
    population = _Population(demand, users, control.table.shape[1], seed)
    transport = Transport(topology, control.table, TcpSettings(users.access))
    seconds = users.duration / users.steps
    steps = users.steps
    meter = LinkMeter(topology, control.table)
    halves = np.zeros((2, len(StepTotals._fields)))
    sessions = 0
    overtaken = 0.0
    for count in range(steps):
        transport.open(*population.wake(transport.now, seconds))
        step, ended = transport.advance(seconds)
        population.rest(ended["entry"])
        sessions += len(ended)
        half = 0 if count < steps // 2 else 1
        halves[half] += step
        domain = control.domain
        if domain and transport.now + seconds / 2 >= domain.now + domain.settings.interval:
            overtaken += _step_protocol(domain, transport, meter)
        progress((count + 1) / steps)
    total = StepTotals(*halves[1].tolist())
    whole = StepTotals(*halves.sum(axis=0).tolist())
    return Experience(
        loss=ratio(total.dropped, total.delivered + total.dropped),
        goodput=total.delivered / ((steps - steps // 2) * seconds),
        session_goodput=ratio(total.rates, total.sessions),
        fairness=ratio(total.rates**2, total.sessions * total.squared_rates),
        round_trip=ratio(total.round_trips, total.sessions),
        users=population.size,
        sessions=sessions,
        run_loss=ratio(whole.dropped, whole.delivered + whole.dropped),
        overtaken=ratio(overtaken, whole.delivered + whole.dropped),
    )


def _step_protocol(domain: DmlbDomain, transport: Transport, meter: LinkMeter) -> float:
    """Run one interval of DMLB, and return the bits that its changes of route reorder."""
    rates = transport.sent.reshape(domain.table.shape) / domain.settings.interval
    transport.sent[:] = 0
    for destination, entering in enumerate(rates):
        meter.carry(destination, entering)
    return transport.reroute() if domain.step(meter.read()) else 0.0


def session_keys(source: Ints, destination: Ints, rng: np.random.Generator) -> Records:
    """Downloads from a random server at each `source` node to a random host and port."""
    keys = np.zeros(len(source), KEY)
    for address, node in (("src_low", source), ("dst_low", destination)):
        keys[address] = _FIRST_NETWORK + (node << 16) + rng.integers(1 << 16, size=len(keys))
    keys["sport"] = _SERVER_PORT
    keys["dport"] = rng.integers(*_CLIENT_PORTS, len(keys))
    keys["protocol"] = TCP
    keys["version"] = 4
    keys["ported"] = 1
    return keys


class _Population:
    """The idle users of each pair. Thinking times are exponential, so a count is enough."""

    def __init__(self, demand: Floats, users: Users, bins: int, seed: int) -> None:
        users.check_number(demand)
        self._rng = np.random.default_rng(seed)
        self._nodes = len(demand)
        self._bins = bins
        self._bits = 8 * users.file_size
        exact = demand.T.ravel() / users.demand  # by destination, then source
        self._idle = np.floor(exact + self._rng.random(len(exact))).astype(np.int64)
        self.size = int(self._idle.sum())

    def wake(self, now: float, seconds: float) -> tuple[Ints, Floats, Floats]:
        """The table entry, bits and start of each new session."""
        rng = self._rng
        waking = rng.binomial(self._idle, -math.expm1(-seconds / _THINKING))
        self._idle -= waking
        destination, source = np.divmod(np.repeat(np.arange(len(waking)), waking), self._nodes)
        count = len(source)
        bins = _HASHER.bins(session_keys(source, destination, rng), self._bins)
        entries = (destination * self._bins + bins) * self._nodes
        bits = self._bits * rng.lognormal(-(_SIZE_SIGMA**2) / 2, _SIZE_SIGMA, count)
        return entries + source, bits, now + seconds * rng.random(count)

    def rest(self, entries: Ints) -> None:
        pairs = entries // (self._bins * self._nodes) * self._nodes + entries % self._nodes
        self._idle += np.bincount(pairs, minlength=len(self._idle))
