"""The verdict for each direction: by completion time with capacities, and else by the shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import TypeAlias

import numpy as np

from flowsplit.compare.advice import Advice, Mode, advise_on_shares
from flowsplit.compare.contenders import Contenders, verdict_seeds
from flowsplit.compare.directions import Site, Way
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.replay.engine import Replayed, replay, replay_again
from flowsplit.compare.replay.spool import Spool
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers.bursts import FlowBursts
from flowsplit.compare.transfers.demand import make_demand, scaled
from flowsplit.compare.transfers.runs import PathConditions
from flowsplit.compare.transfers.trials import OfferedLoad, Trials
from flowsplit.core.arrays import Floats, Records
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, one_of
from flowsplit.inputs.lines import Line
from flowsplit.inputs.traffic.model import Traffic

# One of each family of policies that move bins. The rest differ from these by less than luck does.
_FINALISTS = ("sbd+/adbr", "mbd-/adbr", "ovs", "libteam", "steady", "steady:moves=idle")

# The shares are given trials for about this many decisions. One costs as much as this many bins,
# flows, entries for a flow in an interval, or packets more do.
_DECISIONS = 30_000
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
class Direction:
    name: Way
    share: float  # of the input's bytes
    advice: tuple[Advice, ...]  # for each mode that was judged
    usage: OfferedLoad | None = None  # with capacities
    floor: float | None = None  # the least inaccuracy possible without splitting a flow


def find_ways(site: Site, keys: Records, sizes: Floats) -> dict[Way, float]:
    """Each direction that has traffic with its part of the bytes, the larger first."""
    ways: tuple[Way, ...] = ("inbound", "outbound") if site.addresses else ("all",)
    shares = {way: float(site.select(keys, way) @ sizes / sizes.sum()) for way in ways}
    if not any(shares.values()):
        fix = "Give the prefixes on your side of the router."
        raise InputError("no traffic has exactly one end in --site", fix=fix)
    return {way: shares[way] for way in sorted(ways, key=lambda w: -shares[w]) if shares[way]}


@dataclass(frozen=True)
class Judge:
    router: RouterSetup
    contenders: Contenders
    site: Site
    trials: int

    def by_time(
        self,
        bursts: FlowBursts,
        way: Way,
        lines: Sequence[Line],
        round_trips: Floats,
        buffer: float,
        scale: float,
    ) -> Trials | None:
        """None if scaling down leaves nothing."""
        rng = np.random.default_rng(self.router.hasher.seed)
        bursts = scaled(bursts.take(self.site.select(bursts.keys, way)), scale, rng)
        if not len(bursts.keys):
            return None
        traces = tuple(_capacities(line, way == "outbound") for line in lines)
        conditions = PathConditions(traces, round_trips, buffer)
        return Trials(make_demand(bursts, conditions.means), self.router, conditions, self.trials)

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
        router = self.router
        mode: Mode = "nat" if router.pinned else "routed"
        movers = [name for name in contenders.movers if contenders.named or name in _FINALISTS]
        specs = {
            name: spec for name, spec in contenders.replayed.items() if name in ("table", *movers)
        }
        decisions = first.seconds / first.interval * max(router.bins / _BINS, 1)
        reading = first.packets / _PACKETS if isinstance(first.kept, Spool) else 0
        work = len(specs) * (decisions + first.flows / _FLOWS + first.entries / _ENTRIES + reading)
        lucky = bool(movers) and first.largest_share > _LARGE_FLOW * share
        seeds = verdict_seeds(router.hasher.seed, self.trials, _DECISIONS / work * lucky)
        trials: dict[str, list[SplitOutcome]] = dict(
            zip(contenders.replayed, first.trials, strict=True)
        )
        floor = first.floor
        if first.kept and (share < 1 or len(seeds) >= self.trials + _FEW_TRIALS):
            if share == 1 and not draws:  # the first pass has made the user's own trials
                trials = {name: [*trials[name]] for name in specs}
                seeds = seeds[self.trials :]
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
    series = line.series and line.series[sending]
    return (
        np.array([line.upload if sending else line.capacity], float) if series is None else series
    )
