"""The last hour, for the page."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.results import plain
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.status.state import PathState, State

_STEP, _KEPT = 5.0, 3600.0  # seconds
_HOSTS_SHOWN = 10
_FIGURES = ("received", "sent", "capacity", "delay", "loss")


class History:
    """The daemon adds to it and the server's threads read it, so `_shown` is replaced whole."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, tuple[str, ...], Floats]] = deque(
            maxlen=round(_KEPT / _STEP)
        )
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
        try:
            before, self._hosts = self._hosts, read_hosts()
        except KernelError:
            before = self._hosts
        grown = {
            h: n - before[h] if before.get(h, n + 1) <= n else n for h, n in self._hosts.items()
        }
        busiest = sorted(filter(grown.get, grown), key=grown.__getitem__, reverse=True)[
            :_HOSTS_SHOWN
        ]
        self._shown = tuple(self._points), [(h, 8 * grown[h] / max(elapsed, 1)) for h in busiest]

    def document(self, state: State) -> dict[str, Any]:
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
        }
        document: dict[str, Any] = plain(
            shown | {"paths": paths, "hosts": hosts, "events": state.events}
        )
        return document


def _figures(path: PathState) -> tuple[float | None, ...]:
    delay, loss = (
        max((v for link in path.links if (v := getattr(link, name)) is not None), default=None)
        for name in ("delay", "loss")
    )
    return path.received, path.sent, path.capacity or path.stated, delay, loss
