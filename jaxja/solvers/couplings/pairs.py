"""The two kinds of work on the pairs of many spaces: a cheap look at all, and a solve of one."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import budget
from jaxja.numerics.budget import Origin
from jaxja.numerics.transport import no_plan
from jaxja.presolve.verdict import Solution
from jaxja.problem import couplings, precision
from jaxja.problem.couplings import Spaces, standard_of
from jaxja.problem.model import Problem
from jaxja.relaxation import memoli
from jaxja.relaxation.stopping import Options
from jaxja.rounding.couplings import descent, on_marginals
from jaxja.runtime.batching import Width, map_members
from jaxja.runtime.control import indices, when
from jaxja.runtime.placement import on_cpu
from jaxja.runtime.programs import Programs
from jaxja.solvers import batch
from jaxja.solvers.couplings import gromov, routes
from jaxja.solvers.pipeline import solve_on_host
from jaxja.solvers.policy import Policy

TILE = 8
"""The cheap look takes so many spaces against as many others at a time."""

_CHEAP_STEPS, _ALL_STEPS = 4, 200
# Where the bound over permutations is tight, it gets there well within these.
_EFFORT: dict[str, Any] = {"tol": 3e-3, "max_sweeps": 200, "search_rounds": 4}
_NODES = 8


class Space(NamedTuple):
    """Distances and weights, in float64."""

    matrix: np.ndarray
    weights: np.ndarray


def _alike(spaces: list[Space]) -> bool:
    """Whether all have one size and even weights, so that a permutation is a best vertex."""
    first = spaces[0].weights
    return all(len(one.weights) == len(first) and (one.weights == first[0]).all() for one in spaces)


def _padded(spaces: list[Space], sizes: bool) -> list[Space]:
    """With points of no weight. If the ``sizes`` of a set vary, a few programs so serve it."""
    n = max(len(one.weights) for one in spaces)
    n = 1 << (n - 1).bit_length() if sizes and n <= 32 else n + -n % 16 * sizes
    return [Space(*(np.pad(part, (0, n - len(part))) for part in one)) for one in spaces]


def _tile(
    sides: tuple[Space, Space], wanted: Array, origin: Origin, steps: Array, even: bool, plain: bool
) -> Array:
    """(2, rows, columns): costs and bounds. A ``plain`` descent starts where POT's does."""
    n, count = sides[0].weights.shape[1], len(wanted)
    bins = n if even else 3 * n

    def quantiles(matrix: Any, weights: Any) -> Array:
        matrix = jnp.where(jnp.outer(weights > 0, weights > 0), matrix, 0)
        return memoli.quantiles(matrix, weights / budget.accurate_sum(weights)[0], bins)

    features = [jax.vmap(quantiles)(*side) for side in sides]
    route = gromov.Route(False, False, False, False, 0.0)

    def look(at: Array, _: Array) -> Array:
        (C1, p, first), (C2, q, second) = (
            [leaf[index] for leaf in (*side, own)]
            for side, own, index in zip(sides, features, divmod(at, count), strict=True)
        )
        spaces = Spaces(C1, C2, None, jnp.ones((), p.dtype), p, q)
        form = couplings.couplings_of(spaces, origin)
        standard, vertex = standard_of(form), None if even else no_plan(form.p, form.q)
        bound, x, vertex = memoli.certify(form, vertex, (first, second))
        x = jnp.outer(form.p, form.q) if plain else x
        plan = on_marginals(descent(standard, standard.gradient(x), vertex, steps)[0], form)
        attempt = routes.Attempt(plan, bound, jnp.int32(0), jnp.int32(0))
        found = gromov.judged(spaces, form, Options(0, 0, search_rounds=1), attempt, route, p.dtype)
        return jnp.stack([found.cost, found.lower_bound])

    def one(_: Any, at: Array, nothing: Array) -> Array:
        return when(wanted.ravel()[at], functools.partial(look, at), nothing)

    lanes, nothing = 1 if on_cpu() else wanted.size, jnp.zeros(2, features[0].dtype)
    found = map_members(one, Width(lanes, lanes), indices(wanted.size), nothing)
    return found.T.reshape(2, *wanted.shape)


def _looked_at(
    sides: list[list[Space]], wanted: np.ndarray, mixed: bool, plain: bool, cache: Any
) -> np.ndarray:
    even, count = not mixed and _alike([*sides[0], *sides[1]]), len(wanted)
    spaces = _padded([one for side in sides for one in (side * count)[:count]], mixed)
    stack = Space(*map(np.stack, zip(*spaces, strict=True)))
    with precision.high_precision(), jax.default_matmul_precision("highest"):
        given = Spaces(
            stack.matrix, stack.matrix, None, np.float32(1), stack.weights, stack.weights
        )
        (matrices, *_, weights), origin = couplings.cast(given, jnp.result_type(float))
        halves = Space(matrices[:count], weights[:count]), Space(matrices[count:], weights[count:])
        run, steps = (
            Programs(cache, 0, one_core=True),
            np.int32(_ALL_STEPS if plain else _CHEAP_STEPS),
        )
        return np.asarray(run(_tile, halves, wanted, origin, steps, even=even, plain=plain), float)


def look(tasks: list[Any], mixed: bool, cache: Any) -> list[np.ndarray]:
    """Mémoli's bound, and a few steps of Frank-Wolfe from its plan, for each tile of pairs."""
    return [_looked_at(sides, wanted, mixed, False, cache) for sides, wanted in tasks]


def _permuted(
    problem: Problem, options: Options, route: Any, concave: bool, nodes: int, cache: Any
) -> Solution:
    """One pair to a core. With ``nodes``, a small tree follows where the relaxation falls short."""
    goal: dict[str, Any] = {"target_gap": float(options.target_gap), "cache": cache}
    goal |= _EFFORT | {"cutoff": float(options.cutoff)}
    with jax.enable_x64(False):
        found = batch.solve_all([problem], Policy(**goal), crowded=True)[0]
    if (
        not (nodes and concave)
        or found.gap <= goal["target_gap"]
        or found.lower_bound >= goal["cutoff"]
    ):
        return found
    tree = Policy(
        node_limit=nodes, warm_start=found, branch=True, tighten=False, float64=True, **goal
    )
    return solve_on_host(problem, tree, known=found)[0]


def solve(tasks: list[Any], target_gap: float, mixed: bool, cache: Any) -> list[np.ndarray]:
    """The cost and the bound of each pair. It stops at its cutoff, and may branch."""

    def one(both: list[Space], cutoff: float, branch: bool) -> np.ndarray:
        plain = _looked_at([both[:1], both[1:]], np.ones((1, 1), bool), mixed, True, cache).ravel()
        (C1, p), (C2, q) = both if _alike(both) else _padded(both, mixed)
        given = couplings.checked(C1, C2, p, q, None, 0)
        options, alike, route = gromov.planned(given, np.dtype(float), target_gap=target_gap)
        permuted = functools.partial(_permuted, nodes=_NODES * branch, cache=cache)
        options, run = options._replace(cutoff=np.float64(cutoff)), Programs(cache, one_core=True)
        found = gromov.on_the_host(given, options, alike, route, np.dtype(float), run, permuted)
        return np.array([min(found.cost, plain[0]), max(found.lower_bound, plain[1])])

    return [one(*task) for task in tasks]
