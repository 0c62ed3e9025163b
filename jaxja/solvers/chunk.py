"""Solve a chunk of problems of one shape, spending no rounds on those that have finished."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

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
T = TypeVar("T")


def _in_groups(update: Callable[..., T], fixed: Any, changing: T, need: Array, lanes: int) -> T:
    """Update the members whose ``need`` is positive, with those of like need in one group."""
    order = jnp.argsort(-need).reshape(-1, lanes)

    def advance(group: Array, changing: T) -> T:
        members = order[group, 0] if lanes == 1 else order[group]
        taken = jax.tree.map(lambda leaf: leaf[members], (fixed, changing))
        new = (update if lanes == 1 else jax.vmap(update))(*taken)
        return jax.tree.map(
            lambda old, part: old.at[members].set(part, unique_indices=True), changing, new
        )  # type: ignore[no-any-return]

    return lax.fori_loop(0, -(-(need > 0).sum() // lanes), advance, changing)  # type: ignore[no-any-return]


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
    relax = functools.partial(rounds.relax, INLINE, relaxation, options=options)

    def improve(fixed: tuple[Model, Array], population: Any) -> Any:
        return rounds.improve(INLINE, fixed[0], population, fixed[1], options)

    def one_round(states: State) -> State:
        """`rounds.step`, with the members regrouped for each of its parts."""
        # Members at the same point of the same stage need about the same work.
        progress = states.iterate.progress
        point = 1 + 2 * progress.stages + (progress.sweeps > progress.stage_sweeps)
        iterate, population, now = _in_groups(
            relax, models, states, states.schedule.relaxing * point, lanes
        )
        population = _in_groups(improve, (models, now.searches), population, now.searches, lanes)
        decide = functools.partial(rounds.decide, options=options)
        return State(
            iterate, population, jax.vmap(decide)(models, iterate.progress, population, now)
        )

    states = lax.while_loop(lambda now: (now.schedule.status == RUNNING).any(), one_round, states)
    return jax.vmap(lambda population: population.best)(states.population), states.schedule


def solve_chunk(
    problems: Problem, wanted: Array, key: Array, options: Options, mesh: Mesh | None, **form: Any
) -> tuple[Array, rounds.Schedule]:
    """Each device takes an equal share, and runs the rounds of ``lanes`` members at a time.

    Members that are not ``wanted`` only fill the chunk. Devices never wait for one another.
    Returns each one's best permutation, and how it ended.
    """
    solve: Any = functools.partial(_solve_shard, **form)
    if mesh is not None:
        split, shared = PartitionSpec(AXIS), PartitionSpec()
        specs = split, split, shared, shared
        solve = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return solve(problems, wanted, key, options)
