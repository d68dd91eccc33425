"""Independent runs spread over this machine's cores.

The workers are loky's. Unlike the standard library's, they do not run the caller's script again,
so that it needs no `__main__` guard.
"""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from flowsplit.core.results import Progress

T = TypeVar("T")
R = TypeVar("R")

# loky takes a worker that grows by 300 MB to be leaking, and replaces it with a warning. A large
# simulation grows by more.
_WORKER_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}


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
    from loky import ProcessPoolExecutor

    lifeline, held = multiprocessing.Pipe(duplex=False)
    with lifeline, held:
        pool = ProcessPoolExecutor(
            count, initializer=_become_worker, initargs=(lifeline,), env=_WORKER_ENVIRONMENT
        )
        try:
            yield pool.submit
        finally:
            pool.shutdown(kill_workers=True)


def _become_worker(lifeline: Connection) -> None:
    """Exit when the parent's end of the `lifeline` pipe closes, as it does if that is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("flowsplit").setLevel(logging.ERROR)
    threading.Thread(target=watch, daemon=True).start()
