"""An edit distance as a quadratic assignment problem.

Deleting all of one graph and inserting all of the other has a constant cost. Each matched pair of
nodes, and each edge that meets an edge, then saves ``delete + insert - substitute``.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxja.graphs.edits import EditCosts, Prices, edits_of
from jaxja.presolve.verdict import Answer, Solution, verdict
from jaxja.problem.dense import koopmans_beckmann, lawler
from jaxja.problem.edges import edge_matching
from jaxja.problem.model import Problem
from jaxja.problem.sums import combine
from jaxja.status import Status

_MOST_UNITS = 10**4
# Up to this size a stored τ is quick, and serves every number of edge classes with one program.
_STORED_UP_TO = 24
_MOST_TERMS = 6
_FEW_NEIGHBOURS = 4
# That of float32 sweeps, and a little for the rounding of the costs to their unit.
_TOLERANCE = 1.09e-6


class Formulation(NamedTuple):
    """No edit path costs less than ``unit`` times its cost in ``problem``."""

    problem: Problem
    unit: Fraction
    whole: bool


def _in_units(values: np.ndarray) -> tuple[np.ndarray, Fraction, bool]:
    """Numbers that add up exactly, and a unit such that none is above its value in those units.

    Costs like 5.5 and 0.825 become 20 and 3, so that a bound can be rounded up.
    """
    unique, places = np.unique(values, return_inverse=True)
    given = [Fraction(value) for value in unique.tolist()]
    if given[-1] == 0:
        return values, Fraction(1), True
    if len(given) <= 100:
        near = [(value / given[-1]).limit_denominator(_MOST_UNITS) for value in given]
        units = math.lcm(*(ratio.denominator for ratio in near))
        close = all(abs(r * given[-1] - v) <= v / 2**48 for r, v in zip(near, given, strict=True))
        if units <= _MOST_UNITS and close:
            unit = min(v / (r * units) for r, v in zip(near, given, strict=True) if r)
            return np.array([float(ratio * units) for ratio in near])[places], unit, True
    power = math.frexp(unique[-1])[1]
    digits = 50 - len(values).bit_length()
    return (
        np.ldexp(np.floor(np.ldexp(values, digits - power)), -digits),
        Fraction(2) ** power,
        False,
    )


def formulate(task: EditCosts) -> Formulation:
    """For two graphs that both have nodes."""
    (nodes, edges), (n1, n2) = task[:2], task.nodes.substitute.shape
    used = task.left[task.once(task.left)], task.right[task.once(task.right)]
    # A substitution that costs more than all else together is never made, and would set the unit.
    most = 2 * (edges.delete[used[0]].sum() + edges.insert[used[1]].sum())
    useless = nodes.substitute > 2 * np.add.outer(nodes.delete, nodes.insert) + most
    useless[tuple(task.fixed)] = np.isinf(nodes.substitute[tuple(task.fixed)])
    dear = edges.substitute > 2 * np.add.outer(edges.delete, edges.insert)
    parts = [np.where(useless, 0, nodes.substitute), *nodes[1:]]
    parts += [
        np.where(dear, 0, edges.substitute),
        *edges[1:],
        edges.delete[used[0]],
        edges.insert[used[1]],
    ]
    values, unit, whole = _in_units(np.concatenate([part.ravel() for part in parts]))
    pieces = np.split(values, np.cumsum([part.size for part in parts]))
    parts = [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=False)]
    nodes, edges = Prices(*parts[:3]), Prices(*parts[3:6])

    theta = np.where(useless, np.inf, nodes.substitute - np.add.outer(nodes.delete, nodes.insert))
    gain = np.minimum(edges.substitute - np.add.outer(edges.delete, edges.insert), 0) * ~dear
    constant = sum(part.sum() for part in (*nodes[1:], *parts[6:]))
    options: dict[str, Any] = {"fixed": task.fixed.T if task.fixed.size else None}
    # If no match of two nodes costs more than it saves, all of the smaller graph can be matched.
    if partial := bool((theta > 0).any()):
        options["unmatched"] = np.eye(1, n1)[0] * constant, np.zeros(n2)
    (theta if partial or n1 <= n2 else theta.T)[0] += constant
    left = np.where(task.once(task.left), task.left, -1)
    if is_sparse(left >= 0, task.right >= 0):
        first, second = np.argwhere(left >= 0), np.argwhere(task.right >= 0)
        costs = gain[left[tuple(first.T)][:, None], task.right[tuple(second.T)][None]]
        return Formulation(edge_matching(theta, first, second, costs, **options), unit, whole)
    return Formulation(
        _problem(theta, np.pad(gain, (0, 1)), left, task.right, options), unit, whole
    )


def is_sparse(*graphs: np.ndarray) -> bool:
    """Whether to work on pairs of edges, given where each graph has one."""
    return all((m | m.T).sum() <= len(m) * max(_FEW_NEIGHBOURS, len(m) / 12) for m in graphs)


def _problem(
    theta: np.ndarray,
    gain: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    options: dict[str, Any],
) -> Problem:
    """Edge classes with the same gains share one product. Class -1, no edge, gains nothing."""
    rows, kinds = np.unique(gain, axis=0, return_inverse=True)
    useful = np.flatnonzero(rows.any(1)).tolist() or [0]
    if len(useful) > (1 if len(theta) <= _STORED_UP_TO else _MOST_TERMS):
        if (n := sum(theta.shape) if "unmatched" in options else max(theta.shape)) > 128:
            raise ValueError(
                f"with more than {_MOST_TERMS} kinds of edges the size limit is 128, and n = {n}"
            )
        return lawler(theta, gain[left[:, None, :, None], right[None, :, None, :]], **options)
    terms = []
    for kind in useful:
        terms.append(
            koopmans_beckmann(kinds.ravel()[left] == kind, rows[kind][right], theta, **options)
        )
        theta = np.zeros_like(theta)
        options = options | ({"unmatched": 0} if "unmatched" in options else {})
    return combine(*terms) if len(terms) > 1 else terms[0]


def postsolve(
    task: EditCosts, unit: Fraction = Fraction(1), found: Solution | None = None
) -> Solution:
    """A solution in the given costs. With none, a graph is empty and nothing is matched."""
    n1, n2 = task.nodes.substitute.shape
    p = np.full(n1, -1) if found is None else np.asarray(found.permutation)
    distance = sum(Fraction(edit.cost) for edit in edits_of(task, p, range(n1), range(n2)))
    if found is None:
        return verdict(Answer(p, distance, Status.OPTIMAL, True), distance, 0)
    bound = unit * Fraction(max(float(found.lower_bound), 0))
    return verdict(Answer(p, bound, found.status, bool(found.optimal)), distance, _TOLERANCE)
