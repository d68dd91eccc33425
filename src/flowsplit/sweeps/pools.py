"""Where runs happen: in this process, in local processes, or on a Dask cluster."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any, NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.core.parallel import local_workers

log = logging.getLogger("flowsplit")

_CONNECT_SECONDS = 10  # ample on any network, and soon enough to report a wrong address
_RECOUNT_SECONDS = 2.0  # how soon workers that join a cluster are put to use
_RESUME = "Finished runs are kept: run the sweep again"


class Pool(NamedTuple):
    submit: Callable[..., Future[Any]]
    concurrency: Callable[[], int]  # how many runs should be under way


def open_pool(jobs: int, scheduler: str | None) -> AbstractContextManager[Pool]:
    """A pool of local processes or a cluster. Leaving it abandons the runs still under way."""
    if scheduler:
        return _cluster(scheduler)
    return _processes(jobs) if jobs > 1 else nullcontext(Pool(_run_here, lambda: 1))


def _run_here(function: Callable[..., Any], *arguments: object) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function(*arguments))
    return future


@contextmanager
def _processes(jobs: int) -> Iterator[Pool]:
    try:
        with local_workers(jobs) as submit:
            yield Pool(submit, lambda: jobs)
    except BrokenProcessPool:
        cause = "a worker process died, perhaps for lack of memory"
        raise InputError(cause, fix=f"{_RESUME}, with fewer --jobs.") from None


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    """A pool on a Dask cluster, whose scheduler gives a dead worker's runs to another."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        fix = "Install it: pip install 'flowsplit[cluster]'"
        raise InputError("a cluster needs Dask distributed", fix=fix) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        fix = "Give the address that `dask scheduler` prints, such as tcp://10.0.0.5:8786."
        raise InputError(f"no Dask scheduler answers at {address}", fix=fix) from None
    try:
        with _muted("distributed.client"), _muted("tornado.application"), closing(client):
            yield Pool(client.get_executor(pure=False).submit, _ClusterConcurrency(client))
    except KilledWorker:
        cause = "one run killed every worker that tried it, perhaps for lack of memory"
        raise InputError(cause, fix=f"{_RESUME}, on larger workers.") from None
    except (CancelledError, OSError):
        raise InputError(f"the scheduler at {address} has gone", fix=f"{_RESUME}.") from None


@contextmanager
def _muted(name: str) -> Iterator[None]:
    """Silence a logger, as Dask logs tracebacks for abandoned runs. Real failures still raise."""
    logger = logging.getLogger(name)
    before = logger.disabled
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = before


class _ClusterConcurrency:
    """How many runs to submit: twice the cluster's threads, so that none waits for the network."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads = -1
        self._due = 0.0

    def __call__(self) -> int:
        if self._client.status != "running":
            raise ConnectionError
        if time.monotonic() >= self._due:
            threads = sum(self._client.nthreads().values())
            if self._threads and not threads:
                log.info("The cluster has no workers. Waiting for one.")
            self._threads = threads
            self._due = time.monotonic() + _RECOUNT_SECONDS
        return max(2 * self._threads, 1)
