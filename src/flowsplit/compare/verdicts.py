"""What `compare` is asked, what it finds, and the verdict for each direction of the traffic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import TypeAlias

import numpy as np

from flowsplit.compare.advice import Advice, Mode, advise_on_shares
from flowsplit.compare.contenders import Contenders, verdict_seeds
from flowsplit.compare.directions import Site, Way
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.replay.engine import Replayed, TopFlow, replay, replay_again
from flowsplit.compare.replay.ledger import Spool
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers.bursts import FlowBursts
from flowsplit.compare.transfers.demand import make_demand, scaled
from flowsplit.compare.transfers.runs import PathConditions, TransferCase
from flowsplit.compare.transfers.trials import OfferedLoad, Trials
from flowsplit.core.arrays import Floats, Records
from flowsplit.core.errors import InputError
from flowsplit.core.paths import Paths
from flowsplit.core.results import Progress, one_of
from flowsplit.inputs.lines import Line
from flowsplit.inputs.traffic.model import Traffic

# One of each family of policies that move bins. The rest differ from these by less than luck does.
_FINALISTS = ("sbd+/adbr", "mbd-/adbr", "ovs", "libteam", "steady", "steady:moves=idle")

# Trials of the shares get a budget of about this many decisions. A decision costs as much as each
# of the next four: so many bins, flows, entries (a flow in an interval) or packets.
_BUDGET = 30_000
_BINS = 4096
_FLOWS = 400
_ENTRIES = 10_000
_PACKETS = 40_000
# Inaccuracy is a mean over time. Where no flow holds this share on such a mean, the hash's luck is
# spread over more than a hundred flows, and one trial is taken to be enough.
_LARGE_FLOW = 0.01
_FEW_TRIALS = 4  # fewer than this are not worth another pass

Draw: TypeAlias = Callable[[], Traffic]  # gives other traffic of the same kind


@dataclass(frozen=True)
class CompareSettings:
    """The options of `compare`, parsed, as its JSON shows them."""

    paths: Paths
    bins: int
    interval: float
    hash: str
    fields: str
    seed: int
    trials: int
    mode: Mode | None
    scale: float
    buffer: float
    lines: tuple[Line, ...]  # empty without capacities


@dataclass(frozen=True)
class Question:
    """All that `compare` was asked, apart from the traffic and the policies."""

    settings: CompareSettings
    router: RouterSetup
    delays: Floats | None
    site: Site | None  # if the user gave it
    filtered: bool  # the user chose the traffic by its addresses
    may_lengthen_interval: bool

    @property
    def round_trips(self) -> Floats:
        """Each path's round trip as it was given, or NaN if the recording's own are to be used."""
        unstated = np.nan if self.delays is None else 0.0
        return np.array([2 * line.delay or unstated for line in self.settings.lines])

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes to judge, the likelier first: one provider's links, or a bond's, are alike."""
        if self.settings.mode:
            return (self.settings.mode,)
        alike = len(set(self.router.paths.weights) - {0}) == 1
        return ("routed", "nat") if alike else ("nat", "routed")


@dataclass(frozen=True)
class Direction:
    name: Way
    share: float  # of the input's bytes
    advice: tuple[Advice, ...]  # for each mode that was judged
    usage: OfferedLoad | None = None  # with capacities
    floor: float | None = None  # the least inaccuracy possible without splitting a flow


@dataclass(frozen=True)
class ComparedTraffic:
    name: str
    format: str
    synthetic: bool
    packets: int  # IP packets used; zero if the input does not count them
    bytes: int  # on the wire
    flows: int  # each direction counts as one
    seconds: float  # in intervals that had traffic, and no more than from its start to its end
    skipped: int = 0  # frames or records that were not used
    skipped_by_reason: Mapping[str, int] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)  # a flow table's headers, by field
    records: bool = False  # flow records rather than packets


@dataclass(frozen=True)
class TrafficFindings:
    input: ComparedTraffic
    outcomes: dict[str, SplitOutcome]
    directions: tuple[Direction, ...]
    span: float  # seconds from the start of the traffic to its end
    site: Site | None = None
    floor: float | None = None
    oversize_flows: int = 0
    top_flows: tuple[TopFlow, ...] = ()
    warnings: tuple[str, ...] = ()
    timed: TransferCase | None = None  # the first direction's transfers, if it is judged by them


def find_ways(site: Site, keys: Records, sizes: Floats) -> dict[Way, float]:
    """Each direction that has traffic with its part of the bytes, the larger first."""
    ways: tuple[Way, ...] = ("inbound", "outbound") if site.addresses else ("all",)
    shares = {way: float(sizes[site.select(keys, way)].sum() / sizes.sum()) for way in ways}
    if not any(shares.values()):
        fix = "Give the prefixes on your side of the router."
        raise InputError("no traffic has exactly one end in --site", fix=fix)
    return {way: shares[way] for way in sorted(ways, key=lambda w: -shares[w]) if shares[way]}


@dataclass(frozen=True)
class Judge:
    router: RouterSetup
    contenders: Contenders
    site: Site
    question: Question

    def by_time(self, bursts: FlowBursts, way: Way) -> Trials | None:
        """The trials of one direction's transfers, or None if scaling down leaves no flow."""
        settings = self.question.settings
        rng = np.random.default_rng(self.router.hasher.seed)
        bursts = scaled(bursts.take(self.site.select(bursts.keys, way)), settings.scale, rng)
        if not len(bursts.keys):
            return None
        traces = tuple(_capacities(line, way == "outbound") for line in settings.lines)
        conditions = PathConditions(traces, self.question.round_trips, settings.buffer)
        case = TransferCase(make_demand(bursts, conditions.means), self.router, conditions)
        return Trials(case, settings.trials)

    def by_shares(
        self,
        first: Replayed,
        draws: Sequence[Draw],
        way: Way,
        share: float,
        progress: Progress,
    ) -> Direction:
        """Replay the contenders again, unless the `first` pass over all the traffic must do.

        The trials are divided among that traffic and the other `draws`.
        """
        contenders = self.contenders
        asked_trials = self.question.settings.trials
        router = self.router
        mode: Mode = "nat" if router.pinned else "routed"
        movers = [name for name in contenders.movers if contenders.named or name in _FINALISTS]
        specs = {
            name: spec for name, spec in contenders.replayed.items() if name in ("table", *movers)
        }
        decisions = first.seconds / first.interval * max(router.bins / _BINS, 1)
        reading = first.packets / _PACKETS if isinstance(first.kept, Spool) else 0
        work = len(specs) * (decisions + first.flows / _FLOWS + first.entries / _ENTRIES + reading)
        luck_matters = bool(movers) and first.largest_share > _LARGE_FLOW * share
        seeds = verdict_seeds(
            router.hasher.seed, asked_trials, _BUDGET / work if luck_matters else 0
        )
        trials: dict[str, list[SplitOutcome]] = dict(
            zip(contenders.replayed, first.trials, strict=True)
        )
        floor = first.floor
        if first.kept and (share < 1 or len(seeds) >= asked_trials + _FEW_TRIALS):
            if share == 1 and not draws:  # the first pass has made the user's own trials
                trials = {name: [*trials[name]] for name in specs}
                seeds = seeds[asked_trials:]
            else:
                trials = {name: [] for name in specs}
            floors = []
            count = min(1 + len(draws), len(seeds))
            for number in range(count):
                part = one_of(progress, number, count)
                own = seeds[number::count]
                if number:
                    other = replay(
                        draws[number - 1](), router, [*specs.values()], seeds=own, progress=part
                    )
                    found = other.trials
                    floor = other.floor
                else:
                    keys = first.index.keys[: first.flows]
                    wanted = self.site.select(keys, way) if share < 1 else None
                    found, floor = replay_again(first, router, [*specs.values()], own, wanted, part)
                floors.append(floor)
                for name, runs in zip(specs, found, strict=True):
                    trials[name] += runs
            floor = fmean(floors)
        shown = {
            n: runs for n, runs in trials.items() if n in specs or (contenders.named and share == 1)
        }
        return Direction(way, share, (advise_on_shares(mode, shown, movers),), floor=floor)


def _capacities(line: Line, sending: bool) -> Floats:
    series = line.series and (line.series.sent if sending else line.series.received)
    return (
        np.array([line.upload if sending else line.capacity], float) if series is None else series
    )
