"""The elementwise functions that make τ from two matrices, with their rounding errors."""

import dataclasses
import inspect
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Loss:
    """``τ[i, j, k, l] = loss(left[i, k], right[j, l])``. Hashable, so it can be static."""

    kind: str
    function: Callable[..., Array] | None = None
    negated: bool = False

    def __call__(self, a: Array, b: Array) -> Array:
        if self.function is not None:
            value = self.function(a - b) if self.kind == "of_difference" else self.function(a, b)
            value = jnp.asarray(value).astype(a.dtype)
        elif self.kind == "product":
            value = a * b
        else:
            value = jnp.square(a - b) if self.kind == "squared" else jnp.abs(a - b)
        return -value if self.negated else value

    def error(self, a: Array, b: Array, rounded: Array) -> Array:
        """A bound on the error of a computed term, and of one more addition.

        ``rounded`` says that ``a`` and ``b`` were themselves rounded to this precision. A
        user's function is taken to be exact to a few units in the last place.
        """
        eps = jnp.finfo(a.dtype).eps
        error = 4 * eps * jnp.abs(self(a, b))
        if self.kind in ("squared", "absolute"):
            shift = jnp.where(rounded, 0.51 * eps * (jnp.abs(a) + jnp.abs(b)), 0)
            error += shift * (2 * jnp.abs(a - b) + shift) if self.kind == "squared" else shift
        return error


def as_loss(loss: str | Callable[..., Array], negated: bool) -> Loss:
    """The loss that ``distortion`` was asked for."""
    if callable(loss):
        return Loss("of_difference" if _takes_one_argument(loss) else "of_both", loss, negated)
    if loss not in ("squared", "absolute"):
        raise ValueError(f'loss must be "squared", "absolute" or a function, not {loss!r}')
    return Loss(loss, None, negated)


def _takes_one_argument(function: Callable[..., Array]) -> bool:
    if hasattr(function, "nin"):
        return bool(function.nin == 1)
    parameters = inspect.signature(function).parameters.values()
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 1
