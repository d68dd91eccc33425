"""Reading on one core while the other works: kernels, NumPy and Polars free the GIL."""

import contextvars
import queue
import threading
from collections.abc import Generator, Iterator
from typing import TypeVar

T = TypeVar("T")


def ahead(items: Iterator[T], depth: int = 3) -> Generator[T, None, None]:
    """The same items and error, fetched up to `depth` ahead by a thread."""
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
