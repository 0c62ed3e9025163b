"""Let a solver run in ``shard_map``, and on arrays that are sharded over a mesh of devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import mlir
from jax.sharding import PartitionSpec, get_abstract_mesh

T = TypeVar("T")


def on_each_device(function: Callable[..., T], axes: Any, members: Any, shared: Any) -> T:
    """Call ``function(members, shared)`` on each device's own part of the members.

    ``axes`` has the axes of the present mesh that their leading axes are split over. Inside, JAX
    does not track how values vary over devices, which no loop of a solver would satisfy.
    """
    if not any(axes):
        if not get_abstract_mesh().manual_axes:
            return function(members, shared)
        return _varying_like((members, shared), _unchecked(function, members, shared))
    specs = PartitionSpec(*axes), PartitionSpec()
    members = jax.reshard(members, specs[0])
    call = jax.shard_map(function, in_specs=specs, out_specs=specs[0], check_vma=False)
    return _varying_like((members, shared), call(members, shared))


def _unchecked(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function as one operation, whose inside ``shard_map`` does not look at."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    program, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    types = tuple(program.in_avals), tuple(program.out_avals)
    call = jax.jit(core.jaxpr_as_fun(program))
    leaves = _UNCHECKED.bind(*jax.tree.leaves(arguments), call=call, types=types)
    return jax.tree.unflatten(jax.tree.structure(results), leaves)


def _lower_unchecked(context: Any, *leaves: Any, call: Any, types: Any) -> Any:
    return mlir.lower_fun(call)(context.replace(avals_in=types[0]), *leaves)


_UNCHECKED = core.Primitive("jaxja_unchecked")
_UNCHECKED.multiple_results = True
_UNCHECKED.def_abstract_eval(lambda *_, call, types: types[1])
mlir.register_lowering(_UNCHECKED, _lower_unchecked)


def _varying_like(inputs: Any, values: T) -> T:
    """In ``shard_map``, declare that some values vary over every axis that some inputs do."""

    def axes(leaf: Any) -> frozenset[str]:
        return frozenset(jax.typeof(leaf).manual_axis_type.varying)

    if get_abstract_mesh().empty:
        return values
    wanted = frozenset[str]().union(*map(axes, jax.tree.leaves(inputs)))
    return jax.tree.map(lambda a: lax.pcast(a, tuple(wanted - axes(a)), to="varying"), values)


def sharded_like(status: Array, values: T) -> T:
    """Inputs that are to meet the results of `with_batching_rule`, on the devices of those."""
    if get_abstract_mesh().explicit_axes:
        values = jax.tree.map(lambda leaf: jnp.where(status < 0, leaf, leaf), values)
    return _varying_like(status, values)
