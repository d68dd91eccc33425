"""Compilation of code that only scans buffers."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from flowsplit.core.jit import kernel

F = TypeVar("F", bound=Callable[..., Any])


def scanner(function: F) -> F:
    """A `kernel` that makes no arrays, and so need not count references to those that it passes on.

    Counting them takes as long as all the rest of decoding a packet.
    """
    compiled: Any = kernel(function)
    if not numba.config.DISABLE_JIT:
        compiled.targetoptions["_nrt"] = False
    return cast(F, compiled)
