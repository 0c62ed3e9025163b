"""`optax.lbfgs` on the entropic dual, beside the sweeps with momentum, for as many passes.

One value and gradient of the dual costs the same two passes as a sweep. L-BFGS gets every help that
the sweeps have: β doubles in stages, and its variables are scaled by the root of the Hessian's
diagonal at the start of each. Each method is scored by its best certified bound.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja.problem.statistics import Model, prepare
from jaxja.relaxation.johnson_adams import annealing, smoothing
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.passes import Potentials, live, sweep_costs


@jax.jit
def _stage(
    model: Model, start: Potentials, beta: Array, budget: Array
) -> tuple[Potentials, Any, Array]:
    """Minimise the dual at one β. Returns the potentials, the evaluations used, and the bound."""
    costs = sweep_costs(model.square, exact=True)
    n, weight = (
        len(costs.linear),
        jax.lax.rsqrt(6 * smoothing.stationarity(costs, start, beta)[0] + 1e-3),
    )
    scaling = Potentials(weight[None], weight[None], jnp.ones(1), jnp.ones(1))

    def moved(step: Potentials) -> Potentials:
        return jax.tree.map(lambda p, s, d: p + s * d, start, scaling, step)  # type: ignore[no-any-return]

    @jax.custom_vjp
    def dual(p: Potentials) -> Array:
        return forward(p)[0]

    def forward(p: Potentials) -> tuple[Array, Potentials]:
        x, slope = smoothing.stationarity(costs, p, beta)
        y = jnp.where(live(costs.allowed)[0], slope.a, 0).sum() / 2 + (n - 1) * x.sum()
        return x.sum() + y - p.r.sum() - p.s.sum(), slope

    dual.defvjp(forward, lambda slope, g: (optax.tree_utils.tree_scale(g, slope),))

    def value(step: Potentials) -> Array:
        return dual(moved(step))  # type: ignore[no-any-return]

    solver = optax.lbfgs()

    def iterate(carry: Any) -> Any:
        step, state, used = carry
        now, slope = optax.value_and_grad_from_state(value)(step, state=state)
        update, state = solver.update(slope, state, step, value=now, grad=slope, value_fn=value)
        used += optax.tree_utils.tree_get(state, "num_linesearch_steps")
        return optax.apply_updates(step, update), state, used

    zero = jax.tree.map(jnp.zeros_like, start)
    step, _, used = jax.lax.while_loop(
        lambda c: c[2] < budget, iterate, (zero, solver.init(zero), 1)
    )
    return moved(step), used, certify(model.square, model.stats, moved(step), beta).bound


def _lbfgs(model: Model, sweeps: int, stages: int) -> float:
    run = annealing.cold_start(model).inner.run
    p, beta, best = run.potentials, run.beta, -np.inf
    # Its line search cannot start from marginals that are many orders too large, so sweep once.
    p = annealing.sweep_toward(
        sweep_costs(model.square), run, annealing.goal_at(model.stats.scale, beta, jnp.int32(9)), 1
    ).potentials
    for stage in range(stages):
        p, used, bound = _stage(model, p, beta, sweeps // (stages - stage))
        p, beta = jax.tree.map(lambda leaf: 2 * leaf, p), 2 * beta
        sweeps, best = sweeps - int(used), max(best, float(bound))
    return best


def _case(problem: jaxja.Problem, optimum: float, sweeps: int, stages: list[int]) -> Row:
    with jax.enable_x64(True):
        model = jax.jit(prepare)(problem)
        momentum = jaxja.solve_lp(problem, max_sweeps=sweeps)
        best = max(_lbfgs(model, int(momentum.sweeps), count) for count in stages)
    errors = {"momentum": 1 - float(momentum.lower_bound) / optimum, "L-BFGS": 1 - best / optimum}
    return errors | {"sweeps": int(momentum.sweeps)}


def measure(run: Run) -> None:
    table, config = datasets.table(run.data / "qaplib" / "lp_optima.csv"), run.config
    optima = {row["name"]: float(row["lp_optimum"]) for row in table}
    for name in config["cases"]:
        problem = datasets.qaplib(run.data, name)
        run.row({"name": name}, _case, problem, optima[name], config["sweeps"], config["stages"])


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key) for key in ("momentum", "L-BFGS")}
    harness.bars(
        axes, run.column("name"), series, "distance of the bound from the LP optimum", log=True
    )


if __name__ == "__main__":
    harness.main("lbfgs", measure, draw)
