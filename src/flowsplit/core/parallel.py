"""Independent runs spread over this machine's cores."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from flowsplit.core.results import Progress

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(function: Callable[[T], R], jobs: Sequence[T], progress: Progress) -> list[R]:
    """`function` of each job, in order. Put the longest jobs first."""
    with local_workers(min(cores(), len(jobs))) as submit:
        futures = [submit(function, job) for job in jobs]
        for finished, future in enumerate(as_completed(futures), 1):
            future.result()
            progress(finished / len(jobs))
    return [future.result() for future in futures]


@contextmanager
def local_workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """A way to submit importable functions. Leaving the context abandons those still under way."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)

    def submit(function: Callable[..., Any], *arguments: object) -> Future[Any]:
        with _main_hidden():  # submitting is what starts workers
            return pool.submit(function, *arguments)

    with lifeline, ProcessPoolExecutor(count, context, _become_worker, (lifeline,)) as pool, held:
        yield submit


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A new worker would run the caller's script again, unless that has a `__main__` guard."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _become_worker(lifeline: Connection) -> None:
    """A worker ends when its parent lets go of the `lifeline`, as it does even if it is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("flowsplit").setLevel(logging.ERROR)
    threading.Thread(target=watch, daemon=True).start()
