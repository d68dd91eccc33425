"""Measure how unevenly multipath links share traffic, and fix it.

The names in `__all__` are the public API; the modules behind them are private. Each is imported
on first use, so that the command line starts quickly.
"""

from typing import TYPE_CHECKING, Any

from flowsplit.core.specs import load

if TYPE_CHECKING:
    from flowsplit.core.errors import InputError as InputError
    from flowsplit.core.results import Result as Result
    from flowsplit.policies.base import Policy as Policy
    from flowsplit.policies.base import View as View
    from flowsplit.studies.comparison import compare as compare
    from flowsplit.studies.reproduction import reproduce as reproduce

_HOMES = {
    "compare": "studies.comparison",
    "reproduce": "studies.reproduction",
    "Policy": "policies.base",
    "View": "policies.base",
    "Result": "core.results",
    "InputError": "core.errors",
}

__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'flowsplit' has no attribute {name!r}")
        return load(f"flowsplit.{_HOMES[name]}:{name}")
