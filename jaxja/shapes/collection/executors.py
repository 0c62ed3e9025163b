"""Where the pairs of a collection run: on this machine's cores, or on a Dask cluster."""

import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError

import jax
from threadpoolctl import threadpool_limits

import jaxja
from jaxja.formats.files import PathLike
from jaxja.shapes.pair.fit import Fit, fit_pairs
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.solvers.workers import as_they_finish, cores, in_threads

Pair = tuple[str, str]

_ACCELERATOR_GROUP = 64
_CONNECT_SECONDS = 10
_log = logging.getLogger("jaxja")


def locally(
    pairs: Sequence[Pair], shapes: Mapping[str, Subject], settings: Settings, cache: PathLike | None
) -> Iterator[tuple[Pair, Fit]]:
    """A CPU takes one pair to a core, and an accelerator a whole batch."""
    on_cpu = jax.default_backend() == "cpu"
    size = 1 if on_cpu else _ACCELERATOR_GROUP

    def fit(group: Sequence[Pair]) -> list[Fit]:
        return fit_pairs([(shapes[a], shapes[b]) for a, b in group], settings, None, cache)

    groups = (pairs[at : at + size] for at in range(0, len(pairs), size))
    # The pairs keep every core busy, and idle BLAS threads would spin against them.
    with threadpool_limits(1, "blas"):
        for group, fits in in_threads(fit, groups, cores() if on_cpu else 2):
            if any(fit.status == "interrupted" for fit in fits):
                raise KeyboardInterrupt
            yield from zip(group, fits, strict=True)


def _match_pair(shapes: tuple[Subject, Subject], settings: Settings, version: str) -> Fit:
    """The task that a worker runs."""
    if version != jaxja.__version__:
        raise ValueError(f"a worker has jaxja {jaxja.__version__}, and this machine has {version}")
    return fit_pairs([shapes], settings)[0]


def on_cluster(
    pairs: Sequence[Pair], shapes: Mapping[str, Subject], settings: Settings, address: str
) -> Iterator[tuple[Pair, Fit]]:
    """Each task carries its two shapes, so workers need no disk, and a lost one loses no data."""
    if not pairs:
        return
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask: install jaxja with its "cluster" extra') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"{address}: no Dask scheduler answers there ({error})") from None

    def submit(pair: Pair) -> "distributed.Future":
        if settings.energy == "shape":
            for one in pair:
                shapes[one].cells(settings.points)  # Once here, and not in every task.
        task = functools.partial(
            _match_pair, (shapes[pair[0]], shapes[pair[1]]), settings, jaxja.__version__
        )
        return client.submit(task, pure=False)

    def wait_for_one(futures: list["distributed.Future"]) -> object:
        return distributed.wait(futures, return_when="FIRST_COMPLETED")

    with client:
        if not client.nthreads():
            _log.warning("%s has no workers yet; waiting for one", address)
        try:
            yield from as_they_finish(
                submit, wait_for_one, pairs, lambda: 2 + 2 * sum(client.nthreads().values())
            )
        except (OSError, CancelledError, distributed.KilledWorker, RuntimeError) as error:
            raise ValueError(
                f"{address}: the cluster failed ({error}); finished pairs are kept, so run again"
            ) from None
