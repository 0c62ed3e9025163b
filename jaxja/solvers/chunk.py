"""Solve a chunk of problems of one shape, spending no rounds on those that have finished."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxja.control import INLINE
from jaxja.problem.model import Problem
from jaxja.problem.survey import Model, prepare
from jaxja.relaxation.protocol import Relaxation
from jaxja.solvers import rounds
from jaxja.solvers.rounds import Options, State
from jaxja.status import RUNNING, Status

AXIS = "problems"


def _take(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _solve_shard(
    problems: Problem,
    wanted: Array,
    key: Array,
    options: Options,
    relaxation: Relaxation,
    lanes: int,
    sweep_dtype: str,
) -> tuple[Array, rounds.Schedule]:
    def begin(problem: Problem, wanted: Array) -> tuple[Model, State]:
        model = prepare(problem, sweep_dtype, relaxation.lifted)
        state = rounds.begin(model, key, None, options, relaxation)[0]
        now = state.schedule
        status = jnp.where(wanted, now.status, jnp.int32(Status.INTERRUPTED))
        now = now._replace(status=status, relaxing=now.relaxing & wanted)
        return model, state._replace(schedule=now)

    models, states = jax.vmap(begin)(problems, wanted)
    step = functools.partial(rounds.step, INLINE, relaxation, options=options)

    def one_round(states: State) -> State:
        now, progress = states.schedule, states.iterate.progress
        running = now.status == RUNNING
        # Members at the same point of the same stage need about the same work.
        within = progress.sweeps > progress.stage_sweeps
        likeness = jnp.where(now.relaxing, 2 * progress.stages + within, -1)
        order = jnp.argsort(jnp.where(running, -likeness, 2)).reshape(-1, lanes)

        def advance(group: Array, states: State) -> State:
            members = order[group, 0] if lanes == 1 else order[group]
            new = (step if lanes == 1 else jax.vmap(step))(*_take((models, states), members))
            return jax.tree.map(
                lambda old, part: old.at[members].set(part, unique_indices=True), states, new
            )

        return lax.fori_loop(0, -(-running.sum() // lanes), advance, states)

    states = lax.while_loop(lambda now: (now.schedule.status == RUNNING).any(), one_round, states)
    return jax.vmap(lambda population: population.best)(states.population), states.schedule


def solve_chunk(
    problems: Problem, wanted: Array, key: Array, options: Options, mesh: Mesh | None, **form: Any
) -> tuple[Array, rounds.Schedule]:
    """Each device takes an equal share, and runs the rounds of ``lanes`` members at a time.

    Members that are not ``wanted`` only fill the chunk. Devices never wait for one another.
    Returns each one's best permutation, and how it ended.
    """
    solve = functools.partial(_solve_shard, **form)
    if mesh is not None:
        split, shared = PartitionSpec(AXIS), PartitionSpec()
        specs = split, split, shared, shared
        solve = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)  # type: ignore[assignment]
    return solve(problems, wanted, key, options)
