"""Fit the weights of the stretched energy, and judge each fit on a kind of shape left out of it.

A pair has a good match in the pose of its landmarks, and a rival for each turn of its axes.
The loss is a soft hinge on the ratio of their costs. For the judging, the solver finds the best
match, which counts as wrong if it is over 35° from that pose.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import learning
from jaxja.runtime.workers import on_cores
from jaxja.shapes import Settings
from jaxja.shapes.examples import bone
from jaxja.shapes.pair import certified
from jaxja.shapes.pair.agreement import MOST_DEGREES, degrees
from jaxja.shapes.pair.alignment import Motion, procrustes
from jaxja.shapes.pair.energy import SHAPE, Weights, energy_between
from jaxja.shapes.pair.poses import AXIS_TURNS
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import load

# A ratio of 1.1 is one unit of the hinge.
_STEEPNESS = 10.0
# How firmly the logarithms of the weights are held to those of the shape energy.
_DECAY = 2e-3
# Of the turns for each way to lay the axes on each other, those about the longest.
_ABOUT = [0, 4, 5, 6]
_EVEN = Weights(1.0, 1.0, 1.0, np.ones(7))


class Example(NamedTuple):
    a: Subject
    b: Subject
    truth: Motion
    reflections: bool


def _examples(run: Run, kind: str, settings: Settings) -> list[Example]:
    """Random pairs of one family, which is what a name has before its first underscore."""
    rng = np.random.default_rng(0)
    if kind == "generated":
        made = itertools.product(range(run.config["families"]), range(3))
        marked = {f"{f}_{n}": datasets.with_axes(bone(f, rng), 3 * f + n) for f, n in made}
    elif kind in ("teeth", "bones"):
        marked = (datasets.marked_teeth if kind == "teeth" else datasets.marked_bones)(run.data)
    else:
        marked = datasets.marked_scans(run.data, kind)
    subjects = dict(on_cores(lambda name: Subject(load(marked[name][0], settings)[1]), marked))
    pairs = [
        (a, b)
        for a, b in itertools.combinations(marked, 2)
        if kind not in ("generated", "bones") or a.split("_")[0] == b.split("_")[0]
    ]
    found = []
    for a, b in rng.permutation(pairs)[: run.config["pairs"]]:
        turn = procrustes(marked[b][1], marked[a][1]).motion.rotation
        found.append(Example(subjects[a], subjects[b], Motion(turn, np.zeros(3)), kind != "skulls"))
    return found


def _terms(one: Example, points: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of some matches: its cost term by term, and whether it has the true pose."""
    a, b = one.a.cells(points, True), one.b.cells(points, True)
    energy, even = energy_between(a, b, one.reflections, SHAPE), energy_between(a, b, False, _EVEN)
    turns = one.a.axes @ AXIS_TURNS.reshape(8, -1, 3, 3)[:, _ABOUT].reshape(-1, 3, 3) @ one.b.axes.T
    terms, right = [], []
    for turn in (one.truth.rotation, *turns):
        p = energy.match_in(Motion(turn, np.zeros(3)))
        pairs = np.square(even.left - even.right[:, p][:, :, p]).sum((1, 2))
        pairs[-1] *= not one.reflections
        terms.append(np.append(pairs, points * np.square(a.traits - b.traits[p]).sum(0)))
        right.append(degrees(energy.motion(p).rotation, one.truth.rotation) <= MOST_DEGREES)
    return np.array(terms), np.array(right)


def _loss(logs: Any, kinds: list[tuple[Any, Any]]) -> Any:
    """Each kind counts alike."""
    weights, total = jnp.append(1.0, np.hstack(SHAPE) * jnp.exp(logs)), _DECAY * (logs**2).sum()
    for terms, right in kinds:
        costs = jnp.log(terms @ weights)
        truth, rival = (jnp.where(side, costs, 100).min(1) for side in (right, ~right))
        hinges = jax.nn.softplus(_STEEPNESS * (truth - rival))
        total += jnp.where(right.any(1), hinges, 0).mean() / len(kinds)
    return total


def _fitted(kinds: list[tuple[Any, Any]], steps: int) -> Weights:
    first, optimizer = np.hstack(SHAPE), optax.adam(optax.cosine_decay_schedule(0.1, steps))
    logs = learning.fit(_loss, 0 * first, [kinds] * steps, optimizer, progress=False).params
    weights = first * np.exp(logs)
    return Weights(*weights[:3].tolist(), weights[3:])  # type: ignore[call-arg]


def _wrong(examples: list[Example], settings: Settings, weights: Weights, stretch: bool) -> int:
    def wrong(at: int) -> bool:
        a, b, truth, reflections = examples[at]
        left, right = (one.cells(settings.points, stretch) for one in (a, b))
        energy = energy_between(left, right, reflections, weights)
        found: Any = certified.solve_all([energy], settings)[0]
        turn = energy.motion(np.asarray(found.permutation)).rotation
        return bool(degrees(turn, truth.rotation) > MOST_DEGREES)

    return sum(flag for _, flag in on_cores(wrong, range(len(examples))))


def measure(run: Run) -> None:
    settings = Settings(points=run.config["points"], refine=run.config["points"]).resolved()
    kinds = {kind: _examples(run, kind, settings) for kind in run.config["kinds"]}

    @functools.cache
    def terms_of(kind: str) -> tuple[Any, ...]:
        """Each number of cells gives another example, since the cells fall elsewhere."""
        found = [_terms(one, count) for one in kinds[kind] for count in run.config["counts"]]
        return tuple(map(np.stack, zip(*found, strict=True)))

    def without(left_out: str) -> Row:
        weights = _fitted([terms_of(k) for k in kinds if k != left_out], run.config["steps"])
        row = {name: np.round(value, 3).tolist() for name, value in weights._asdict().items()}
        if judged := kinds.get(left_out):
            row |= {"pairs": len(judged), "shape": _wrong(judged, settings, SHAPE, False)}
            row["stretched"] = _wrong(judged, settings, weights, True)
        return row

    for name in run.config["cases"]:
        run.row({"left out": name}, without, name)


def draw(run: Run, axes: Any) -> None:
    rows = [row for row in run.rows if "pairs" in row]
    series = {key: [row[key] / row["pairs"] for row in rows] for key in ("shape", "stretched")}
    harness.bars(axes, [row["left out"] for row in rows], series, "share of poses that are wrong")


if __name__ == "__main__":
    harness.main("energy", measure, draw)
