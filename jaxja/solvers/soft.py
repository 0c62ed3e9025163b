"""`soft_matching`: the relaxed matching at a chosen β."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.presolve.conversion import in_form
from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem
from jaxja.problem.precision import own_dtype
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams
from jaxja.relaxation.johnson_adams.implicit import at_optimum, settle
from jaxja.runtime.batching import transformable
from jaxja.runtime.sharding import sharded_like
from jaxja.solvers.policy import width_of
from jaxja.status import Status


class SoftMatching(NamedTuple):
    """The result of `soft_matching`. ``residual`` is the mean L1 error of the marginals."""

    x: Array
    residual: Array
    sweeps: Array
    status: Array


def soft_matching(
    problem: Problem, beta: Any, *, tol: Any = 1e-5, max_sweeps: Any = 5000
) -> SoftMatching:
    """The x that minimises the relaxation's cost minus the entropy of x and y over ``beta``.

    x is smooth in the costs and in ``beta``. Its derivative comes from one linear solve at the
    solution, so memory does not grow with the number of sweeps.

    Args:
        problem: the problem to relax.
        beta: the inverse temperature, in units of one over cost. Larger is sharper.
        tol: the residual to reach.
        max_sweeps: the most sweeps.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> soft_matching(problem, 5.0).x.argmax(1).tolist()
    [0, 1]

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §5.
    """
    check_problem(problem)
    problem = in_form(problem, JohnsonAdams.form)
    checks.check_option("beta", beta, positive=True)
    checks.check_option("tol", tol)
    return _soft_matching(
        problem,
        beta,
        checks.as_tolerance(tol),
        checks.as_count("max_sweeps", max_sweeps, positive=True),
    )


@jax.jit
def _soft_matching(problem: Problem, beta: Array, tol: Array, max_sweeps: Array) -> SoftMatching:
    beta, width = jnp.asarray(beta, own_dtype(problem)), width_of(problem, JohnsonAdams())
    found, allowed, *ending = transformable(settle, width, problem, beta, tol, max_sweeps)
    x = at_optimum(found, *sharded_like(ending[-1], (problem, beta)), allowed)[0]
    x = x[: problem.shape[0], : problem.shape[1]]
    return SoftMatching(jnp.where(ending[-1] < Status.INFEASIBLE, x, jnp.nan), *ending)
