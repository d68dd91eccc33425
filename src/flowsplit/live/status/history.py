"""The last day, for the page."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.results import plain
from flowsplit.live.saved.state import Dropouts, PathState, State

_STEP = 5.0  # seconds
_POINTS = 720  # about as many as a chart has pixels: an hour's steps
_MERGED = 24  # steps in each point from before that, which makes a day
_HOSTS_SHOWN = 10
_FIGURES = ("received", "sent", "capacity", "delay", "loss")

_Point = tuple[float, tuple[str, ...], Floats]  # a time, the paths' names, and each one's figures


class History:
    """The paths' figures over time, and the busiest hosts. The daemon adds to it while the
    server's threads read it, so `_shown` is replaced whole."""

    def __init__(self) -> None:
        self._points: deque[_Point] = deque()
        self._older: deque[_Point] = deque(maxlen=_POINTS)
        self._pending: list[Floats] = []
        self._hosts: dict[str, int] = {}
        self._shown: tuple[Any, Any] = ((), ())

    def add(self, state: State, read_hosts: Callable[[], dict[str, int]]) -> None:
        names = tuple(path.name for path in state.paths)
        if self._points and names != self._points[-1][1]:
            self._pending.clear()
        self._pending.append(np.array([_figures(path) for path in state.paths], np.float64))
        elapsed = state.updated - self._points[-1][0] if self._points else _STEP
        if 0 <= elapsed < _STEP and names == self._points[-1][1]:
            return
        self._points.append((state.updated, names, np.mean(self._pending, axis=0)))
        self._pending.clear()
        if len(self._points) >= _POINTS + _MERGED:
            self._older.append(_merged([self._points.popleft() for _ in range(_MERGED)]))
        before = self._hosts
        self._hosts = read_hosts()
        rates = {}
        for host, total in self._hosts.items():
            earlier = before.get(host, 0)
            grown = total - earlier if earlier <= total else total  # its counter may have restarted
            if grown:
                rates[host] = 8 * grown / max(elapsed, 1)
        busiest = sorted(rates.items(), key=lambda item: -item[1])[:_HOSTS_SHOWN]
        self._shown = ((*self._older, *self._points), busiest)

    def document(self, state: State, dropouts: Dropouts) -> dict[str, Any]:
        points, hosts = self._shown
        paths = []
        for path in state.paths:
            own = [
                (when, rows[names.index(path.name)])
                for when, names, rows in points
                if path.name in names
            ]
            table = np.array([[when, *row] for when, row in own]).reshape(-1, 1 + len(_FIGURES))
            paths.append(
                {
                    "name": path.name,
                    "state": path.state,
                    "reason": next((k.reason for k in path.links if k.gateway and k.reason), ""),
                    "bonded": path.bonded,
                    "shaper": path.shaper,
                    "quota": path.quota,
                    "quota_used": path.quota_used,
                    "now": dict(zip(_FIGURES, _figures(path), strict=True)),
                    "history": dict(zip(("time", *_FIGURES), table.T.round(5), strict=True)),
                }
            )
        shown = {
            "name": state.name,
            "mode": state.mode,
            "policy": state.policy,
            "updated": state.updated,
            "relay": state.relay,
            "dropouts": dropouts,
            "stale": state.is_stale(),
            "problems": state.problems,
        }
        document: dict[str, Any] = plain(
            shown | {"paths": paths, "hosts": hosts, "events": state.events}
        )
        return document


def _merged(points: list[_Point]) -> _Point:
    """One point with the highest of each figure, so that no bad moment is averaged away."""
    when, names, _ = points[-1]
    return when, names, np.fmax.reduce([rows for _, same, rows in points if same == names])


def _figures(path: PathState) -> tuple[float | None, ...]:
    delay, loss = (
        max((v for link in path.links if (v := getattr(link, name)) is not None), default=None)
        for name in ("delay", "loss")
    )
    return path.received, path.sent, path.capacity or path.stated, delay, loss
