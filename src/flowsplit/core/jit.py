"""Compilation of hot loops, cached so that only the first run pays for it.

Numba invalidates a cached kernel when its own file changes, but not when a kernel that it calls
in another file does. After editing one of those, delete the callers' `__pycache__`.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("flowsplit")


def kernel(function: F) -> F:
    """Compile `function` on first use. Division by zero follows NumPy, not Python."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(F, numba.njit(**options)(function))


def inline(function: F) -> F:
    """A helper that is pasted into the kernels that call it.

    A real call counts references to every array that it passes, which can cost more than a
    small helper's work. Each use is compiled anew, so keep this for short, hot functions.
    """
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when something has to be compiled."""

    announced = False

    def on_start(self, _: object) -> None:
        if not self.announced:
            self.announced = True
            log.info("Compiling for this machine. Later runs skip this.")

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Announcer())
