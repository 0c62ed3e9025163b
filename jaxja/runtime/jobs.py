"""One resumable map, on this machine's cores or on a Dask cluster."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

import jaxja
from jaxja.runtime.workers import as_they_finish, on_cores, progress_bar

K = TypeVar("K")
R = TypeVar("R")

_CONNECT_SECONDS = 10
_log = logging.getLogger("jaxja")


def _run(job: tuple[Any, Callable[[], R]], version: str | None = None) -> R:
    if version not in (None, jaxja.__version__):
        raise ValueError(f"a worker has jaxja {jaxja.__version__}, and this machine has {version}")
    return job[1]()


def _on_cluster(jobs: Iterable[K], address: str) -> Generator[tuple[K, Any], None, None]:
    """Each job with its result, as they finish.

    A job carries its data, so workers need no disk, and a lost one loses nothing.
    """
    waiting = iter(jobs)
    if (first := next(waiting, None)) is None:
        return
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask: install jaxja with its "cluster" extra') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"{address}: no Dask scheduler answers there ({error})") from None

    def submit(job: Any) -> Any:
        return client.submit(_run, (None, job[1]), jaxja.__version__, pure=False)

    def wait_for_one(futures: list[Any]) -> object:
        return distributed.wait(futures, return_when="FIRST_COMPLETED")

    def ahead() -> int:
        return 2 + 2 * int(sum(client.nthreads().values()))

    with client:
        if not client.nthreads():
            _log.warning("%s has no workers yet; waiting for one", address)
        try:
            yield from as_they_finish(
                submit, wait_for_one, itertools.chain([first], waiting), ahead
            )
        except (OSError, CancelledError, distributed.KilledWorker, RuntimeError) as error:
            raise ValueError(
                f"{address}: the cluster failed ({error}); finished work is kept, so run again"
            ) from None


class Method(NamedTuple):
    """A way to compute results.

    Attributes:
        function: of a list of inputs and ``cache=``. It gives a result for each, or None for one
            that it leaves to the next method.
        groups: splits the missing keys among the jobs. It may leave some out. By default each
            has a job to itself.
    """

    function: Callable[..., Sequence[Any]]
    groups: Callable[[list[Any]], Iterable[Sequence[Any]]] = zip


class Execution(NamedTuple):
    """Where a map runs, and whether it shows a progress bar with this title."""

    title: str
    progress: bool
    scheduler: str | None
    cache: Any


def resumable_map(
    methods: Sequence[Method],
    keys: Sequence[K],
    input_of: Callable[[K], Any],
    known: dict[K, R],
    save: Callable[[dict[K, R]], object],
    execution: Execution,
) -> tuple[dict[K, R], int]:
    """The result for each key, and how many were not ``known``. Each is saved as it arrives."""
    title, progress, scheduler, cache = execution
    results = {key: known[key] for key in keys if key in known}
    count = len(keys) - len(results)
    with progress_bar(progress, title, "pair", len(keys), len(results)) as bar:
        for function, groups in methods:
            # A worker's disk need not have the cache's folder.
            work = functools.partial(function, cache=None if scheduler else cache)
            waiting = groups([key for key in keys if key not in results])
            jobs = ((some, functools.partial(work, list(map(input_of, some)))) for some in waiting)
            finished = _on_cluster(jobs, scheduler) if scheduler else on_cores(_run, jobs)
            with contextlib.closing(finished):
                for (some, _), found in finished:
                    done = {k: one for k, one in zip(some, found, strict=True) if one is not None}
                    save(done)
                    results |= done
                    bar.update(len(done))
    return results, count
