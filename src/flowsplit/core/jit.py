"""Compilation of hot loops, cached so that only the first run pays for it.

Numba invalidates a cached kernel when its own file changes, but not when a kernel that it calls
in another file does. After editing one of those, delete the callers' `__pycache__`.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("flowsplit")


def kernel(function: F) -> F:
    """Compile `function` on first use. Division by zero follows NumPy, not Python."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache directory is writable
        return cast(F, numba.njit(**options)(function))


def bare_kernel(function: F) -> F:
    """A kernel that makes no arrays, and so need not count references to those that it passes on.

    The counting can take longer than all the rest of a loop that calls small functions.
    """
    compiled: Any = kernel(function)
    if compiled is not function:  # as it is when NUMBA_DISABLE_JIT is set
        compiled.targetoptions["_nrt"] = False
    return cast(F, compiled)


def part(function: F) -> F:
    """A piece of a `bare_kernel`, merged into it. Called from Python, it runs as plain Python."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return cast(F, register_jitable(error_model="numpy", **options)(function))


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
