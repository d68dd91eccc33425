"""The functions that a sweep can run, and what their signatures say about them.

An engine takes plain keyword values and `progress`, and returns a `Result` whose rows have a
`name`. It checks its arguments before it first reports progress. Adding one is one line here.
"""

import dataclasses
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.results import Result
from flowsplit.core.specs import load

ENGINES = {
    "compare": "flowsplit.compare.comparison:compare",
    "simulate": "flowsplit.packetsim.simulation:simulate",
    "network": "flowsplit.network.analysis:route_network",
    "dimension": "flowsplit.network.dimensioning:dimension",
    "multihome": "flowsplit.multihome.assignment:assign_hosts",
}

_OUTPUTS = ("pcap", "flow_times")
_DESCRIBED = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


@dataclasses.dataclass(frozen=True)
class Engine:
    function: Callable[..., Result]
    parameters: Mapping[str, inspect.Parameter]
    measures: tuple[str, ...]  # the numeric fields of a row, counts last; the first is the headline

    def check(self, keyword: str, value: object) -> None:
        """Refuse a keyword that the engine lacks, or a value of the wrong type."""
        if keyword in _OUTPUTS:
            cause = f"{keyword} names an output, which every run would overwrite"
            raise InputError(cause, fix="Leave it out.")
        if keyword not in self.parameters:
            raise unknown("setting", keyword, self.parameters)
        kind = self.parameters[keyword].annotation
        if not _fits(value, kind):
            wanted = " or ".join(dict.fromkeys(filter(None, map(_describe, _members(kind)))))
            raise InputError(f"{keyword} cannot be {value!r}", fix=f"Give {wanted}.")

    def takes_file(self, keyword: str) -> bool:
        return Path in _members(self.parameters[keyword].annotation)


@cache
def find_engine(reference: str) -> Engine:
    function = load(reference)
    signature = inspect.signature(function)
    result = signature.return_annotation
    rows = next(field.type for field in dataclasses.fields(result) if field.name == result.ROWS)
    fields = dataclasses.fields(typing.get_args(rows)[0])
    numeric = (f.name for kind in (float, int) for f in fields if kind in _members(f.type))
    parameters = {name: p for name, p in signature.parameters.items() if name != "progress"}
    return Engine(function, parameters, tuple(dict.fromkeys(numeric)))


def _members(kind: Any) -> tuple[Any, ...]:
    """The alternatives of a union."""
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return typing.get_args(kind) if union else (kind,)


def _fits(value: object, kind: Any) -> bool:
    """Whether a value from TOML has the annotated type."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if len(_members(kind)) > 1:
        return any(_fits(value, member) for member in arguments)
    if origin is typing.Annotated:
        return _fits(value, arguments[0])
    if origin is Literal:
        return value in arguments
    if origin in (Sequence, list, tuple):
        return isinstance(value, list) and all(_fits(item, arguments[0]) for item in value)
    if origin in (Mapping, dict):
        return isinstance(value, dict) and all(_fits(item, arguments[1]) for item in value.values())
    if isinstance(kind, str | typing.ForwardRef) or kind in (Any, object):
        return True
    return type(value) is kind or (type(value), kind) in ((int, float), (str, Path))


def _describe(kind: Any) -> str:
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin in (Sequence, list, tuple):
        return "a list of text" if arguments[0] is str else "a list"
    if origin is typing.Annotated:
        return _describe(arguments[0])
    return "a table" if origin in (Mapping, dict) else _DESCRIBED.get(kind, "")
