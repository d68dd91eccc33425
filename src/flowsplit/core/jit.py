"""Compilation of hot loops, cached so that only the first run pays for it.

Numba is imported when a kernel first runs, and never inside `interpreted`, where kernels run as
the plain Python that they are. So a router runs the same policies without a compiler.

What is computed rests only on Numba's public interface. Three savings of time go beyond it, and
each is done without where Numba is arranged otherwise: `_uncounted`, `_load_lightly` and
`_BlasDeferrer`.
"""

import hashlib
import importlib.util
import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("flowsplit")

_SOURCES = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (flowsplit[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_ARRAY_MATHS = ("numba.np.arraymath", "numba.np.old_arraymath")  # the latter in Numba 0.61

_PREFETCHED = 24  # turns ahead: about as many as one load from memory takes

_interpreting = ContextVar("interpreting", default=False)
_waiting_parts: list[Callable[..., Any]] = []


@contextmanager
def interpreted() -> Iterator[None]:
    """Run kernels as plain Python, with compiled code's silence about infinities and overflow."""
    token = _interpreting.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _interpreting.reset(token)


def kernel(function: F) -> F:
    """Compile `function` on first use. Division by zero follows NumPy, not Python."""
    return cast(F, _Kernel(function, nogil=True))


def bare_kernel(function: F) -> F:
    """A kernel that makes no arrays, and so need not count references to those that it passes on.

    The counting can take longer than all the rest of a loop that calls small functions.
    """
    return cast(F, _Kernel(function, counts_references=False, nogil=True))


def inline(function: F) -> F:
    """A helper that is pasted into the kernels that call it.

    A real call counts references to every array that it passes, which can cost more than a
    small helper's work. Each use is compiled anew, so keep this for short, hot functions.
    """
    return cast(F, _Kernel(function, inline="always"))


def part(function: F) -> F:
    """A piece of a `bare_kernel`, merged into it. Called from Python, it runs as plain Python."""
    if _numba.cache_info().currsize:
        _register_part(function)
    else:
        _waiting_parts.append(function)
    return function


def every(count: int) -> Iterable[Any]:
    """Indices for a loop whose turns do not depend on each other, and have no branches.

    Compiled, they are `range(count)`. Interpreted, they are one slice, so NumPy runs the loop.
    """
    return (slice(count),)


def total(value: Any) -> Any:
    """What a turn of a loop over `every` adds to a sum."""
    return value.sum()


def only_if(condition: Any, value: Any) -> Any:
    """`value` where `condition` holds, and else zero. A loop over `every` can have no `if`."""
    return value * condition


def prefetch(array: Any, indices: Any, turn: int) -> None:
    """In a loop over `array[indices[turn]]`, start to load what a later turn will need."""


class _Kernel:
    def __init__(
        self, function: Callable[..., Any], counts_references: bool = True, **options: object
    ) -> None:
        # These two have the names that a Numba dispatcher has for them, where its inliner looks.
        self.py_func = function
        self.targetoptions = options
        self._counts_references = counts_references
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return (self.py_func if _interpreting.get() else self._compiled)(*arguments)

    @cached_property
    def _compiled(self) -> Any:
        options = {"error_model": "numpy", **self.targetoptions}
        if not self._counts_references:
            options |= _uncounted()
        if "inline" in options:
            return _numba().njit(**options)(self.py_func)
        # Numba watches only the kernel's own file, not its callees, constants and types. It names
        # a cache's files after the function, so a name that changes with those finds none stale.
        self.py_func.__qualname__ += f"_{_fingerprint(self.py_func.__module__)}"
        try:
            compiled = _numba().njit(cache=True, **options)(self.py_func)
        except RuntimeError:  # neither the install nor the user's cache directory is writable
            return _numba().njit(**options)(self.py_func)
        _load_lightly(compiled)
        return compiled


def _uncounted() -> dict[str, object]:
    """The option that leaves out reference counts, if this Numba has it."""
    import numba

    options = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {"_nrt": False} if hasattr(options, "_nrt") else {}


def _load_lightly(compiled: Any) -> None:
    """Make `compiled` read its cache without importing Numba's whole compiler. Cached code needs
    only the runtime, and a real compilation does those imports for itself."""
    store = getattr(compiled, "_cache", None)
    if store is None or not hasattr(store, "load_overload"):
        return
    load_fully = store.load_overload

    def load(signature: object, context: object, *more: object) -> Any:
        try:
            importlib.import_module("numba.core.runtime").rtsys.initialize(context)
            return store._load_overload(signature, context, *more)
        except (AttributeError, ImportError, OSError, TypeError):
            return load_fully(signature, context, *more)

    store.load_overload = load


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                self.announced = True
                log.info("Compiling for this machine. Later runs skip this.")

        def on_end(self, _: object) -> None:
            pass

    sys.meta_path.insert(0, _BlasDeferrer())
    event.register("numba:compile", Announcer())
    numba.extending.overload(every, strict=False)(lambda count: lambda count: range(count))
    numba.extending.overload(total, strict=False)(lambda value: lambda value: value)
    numba.extending.register_jitable(only_if)
    # Lets one kernel call another.
    numba.extending.typeof_impl.register(_Kernel)(lambda called, _: numba.typeof(called._compiled))
    _register_prefetch(numba)
    while _waiting_parts:
        _register_part(_waiting_parts.pop())
    return numba


class _BlasDeferrer:
    """An import hook that keeps Numba from importing all of scipy.linalg only to learn that it
    exists. A kernel that uses linear algebra still checks for itself."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in _ARRAY_MATHS and importlib.util.find_spec("scipy"):
            with suppress(ImportError, AttributeError):  # another Numba may be arranged otherwise
                linalg: Any = importlib.import_module("numba.np.linalg")
                check = linalg.ensure_blas
                linalg.ensure_blas = lambda: setattr(linalg, "ensure_blas", check)


def _register_prefetch(numba: Any) -> None:
    from llvmlite import ir
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = signature.args[0]
        word = ir.IntType(32)
        bytes_ = ir.IntType(8).as_pointer()
        array = context.make_array(kind)(context, builder, arguments[0])
        item = cgutils.get_item_pointer(context, builder, kind, array, arguments[1:])
        form = ir.FunctionType(ir.VoidType(), [bytes_, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(item, bytes_), word(0), word(3), word(1)])  # read, keep

    hint = numba.extending.intrinsic(lambda _, array, at: (numba.types.void(array, at), emit))

    def compiled(array: Any, indices: Any, turn: int) -> None:
        hint(array, np.int64(indices[min(turn + _PREFETCHED, len(indices) - 1)]))

    options = {"forceinline": True, **_uncounted()}
    numba.extending.overload(prefetch, jit_options=options, strict=False)(
        lambda array, indices, turn: compiled
    )


def _register_part(function: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    options = {"forceinline": True, "no_cfunc_wrapper": True, **_uncounted()}
    register_jitable(error_model="numpy", **options)(function)


@cache
def _fingerprint(module: str) -> str:
    """A digest of the module's source, and of all of ours that it imports, however indirectly."""
    found = {module}
    waiting = [module]
    while waiting:
        new = _source(waiting.pop())[1] - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(_source(name)[0] for name in sorted(found))).hexdigest()[:16]


@cache
def _source(module: str) -> tuple[bytes, set[str]]:
    """The module's text, and every name in its imports that could be a module of ours."""
    try:
        text = (_SOURCES / f"{module.replace('.', '/')}.py").read_bytes()
    except OSError:  # a package, or a function's name
        return b"", set()
    imports = _IMPORT.findall(text.decode())
    members = {f"{home}.{name}" for home, names in imports for name in re.findall(r"\w+", names)}
    return text, members | {home for home, _ in imports}
