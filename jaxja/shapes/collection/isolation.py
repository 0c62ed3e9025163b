"""Run work in other processes, so that a crash in a native library loses one item alone."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import loky

T = TypeVar("T")
R = TypeVar("R")

# A worker whose parent was killed ends after this long.
_IDLE_SECONDS = 60
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


def in_processes(
    function: Callable[[T], R], items: Iterable[T], count: int
) -> Iterator[tuple[T, R | None]]:
    """Each item with its result as it finishes, or with None if its process died.

    Every process has a pool of its own, since a pool fails as a whole. Unlike those of
    ``multiprocessing``, loky's do not run the user's script again.
    """
    waiting, idle = collections.deque(items), list[Any]()
    busy: dict[Any, tuple[T, Any]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pool = (
                    idle.pop()
                    if idle
                    else loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
                )
                item = waiting.popleft()
                busy[pool.submit(function, item)] = item, pool
            for future in futures.wait(busy, return_when=futures.FIRST_COMPLETED).done:
                item, pool = busy.pop(future)
                if isinstance(future.exception(), loky.BrokenProcessPool):
                    pool.shutdown(wait=False)
                    yield item, None
                else:
                    idle.append(pool)
                    yield item, future.result()
    finally:
        for pool in [*idle, *(pool for _, pool in busy.values())]:
            pool.shutdown(kill_workers=True)
