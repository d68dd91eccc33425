"""Reading on one core while the policies run on another."""

import contextvars
import queue
import threading
from collections.abc import Generator, Iterator
from typing import TypeVar

T = TypeVar("T")

_DEPTH = 3  # items that may wait: enough to even out the two sides' bursts


def ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items and error, fetched by a thread. Kernels, NumPy and Polars free the GIL."""
    waiting: queue.Queue[tuple[T] | BaseException | None] = queue.Queue(_DEPTH)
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
