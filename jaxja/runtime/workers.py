"""Keep the CPU's cores busy with independent pieces of JAX work."""

import contextlib
import contextvars
import functools
import itertools
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

from jaxja.runtime.clock import cancelled
from jaxja.runtime.placement import inheriting_settings

T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def cores() -> int:
    """How many cores this process may use, within its affinity and its container's quota."""
    from loky import cpu_count  # Slow to import.

    return int(cpu_count())


@functools.cache
def _libraries() -> Any:
    """Finding them reads all of the process's memory map."""
    import scipy.linalg  # noqa: F401  JAX calls this LAPACK, which must be loaded to be limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """Within this block LAPACK takes no more cores. Its idle threads spin, and slow ours."""
    return _libraries().limit(limits=max(count, 1), user_api="blas")


@contextlib.contextmanager
def ticking(tick: Callable[[float], Any], every: float) -> Iterator[None]:
    """Within this block a thread calls ``tick`` with the seconds so far, while XLA compiles too."""
    done, began = threading.Event(), time.monotonic()

    def run() -> None:
        while not done.wait(every):
            tick(time.monotonic() - began)

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def progress_bar(shown: bool, title: str, unit: str, total: int | None, done: int) -> Any:
    """With the time left. A log file gets a line every few seconds."""
    from tqdm import tqdm  # Slow to import.

    return tqdm(
        desc=title,
        unit=unit,
        total=total,
        initial=done,
        disable=not shown or done == total,
        smoothing=0.02,
        mininterval=0.2 if sys.stderr.isatty() else 5,
        miniters=1,
    )


def in_threads(
    function: Callable[[T], R], items: Iterable[T], threads: int
) -> Iterator[tuple[T, R]]:
    """Each item with its result, as they finish. Threads inherit the caller's settings."""
    if threads <= 1:
        yield from ((item, function(item)) for item in items)
        return
    context, abandoned = contextvars.copy_context(), threading.Event()
    context.run(cancelled.set, abandoned)
    call = inheriting_settings(lambda item: context.copy().run(function, item))
    pool, waiting = futures.ThreadPoolExecutor(threads), iter(items)
    pending: dict[futures.Future[R], T] = {}
    try:
        while True:
            room = itertools.islice(waiting, 2 * threads - len(pending))
            pending.update((pool.submit(call, item), item) for item in room)
            if not pending:
                return
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def on_cores(function: Callable[[T], R], items: Iterable[T]) -> Generator[tuple[T, R], None, None]:
    """`in_threads` on every core. One thread more fills the waits for Python's lock."""
    with blas_threads(1):
        yield from in_threads(function, items, cores() + 1)
