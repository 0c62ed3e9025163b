"""`gromov_wasserstein`: a coupling of two weighted spaces, its cost and a certified bound."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxja.numerics import budget
from jaxja.numerics.budget import Origin
from jaxja.numerics.tracing import AnyArray, namespace, on_host, traced
from jaxja.problem import checks, couplings, precision
from jaxja.problem.couplings import SAME_SUM, Couplings, Spaces
from jaxja.problem.dense.constructors import distortion
from jaxja.problem.model import Problem
from jaxja.problem.objective import relative_gap
from jaxja.relaxation.gradients import first_order_only
from jaxja.relaxation.stopping import Options, first_status, slack_for
from jaxja.runtime.batching import Width, with_batching_rule
from jaxja.runtime.control import INLINE, Runner, choose, when
from jaxja.runtime.placement import on_cpu, on_input_device, working_memory
from jaxja.runtime.programs import TINY, Programs
from jaxja.solvers.couplings import routes
from jaxja.solvers.couplings.routes import KINDS, Attempt
from jaxja.solvers.policy import key_data
from jaxja.solvers.solve import solve, solve_exact
from jaxja.status import Status

LIFTED_PAIRS = 120**2
"""Past this many pairs of points, a lifted bound takes minutes, and "auto" is Mémoli's."""

MAX_LIFTED = 200
"""``"couplings"`` holds forty arrays of n1·n2·(n1 + n2) numbers, and stops at two such spaces."""

# The default sweeps visit about so many entries of y, and the descents so many pairs of nodes.
_SWEPT, _SWEEPS = 3e8, (40, 5000)
_SEARCHED, _DESCENTS = 1.5e6, (3, 128)
# The bound over permutations is often tight, and so repays this many times the sweeps.
_CLOSER = 4
# So many sweeps lead the search to a copy, if there is one.
_GLANCE = 128
_WIDE_GAP, _NODES = 0.01, 24
_ACCELERATOR_LANES = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupling:
    """The result of `gromov_wasserstein`.

    Attributes:
        plan: (n1, n2), whose rows add up to p and whose columns add up to q.
        cost: that of ``plan``.
        lower_bound: no coupling costs less.
        gap: ``(cost - lower_bound) / |cost|``, and 0 when the two are equal, or when the cost is
            only the rounding of two copies of one space.
        optimal: the bound is within 2e-5 of the cost in float32, or 2e-6 in float64.
        status: a `Status`.
        kind: 0, 1 or 2, for the three names of ``relaxation``.
    """

    plan: AnyArray
    cost: AnyArray
    lower_bound: AnyArray
    gap: AnyArray
    optimal: AnyArray
    status: AnyArray
    kind: AnyArray

    @property
    def relaxation(self) -> Any:
        """Which bound this is: ``"permutations"``, ``"couplings"`` or ``"memoli"``."""
        return np.array(KINDS)[np.asarray(self.kind)].tolist()


class Route(NamedTuple):
    """What a program is compiled for.

    Attributes:
        lifted, automatic: the bound is lifted, and may be over permutations.
        fine: the sweeps are in the full precision.
        free: the caller has set no limit on the sweeps.
        tolerance: the gap of a proof.
    """

    lifted: bool
    automatic: bool
    fine: bool
    free: bool
    tolerance: float


@on_input_device
def gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any = None,
    q: Any = None,
    *,
    M: Any = None,
    alpha: Any = 0.5,
    tol: Any = 1e-3,
    target_gap: Any = 0.0,
    max_sweeps: Any = None,
    descents: Any = None,
    seed: Any = 0,
    relaxation: str = "auto",
) -> Coupling:
    """Minimise ``Σ (C1[i, k] - C2[j, l])² plan[i, j] plan[k, l]`` over the couplings of p and q.

    ``cost`` has a gradient in C1, C2, M and alpha. Any other derivative raises.

    Args:
        C1: (n1, n1), the distances within one space. They need not be symmetric.
        C2: (n2, n2), those within the other.
        p: (n1,), weights that are not negative. By default they are equal and add up to 1.
        q: (n2,), likewise. Their sum has to be that of p within 1e-5, and is then made equal to it.
        M: (n1, n2), costs between the spaces, for the fused problem. ``inf`` bans a pair.
        alpha: with M, the cost is ``alpha`` times the sum above plus ``(1 - alpha) Σ M plan``.
        tol: as in `solve`.
        target_gap: stop once the gap is this small.
        max_sweeps: the most sweeps of the relaxation; by default fewer for larger spaces.
            Giving it also rules out the small tree that follows a wide gap over permutations.
        descents: the most runs of Frank-Wolfe on couplings; likewise.
        seed: an integer or a JAX key.
        relaxation: ``"couplings"`` or the cheap ``"memoli"``. ``"auto"`` chooses by size, and takes
            the tighter bound over permutations where it can prove that this holds.

    >>> found = gromov_wasserstein([[0, 2], [2, 0]], [[0, 5], [5, 0]])
    >>> float(found.cost), bool(found.optimal), found.relaxation
    (4.5, True, 'permutations')

    Reference: Mémoli, "Gromov-Wasserstein distances and the metric approach to object matching",
    2011; Vayer, Chapel, Flamary, Tavenard and Courty, ICML 2019, for the fused cost.
    """
    given = couplings.checked(C1, C2, p, q, M, alpha)
    single = all(array.dtype == np.float32 for array in jax.tree.leaves(given[:3]))
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)
    effort = tol, target_gap, max_sweeps, descents, seed, relaxation
    options, alike, route = planned(given, dtype, *effort)
    if on_host(given, options):
        found = on_the_host(given, options, alike, route, dtype, Programs(), _solved_and_branched)
        return precision.to_device(found)
    # An accelerator would else round the factors of a matrix product.
    with jax.default_matmul_precision("highest"):
        spaces, origin = couplings.cast(given, dtype)
        problem = _permutations(given) if traced(alike) or alike else None
        found = _traced(spaces, origin, options, problem, alike, route)
    return _with_gradient(found, jax.tree.map(jnp.asarray, spaces))


def planned(
    given: Spaces,
    dtype: np.dtype[Any],
    tol: Any = 1e-3,
    target_gap: Any = 0.0,
    max_sweeps: Any = None,
    descents: Any = None,
    seed: Any = 0,
    relaxation: str = "auto",
) -> tuple[Options, Any, Route]:
    """The options; whether a permutation can keep the weights; and the route."""
    m, n = len(given.p), len(given.q)
    if relaxation not in ("auto", *KINDS[1:]):
        raise ValueError(f'relaxation must be "auto", "couplings" or "memoli", not {relaxation!r}')
    if relaxation == "couplings" and m * n * (m + n) > 2 * MAX_LIFTED**3:
        raise ValueError(
            f'{m} and {n} points are past the size limit of the "couplings" bound, which is '
            f'{MAX_LIFTED} and {MAX_LIFTED}: use relaxation="memoli"'
        )
    small = m * n <= LIFTED_PAIRS and max(m, n) <= checks.MAX_SIZE
    lifted = relaxation == "couplings" or (relaxation == "auto" and small)
    sweeps = np.clip(_SWEPT / (m * n) ** 2, *_SWEEPS) if max_sweeps is None else max_sweeps
    descents = np.clip(_SEARCHED / (m + n) ** 2, *_DESCENTS) if descents is None else descents
    checks.check_option("tol", tol)
    checks.check_option("target_gap", target_gap)
    options = Options(
        tol=checks.as_tolerance(tol),
        target_gap=checks.as_tolerance(target_gap),
        slack=slack_for(checks.as_tolerance(tol), checks.as_tolerance(target_gap)),
        max_sweeps=checks.as_count("max_sweeps", sweeps, positive=True),
        search_rounds=checks.as_count("descents", descents, positive=True),
        key=key_data(seed),
    )
    alike = False
    if lifted and m == n > 1:
        xp = namespace(given.p, given.q)
        alike = (xp.sort(xp.asarray(given.p)) == xp.sort(xp.asarray(given.q))).all()
    fine = not traced(tol) and tol < precision.FINEST_FLOAT32_TOL
    tolerance = 2 * precision.Precision(dtype.name, "float32").tolerance
    return options, alike, Route(lifted, relaxation == "auto", fine, max_sweeps is None, tolerance)


def _permutations(given: Spaces, linear: Any = None) -> Problem:
    """The plans that send each point whole to one of the same weight."""
    xp = namespace(given.p, given.q)
    unlike = xp.asarray(given.p)[:, None] != xp.asarray(given.q)[None]
    forbidden = unlike if xp is jnp or unlike.any() else None
    return distortion(given.C1, given.C2, linear=linear, forbidden=forbidden)


def _solved(problem: Problem, options: Options, route: Route, concave: Any) -> Any:
    """Unless it is ``concave``, its permutation alone is of use."""
    xp, most = namespace(options, concave), options.max_sweeps
    return solve(
        problem,
        tol=options.tol,
        target_gap=options.target_gap,
        max_sweeps=xp.where(
            concave, most * (_CLOSER if route.free else 1), xp.minimum(most, _GLANCE)
        ),
        seed=options.key,
        sweep_dtype=None if route.fine else jnp.float32,
    )


def _general(
    run: Runner, spaces: Spaces, form: Couplings, options: Options, route: Route
) -> Attempt:
    if route.lifted:
        dtype = form.p.dtype.name if route.fine else "float32"
        return routes.over_couplings(run, form, options, route.tolerance, dtype)
    attempt = run.brief(routes.by_memoli, form, options)
    if len(form.p) != len(form.q):
        return attempt
    return run.setup(routes.with_permutation, spaces, form, attempt, np.arange(len(form.p)))


def _solved_and_branched(problem: Problem, options: Options, route: Route, concave: bool) -> Any:
    """Where the relaxation is not tight, a few nodes of a tree usually close most of the gap."""
    root, gap = _solved(problem, options, route, concave), max(float(options.target_gap), _WIDE_GAP)
    if not (concave and route.free and root.gap > gap):
        return root
    rough: dict[str, Any] = {"tol": 1e-2, "search_rounds": 0, "relaxation": "johnson-adams"}
    found = solve_exact(problem, node_limit=_NODES, target_gap=gap, warm_start=root, **rough)
    if found.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return found._replace(status=root.status) if found.gap < root.gap else root


def on_the_host(
    given: Spaces,
    options: Options,
    alike: bool,
    route: Route,
    dtype: Any,
    run: Programs,
    permuted: Any,
) -> Coupling:
    """Only the route that is taken is compiled, and bounds are in float64 where there is any.

    ``permuted`` solves the problem over permutations, with the arguments of `_solved`.
    """
    size = max(len(given.p), len(given.q))
    run = run.but(size=size, one_core=run.one_core or size <= TINY)
    with precision.high_precision(), jax.default_matmul_precision("highest"):
        spaces, origin = couplings.cast(given, jnp.result_type(float))
        form = run.setup(couplings.couplings_of, spaces, origin)
        if not form.valid:
            if spaces.M is not None and np.isposinf(form.linear).any():
                raise ValueError("every plan needs a pair that M bans with inf: allow more pairs")
            raise ValueError("the costs or the weights are too large or too small: rescale them")
        concave = alike and route.automatic and bool(run.setup(routes.is_concave, form))
        attempt = None if concave else _general(run, spaces, form, options, route)
        if concave or (
            alike and form.weight > 0 and run.setup(routes.may_be_copies, spaces, attempt)
        ):
            linear = None if given.M is None else np.asarray(run.setup(routes.linear_costs, form))
            problem = _permutations(given, linear)
            cutoff: Any = np.inf
            if concave and options.cutoff < np.inf:
                cutoff = run.setup(routes.cutoff_over_permutations, form, options.cutoff)
            solution = permuted(problem, options._replace(cutoff=cutoff), route, concave)
            if concave:
                attempt = run.setup(routes.over_permutations, form, solution)
            else:
                p = solution.permutation
                attempt = run.setup(routes.with_permutation, spaces, form, attempt, p)
        judge = functools.partial(run.setup, judged, spaces, form, options, attempt, route=route)
        found = jax.device_get(judge(dtype=dtype))
        if (wide := precision.result_dtype(dtype, found.cost)) != dtype:
            found = jax.device_get(judge(dtype=wide))
    cost = budget.nearest(found.cost, wide)
    bound = np.fmin(budget.rounded_down(float(found.lower_bound), wide), cost)
    gap = relative_gap(cost, cost if found.gap == 0 else bound)
    return dataclasses.replace(found, cost=cost, lower_bound=bound, gap=gap)


@functools.partial(jax.jit, static_argnums=5)
def _traced(
    spaces: Spaces, origin: Origin, options: Options, problem: Any, alike: Any, route: Route
) -> Coupling:
    def one(
        _: Runner, spaces: Spaces, origin: Origin, options: Options, problem: Any, alike: Any
    ) -> Coupling:
        form = couplings.couplings_of(spaces, origin)
        if problem is None:
            attempt = _general(INLINE, spaces, form, options, route)
            return judged(spaces, form, options, attempt, route, form.p.dtype)
        if spaces.M is not None:
            problem = problem._plus_linear(routes.linear_costs(form))
        concave = alike & (routes.is_concave(form) if route.automatic else False)

        def permuted(attempt: Attempt) -> Attempt:
            found = _solved(problem, options, route, concave)
            other = routes.with_permutation(spaces, form, attempt, found.permutation)
            return choose(concave, routes.over_permutations(form, found), other)

        attempt = Attempt(form.linear, form.weight, jnp.int32(0), jnp.int32(0))
        attempt = when(~concave, lambda _: _general(INLINE, spaces, form, options, route), attempt)
        attempt = when(concave | (alike & routes.may_be_copies(spaces, attempt)), permuted, attempt)
        return judged(spaces, form, options, attempt, route, form.p.dtype)

    lifted = route.lifted
    size = 160 * len(spaces.p) * len(spaces.q) * (len(spaces.p) + len(spaces.q) if lifted else 1)
    width = Width(1 if on_cpu() else _ACCELERATOR_LANES, max(int(working_memory() // size), 1))
    return with_batching_rule(one, width, spaces, origin, options, problem, alike)


def judged(
    spaces: Spaces, form: Couplings, options: Options, attempt: Attempt, route: Route, dtype: Any
) -> Coupling:
    """The cost is that of the plan as it is returned, in ``dtype``."""
    mass, other = spaces.p.sum(), spaces.q.sum()
    valid = form.valid & (attempt.status < Status.INFEASIBLE) & (options.target_gap >= 0)
    plan = jnp.where(valid & (options.search_rounds > 0), attempt.plan * mass, jnp.nan).astype(
        dtype
    )
    cost = spaces.cost(plan.astype(mass.dtype))
    # The bound also holds if the sums, which rounding has set apart, are made equal in another way.
    apart = abs(other / mass - 1) + jnp.where(abs(mass - 1) < SAME_SUM, abs(mass - 1), 0)
    bound = jnp.fmin(attempt.bound - 3 * apart * abs(attempt.bound), cost)
    bound = jnp.where(jnp.isfinite(cost), bound, -jnp.inf)
    gap = relative_gap(cost, bound)
    # Among numbers this small, a cost of 0 may have underflowed.
    seen = (form.entries == 0).all() | (abs(form.entries).max() > jnp.finfo(gap.dtype).tiny ** 0.3)
    near, share = budget.rounding_of_distances(form.left, len(plan), jnp.finfo(dtype).eps)
    copy = seen & (jnp.maximum(abs(cost), cost - bound) < form.weight * jnp.square(near * share))
    status = first_status(
        (~jnp.isfinite(cost), Status.INVALID_INPUT),
        (seen & (gap <= route.tolerance), Status.OPTIMAL),
        (copy | (seen & (gap <= options.target_gap.astype(gap.dtype))), Status.GAP_REACHED),
        (attempt.status == Status.OPTIMAL, Status.STALLED),
        otherwise=attempt.status,
    )
    gap = jnp.where(copy, 0, gap)
    return Coupling(plan, cost, bound, gap, status == Status.OPTIMAL, status, attempt.kind)


@jax.custom_vjp
def _with_gradient(found: Coupling, spaces: Spaces) -> Coupling:
    """By the envelope theorem, the cost's gradient is that of its plan held fixed."""
    return found


def _forward(found: Any, spaces: Any) -> tuple[Coupling, Any]:
    if spaces.p.perturbed or spaces.q.perturbed:
        raise NotImplementedError("gromov_wasserstein has no derivative in the weights p and q")
    found, spaces = jax.custom_derivatives.custom_vjp_primal_tree_values((found, spaces))
    return found, first_order_only(
        "gromov_wasserstein has no second derivative", (found.plan, spaces)
    )


def _backward(saved: tuple[Array, Spaces], incoming: Coupling) -> tuple[None, Any]:
    if not all(
        isinstance(getattr(incoming, n), SymbolicZero) for n in ("plan", "lower_bound", "gap")
    ):
        raise NotImplementedError(
            "of gromov_wasserstein's results, only the cost has a derivative: "
            "put the others through jax.lax.stop_gradient"
        )
    if isinstance(incoming.cost, SymbolicZero):
        return None, None
    return None, jax.vjp(lambda spaces: spaces.cost(saved[0]), saved[1])[1](incoming.cost)[0]


_with_gradient.defvjp(_forward, _backward, symbolic_zeros=True)
