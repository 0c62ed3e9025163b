"""Solve a chunk of problems of one shape, spending no rounds on those that have finished."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import DTypeLike

from jaxja.problem.model import Problem
from jaxja.relaxation import annealing
from jaxja.solvers import rounds
from jaxja.solvers.rounds import Options, Start, State
from jaxja.solvers.solution import Solution
from jaxja.status import RUNNING, Status

AXIS = "problems"


def _take(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _solve_shard(
    problems: Problem,
    wanted: Array,
    start: Start,
    options: Options,
    lanes: int,
    sweep_dtype: DTypeLike | None,
) -> Solution:
    def begin(problem: Problem, wanted: Array) -> tuple[annealing.Model, State]:
        model = annealing.prepare(problem, sweep_dtype)
        state = rounds.begin(problem, model, start, options)
        return model, state._replace(
            status=jnp.where(wanted, state.status, jnp.int32(Status.INTERRUPTED))
        )

    models, states = jax.vmap(begin)(problems, wanted)
    step = functools.partial(rounds.step, options=options)

    def one_round(states: State) -> State:
        running = states.status == RUNNING
        # Members at the same point of the same stage need about the same work.
        progress = states.relaxation.progress
        likeness = jnp.where(states.relaxing, 2 * progress.stages + ~states.relaxation.ended, -1)
        order = jnp.argsort(jnp.where(running, -likeness, 2)).reshape(-1, lanes)

        def advance(group: Array, states: State) -> State:
            members = order[group, 0] if lanes == 1 else order[group]
            new = (step if lanes == 1 else jax.vmap(step))(*_take((models, states), members))
            return jax.tree.map(
                lambda old, part: old.at[members].set(part, unique_indices=True), states, new
            )

        return lax.fori_loop(0, -(-running.sum() // lanes), advance, states)

    states = lax.while_loop(lambda states: (states.status == RUNNING).any(), one_round, states)
    return jax.vmap(rounds.solution)(problems, states)


@functools.partial(jax.jit, static_argnames=("lanes", "sweep_dtype", "mesh"))
def solve_chunk(
    problems: Problem,
    wanted: Array,
    start: Start,
    options: Options,
    lanes: int,
    sweep_dtype: DTypeLike | None,
    mesh: Mesh,
) -> Solution:
    """Each device takes an equal share, and runs the rounds of ``lanes`` members at a time.

    Members that are not ``wanted`` only fill the chunk. Devices never wait for one another.
    """
    split, shared = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(
        functools.partial(_solve_shard, lanes=lanes, sweep_dtype=sweep_dtype),
        mesh=mesh,
        in_specs=(split, split, shared, shared),
        out_specs=split,
        check_vma=False,
    )(problems, wanted, start, options)
