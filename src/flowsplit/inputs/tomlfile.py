"""TOML files, checked against a pydantic model, with errors that name the key and the fix."""

import math
import re
import tomllib
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from flowsplit.core.errors import InputError, unknown
from flowsplit.inputs.text import read_text

M = TypeVar("M", bound=BaseModel)

MAX_TOML = 1_000_000  # bytes

# Patterns of common syntax errors, each with the fix to suggest.
_SYNTAX_FIXES = {
    r"[\u2018\u2019\u201c\u201d]": 'Use straight quotes: "like this".',
    r"\u00a0": "Replace the no-break space with an ordinary one.",
    r"^\s*```": "Remove this line, which is Markdown.",
    r"=\s*[-+]?\d+,\d+\s*(#.*)?$": 'Write a decimal point (0.5), a list ([1, 2]) or text ("1,2").',
    r'"[^"]*\\[^"]*"': "Put text that holds backslashes in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"""=\s*[^\s"'\[{]""": 'Put text and values with units in quotes, like "80ms".',
}
_TYPES = {
    "string": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "list": "a list in [brackets]",
    "tuple": "a list in [brackets]",
    "dict": "a table",
    "model": "a table",
}


class ConfigSection(BaseModel):
    """A table of a daemon's config."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def read_toml(path: str | Path, model: type[M]) -> M:
    """The file as an instance of `model`, whose validators may raise `InputError`.

    Give the model `extra="forbid"`, and a misspelt key is answered with the nearest right one.
    """
    return parse_toml(read_text(path, MAX_TOML), model, path)


def parse_toml(text: str, model: type[M], path: str | Path) -> M:
    """As `read_toml`, for the `text` that was read from `path`."""
    try:
        data = _parse(text)
        return model.model_validate(_in_case(data, model))
    except ValidationError as failure:
        errors = failure.errors()
        # A misspelt key also shows up as a missing one, and is the better thing to report.
        first = next((error for error in errors if error["type"] == "extra_forbidden"), errors[0])
        raise _explained(first, model, data).at(path) from None
    except InputError as error:
        raise error.at(path) from None


def _parse(text: str) -> dict[str, Any]:
    try:
        data = tomllib.loads(text)
        _refuse_infinities(data, [])
    except RecursionError:
        raise InputError("values are nested too deeply", fix="Flatten them.") from None
    except InputError:
        raise
    except ValueError as error:
        cause, _, where = str(error).partition(" (at ")
        lines = text.split("\n")
        number = int(found[1]) if (found := re.match(r"line (\d+)", where)) else len(lines)
        fixes = (
            fix for sign, fix in _SYNTAX_FIXES.items() if re.search(sign, lines[number - 1][:500])
        )
        repeated = "overwrite" in cause or "twice" in cause
        raise InputError(
            f"this is not TOML ({cause[0].lower()}{cause[1:]})",
            place=f"line {number}",
            fix="Give each key once." if repeated else next(fixes, "Write key = value."),
        ) from None
    return data


def _refuse_infinities(value: object, keys: list[str | int]) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"the value is {value}", place=_place(keys), fix="Give a finite number.")
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _refuse_infinities(item, [*keys, key])


def _in_case(value: Any, kind: Any) -> Any:
    """`value` with each of a fixed choice of words spelt as `kind` has it: "NAT" is "nat"."""
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    if origin is typing.Literal:
        words = {word.lower(): word for word in members if isinstance(word, str)}
        return words.get(value.lower(), value) if isinstance(value, str) else value
    if origin in (list, tuple, Sequence) and isinstance(value, list):
        return [_in_case(item, members[0]) for item in value]
    if origin is dict and isinstance(value, dict):
        return {key: _in_case(item, members[1]) for key, item in value.items()}
    if isinstance(kind, type) and issubclass(kind, BaseModel) and isinstance(value, dict):
        return {key: _in_case(item, _annotations(kind).get(key)) for key, item in value.items()}
    if str not in members:  # where any text will do, it is kept as it is
        for member in members:
            value = _in_case(value, member)
    return value


def _annotations(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _explained(error: ErrorDetails, model: type[BaseModel], data: object) -> InputError:
    kind = error["type"]
    value = error["input"]
    keys = _keys_in(data, error["loc"])
    place = _place(keys)
    if kind == "extra_forbidden":
        return unknown("key", keys[-1], _fields(model, keys[:-1])).at(place=_place(keys[:-1]))
    if kind == "missing":
        name = error["loc"][-1]
        return InputError(f"{name} is missing", place=place, fix=f"Add {name} = ...")
    if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
        return cause.at(place=place)
    if cause is not None:
        return InputError(str(cause), place=place)
    shown = "a table" if isinstance(value, dict) else repr(value)[:60]
    wanted = _TYPES.get(kind.partition("_")[0]) if kind.endswith(("_type", "_parsing")) else None
    fix = f"Give {wanted}" if wanted else re.sub(r"^\w+ should", "It should", error["msg"])
    return InputError(f"the value is {shown}", place=place, fix=f"{fix}.")


def _keys_in(data: Any, location: Sequence[str | int]) -> list[str | int]:
    """Those steps of pydantic's `location` that are in the file; others name a union's members."""
    keys = []
    for key in location:
        if key in (
            data if isinstance(data, dict) else range(len(data) if isinstance(data, list) else 0)
        ):
            keys.append(key)
            data = data[key]
    return keys


def _place(keys: Sequence[str | int]) -> str:
    """`key uplink[2].gateway`, counting from one."""
    steps = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)
    return f"key {steps[1:]}" if steps else ""


def _fields(kind: Any, keys: Sequence[str | int]) -> list[str]:
    """The keys that the table at `keys` may have."""
    if not (isinstance(kind, type) and issubclass(kind, BaseModel)):
        rest = keys[1:] if typing.get_origin(kind) in (list, tuple, dict) else keys
        return [name for member in typing.get_args(kind) for name in _fields(member, rest)]
    fields = _annotations(kind)
    return _fields(fields.get(str(keys[0])), keys[1:]) if keys else list(fields)
