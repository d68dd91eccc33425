"""How the simulator's many small functions become one loop without reference counts.

The state is a tuple of a dozen arrays. Counting references to them at each call would take
several times as long as the simulation, and is needless where nothing is allocated.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from flowsplit.core.jit import kernel

F = TypeVar("F", bound=Callable[..., Any])


def loop(function: F) -> F:
    """A kernel that neither allocates nor returns arrays."""
    compiled: Any = kernel(function)
    if compiled is not function:  # as it is when NUMBA_DISABLE_JIT is set
        compiled.targetoptions["_nrt"] = False
    return cast(F, compiled)


def part(function: F) -> F:
    """A piece of a `loop`. Called from Python, it runs as plain Python."""
    options = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return cast(F, register_jitable(error_model="numpy", **options)(function))
