"""An edit distance as a quadratic assignment problem.

Deleting all of one graph and inserting all of the other has a constant cost. Each matched pair of
nodes, and each edge that meets an edge, then saves ``delete + insert - substitute``.
"""

import collections
import itertools
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxja.graphs.edits import EditCosts, Prices, edits_of
from jaxja.graphs.units import GIVEN, Units, in_units
from jaxja.presolve.conversion import few_edges
from jaxja.presolve.verdict import Answer, Solution, verdict
from jaxja.problem.dense.constructors import koopmans_beckmann, lawler
from jaxja.problem.dense.sums import combine
from jaxja.problem.edges.constructors import edge_matching
from jaxja.problem.model import Problem
from jaxja.status import Status

# Up to this size a stored τ is quick, and serves every number of edge classes with one program.
_STORED_UP_TO = 24
_MOST_TERMS = 6
# That of float32 sweeps, and a little for the rounding of the costs to their unit.
_TOLERANCE = 1.09e-6
# Far above what float64 can lose in an assignment of 512 nodes.
_MARGIN = 1e-9


class Savings(NamedTuple):
    """In ``units``, an edit path costs ``constant`` plus the changes that it makes.

    Attributes:
        nodes, edges: the change for two nodes, and for two classes of edges, that are matched.
        whole: these are integers.
    """

    nodes: np.ndarray
    edges: np.ndarray
    constant: float
    units: Units
    whole: bool

    @property
    def partial(self) -> bool:
        """If no match of two nodes costs more than it saves, the smaller graph is matched whole."""
        return bool((self.nodes > 0).any())


def savings_of(task: EditCosts) -> Savings:
    """For two graphs that both have nodes."""
    nodes, edges = task[:2]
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
    # The most edits of a path: those of nodes, and those of edges.
    counts = sum(nodes.substitute.shape), sum(map(len, used))
    flat = [np.concatenate([part.ravel() for part in some]) for some in (parts[:3], parts[3:])]
    values, units, whole = in_units(flat, counts)
    ends = itertools.accumulate(part.size for part in parts)
    parts = [
        values[end - p.size : end].reshape(p.shape) for end, p in zip(ends, parts, strict=True)
    ]
    nodes, edges = Prices(*parts[:3]), Prices(*parts[3:6])

    theta = np.where(useless, np.inf, nodes.substitute - np.add.outer(nodes.delete, nodes.insert))
    gain = np.minimum(edges.substitute - np.add.outer(edges.delete, edges.insert), 0) * ~dear
    constant = sum(part.sum() for part in (*nodes[1:], *parts[6:]))
    return Savings(theta, gain, constant, units, whole)


def edge_lists(task: EditCosts, savings: Savings) -> tuple[np.ndarray, ...]:
    """The last three arguments of `edge_matching`."""
    first, second = np.nonzero(task.once(task.left)), np.nonzero(task.right >= 0)
    costs = savings.edges[task.left[first]][:, task.right[second]]
    return np.transpose(first), np.transpose(second), costs


def formulate(task: EditCosts, savings: Savings) -> Problem:
    """Its costs are those of edit paths, in units."""
    theta, (n1, n2) = savings.nodes.copy(), savings.nodes.shape
    options: dict[str, Any] = {"fixed": task.fixed.T if task.fixed.size else None}
    if savings.partial:
        options["unmatched"] = np.eye(1, n1)[0] * savings.constant, np.zeros(n2)
    (theta if savings.partial or n1 <= n2 else theta.T)[0] += savings.constant
    if few_edges(task.left >= 0, task.right >= 0):
        return edge_matching(theta, *edge_lists(task, savings), **options)
    left = np.where(task.once(task.left), task.left, -1)
    return _problem(theta, np.pad(savings.edges, (0, 1)), left, task.right, options)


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


def postsolve(task: EditCosts, units: Units, answer: Answer) -> Solution:
    """An answer whose bound is in units, as a solution in the given costs."""
    p, (n1, n2) = np.asarray(answer.matching), task.nodes.substitute.shape
    costs = collections.Counter(edit.cost for edit in edits_of(task, p, range(n1), range(n2)))
    distance = sum(Fraction(cost) * count for cost, count in costs.items())
    bound, whole = min(units.bound(max(float(answer.bound), 0)), distance), task.is_whole
    return verdict(answer._replace(bound=bound), distance, _TOLERANCE, whole=whole, integral=whole)


def answer_of(found: Solution) -> Answer:
    return Answer(found.permutation, found.lower_bound, found.status, bool(found.optimal))


def _end_gains(task: EditCosts, side: int, gains: np.ndarray) -> tuple[np.ndarray, float]:
    """For each node, half the best change of each of its edges, ascending; and all edges' cost."""
    classes = (task.left, task.right)[side]
    tails, heads = np.nonzero(task.once(classes))
    kinds, ends = classes[tails, heads], np.concatenate([tails, heads])
    halves = np.tile(gains.min(1 - side, initial=0)[kinds] / 2, 2)
    order = np.lexsort((halves, ends))
    ends = ends[order]
    ranks = np.arange(len(ends)) - np.searchsorted(ends, ends)
    table = np.zeros((len(classes), ranks.max(initial=-1) + 1))
    table[ends, ranks] = halves[order]
    return table, task.edges[1 + side][kinds].sum()


def degree_bound(task: EditCosts) -> tuple[float, np.ndarray]:
    """A quick bound and a matching, from an assignment in which two nodes share all edges they can.

    Fixed pairs are not taken into account.
    """
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    nodes, edges = task[:2]
    gains = edges.substitute - np.add.outer(edges.delete, edges.insert)
    (left, lost), (right, gained) = (_end_gains(task, side, gains) for side in (0, 1))
    shared = sum(itertools.starmap(np.maximum.outer, zip(left.T, right.T, strict=False)))
    changes = np.minimum(nodes.substitute - np.add.outer(nodes.delete, nodes.insert) + shared, 0)
    (rows, columns), p = linear_sum_assignment(changes), np.full(len(changes), -1)
    p[rows] = np.where((paid := changes[rows, columns]) < 0, columns, -1)
    total = nodes.delete.sum() + nodes.insert.sum() + lost + gained
    return float(total * (1 - _MARGIN) + paid.sum()), p


def by_degrees(task: EditCosts) -> Solution:
    """`degree_bound` as a solution, which is exact if a graph is empty."""
    bound, p = degree_bound(task)
    bound = bound if task.nodes.substitute.size else 2 * bound
    return postsolve(task, GIVEN, Answer(p, bound, Status.GAP_REACHED, False))


def with_degrees(task: EditCosts, found: Solution) -> Solution:
    """No worse than `by_degrees`, which can beat a relaxation that had little time."""
    if found.optimal:
        return found
    quick = by_degrees(task)
    best = quick if quick.cost < found.cost and not task.fixed.size else found
    bound = max(quick.lower_bound, found.lower_bound)
    return postsolve(task, GIVEN, Answer(best.permutation, bound, found.status, False))
