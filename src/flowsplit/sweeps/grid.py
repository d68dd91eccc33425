"""A scenario's grid, expanded into cells: the arguments of one call each.

A key of the grid is a keyword of the engine (`bins`), an option of every spec that a keyword
holds (`model.erlangs`), or an option of those specs with one name (`policies.steady.price`).
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.specs import join_spec, listed, split_spec
from flowsplit.inputs.text import located
from flowsplit.sweeps.engines import Engine
from flowsplit.sweeps.scenario import Scenario

MAX_CELLS = 10_000  # each is checked before any runs, and more could not be read in a report

_NAMING = ("policies", "schemes")  # the keywords whose specs name the rows of a result


@dataclass(frozen=True)
class Cell:
    parameters: Mapping[str, Any]  # its value on each axis of the grid
    arguments: Mapping[str, Any]

    @property
    def label(self) -> str:
        return describe(self.parameters)


class _Option(NamedTuple):
    keyword: str
    spec: str  # empty for all
    name: str

    def applies_to(self, spec_name: str) -> bool:
        """Whether the option is for a spec of this name. `sbd+` also picks `sbd+/adbr`."""
        return self.spec.lower() in ("", spec_name.lower(), spec_name.lower().partition("/")[0])


def expand(scenario: Scenario, engine: Engine) -> list[Cell]:
    """Every combination, the last axis changing fastest. Keywords and types are checked."""
    grid = scenario.grid
    within("the number of cells in the grid", math.prod(map(len, grid.values())), 1, MAX_CELLS)
    for keyword, value in scenario.settings.items():
        with located("", "key settings"):
            engine.check(keyword, value)
    for key, values in grid.items():
        with located("", f"key grid.{key}"):
            if key in scenario.settings:
                raise InputError("this is also in [settings]", fix="Keep one of the two.")
            for value in values if "." not in key else ():
                engine.check(key, value)
    points = (dict(zip(grid, point, strict=True)) for point in itertools.product(*grid.values()))
    return [Cell(point, _arguments(scenario.settings, point, engine)) for point in points]


def series_name(row_name: str, keys: Sequence[str]) -> str:
    """A row's name without the options that the grid varies, so that it is alike in every cell."""
    name, options = split_spec(row_name)
    for option in (_option(key) for key in keys if "." in key):
        if option.keyword in _NAMING and option.applies_to(name):
            options.pop(option.name, None)
    return join_spec(name, options)


def describe(parameters: Mapping[str, Any]) -> str:
    """Parameters as text, such as `bins=64, model.erlangs=10`."""
    return ", ".join(f"{key}={written(value)}" for key, value in parameters.items())


def written(value: object) -> str:
    """A value as it would be given on the command line."""
    if isinstance(value, dict):
        return ",".join(f"{key}={written(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ",".join(map(written, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _arguments(
    settings: Mapping[str, Any], point: Mapping[str, Any], engine: Engine
) -> dict[str, Any]:
    arguments = {**settings, **{key: value for key, value in point.items() if "." not in key}}
    for key in (key for key in point if "." in key):
        option = _option(key)
        with located("", f"key grid.{key}"):
            if option.keyword not in engine.parameters:
                raise unknown("setting", option.keyword, engine.parameters)
            specs = arguments.get(option.keyword, engine.parameters[option.keyword].default)
            arguments[option.keyword] = _with_option(specs, option, point[key])
            engine.check(option.keyword, arguments[option.keyword])
    for name, parameter in engine.parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(f"{name} is missing", place="key settings", fix=f"Add {name} = ...")
    return arguments


def _option(key: str) -> _Option:
    keyword, _, rest = key.partition(".")
    spec, _, name = rest.rpartition(".")
    return _Option(keyword, spec, name.lower().replace("-", "_"))


def _with_option(specs: object, option: _Option, value: object) -> str | list[str]:
    given = listed(specs)
    if not given or not all(isinstance(spec, str) for spec in given):
        fix = f"Name it in [settings], as {option.keyword} = ..."
        raise InputError(f"{option.keyword} holds nothing that takes options", fix=fix)
    if isinstance(value, list | dict) or "," in written(value):
        raise InputError(f"an option cannot be {value!r}", fix="Give one value, without commas.")
    parts = [split_spec(spec) for spec in given]
    if not any(option.applies_to(name) for name, _ in parts):
        raise unknown(f"name in {option.keyword}", option.spec, (name for name, _ in parts))
    changed = [
        join_spec(
            name, options | {option.name: written(value)} if option.applies_to(name) else options
        )
        for name, options in parts
    ]
    return changed[0] if isinstance(specs, str) else changed
