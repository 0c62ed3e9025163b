"""A tree as a `Checkpoint`, and back. Restored nodes start from the root's duals."""

import dataclasses
import hashlib
import math
import os
from fractions import Fraction

import numpy as np

from jaxja.formats.problems.checkpoints import Checkpoint, read_checkpoint
from jaxja.formats.text.files import PathLike
from jaxja.numerics import budget
from jaxja.presolve.reduction import Reduction
from jaxja.problem.model import Problem, exact_numbers
from jaxja.problem.objective import user_terms
from jaxja.solvers.branching.choice import Child
from jaxja.solvers.branching.frontier import Frontier, Node
from jaxja.solvers.branching.tree import Tree


def _described(problem: Problem) -> list[object]:
    """Every number that decides a cost, whatever dtype it came in."""
    if problem._parts:
        return [np.asarray(problem._weights, float).tolist(), *map(_described, problem._parts)]
    numbers, loss = exact_numbers(problem), problem._loss
    found: list[object] = [loss and (loss.kind, loss.negated), problem.shape]
    arrays = [np.zeros(0) if part is None else part for part in numbers[:1]]
    arrays += [*numbers.quadratic, *(numbers.unmatched or ())]
    arrays += problem._indices()
    if loss is not None and loss.function is not None:
        left, right = (np.unique(matrix) for matrix in numbers.quadratic)
        arrays += [user_terms(loss, np.full_like(right, value), right)[0] for value in left]
    for array in arrays:
        long = array.dtype == object
        data = repr(array.tolist()).encode() if long else (array.astype("<f8") + 0.0).tobytes()
        found.append(hashlib.sha256(data).hexdigest())
    return found


def digest(reduction: Reduction) -> str:
    free = [part.tolist() for part in reduction.free]
    return hashlib.sha256(repr((_described(reduction.given), free)).encode()).hexdigest()


def load(path: PathLike, reduction: Reduction) -> Checkpoint | None:
    """The checkpoint of this problem in the units of its reduction, or None if there is no file."""
    if not os.path.exists(path):
        return None
    saved = read_checkpoint(path)
    if saved.problem != digest(reduction):
        raise ValueError(f"{os.fspath(path)}: this checkpoint belongs to another problem")
    offset, factor = Fraction(reduction.offset), Fraction(reduction.factor)

    def converted(bound: float) -> float:
        if not math.isfinite(bound):
            return bound
        given = saved.offset + saved.factor * Fraction(bound)
        return float(budget.rounded_down((given - offset) / factor, np.float64))

    if (saved.offset, saved.factor) == (offset, factor):
        return saved
    bounds = np.array([converted(bound) for bound in saved.bounds.tolist()])
    return dataclasses.replace(saved, discarded=converted(saved.discarded), bounds=bounds)


def lower_bound(saved: Checkpoint) -> float:
    return float(saved.bounds.min(initial=saved.discarded))


def checkpoint_of(
    tree: Tree, reduction: Reduction, problem: str, nodes: int, sweeps: int
) -> Checkpoint:
    waiting, shape = list(tree.frontier), tree.model.square.linear.shape
    families = {family: at for at, family in enumerate({node.family: 0 for node in waiting})}
    partners = np.zeros((len(waiting), shape[1]), bool)
    for row, node in zip(partners, waiting, strict=True):
        row[list(node.child.partners)] = True
    table = [(families[node.family], *node.child[1:3], node.free) for node in waiting]
    return Checkpoint(
        problem=problem,
        relaxation=tree.relaxation.name,
        offset=Fraction(reduction.offset),
        factor=Fraction(reduction.factor),
        target_gap=tree.target_gap,
        discarded=float(min(tree.discarded, tree.floor)),
        solved_nodes=nodes,
        sweeps=sweeps,
        best=np.asarray(tree.best, np.int32),
        masks=np.array([family.allowed for family in families], bool).reshape(-1, *shape),
        nodes=np.array(table, np.int32).reshape(-1, 4),
        partners=partners,
        bounds=np.array([node.bound for node in waiting], np.float64),
    )


def restore(tree: Tree, saved: Checkpoint) -> None:
    """Put the saved nodes in the place of those that the root has just opened."""
    frontier = tree.frontier = Frontier(tree.frontier.memory, tree.frontier.sizes)
    # A sparse problem's masks include padding, which need not be the same in every release.
    masks = np.tile(np.asarray(tree.model.square.allowed), (len(saved.masks), 1, 1))
    shared = tuple(map(slice, np.minimum(masks.shape, saved.masks.shape)))
    masks[shared] = saved.masks[shared]
    families, tree.discarded = list(map(tree.borrowing, masks)), saved.discarded
    rows = zip(saved.bounds.tolist(), saved.nodes.tolist(), saved.partners, strict=True)
    for bound, (family, side, point, free), partners in rows:
        child = Child(bound, side, point, tuple(np.flatnonzero(partners).tolist()))
        frontier.push(Node(bound, -next(frontier.tickets), families[family], child, free))
