"""Check the arguments that the solvers share, and give each one fixed dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxja.problem import checks
from jaxja.problem.model import Problem
from jaxja.problem.objective import as_matching
from jaxja.relaxation.annealing import SWEEPS_PER_CHECK
from jaxja.rounding.search import default_rounds
from jaxja.solvers.host import Plan
from jaxja.solvers.lp import LPResult, as_warm, reduced_warm
from jaxja.solvers.rounds import Options, Start
from jaxja.solvers.solution import Solution


def make_options(n: int, tol: Any, target_gap: Any, max_sweeps: Any, search_rounds: Any) -> Options:
    """The options for square problems of size n."""
    checks.check_option("tol", tol)
    checks.check_option("target_gap", target_gap)
    return Options(
        tol=checks.as_tolerance(tol),
        target_gap=checks.as_tolerance(target_gap),
        max_sweeps=checks.as_count("max_sweeps", max_sweeps, positive=True),
        search_rounds=checks.as_count(
            "search_rounds", default_rounds(n) if search_rounds is None else search_rounds
        ),
        budget=checks.as_count("budget", SWEEPS_PER_CHECK),
    )


def key_data(seed: Any) -> checks.AnyArray:
    """The two words of a random key, from an integer or from a JAX key."""
    if isinstance(seed, int | np.integer):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    if not isinstance(seed, jax.Array | np.ndarray) or jnp.issubdtype(seed.dtype, jnp.floating):
        raise ValueError(f"seed must be an integer or a JAX random key, not {seed!r}")
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    xp = checks.namespace(seed)
    return xp.append(np.zeros(1, np.uint32), xp.asarray(seed).astype(np.uint32))[-2:]


def make_start(problem: Problem, seed: Any, warm_start: Any) -> Start:
    """A warm start is a result of `solve_lp`, a `Solution`, or a permutation."""
    if warm_start is None or isinstance(warm_start, LPResult):
        return Start(key_data(seed), as_warm(problem, warm_start))
    permutation = warm_start.permutation if isinstance(warm_start, Solution) else warm_start
    return Start(key_data(seed), None, as_matching(problem, "warm_start", permutation))


def reduced_start(plan: Plan, start: Start) -> Start:
    """A start in the terms of the reduced problem."""
    matching = None if start.matching is None else start.matching[: plan.reduction.problem.n]
    return Start(start.key, reduced_warm(plan, start.duals), matching)
