"""JSON as monitoring systems answer with it, and as a script appends one answer to another."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.monitoring.readings import ExportFile

_NOT_SPACE = re.compile(r"\S")


def documents(file: ExportFile) -> Iterator[Any]:
    decoder = json.JSONDecoder()
    end = 0
    while start := _NOT_SPACE.search(file.text, end):
        try:
            document, end = decoder.raw_decode(file.text, start.start())
        except json.JSONDecodeError as error:
            place = f"line {error.lineno}"
            cause = f"the JSON is damaged or cut short ({error.msg})"
            raise InputError(cause, file=file.path, place=place, fix="Export it again.") from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply", file=file.path) from None
        yield document


@contextmanager
def shaped_as(what: str, file: ExportFile) -> Iterator[None]:
    """Refuses the file if the block finds a field missing or of the wrong type."""
    try:
        yield
    except InputError as error:
        raise error.at(file.path) from None
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:80]
        fix = "Save the answer as it comes."
        raise InputError(f"this is not {what}: {detail}", file=file.path, fix=fix) from None
