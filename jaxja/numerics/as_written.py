"""Keep XLA from rewriting a user's loss.

XLA treats floats as real numbers: it turns ``1 - b + 1e-6`` into ``1.000001 - b``, and
``exp(a) * exp(b)`` into one exponential. `intervals.py` bounds the error of the operations as they
were written, so every float passes a barrier that the simplifier cannot see through. XLA drops the
barriers before it fuses kernels, and so they cost no time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core


def as_written(function: Callable[..., Array], *arguments: Array) -> Array:
    """``function(*arguments)``, one operation at a time. Custom derivatives are kept."""
    program = _with_barriers(jax.make_jaxpr(function)(*arguments))
    return lax.optimization_barrier(core.jaxpr_as_fun(program)(*arguments)[0])


def _with_barriers(program: Any) -> Any:
    """A jaxpr with a barrier before each operation. Any other value comes back as it is."""
    if type(program) is tuple:
        return tuple(map(_with_barriers, program))
    if isinstance(program, core.Jaxpr):
        return program.replace(eqns=[new for old in program.eqns for new in _guarded(old)])
    if isinstance(program, core.ClosedJaxpr):
        return program.replace(jaxpr=_with_barriers(program.jaxpr))
    return program


def _guarded(equation: Any) -> list[Any]:
    """The barriers on the floats that an equation reads, and then the equation."""
    floats = {id(v): v for v in equation.invars if jnp.issubdtype(v.aval.dtype, jnp.floating)}
    hidden = {key: core.Var(name.aval) for key, name in floats.items()}
    barriers = [
        core.new_jaxpr_eqn([name], [hidden[key]], lax.optimization_barrier_p, {}, core.no_effects)
        for key, name in floats.items()
    ]
    params = {key: _with_barriers(value) for key, value in equation.params.items()}
    reads = [hidden.get(id(name), name) for name in equation.invars]
    return [*barriers, equation.replace(invars=reads, params=params)]
