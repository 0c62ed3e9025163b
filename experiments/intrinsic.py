"""Fit the weights of the intrinsic energy on bodies that the `faust` experiment does not use.

A pair has a true match, and a rival for each near symmetry of its second body. The loss is a soft
hinge on the ratio of their costs. Each case leaves some bodies out of the fit, and has the solver
match them with the rest.
"""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial import KDTree

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import learning
from jaxja.shapes import Settings
from jaxja.shapes.pair import bending, certified
from jaxja.shapes.pair.energy import intrinsic_energy
from jaxja.shapes.pair.intrinsic_weights import IntrinsicWeights
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import load

_STEEPNESS = 15.0
# At the start, a trait that is one standard deviation off counts as so long a distance.
_FIRST = 0.03
# A match of cells is right if it moves them less than this from the true one, on average.
_RIGHT = 0.04


class Body(NamedTuple):
    """``template`` has the places that all bodies share."""

    subject: Subject
    template: np.ndarray
    symmetries: list[np.ndarray]


def _bodies(paths: list[Path], settings: Settings) -> list[Body]:
    """A body's near symmetries come from its rival matches with another."""
    bodies = []
    for path in paths:
        mesh, shape = load(path, settings)
        places = mesh.vertices[datasets.template_of(path)]
        bodies.append(Body(Subject(shape), (places - shape.centre) / shape.scale, []))
    for other, one in itertools.pairwise([bodies[-1], *bodies]):
        there = _truth(one, other)
        pair = other.subject, one.subject
        one.symmetries.extend(bending.completed(*pair, p)[there] for p in bending.rivals(*pair))
    return bodies


def _truth(a: Body, b: Body) -> np.ndarray:
    images = b.template[KDTree(a.template).query(a.subject.shape.points)[1]]
    return np.asarray(KDTree(b.subject.shape.points).query(images)[1])


def _is_right(a: Body, b: Body, few: np.ndarray) -> bool:
    first, second = (one.subject.geodesic_cells(len(few)).members for one in (a, b))
    apart = first @ b.subject.shape.geodesics[_truth(a, b)] @ second.T
    return bool((apart[np.arange(len(few)), few] - apart.min(1)).mean() < _RIGHT)


def _example(a: Body, b: Body, count: int, weights: IntrinsicWeights) -> list[tuple[Any, ...]]:
    """Each match's two sums over pairs, products of its traits' changes, and if it is right."""
    energy, truth = intrinsic_energy(a.subject, b.subject, count, False, weights), _truth(a, b)
    left, right = (one.subject.geodesic_cells(count) for one in (a, b))
    found = []
    for p in (truth, *(turn[truth] for turn in itertools.islice(itertools.cycle(b.symmetries), 6))):
        few = bending.cells_under(a.subject, b.subject, energy, p)
        sums = [
            np.square(x - y[few][:, few]).sum() for x, y in zip(left[1:3], right[1:3], strict=True)
        ]
        changes = left.traits - right.traits[few]
        is_right = _is_right(a, b, few) and not bending.mirrors(a.subject, b.subject, p)
        found.append((sums, count * changes.T @ changes, is_right))
    return found


def _fitted(bodies: list[Body], config: dict[str, Any]) -> IntrinsicWeights:
    """The rivals are found again for the weights so far, with other numbers of cells."""
    spread = np.vstack([one.subject.geodesic_cells(config["points"]).traits for one in bodies]).std(
        0
    )
    size, optimizer = len(spread), optax.adam(0.03)

    def weights_of(params: Any) -> IntrinsicWeights:
        turns, own, mixed = params
        return IntrinsicWeights(
            1.5 * jnp.exp(turns), jnp.exp(own) * _FIRST / spread, mixed * _FIRST / spread
        )

    def loss(params: Any, batch: Any) -> Any:
        weights, (sums, products, right) = weights_of(params), batch
        turns, traits = weights.turns, weights.matrix()
        costs = jnp.log(
            sums @ jnp.array([1, turns**2]) + (products * (traits @ traits.T)).sum((2, 3))
        )
        truth, rival = (jnp.where(side, costs, 100).min(1) for side in (right, ~right))
        hinges = jnp.where(right.any(1), jax.nn.softplus(_STEEPNESS * (truth - rival)), 0)
        return hinges.mean() + config["decay"] * sum(jnp.square(part).sum() for part in params)

    params = np.zeros(()), np.zeros(size), np.full(size, 0.1)
    examples = []
    for count in config["counts"]:
        now = IntrinsicWeights(*map(np.asarray, weights_of(params)))
        examples += [_example(a, b, count, now) for a, b in itertools.permutations(bodies, 2)]
        batch = [np.array([[match[at] for match in one] for one in examples]) for at in range(3)]
        params = learning.fit(
            loss, params, [batch] * config["steps"], optimizer, progress=False
        ).params
    return IntrinsicWeights(*map(np.asarray, weights_of(params)))


def measure(run: Run) -> None:
    count, files = run.config["points"], sorted((run.data / "faust").glob("*.off"))
    settings = Settings(metric="geodesic", points=count, refine=run.config["refine"]).resolved()
    bodies = _bodies(files[: run.config["bodies"]], settings)

    def without(left_out: list[int]) -> Row:
        known = [one for at, one in enumerate(bodies) if at not in left_out]
        weights = _fitted(known, run.config)
        pairs = list(itertools.product([bodies[at] for at in left_out], known))
        energies = [intrinsic_energy(a.subject, b.subject, count, False, weights) for a, b in pairs]
        solutions: Any = certified.solve_all(energies, settings) if pairs else []
        right = sum(
            _is_right(*pair, one.permutation) for pair, one in zip(pairs, solutions, strict=True)
        )
        row = {
            name: np.float64(value).round(3).tolist() for name, value in weights._asdict().items()
        }
        return {"pairs": len(pairs), "right": right} | row

    for left_out in run.config["cases"]:
        run.row({"left out": str(left_out)}, without, left_out)


def draw(run: Run, axes: Any) -> None:
    rows = [row for row in run.rows if row["pairs"]]
    series = {"intrinsic": [row["right"] / row["pairs"] for row in rows]}
    harness.bars(axes, [row["left out"] for row in rows], series, "share of optima that are right")


if __name__ == "__main__":
    harness.main("intrinsic", measure, draw)
