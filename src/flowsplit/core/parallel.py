"""Work on several cores: runs in processes or threads, and reading ahead.

The workers are loky's. Unlike the standard library's, they do not run the caller's script again,
so that it needs no `__main__` guard.
"""

import contextvars
import logging
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from flowsplit.core.results import Progress, one_of

T = TypeVar("T")
R = TypeVar("R")

# loky takes a worker that grows by 300 MB to be leaking, and replaces it with a warning. A large
# simulation grows by more.
_WORKER_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_REPORT_EVERY = 0.1  # seconds


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(function: Callable[[T], R], jobs: Sequence[T], progress: Progress) -> list[R]:
    """The result of `function` for each job, in order. Put the longest jobs first."""
    with local_workers(min(cores(), len(jobs))) as submit:
        futures = [submit(function, job) for job in jobs]
        for finished, future in enumerate(as_completed(futures), 1):
            future.result()
            progress(finished / len(jobs))
    return [future.result() for future in futures]


class _AbandonedError(Exception):
    """Ends a thread's job at its next report of progress."""


def run_in_threads(jobs: Sequence[Callable[[Progress], R]], progress: Progress) -> list[R]:
    """The result of each job, in order, for jobs that spend their time in compiled code.

    Threads start at once and share that code, where workers would each take a second to load it.
    The first job runs in the calling thread, and the others wait for its first report, so that
    one thread compiles. In a worker, whose siblings have the other cores, all run in turn.
    """
    if cores() == 1 or len(jobs) < 2 or multiprocessing.parent_process():
        return [job(one_of(progress, n, len(jobs))) for n, job in enumerate(jobs)]
    done = [0.0] * len(jobs)
    futures = list[Future[R]]()
    abandoned = threading.Event()

    def report(number: int, part: float) -> None:
        if abandoned.is_set():
            raise _AbandonedError
        done[number] = part

    def lead(part: float) -> None:
        if not futures:
            futures.extend(
                pool.submit(contextvars.copy_context().run, job, partial(report, n))
                for n, job in enumerate(jobs[1:], 1)
            )
        done[0] = part
        progress(sum(done) / len(jobs))

    # One thread more than there are cores, or else the last of three jobs would run alone on two.
    with ThreadPoolExecutor(cores()) as pool:
        try:
            first = jobs[0](lead)
            lead(1.0)
            while wait(futures, _REPORT_EVERY).not_done:
                lead(1.0)
            lead(1.0)
            return [first, *(future.result() for future in futures)]
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


@contextmanager
def local_workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """A way to submit importable functions. Leaving the context abandons those still under way."""
    from loky import ProcessPoolExecutor

    parent_pipe, held = multiprocessing.Pipe(duplex=False)
    with parent_pipe, held:
        pool = ProcessPoolExecutor(
            count, initializer=_become_worker, initargs=(parent_pipe,), env=_WORKER_ENVIRONMENT
        )
        try:
            yield pool.submit
        finally:
            pool.shutdown(kill_workers=True)


def _become_worker(parent_pipe: Connection) -> None:
    """Exit when the parent's end of the `parent_pipe` pipe closes, as it does if that is killed."""

    def watch() -> None:
        parent_pipe.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("flowsplit").setLevel(logging.ERROR)
    threading.Thread(target=watch, daemon=True).start()


def ahead(items: Iterator[T], depth: int = 3) -> Generator[T, None, None]:
    """The same items and error, fetched up to `depth` ahead by a thread. Kernels free the GIL."""
    waiting: queue.Queue[tuple[T] | BaseException | None] = queue.Queue(depth)
    abandoned = threading.Event()

    def fetch() -> None:
        try:
            for item in items:
                waiting.put((item,))
                if abandoned.is_set():
                    return
            waiting.put(None)
        except BaseException as error:
            waiting.put(error)

    # A daemon, since it may be blocked on a pipe when the user interrupts.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(fetch,), daemon=True)
    thread.start()
    try:
        while (fetched := waiting.get()) is not None:
            if isinstance(fetched, BaseException):
                raise fetched
            yield fetched[0]
    finally:
        abandoned.set()
        while not waiting.empty():
            waiting.get()
        thread.join(1)
