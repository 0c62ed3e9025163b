"""The certified part of `match`, as pure functions for ``jit``, ``vmap`` and ``grad``."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics.tracing import traced
from jaxja.problem.model import Problem
from jaxja.problem.objective import as_matching
from jaxja.shapes.pair.alignment import best_motion
from jaxja.shapes.pair.energy import STRETCHED, energy_between
from jaxja.shapes.pair.hands import is_symmetric
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cells import Cells, cells_of
from jaxja.shapes.surface.shape import load


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Features:
    """A surface at unit area, as n cells of equal area. It is a pytree, so several of them stack.

    Attributes:
        centres: (n, 3), the centroid of each cell; in the file, ``centre + scale * centres``.
        stretched: (n, 3), the same once a slender shape has been made stout.
        planes: (n, 3, 3), the mean of n nᵀ over its normals n there.
        bends: (n, 3), the mean direction in which the surface bends there.
        traits: (n, 7), numbers that depend on neither pose nor handedness.
        centre: (3,), the centroid of the surface in the file.
        scale: the root of its area there.
        symmetric: 1 if it is its own mirror image, a break aside, and else 0.
    """

    centres: Any
    stretched: Any
    planes: Any
    bends: Any
    traits: Any
    centre: Any
    scale: Any
    symmetric: Any = 0.0


def features(mesh: Any, points: int = 50) -> Features:
    """Describe a shape, on the host and once, for any number of matches.

    Args:
        mesh: a file, a ``(vertices, faces)`` tuple, an array of points, or a trimesh.
        points: the number of cells.

    >>> from jaxja.shapes.examples import crown
    >>> features(crown("ridged", np.random.default_rng(0), 500), points=12).centres.shape
    (12, 3)

    Reference: `match`, which describes its shapes in the same way.
    """
    if traced(mesh):
        raise ValueError("features reads a mesh on the host: call it outside jit, and pass it in")
    settings = Settings(points=points, refine=points).resolved()
    shape = load(mesh, settings)[1]
    numbers = np.array([shape.scale, is_symmetric(Subject(shape), settings)], float)
    return Features(*cells_of(shape, points, True), shape.centre, *numbers)


def _may_mirror(a: Features, b: Features, reflections: bool | None) -> Any:
    return a.symmetric + b.symmetric == 0 if reflections is None else reflections


def _cells(name: str, shape: Features) -> Cells:
    if not isinstance(shape, Features):
        raise TypeError(f"{name} must come from shapes.features, but is a {type(shape).__name__}")
    if shape.centres.ndim != 2:
        raise ValueError(f"{name} is a stack of shapes: use jax.vmap")
    return Cells(shape.centres, shape.stretched, shape.planes, shape.bends, shape.traits)


def problem(a: Features, b: Features, reflections: bool | None = None) -> Problem:
    """The problem that `match` certifies: which cell of b belongs to each cell of a.

    Args:
        a: the `features` of one shape.
        b: those of the other.
        reflections: let a shape match its mirror image. By default it may unless one of the two is
            symmetric, as a skull is. That is decided for each pair of a batch.

    >>> from jaxja import objective
    >>> from jaxja.shapes.examples import crown
    >>> tooth = features(crown("ridged", np.random.default_rng(0), 500), points=12)
    >>> float(objective(problem(tooth, tooth), np.arange(12)))
    0.0

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §6.
    """
    cells = _cells("a", a), _cells("b", b)
    return energy_between(*cells, _may_mirror(a, b, reflections), STRETCHED).problem()


def pose(a: Features, b: Features, permutation: Any, reflections: bool | None = None) -> Array:
    """The 4 × 4 matrix that takes b onto a in the files' coordinates, scaled to the same area.

    It lays the matched cells on each other. `match` goes on to refine it on the surfaces.

    Args:
        a: the `features` of one shape.
        b: those of the other.
        permutation: the cell of b for each cell of a, or -1. With no pair, or an index out of range
            under ``jit``, the matrix is NaN.
        reflections: allow the matrix to mirror; by default as in `problem`.

    >>> from jaxja.shapes.examples import crown
    >>> tooth = features(crown("ridged", np.random.default_rng(0), 500), points=12)
    >>> np.allclose(pose(tooth, tooth, np.arange(12)), np.eye(4), atol=1e-5)
    True

    Reference: Schönemann, "A generalized solution of the orthogonal Procrustes problem",
    Psychometrika, 1966.
    """
    shape = len(_cells("a", a).centres), len(_cells("b", b).centres)
    p = as_matching(shape, "permutation", permutation)
    return _pose(a, b, p, _may_mirror(a, b, reflections))


@jax.jit
def _pose(a: Features, b: Features, p: Array, reflections: Any) -> Array:
    # Products pick the partners, since a gather cannot tell how a batch is sharded.
    chosen = jax.nn.one_hot(p, len(b.centres), dtype=a.centres.dtype)
    shares = chosen.sum(1) / jnp.where((p < len(b.centres)).all(), chosen.sum(), jnp.nan)
    with jax.default_matmul_precision("highest"):
        return best_motion(chosen @ b.centres, a.centres, shares, reflections).between(a, b)
