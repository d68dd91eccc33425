"""Which paths each rule's new flows take, given how the paths are doing."""

import math
from collections.abc import Sequence

from flowsplit.core.arrays import Bools
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.rules import Preference
from flowsplit.live.duty import Duty
from flowsplit.live.health.watcher import Watcher
from flowsplit.live.kernel.situation import Choice

_WELL_WITHIN = 0.8  # of a limit: a path that has broken it must get back under this
_LEAST_SAMPLES = 20  # probes, before one that is lost says anything about a limit


class Chooser:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._barred_until: dict[tuple[Preference, Watcher], float] = {}

    def choices(
        self, now: float, rows: Sequence[Sequence[Watcher]], active: Bools, duty: Duty
    ) -> tuple[Choice, ...]:
        if not self._plan.preferences:
            return ()
        columns, closed, resting = (
            list(zip(*rows, strict=True)),
            duty.closed.tolist(),
            duty.resting.tolist(),
        )
        working = [
            [bool(w.health.up) and not c for w, c in zip(column, closed, strict=True)]
            for column in columns
        ]
        sound = [
            [
                works and not (rests or w.complaint)
                for works, rests, w in zip(up, resting, column, strict=True)
            ]
            for up, column in zip(working, columns, strict=True)
        ]
        ways = list(zip(columns, working, sound, active.T.tolist(), strict=True))
        return tuple(
            tuple(self._choose(now, preference, *way) for way in ways)
            for preference in self._plan.preferences
        )

    def _choose(
        self,
        now: float,
        preference: Preference,
        column: Sequence[Watcher],
        working: list[bool],
        sound: list[bool],
        active: list[bool],
    ) -> tuple[int, ...]:
        """A good path of its own; else a good one of any, if it may; else its own as they are."""
        good = [ok and self._meets(now, preference, w) for ok, w in zip(sound, column, strict=True)]
        if members := first_fit(self._plan, preference, good):
            return members
        others = tuple(path for path, ok in enumerate(good) if ok and active[path])
        if others and not preference.refuses:
            return () if len(others) == sum(active) else others
        return first_fit(self._plan, preference, sound) or first_fit(
            self._plan, preference, working
        )

    def _meets(self, now: float, preference: Preference, watcher: Watcher) -> bool:
        delay, loss = preference.max_delay, preference.max_loss
        if (delay is None and loss is None) or not (quality := watcher.quality):
            return True
        barred = now < self._barred_until.get((preference, watcher), -math.inf)
        part = _WELL_WITHIN if barred else 1.0
        lost = loss is not None and quality.samples >= _LEAST_SAMPLES and quality.loss > part * loss
        if lost or (delay is not None and quality.delay > part * delay):
            self._barred_until[preference, watcher] = now + watcher.health.settings.up_after
            return False
        return not barred


def first_fit(plan: Plan, preference: Preference, fit: list[bool]) -> tuple[int, ...]:
    """The paths that are `fit` in the first group that has any."""
    fitting = (tuple(p for p in map(plan.index, group) if fit[p]) for group in preference.use)
    return next(filter(None, fitting), ())
