"""The ways to solve a list of edit distances, from the cheapest. None leaves a pair to the next."""

import collections
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxja.graphs.distance import solve_pair
from jaxja.graphs.edits import Classes, EditCosts
from jaxja.graphs.formulation import (
    Savings,
    answer_of,
    by_degrees,
    edge_lists,
    formulate,
    postsolve,
    savings_of,
)
from jaxja.graphs.saved import Entry
from jaxja.presolve.conversion import few_edges
from jaxja.presolve.verdict import Answer, Solution
from jaxja.problem.edges.constructors import edge_matching
from jaxja.runtime.jobs import Method
from jaxja.runtime.programs import Programs
from jaxja.solvers.batch import solve_batch
from jaxja.solvers.branching import forest
from jaxja.solvers.nearest import Pair
from jaxja.status import Status

# A batch has programs of its own, which only many small pairs repay.
_FOREST_SIZES, _LEAST_FOREST = (12, 16, 24, 32), 16
_DENSE_SIZES, _LEAST_DENSE = (4, 8, 12, 16), 200
# Results are saved after each batch, which so takes a few seconds at most.
_SCREENED, _FOREST_ENTRIES, _DENSE = 512, 100_000, 128
_FOREST_NODES, _DENSE_SWEEPS, _DENSE_SEARCHES = 200, 400, 2


def _entry(found: Solution) -> Entry:
    return float(found.cost), float(found.lower_bound), bool(found.optimal)


def _if_settled(found: Solution, threshold: float) -> Entry | None:
    return _entry(found) if found.optimal or found.lower_bound > threshold else None


def _screen(tasks: list[EditCosts], threshold: float, cache: Any) -> list[Entry | None]:
    return [_if_settled(by_degrees(task), threshold) for task in tasks]


def _planted(arrays: Any, links: int, partial: bool) -> Any:
    def one(nodes: Any, first: Any, second: Any, costs: Any, sizes: Any) -> Any:
        options: Any = {"unmatched": partial, "sizes": sizes, "max_links": links}
        return forest.planted(edge_matching(nodes, first, second, costs, **options))

    return jax.vmap(one)(*arrays)


def _stacked(tasks: list[EditCosts], savings: list[Savings]) -> tuple[list[np.ndarray], int]:
    """The padded arguments of `edge_matching`, for whole batches; and the most links of a graph."""
    members = [(s.nodes, *edge_lists(t, s)) for t, s in zip(tasks, savings, strict=True)]
    n = max(max(s.nodes.shape) for s in savings)
    edges = max(int(t.once(graph).sum()) for t in tasks for graph in (t.left, t.right))
    n, links = n + n % 2, max(edges + -edges % 4, 4)
    members += members[:1] * (-len(members) % forest.LANES)
    shapes, count = ((n, n), (links, 2), (2 * links, 2), (links, 2 * links)), len(members)
    stacks = [np.full((count, *shape), -1, np.float32) for shape in shapes]
    for at, member in enumerate(members):
        for stack, array in zip(stacks, member, strict=True):
            stack[at, : len(array), : array.shape[1]] = array
    return [*stacks, np.array([member[0].shape for member in members], np.int32)], links


def _in_forest(tasks: list[EditCosts], threshold: float, cache: Any) -> list[Entry | None]:
    savings = list(map(savings_of, tasks))
    if not all(one.whole and one.constant < forest.MAX_COST for one in savings):
        return [None] * len(tasks)
    (stacks, links), partial = _stacked(tasks, savings), any(one.partial for one in savings)
    run = Programs(cache).for_size(16)
    with jax.enable_x64(False):
        parts = [
            run.brief(
                _planted, [s[at : at + forest.LANES] for s in stacks], links=links, partial=partial
            )
            for at in range(0, len(tasks), forest.LANES)
        ]
        models, duals = jax.tree.map(
            lambda leaf: leaf[: len(tasks)], forest.joined(jax.device_get(parts))
        )
        cutoffs = np.array([one.units.cutoff(threshold) - one.constant for one in savings])
        best, bounds = forest.solve_forest(run, models, duals, cutoffs, _FOREST_NODES)

    def entry(task: EditCosts, one: Savings, p: np.ndarray, bound: float) -> Entry | None:
        n1, n2 = one.nodes.shape
        closed = bound + one.constant <= one.units.cutoff(threshold)
        answer = Answer(
            np.where(p < n2, p, -1)[:n1], bound + one.constant, Status.GAP_REACHED, closed
        )
        return _if_settled(postsolve(task, one.units, answer), threshold)

    return list(map(entry, tasks, savings, best, bounds))


def _in_batch(tasks: list[EditCosts], threshold: float, cache: Any) -> list[Entry | None]:
    savings = list(map(savings_of, tasks))
    effort: dict[str, Any] = {"max_sweeps": _DENSE_SWEEPS, "search_rounds": _DENSE_SEARCHES}
    with jax.enable_x64(not all(one.whole for one in savings)):
        batch = solve_batch(list(map(formulate, tasks, savings)), cache=cache, **effort)
    solved = zip(tasks, savings, map(answer_of, batch), strict=True)
    return [_if_settled(postsolve(t, one.units, answer), threshold) for t, one, answer in solved]


def _alone(tasks: list[EditCosts], cache: Any, **limits: Any) -> list[Entry]:
    return [_entry(solve_pair(task, cache=cache, **limits)) for task in tasks]


def _grouped(
    pairs: list[Pair], sizes: Mapping[int, float], steps: Sequence[int], least: int, length: Any
) -> Iterator[list[Pair]]:
    """Pairs of like size, in groups of like length, share the programs of a batch."""
    alike = collections.defaultdict(list)
    for a, b in pairs:
        alike[next((step for step in steps if step >= max(sizes[a], sizes[b])), 0)].append((a, b))
    for step in steps:
        if len(some := alike[step]) >= least:
            count = math.ceil(len(some) / length(step))
            yield from (some[first::count] for first in range(count))


def methods(
    graphs: Mapping[int, Classes], time_limit: float | None, threshold: float
) -> list[Method]:
    """For pairs of the keys of some graphs."""
    sizes = {at: len(graph.nodes) or math.inf for at, graph in graphs.items()}

    def sparse(pairs: list[Pair]) -> Iterator[list[Pair]]:
        own = {at: n if few_edges(graphs[at].edges >= 0) else math.inf for at, n in sizes.items()}
        return _grouped(pairs, own, _FOREST_SIZES, _LEAST_FOREST, lambda n: _FOREST_ENTRIES / n**2)

    def screened(pairs: list[Pair]) -> list[list[Pair]]:
        firsts = range(0, len(pairs) * (threshold < math.inf), _SCREENED)
        return [pairs[first : first + _SCREENED] for first in firsts]

    ways: list[tuple[Any, Any]] = [
        (_screen, screened),
        (_in_forest, sparse),
        (
            _in_batch,
            lambda pairs: _grouped(pairs, sizes, _DENSE_SIZES, _LEAST_DENSE, lambda _: _DENSE),
        ),
        (functools.partial(_alone, time_limit=time_limit), zip),
    ]
    return [Method(functools.partial(way, threshold=threshold), groups) for way, groups in ways]
