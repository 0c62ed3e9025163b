"""Problems on which a relaxation reaches the optimum, so that only its margins keep it below."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxja.presolve.conversion import in_form
from jaxja.problem.dense.constructors import distortion, koopmans_beckmann
from jaxja.problem.dense.sums import combine
from jaxja.relaxation.protocol import Relaxation
from jaxja.runtime.control import INLINE
from jaxja.runtime.placement import ANY_JIT
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.policy import Policy, Start

_POINTS, _PROBLEMS = 4, 96


def _saturating(difference: Any, xp: Any = jnp) -> Any:
    return xp.log(1 + xp.tanh(difference * difference))


def _terms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The three costs of every permutation, in float64."""
    p = np.array(list(itertools.permutations(range(_POINTS))))
    met = b[p[:, :, None], p[:, None]]
    return np.stack([-a * met, np.square(a - met), _saturating(a - met, np)]).sum((2, 3))


def false_bounds(relaxation: Relaxation) -> int:
    """How many bounds are above the optimum by brute force, before they are cut to a cost.

    The matrices are near copies, with digits that float32 lacks. Each problem weighs one cost
    alone: a product, a square or a user's loss. The forms that are not dense have only the first.
    """
    variant, policy = Variant(relaxation, None, ANY_JIT), Policy(tol=1e-7, max_sweeps=500)

    @jax.jit
    def bound(problem: Any) -> Any:
        options = policy.options(problem)._replace(swaps=None, search_rounds=np.int32(0))
        return rounds.solved(INLINE, problem, Start(), options, variant)[1].bound

    rng, false = np.random.default_rng(0), 0
    for at in range(_PROBLEMS):
        a = rng.uniform(1, 2, (_POINTS, _POINTS)) + rng.choice([0, 100])
        b = a + rng.normal(0, rng.choice([0.03, 0.3]), a.shape)
        problem, kind = koopmans_beckmann(a, b, maximize=True), 0
        if relaxation.form == "dense":
            terms, kind = (problem, distortion(a, b), distortion(a, b, _saturating)), at % 3
            problem = combine(*terms, weights=np.eye(3)[kind])
        optimum = _terms(a, b)[kind].min()
        false += float(bound(in_form(problem, relaxation.form))) > optimum + 1e-13 * abs(optimum)
    return false
