"""One resumable map, on this machine's cores or on a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import math
import pickle
import queue
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

import jaxja
from jaxja.runtime.workers import on_cores, progress_bar

K = TypeVar("K")
R = TypeVar("R")

_CONNECT_SECONDS, _TICK_SECONDS = 5, 0.5
# Dask gives a job up when four workers have died on it. It is then sent again, this many times.
_RESENDS = 4
_log = logging.getLogger("jaxja")

Job = tuple[Any, Callable[[], Any]]
"""What the caller knows a job by, and the call that does it."""


def _run(job: tuple[Any, bytes], version: str) -> Any:
    """The call stays packed until the versions agree, since another could not unpack it."""
    if version != jaxja.__version__:
        raise ValueError(f"a worker has jaxja {jaxja.__version__}, and this machine has {version}")
    return pickle.loads(job[1])()


class Cluster:
    """A job carries its data, so workers need no disk, and a lost one loses nothing.

    Attributes:
        threads: how many jobs its workers could run at a time, when it last looked.
    """

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._looked, self.threads = client, address, -math.inf, 0

    def _count_threads(self) -> None:
        if (now := time.monotonic()) > self._looked + _TICK_SECONDS:
            first, self._looked = self._looked == -math.inf, now
            self.threads = int(sum(self._client.nthreads().values()))
            if first and not self.threads:
                _log.warning("%s has no workers yet; waiting for one", self._address)

    def finishing(
        self, next_job: Callable[[], Job | None], spare: float = 1.0
    ) -> Iterator[tuple[Any, Any] | None]:
        """Each job's name and result as they finish, without end; None after a wait for nothing.

        A job is asked for whenever there is room, which is for a ``spare`` share over the workers'.
        """
        import distributed

        pending, ended = dict[Any, tuple[Job, int]](), queue.SimpleQueue[Any]()

        def submit(job: Job, resends: int) -> None:
            packed = None, distributed.protocol.pickle.dumps(job[1])
            future = self._client.submit(_run, packed, jaxja.__version__, pure=False)
            pending[future.key] = job, resends
            future.add_done_callback(ended.put)

        try:
            while True:
                self._count_threads()
                while len(pending) <= self.threads * (1 + spare) and (new := next_job()):
                    submit(new, 0)
                try:
                    future = ended.get(bool(pending), _TICK_SECONDS)
                    job, resends = pending.pop(future.key)
                    yield job[0], future.result()
                except queue.Empty:
                    yield None
                except distributed.KilledWorker:
                    if resends == _RESENDS:
                        raise
                    submit(job, resends + 1)
        except (OSError, CancelledError, distributed.KilledWorker, RuntimeError) as error:
            raise ValueError(
                f"{self._address}: the cluster failed ({error}); run again to go on"
            ) from None


@contextlib.contextmanager
def connected(address: str) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask: install jaxja with its "cluster" extra') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"{address}: no Dask scheduler answers there ({error})") from None
    with contextlib.closing(client), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield Cluster(client, address)


def _on_cluster(jobs: Iterator[Job], address: str) -> Generator[tuple[Any, Any], None, None]:
    """Each job's name with its result, as they finish."""
    if (first := next(jobs, None)) is None:
        return
    waiting, under_way = itertools.chain([first], jobs), 0

    def next_job() -> Job | None:
        nonlocal under_way
        under_way += (job := next(waiting, None)) is not None
        return job

    with connected(address) as cluster:
        for ended in cluster.finishing(next_job):
            if ended is not None:
                under_way -= 1
                yield ended
            elif not under_way:
                return


def _on_cores(jobs: Iterator[Job]) -> Generator[tuple[Any, Any], None, None]:
    with contextlib.closing(on_cores(lambda job: job[1](), jobs)) as finished:
        yield from ((job[0], found) for job, found in finished)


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
    unit: str = "pair"


def resumable_map(
    methods: Sequence[Method],
    keys: Sequence[K],
    input_of: Callable[[K], Any],
    known: dict[K, R],
    save: Callable[[dict[K, R]], object],
    execution: Execution,
) -> tuple[dict[K, R], int]:
    """The result for each key, and how many were not ``known``. Each is saved as it arrives."""
    title, progress, scheduler, cache, unit = execution
    results = {key: known[key] for key in keys if key in known}
    count = len(keys) - len(results)
    with progress_bar(progress, title, unit, len(keys), len(results)) as bar:
        for function, groups in methods:
            # A worker's disk need not have the cache's folder.
            work = functools.partial(function, cache=None if scheduler else cache)
            waiting = groups([key for key in keys if key not in results])
            jobs = ((some, functools.partial(work, list(map(input_of, some)))) for some in waiting)
            finished = _on_cluster(jobs, scheduler) if scheduler else _on_cores(jobs)
            with contextlib.closing(finished):
                for some, found in finished:
                    done = {k: one for k, one in zip(some, found, strict=True) if one is not None}
                    save(done)
                    results |= done
                    bar.update(len(done))
    return results, count
