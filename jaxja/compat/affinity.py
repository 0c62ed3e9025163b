"""pygmtools' affinity matrices."""

from typing import Any

import numpy as np

from jaxja.numerics.tracing import traced
from jaxja.problem import checks, stacking
from jaxja.problem.dense.constructors import lawler
from jaxja.problem.model import Problem


def from_affinity(
    K: Any, n1: Any = None, n2: Any = None, *, n1max: int | None = None, n2max: int | None = None
) -> Problem:
    """The problem of maximising ``vec(X)ᵀ K vec(X)``, so that ``-cost`` is the affinity.

    Node i with node a is index ``a · n1max + i``. A batch of matrices gives a stacked problem
    for `solve_batch` or ``jax.vmap``, in whose results the padded nodes are -1.

    Args:
        K: (n1max · n2max, n1max · n2max), or a batch of those.
        n1: the nodes of the first graph: a number, or one for each member of the batch.
        n2: likewise for the second graph.
        n1max: the padded size of the first graph; by default the largest ``n1``.
        n2max: likewise for the second graph.

    >>> from jaxja import objective
    >>> float(objective(from_affinity(np.diag([1.0, 2, 3, 4]), 2, 2), [0, 1]))
    -5.0

    Reference: ``pygmtools.utils.build_aff_mat``, which makes K.
    """
    K = checks.as_numbers("K", K)
    if K.ndim not in (2, 3):
        raise ValueError(f"K must be a matrix or a batch of matrices, but has shape {K.shape}")
    batch = K if K.ndim == 3 else K[None]
    rows, n1max = _sizes("n1", n1, n1max, len(batch))
    columns, n2max = _sizes("n2", n2, n2max, len(batch))
    if K.shape[-2:] != (n1max * n2max,) * 2:
        raise ValueError(
            f"K has shape {K.shape}, but graphs of {n1max} and {n2max} nodes "
            f"need {n1max * n2max} rows and columns"
        )
    taus = batch.reshape(-1, n2max, n1max, n2max, n1max).transpose(0, 2, 1, 4, 3)
    problems = [
        lawler(np.zeros((i, a), np.float32), tau[:i, :a, :i, :a], maximize=True)
        for tau, i, a in zip(taus, rows, columns, strict=True)
    ]
    if K.ndim == 2:
        return problems[0]
    if any(problem.shape != (n1max, n2max) for problem in problems):
        problems = [stacking.pad(problem, (n1max, n2max)) for problem in problems]
    return stacking.stack(problems)


def _sizes(name: str, given: Any, padded: int | None, count: int) -> tuple[list[int], int]:
    if given is None and padded is None:
        raise ValueError(f"give {name} or {name}max")
    if traced(given):
        raise ValueError(f"{name} sets a shape, so it must be known when jit traces")
    sizes = np.ravel(checks.as_array(name, padded if given is None else given))
    largest = int(sizes.max(initial=0) if padded is None else padded)
    if len(sizes) not in (1, count) or not np.isin(sizes, np.arange(1, largest + 1)).all():
        raise ValueError(
            f"{name} must hold one size from 1 to {name}max for each of {count} matrices"
        )
    return np.broadcast_to(sizes, count).astype(int).tolist(), largest
