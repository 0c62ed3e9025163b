"""The elementwise functions that make τ from two matrices."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class Loss:
    """``τ[i, j, k, l] = loss(left[i, k], right[j, l])``. Hashable, so it can be static."""

    kind: str
    function: Callable[..., Array] | None = None
    negated: bool = False
    reversed: bool = dataclasses.field(default=False, repr=False)

    def swapped(self) -> "Loss":
        """With its two arguments exchanged, which only a user's function notices."""
        return dataclasses.replace(self, reversed=self.function is not None and not self.reversed)

    def __call__(self, a: Array, b: Array) -> Array:
        if self.function is not None:
            a, b = (b, a) if self.reversed else (a, b)
            value = self.function(a - b) if self.kind == "of_difference" else self.function(a, b)
            value = jnp.asarray(value).astype(a.dtype)
        elif self.kind == "product":
            value = a * b
        else:
            value = (a - b) ** 2 if self.kind == "squared" else abs(a - b)
        return -value if self.negated else value

    @property
    def degree(self) -> int:
        """A built-in loss grows by this power of a factor on both arguments."""
        return 1 if self.kind == "absolute" else 2

    def size(self, left: Any, right: Any) -> Any:
        """The most that a built-in loss can be, for arguments of these sizes."""
        return left * right if self.kind == "product" else (left + right) ** self.degree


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
