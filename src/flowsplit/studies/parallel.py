"""Independent runs spread over this machine's cores."""

import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

from flowsplit.core.results import Progress

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(function: Callable[[T], R], jobs: Sequence[T], progress: Progress) -> list[R]:
    """`function` of each job, in order. Both must pickle. Put the longest jobs first."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores(), len(jobs)), context, _leave_talking_to_parent) as pool:
        futures = [pool.submit(function, job) for job in jobs]
        try:
            for finished, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(finished / len(jobs))
        except BaseException:
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


def _leave_talking_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    logging.getLogger("flowsplit").setLevel(logging.ERROR)
