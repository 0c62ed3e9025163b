"""`gromov_distances`: all pairs of many spaces, and proofs of their nearest neighbours."""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxja.formats import database
from jaxja.formats.distances import write_distances
from jaxja.formats.maps import write_map
from jaxja.formats.text.files import PathLike
from jaxja.formats.text.tables import write_csv
from jaxja.numerics.tracing import on_host
from jaxja.problem import checks, couplings
from jaxja.runtime.jobs import Execution, Method, resumable_map
from jaxja.solvers import nearest
from jaxja.solvers.couplings import pairs
from jaxja.solvers.couplings.pairs import TILE, Space

MAX_SPACES = 5000
"""Each pair takes about 40 bytes, and a few milliseconds."""

# Squares of larger distances, and their sums, would overflow.
_LARGEST = 1e100
_log = logging.getLogger("jaxja")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GromovDistances:
    """The result of `gromov_distances`, in NumPy. A skipped space has NaN, -1 and False.

    Attributes:
        cost: (N, N), that of the best plan found for each pair.
        lower_bound: (N, N), no plan costs less.
        neighbours: (N, k), the nearest other spaces by ``cost``, or None without k.
        proven: (N,), no other space is nearer than ``1 - target_gap`` times the farthest of those.
        solved: (N, N), the pairs that got more than the cheap bound.
        names: those of the spaces.
        skipped: why each space that could not be used was left out.
    """

    cost: np.ndarray
    lower_bound: np.ndarray
    neighbours: np.ndarray | None
    proven: np.ndarray | None
    solved: np.ndarray
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    skipped: tuple[str, ...] = dataclasses.field(metadata={"static": True})


def check_count(count: int) -> None:
    if count > MAX_SPACES:
        raise ValueError(
            f"{count:,} spaces are past the limit of {MAX_SPACES:,}: take fewer at a time"
        )


def _checked(matrix: Any, weights: Any) -> Space:
    matrix, weights = map(
        np.asarray, couplings.checked_side("its matrix", matrix, "weights", weights)
    )
    if matrix.dtype == object or float(abs(matrix).max()) > _LARGEST:
        raise ValueError("its numbers are too large, or have too many digits: rescale them")
    if not 1 / _LARGEST**0.25 < float(weights.sum()) < _LARGEST**0.25:
        raise ValueError(f"its weights add up to {weights.sum():g}")
    return Space(matrix.astype(float), weights.astype(float))


def _usable(spaces: Any, weights: Any) -> tuple[list[str], dict[int, Space], list[str]]:
    """The names of all, those that can be used by their places, and why the others cannot."""
    if not hasattr(spaces, "__len__") or isinstance(spaces, str):
        raise TypeError("spaces must be a stack, a list or a dict of matrices")
    check_count(len(spaces))
    keys = list(spaces) if isinstance(spaces, Mapping) else list(range(len(spaces)))
    if weights is not None and len(weights) != len(keys):
        raise ValueError(f"there are {len(keys)} spaces, and {len(weights)} vectors of weights")
    found, skipped = {}, []
    for at, key in enumerate(keys):
        own = None if weights is None else weights[key if isinstance(weights, Mapping) else at]
        try:
            found[at] = _checked(spaces[key], own)
        except (ValueError, TypeError) as error:
            skipped.append(f"space {key} is skipped: {error}")
            _log.warning("%s", skipped[-1])
    if len(found) < 2:
        raise ValueError("a distance needs two or more spaces that can be used")
    sums = [one.weights.sum() for one in found.values()]
    if np.ptp(sums) > couplings.SAME_SUM * min(sums):
        raise ValueError(
            f"the weights need one sum, but have from {min(sums):.8g} to {max(sums):.8g}"
        )
    return list(map(str, keys)), found, skipped


def _to_version_1(sql: Any) -> None:
    sql("CREATE TABLE results (task TEXT PRIMARY KEY, numbers BLOB NOT NULL)")


class _Work:
    """Runs tasks on some spaces. Each result is saved under a digest of all that it depends on."""

    def __init__(self, spaces: list[Space], sql: Any, where: Execution) -> None:
        self.spaces, self._sql, self._where = spaces, sql, where
        self._mixed = len({len(one.weights) for one in spaces}) > 1
        self._digests = [
            hashlib.sha256(b"".join(part.astype("<f8").tobytes() for part in one)).hexdigest()
            for one in spaces
        ]

    def run(
        self, function: Any, tasks: list[Any], input_of: Callable[[Any], Any], *words: str
    ) -> Any:
        """A task is the places of some spaces, those of some others, and its settings."""

        def name(task: Any) -> str:
            digests = [[self._digests[at] for at in side] for side in task[:2]]
            return hashlib.sha256(repr((digests, task[2:], self._mixed)).encode()).hexdigest()

        def save(done: dict[Any, np.ndarray]) -> None:
            for task, numbers in done.items() if self._sql else ():
                row = name(task), numbers.astype("<f8").tobytes()
                self._sql("REPLACE INTO results VALUES (?, ?)", row)

        known = {
            task: np.frombuffer(numbers, "<f8")
            for task in (tasks if self._sql else ())
            for (numbers,) in self._sql("SELECT numbers FROM results WHERE task = ?", (name(task),))
        }
        method = Method(functools.partial(function, mixed=self._mixed))
        where = self._where._replace(title=words[0], unit=words[1])
        return resumable_map([method], tasks, input_of, known, save, where)[0]

    def cheap_tables(self) -> np.ndarray:
        """The costs and the bounds of all pairs, with ``inf`` on the diagonal."""
        order = np.argsort([len(one.weights) for one in self.spaces], kind="stable").tolist()
        blocks = [tuple(order[at : at + TILE]) for at in range(0, len(order), TILE)]
        tasks = [(a, b, a == b) for at, b in enumerate(blocks) for a in blocks[: at + 1]]

        def wanted(task: Any) -> np.ndarray:
            i, j = np.indices((TILE, TILE))
            return (i < len(task[0])) & (j < len(task[1])) & ((i < j) | (not task[2]))

        def input_of(task: Any) -> Any:
            return [[self.spaces[at] for at in side] for side in task[:2]], wanted(task)

        tables = np.full((2, len(order), len(order)), np.inf)
        for task, found in self.run(pairs.look, tasks, input_of, "bounding", "block").items():
            i, j = np.nonzero(wanted(task))
            rows, columns = np.array(task[0])[i], np.array(task[1])[j]
            tables[:, rows, columns] = tables[:, columns, rows] = found.reshape(2, TILE, TILE)[
                :, i, j
            ]
        return tables

    def solved(
        self, wanted: list[nearest.Pair], limits: np.ndarray, gap: float, branch: bool
    ) -> dict[nearest.Pair, Any]:
        """A pair may stop once it is too far for both of its spaces."""
        unique = sorted({(min(pair), max(pair)) for pair in wanted})
        tasks = [((i,), (j,), float(limits[[i, j]].max()), branch, gap) for i, j in unique]

        def input_of(task: Any) -> Any:
            return [self.spaces[at] for (at,) in task[:2]], *task[2:4]

        function = functools.partial(pairs.solve, target_gap=gap)
        found = self.run(function, tasks, input_of, "branching" if branch else "solving", "pair")
        return {
            pair: found[task]
            for (i, j), task in zip(unique, tasks, strict=True)
            for pair in ((i, j), (j, i))
        }


@contextlib.contextmanager
def _store(out: PathLike | None) -> Iterator[Any]:
    if out is None:
        yield None
        return
    Path(out).mkdir(parents=True, exist_ok=True)
    with database.opened(Path(out, "gromov.sqlite"), [_to_version_1]) as sql:
        yield sql


def _neighbours(cost: np.ndarray, lower: np.ndarray, k: int, gap: float) -> tuple[np.ndarray, ...]:
    """The k nearest of each space, and the mask of the others that could still be nearer."""
    near = np.array([np.argsort(row, kind="stable")[:k].copy() for row in cost])
    rows = np.arange(len(cost))[:, None]
    rivals = ~(lower >= (1 - gap) * cost[rows, near[:, -1:]])
    rivals[rows, near] = False
    return near, rivals


def _searched(work: _Work, k: int | None, gap: float) -> tuple[np.ndarray, ...]:
    """The costs, the bounds, and which pairs were solved."""
    cost, lower = work.cheap_tables()

    def limits(cost: np.ndarray) -> np.ndarray:
        return (1 - gap) * nearest.limits_of(cost, k, math.inf)

    solve = functools.partial(work.solved, gap=gap)
    first = functools.partial(solve, branch=False)
    solved = nearest.settle(cost, lower, limits, first, k or len(cost))
    if k is not None and len(left := np.argwhere(_neighbours(cost, lower, k, gap)[1])):
        for pair, (distance, bound) in solve(
            [(i, j) for i, j in left.tolist()], limits(cost), branch=True
        ).items():
            cost[pair], lower[pair] = min(cost[pair], distance), max(lower[pair], bound)
    return cost, np.minimum(lower, cost), solved


def gromov_distances(
    spaces: Any,
    weights: Any = None,
    *,
    k: int | None = None,
    target_gap: float = 0.01,
    out: PathLike | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    cache: PathLike | None = None,
) -> GromovDistances:
    """`gromov_wasserstein` for all pairs of some spaces. It runs on the host.

    A matrix that is not square or not finite is named through the ``jaxja`` logger, and skipped.

    Args:
        spaces: a stack, a list or a dict of square matrices, of any sizes; at most 5,000.
        weights: a vector for each, all with one sum. By default they are even and add up to 1.
        k: find and prove so many neighbours of each space. Only the pairs that could be among them
            are then solved, and the others keep a cheap plan and bound. Without it, all are solved.
        target_gap: the gap at which a pair is done, and the slack of a proof of neighbours.
        out: a folder for ``distances.csv``, ``lower_bounds.csv``, ``neighbours.csv`` and
            ``map.png``. Results are saved there as they finish, for a later call to go on from.
        scheduler: the address of a Dask scheduler to run the pairs on.
        progress: show progress and the time left on standard error.
        cache: as in `solve`.

    >>> found = gromov_distances([[[0, d], [d, 0]] for d in (1, 2, 5)], k=1)
    >>> found.neighbours.ravel().tolist(), found.proven.tolist()
    ([1, 0, 1], [True, True, True])

    Reference: Govek et al., "CAJAL enables analysis and integration of single-cell morphological
    data using metric geometry", Nature Communications 14 (2023).
    """
    if not on_host(spaces, weights):
        raise ValueError("gromov_distances does not work under jit: use gromov_wasserstein there")
    checks.check_option("target_gap", target_gap)
    if not target_gap < 1:
        raise ValueError(f"target_gap must be under 1, not {target_gap}")
    names, usable, skipped = _usable(spaces, weights)
    if k is not None and not 1 <= operator.index(k) < len(usable):
        raise ValueError(
            f"k must be from 1 to {len(usable) - 1}, for {len(usable)} spaces, not {k}"
        )
    with _store(out) as sql:
        work = _Work(list(usable.values()), sql, Execution("", progress, scheduler, cache))
        cost, lower, solved = _searched(work, k, float(target_gap))
    near, rivals = _neighbours(cost, lower, k or 1, target_gap)
    proven, places = ~rivals.any(1), np.array(list(usable))
    for table in (cost, lower):
        np.fill_diagonal(table, 0)
    if out is not None:
        _write(Path(out), [names[at] for at in places], cost, lower, near, proven)

    def spread(values: Any, filler: Any, axes: int) -> np.ndarray:
        whole = np.full((len(names),) * axes + values.shape[axes:], filler, values.dtype)
        whole[np.ix_(*[places] * axes)] = values
        return whole

    found: tuple[Any, Any] = (
        (spread(places[near], -1, 1), spread(proven, False, 1)) if k else (None, None)
    )
    tables = spread(cost, np.nan, 2), spread(lower, np.nan, 2)
    return GromovDistances(*tables, *found, spread(solved, False, 2), tuple(names), tuple(skipped))


def _write(out: Path, names: Sequence[str], cost: Any, lower: Any, near: Any, proven: Any) -> None:
    write_distances(out / "distances.csv", names, cost)
    write_distances(out / "lower_bounds.csv", names, lower)
    rows = (
        [name, names[j], cost[i, j], lower[i, j], str(proven[i]).lower()]
        for i, name in enumerate(names)
        for j in near[i]
    )
    header = ["name", "neighbour", "distance", "lower_bound", "proven"]
    write_csv(out / "neighbours.csv", [header, *rows])
    write_map(out / "map.png", names, np.sqrt(np.maximum(cost, 0)), near, proven)
