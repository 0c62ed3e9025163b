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


def blas_threads(count: int) -> contextlib.AbstractContextManager[Any]:
    """Within this block LAPACK takes no more cores. Its idle threads spin, and slow ours."""
    import scipy.linalg  # noqa: F401  JAX calls this LAPACK, which must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    return threadpool_limits(max(count, 1), "blas")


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


def as_they_finish(
    submit: Callable[[T], Any],
    wait_for_one: Callable[[list[Any]], Any],
    items: Iterable[T],
    ahead: Callable[[], int],
) -> Iterator[tuple[T, Any]]:
    """Each item with the result of its future. At most ``ahead()`` are under way at a time."""
    waiting, pending = iter(items), dict[Any, T]()
    while True:
        room = max(ahead() - len(pending), 0)
        pending.update((submit(item), item) for item in itertools.islice(waiting, room))
        if not pending:
            return
        for future in wait_for_one(list(pending)).done:
            yield pending.pop(future), future.result()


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
    pool, first = futures.ThreadPoolExecutor(threads), futures.FIRST_COMPLETED
    try:
        yield from as_they_finish(
            lambda item: pool.submit(call, item),
            lambda some: futures.wait(some, return_when=first),
            items,
            lambda: 2 * threads,
        )
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def on_cores(function: Callable[[T], R], items: Iterable[T]) -> Generator[tuple[T, R], None, None]:
    """`in_threads` on every core. One thread more fills the waits for Python's lock."""
    with blas_threads(1):
        yield from in_threads(function, items, cores() + 1)
