"""Where the pairs of a collection run: on this machine's cores, or on a Dask cluster."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from jaxja.formats.files import PathLike
from jaxja.placement import platform
from jaxja.shapes.pair.fit import Fit, fit_pairs
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.solvers import cluster
from jaxja.solvers.workers import cores, in_threads

Pair = tuple[str, str]

_ACCELERATOR_GROUP = 64


def locally(
    pairs: Sequence[Pair], shapes: Mapping[str, Subject], settings: Settings, cache: PathLike | None
) -> Iterator[tuple[Pair, Fit]]:
    """A CPU takes one pair to a core, and an accelerator a whole batch."""
    on_cpu = platform() == "cpu"
    size = 1 if on_cpu else _ACCELERATOR_GROUP

    def fit(group: Sequence[Pair]) -> list[Fit]:
        return fit_pairs([(shapes[a], shapes[b]) for a, b in group], settings, None, cache)

    groups = (pairs[at : at + size] for at in range(0, len(pairs), size))
    # One thread more than cores fills the waits for Python's lock.
    # The pairs keep every core busy, and idle BLAS threads would spin against them.
    with threadpool_limits(1, "blas"):
        for group, fits in in_threads(fit, groups, cores() + 1 if on_cpu else 2):
            if any(fit.status == "interrupted" for fit in fits):
                raise KeyboardInterrupt
            yield from zip(group, fits, strict=True)


def _match_pair(shapes: tuple[Subject, Subject], settings: Settings) -> Fit:
    return fit_pairs([shapes], settings)[0]


def on_cluster(
    pairs: Sequence[Pair], shapes: Mapping[str, Subject], settings: Settings, address: str
) -> Iterator[tuple[Pair, Fit]]:
    def job(pair: Pair) -> Any:
        for one in pair if settings.energy == "shape" else ():
            shapes[one].cells(settings.points)  # Once here, and not in every task.
        return functools.partial(_match_pair, (shapes[pair[0]], shapes[pair[1]]), settings)

    return cluster.on_cluster(((pair, job(pair)) for pair in pairs), address)
