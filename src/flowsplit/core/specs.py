"""`NAME[:key=value,...]`: how policies, schemes and models are chosen and configured."""

import importlib
import inspect
import math
import sys
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from flowsplit.core.errors import InputError, known_name, unknown
from flowsplit.core.units import parse_amount, parse_rate, parse_time

T = TypeVar("T")

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    """The name, which may itself hold a colon, and the options."""
    head, equals, _ = spec.partition("=")
    if not equals:
        return spec.strip(), {}
    name = head.rpartition(":")[0]
    options: dict[str, str] = {}
    for item in spec[len(name) + 1 :].split(","):
        key, equals, value = (part.strip() for part in item.partition("="))
        key = key.lower().replace("-", "_")
        if not (name and key and equals) or key in options:
            raise InputError(
                f"cannot read {spec!r}", fix="Write NAME:key=value,key=value, each key once."
            )
        options[key] = value
    return name.strip(), options


def join_spec(name: str, options: Mapping[str, object]) -> str:
    pairs = ",".join(f"{key}={value}" for key, value in options.items())
    return f"{name}:{pairs}" if pairs else name


def listed(items: Any) -> list[Any]:
    """The values of a repeatable option, which callers may also give as one value or as None."""
    if items is None:
        return []
    return list(items) if isinstance(items, Sequence) and not isinstance(items, str) else [items]


def load(reference: str) -> Any:
    """The object at `package.module:name`, so that registries import only what is used."""
    module, _, name = reference.partition(":")
    return getattr(importlib.import_module(module), name)


def load_own(kind: str, reference: str) -> Any:
    """`load` for a user's own policy or scheme, whose module may be in the working directory."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # last, so that it shadows nothing installed
    try:
        return load(reference)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot load the {kind} {reference}: {error}",
            fix="Name module:Class, with the module in this directory or installed.",
        ) from None


def configure(factory: Callable[..., T], options: Mapping[str, str], *arguments: object) -> T:
    """Call `factory` with `arguments`, then `options` converted to its parameters' types.

    Our own parameters say which units they take. A user's cannot, so its numbers take any.
    """
    is_own = isinstance(factory, type) and not factory.__module__.startswith("flowsplit.")
    signature = inspect.signature(factory, eval_str=True)
    parameters = dict(list(signature.parameters.items())[len(arguments) :])
    values = {}
    for key, text in options.items():
        if key not in parameters:
            raise unknown("option", key, parameters)
        parameter = parameters[key]
        annotated = parameter.annotation is not parameter.empty
        kind = parameter.annotation if annotated else parameter.default
        values[key] = convert(key, text, kind, any_unit=is_own)
    try:
        signature.bind(*arguments, **values)
    except TypeError as error:
        raise InputError(str(error), fix="Add it as NAME:key=value.") from None
    return factory(*arguments, **values)


def from_spec(kind: str, spec: str, factories: Mapping[str, Callable[..., T]]) -> T:
    """The result of the factory that `spec` names, called with the spec's options."""
    name, options = split_spec(str(spec))
    return configure(factories[known_name(kind, name, factories)], options)


def convert(key: str, text: str, kind: Any, *, any_unit: bool = False) -> Any:
    """`text` as the type `kind`, or as the type of `kind` if that is a default value."""
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return convert(key, text, members[0], any_unit=any_unit)
    if origin is Annotated:
        return parse_time(text) if "time" in members else parse_rate(text)
    if origin is Literal:
        return known_name(f"value of {key}", text, members)
    if isinstance(kind, bool | int | float):
        kind = type(kind)
    if kind is bool:
        if text.lower() not in _BOOLEANS:
            raise unknown(f"value of {key}", text, ("true", "false"))
        return _BOOLEANS[text.lower()]
    if kind in (int, float):
        try:
            number = float(text)
        except ValueError:
            number = parse_amount(text) if any_unit else math.nan
        if not math.isfinite(number) or kind(number) != number:
            wanted = "a whole number" if kind is int else "a number"
            units = ", or one with a unit such as 2min, 50M, 10kB or 5%" if any_unit else ""
            raise InputError(f"{key} is {text!r}", fix=f"Give {wanted}{units}.")
        return kind(number)
    return text


def parse_fraction(value: object) -> float:
    """A fraction from 0 to 1, written as 0.1 or "10%"."""
    text = str(value).strip()
    fraction = convert("it", text.removesuffix("%"), float) / (100 if text.endswith("%") else 1)
    if not 0 <= fraction <= 1:
        raise InputError(f"{value!r} is not a fraction", fix='Write it like 0.1 or "10%".')
    return float(fraction)
