"""The daemon's account of itself: log lines, tallies and the published state."""

import logging
import os
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.core.measures import inaccuracy, shares
from flowsplit.core.units import counted, show_rate
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.health.verdict import Health
from flowsplit.live.kernel.chains import spare_table
from flowsplit.live.kernel.links import Key, Link, Links
from flowsplit.live.kernel.meter import Sample
from flowsplit.live.status.state import LinkState, Move, PathState, State, process_identity
from flowsplit.live.steering import Steering, weights_by_name

log = logging.getLogger("flowsplit")

_MOVES_KEPT = 20
_ALL_DOWN = "every path is down: traffic follows the main table"


class Journal:
    def __init__(self) -> None:
        self.samples: Mapping[str, Sample] = {}  # the last interval's traffic
        self._process = process_identity(os.getpid())
        self._moves: deque[Move] = deque(maxlen=_MOVES_KEPT)
        self._failures: Counter[str] = Counter()
        self._moved = self._repairs = 0
        self._complaints: dict[str, str] = {}

    def configured(
        self, steering: Steering, links: Links, health: Mapping[Key, Health], adopted: bool
    ) -> None:
        plan, config = steering.plan, steering.plan.config
        log.info(
            f"{'adopted' if adopted else 'installed'} {counted(plan.bins, 'bin')} over"
            f" {counted(len(plan.paths), 'path')}: {config.mode} mode, policy {config.policy},"
            f" seed {plan.seed}"
        )
        for path in plan.paths:
            keys = ((path.name, version) for version in VERSIONS)
            words = (_described(key[1], links[key], health[key]) for key in keys)
            log.info(f"{path.name}: {', '.join(words)}")
        if not steering.up.any():
            log.warning(_ALL_DOWN)

    def moved(self, moves: Iterable[Move]) -> None:
        for move in moves:
            self._moved += move.count
            named = " ".join(map(str, move.bins)) + (" ..." if move.count > len(move.bins) else "")
            log.log(
                logging.DEBUG if move.routine else logging.INFO,
                f"moved {counted(move.count, 'bin')} ({named}; {show_rate(move.rate)})"
                f" from {move.source} to {move.destination}: {move.reason}",
            )
            if not move.routine:
                self._moves.append(replace(move, time=time.time()))

    def health_changed(self, steering: Steering, up: Bools, health: Mapping[Key, Health]) -> str:
        """Log how `up` differs from what `steering` knows, and return that in a few words."""
        news = []
        for path, before, after in zip(steering.plan.paths, steering.up, up, strict=True):
            self._failures[path.name] += bool(before.any() and not after.any())
            for column in np.flatnonzero(before != after):
                version, word = VERSIONS[column], "up" if after[column] else "down"
                reason = health[path.name, version].reason
                log.info(f"{path.name} is {word} for IPv{version}{reason and ': '}{reason}")
                news.append(f"{path.name} is {word}{reason and f' ({reason})'}")
        if not up.any():
            log.warning(_ALL_DOWN)
        return "; ".join(dict.fromkeys(news))

    def repaired(self, what: str) -> None:
        self._repairs += 1
        log.info(what)

    def complain(self, topic: str, problem: object) -> None:
        """Log a problem once, however often it recurs; None says that it has passed."""
        if problem is None:
            self._complaints.pop(topic, None)
        elif self._complaints.get(topic) != str(problem):
            self._complaints[topic] = str(problem)
            log.warning(f"{topic}: {problem}")

    def state(self, steering: Steering, links: Links, health: Mapping[Key, Health]) -> State:
        plan, config = steering.plan, steering.plan.config
        loads = self._rates(steering, steering.direction)
        measurable = loads.any() and steering.targets.any()
        return State.model_construct(
            version=1,
            name=config.name,
            process=self._process,
            updated=time.time(),
            mode=config.mode,
            policy=config.policy,
            interval=config.interval,
            seed=plan.seed,
            fields=config.key_fields,
            direction=steering.direction,
            translates=config.translates,
            sticky=config.sticky,
            destinations=tuple(map(str, config.destinations)),
            kernel=config.kernel,
            paths=tuple(self._path(steering, p, links, health) for p in range(len(plan.paths))),
            table=steering.table.tolist(),
            spares={
                version: spare_table(plan, usable).tolist()
                for version, usable in zip(VERSIONS, steering.active.T, strict=True)
                if usable.any() and not usable.all()
            },
            inaccuracy=float(inaccuracy(loads, steering.targets)) if measurable else None,
            moved=self._moved,
            repairs=self._repairs,
            moves=tuple(self._moves),
        )

    def _rates(self, steering: Steering, direction: str) -> Floats:
        sample = self.samples.get(direction)
        return sample.path_rates if sample else np.zeros(len(steering.plan.paths))

    def _path(
        self, steering: Steering, index: int, links: Links, health: Mapping[Key, Health]
    ) -> PathState:
        path = steering.plan.paths[index]
        return PathState(
            name=path.name,
            interface=path.interface,
            state=_condition(steering, index),
            slot=path.slot,
            weight=weights_by_name(steering.plan)[path.name],
            regained=steering.regained(index),
            target=float(steering.targets[index]),
            share=float(shares(self._rates(steering, steering.direction))[index]),
            sent=float(self._rates(steering, "sent")[index]),
            received=float(self._rates(steering, "received")[index]),
            bins=int(np.count_nonzero(steering.table == index)),
            failures=self._failures[path.name],
            sources=tuple(map(str, path.config.sources)),
            links=tuple(
                _link(version, links[path.name, version], health[path.name, version], active)
                for version, active in zip(VERSIONS, steering.active[index].tolist(), strict=True)
            ),
        )


def _described(version: int, link: Link, health: Health) -> str:
    via = f" via {link.gateway}" if link.gateway else ""
    return f"IPv{version}{via} {'up' if health.up else f'down ({health.reason})'}"


def _condition(steering: Steering, path: int) -> Literal["up", "returning", "standby", "down"]:
    if not steering.up[path].any():
        return "down"
    if not steering.active[path].any():
        return "standby"
    return "returning" if steering.regained(path) < 1 else "up"


def _link(version: int, link: Link, health: Health, active: bool) -> LinkState:
    gateway = str(link.gateway) if link.gateway else None
    return LinkState(version, bool(health.up), active, health.reason, gateway, health.round_trip)
