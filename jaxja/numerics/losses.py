"""The elementwise functions that make τ from two matrices."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.typing import DTypeLike

from jaxja.numerics.as_written import as_written
from jaxja.numerics.tracing import traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """``τ[i, j, k, l] = loss(left[i, k], right[j, l])``.

    ``parameters`` are the traced values that a user's function closed over. It takes them first.
    """

    kind: str = dataclasses.field(metadata={"static": True})
    function: Callable[..., Array] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    negated: bool = dataclasses.field(default=False, metadata={"static": True})
    reversed: bool = dataclasses.field(default=False, metadata={"static": True})
    parameters: tuple[Array, ...] = ()

    def swapped(self) -> "Loss":
        """With its two arguments exchanged, which only a user's function notices."""
        return dataclasses.replace(self, reversed=self.function is not None and not self.reversed)

    def __call__(self, a: Array, b: Array) -> Array:
        if self.function is not None:
            value = as_written(self._users, a, b)
        elif self.kind == "product":
            value = a * b
        else:
            value = (a - b) ** 2 if self.kind == "squared" else abs(a - b)
        return -value if self.negated else value

    def _users(self, a: Array, b: Array) -> Array:
        assert self.function is not None
        a, b = (b, a) if self.reversed else (a, b)
        arguments = (a - b,) if self.kind == "of_difference" else (a, b)
        return jnp.asarray(self.function(*self.parameters, *arguments)).astype(a.dtype)

    @property
    def degree(self) -> int:
        """A built-in loss grows by this power of a factor on both arguments."""
        return 1 if self.kind == "absolute" else 2

    def size(self, left: Any, right: Any) -> Any:
        """The most that a built-in loss can be, for arguments of these sizes."""
        return left * right if self.kind == "product" else (left + right) ** self.degree


def as_loss(loss: str | Callable[..., Array], negated: bool, dtype: DTypeLike) -> Loss:
    """The loss that ``distortion`` was asked for, of matrices in some dtype."""
    if callable(loss):
        one = _takes_one_argument(loss)
        function, parameters = _opened(loss, [jax.ShapeDtypeStruct((1,), dtype)] * (2 - one))
        return Loss("of_difference" if one else "of_both", function, negated, False, parameters)
    if loss not in ("squared", "absolute"):
        raise ValueError(f'loss must be "squared", "absolute" or a function, not {loss!r}')
    return Loss(loss, None, negated)


def _opened(
    function: Callable[..., Array], shapes: list[Any]
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """A function that closes over no traced floats, and those floats as its first arguments."""
    program = jax.make_jaxpr(lambda *arguments: jnp.asarray(function(*arguments)))(*shapes)
    learned = [traced(c) and jnp.issubdtype(c.dtype, jnp.floating) for c in program.consts]
    if not any(learned):
        return function, ()
    jaxpr, count = program.jaxpr, sum(learned)
    constants = [None if flag else c for c, flag in zip(program.consts, learned, strict=True)]

    def opened(*arguments: Array) -> Array:
        given = iter(arguments)
        closure = [
            next(given).astype(name.aval.dtype) if constant is None else constant
            for constant, name in zip(constants, jaxpr.constvars, strict=True)
        ]

        def of_entries(*entries: Array) -> Array:
            inputs = (entry.astype(shapes[0].dtype)[None] for entry in entries)
            return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, closure))(*inputs)[0].reshape(())

        return jnp.vectorize(of_entries)(*jnp.broadcast_arrays(*arguments[count:]))

    return opened, tuple(itertools.compress(program.consts, learned))


def _takes_one_argument(function: Callable[..., Array]) -> bool:
    if hasattr(function, "nin"):
        return bool(function.nin == 1)
    parameters = inspect.signature(function).parameters.values()
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 1
