"""The paths that traffic is split over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.limits import MAX_PATHS
from flowsplit.core.units import parse_delay, parse_rate

# A bare number this large is a capacity in bit/s; a smaller one is a weight.
_LEAST_CAPACITY = 10_000


@dataclass(frozen=True)
class Paths:
    """Named paths with weights, which are capacities in bit/s if `have_capacity`."""

    names: tuple[str, ...]
    weights: tuple[float, ...]
    have_capacity: bool = False

    def __len__(self) -> int:
        return len(self.names)

    @property
    def targets(self) -> Floats:
        """The share that each path should carry."""
        return np.array(self.weights, np.float64) / float(sum(self.weights))

    @property
    def capacities(self) -> Floats | None:
        return np.array(self.weights) if self.have_capacity else None

    def tolist(self) -> list[dict[str, object]]:
        """The paths as they appear in JSON."""
        return [
            {"name": name, "target": target, "capacity": weight if self.have_capacity else None}
            for name, target, weight in zip(self.names, self.targets, self.weights, strict=True)
        ]

    def index(self, name: str) -> int:
        if name not in self.names:
            raise unknown("path", name, self.names)
        return self.names.index(name)


PathsLike: TypeAlias = Paths | int | str | Sequence[float | str] | Mapping[str, float | str]
TimesLike: TypeAlias = float | str | Sequence[float | str]


def parse_paths(spec: PathsLike) -> Paths:
    """Paths from a count (`4`), weights (`1,2,3,4`) or capacities (`fibre=1G,lte=50M`)."""
    if isinstance(spec, Paths):
        return spec
    try:
        return _from_pairs(_pairs(spec))
    except InputError as error:
        raise error.at(place="paths") from None


def parse_delays(spec: TimesLike, paths: Paths) -> Floats:
    """One delay per path from `10ms,40ms`, `lte=40ms,fibre=10ms` or one time for all."""
    items = spec.split(",") if isinstance(spec, str) else np.atleast_1d(np.array(spec)).tolist()
    if len(items) == 1 and "=" not in str(items[0]):
        items *= len(paths)
    if len(items) != len(paths):
        raise InputError(f"{len(items)} delays for {len(paths)} paths", fix="Give one per path.")
    delays = {}
    for position, item in enumerate(items):
        name, _, value = str(item).rpartition("=")
        delays[paths.index(name.strip()) if name else position] = parse_delay(value, "a delay of")
    if len(delays) != len(paths):
        raise InputError(f"{len(delays)} delays for {len(paths)} paths", fix="Give one per path.")
    return np.array([delays[path] for path in range(len(paths))])


def _pairs(spec: PathsLike) -> list[tuple[str, str]]:
    if isinstance(spec, Mapping):
        return [(str(name), str(value)) for name, value in spec.items()]
    if isinstance(spec, int) or (isinstance(spec, str) and spec.strip().isdecimal()):
        within("the number of paths", float(spec), 1, MAX_PATHS)
        return [("", "1")] * int(spec)
    items = spec if isinstance(spec, Sequence) and not isinstance(spec, str) else None
    parts = [str(item).rpartition("=") for item in items or str(spec).split(",")]
    return [(name.strip(), value.strip()) for name, _, value in parts]


def _from_pairs(pairs: list[tuple[str, str]]) -> Paths:
    within("the number of paths", len(pairs), 1, MAX_PATHS)
    names = tuple(name or f"path{number}" for number, (name, _) in enumerate(pairs, 1))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two paths are named {twice[0]!r}", fix="Give each its own name.")
    try:
        weights = tuple(parse_rate(value) for _, value in pairs)
    except InputError as error:
        raise InputError(
            error.cause.replace("a rate", "a weight or a capacity"),
            fix="Write a count (4), weights (1,2,3,4) or capacities in bit/s (fibre=1G,lte=50M).",
        ) from None
    if not any(weights):
        raise InputError("every weight is zero", fix="Give at least one path a positive weight.")
    used = [(value, weight) for (_, value), weight in zip(pairs, weights, strict=True) if weight]
    rated = [value[-1].isalpha() or weight >= _LEAST_CAPACITY for value, weight in used]
    if not all(rated) and any(value[-1].isalpha() for value, _ in used):
        raise InputError("weights and capacities are mixed", fix="Give all a unit, or none.")
    return Paths(names, weights, all(rated))
