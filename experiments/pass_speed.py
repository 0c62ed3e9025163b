"""One pass over the n⁴ entries of y, beside summing as many float32 numbers once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxja
from experiments import harness
from experiments.harness import Row, Run
from jaxja.problem.survey import prepare
from jaxja.relaxation.johnson_adams import annealing, passes


def _three(dx: np.ndarray, dy: np.ndarray) -> jaxja.Problem:
    return jaxja.combine(*(jaxja.distortion(dx**k, dy**k) for k in (1, 2, 3)), weights=[1, 0.5, 2])


_FORMS: dict[str, Any] = {
    "product": jaxja.koopmans_beckmann,
    "squared": jaxja.distortion,
    "three squared": _three,
}


@jax.jit
def _inputs(problem: jaxja.Problem) -> tuple[Any, ...]:
    model = prepare(problem)
    costs, run = (
        passes.sweep_costs(model.square).balanced().widened(),
        annealing.cold_start(model).inner.run,
    )
    p = run.potentials.with_width(costs.pairs.width)
    return costs, p, run.beta, passes.log_x(costs, p, run.beta)


def _case(n: int, form: str, symmetric: bool, repeats: int) -> Row:
    """A pass is a whole marginal, with its n³ work. The slower of the two marginals counts."""
    matrices = np.random.default_rng(0).random((2, n, n))
    inputs = _inputs(_FORMS[form](*(matrices + symmetric * matrices.swapaxes(1, 2))))
    marginal = jax.jit(passes.log_marginal, static_argnums=0)
    seconds = harness.race(
        {
            "sum": functools.partial(jax.jit(jnp.sum), jnp.ones((n,) * 4, jnp.float32)),
            "over k": functools.partial(marginal, 0, *inputs),
            "over l": functools.partial(marginal, 1, *inputs),
        },
        repeats,
    )
    one, total = max(seconds["over k"], seconds["over l"]), seconds["sum"]
    return {"pass_ns": 1e9 * one / n**4, "sum_ns": 1e9 * total / n**4, "ratio": one / total}


def measure(run: Run) -> None:
    for n in run.config["sizes"]:
        for form in run.config["forms"]:
            for symmetric in (True, False):
                case = {"n": n, "form": form, "symmetric": symmetric}
                run.row(case, _case, n, form, symmetric, run.config["repeats"])


def draw(run: Run, axes: Any) -> None:
    groups = [f"n = {row['n']}, {row['form']}" for row in run.rows if row["symmetric"]]
    series = {
        "symmetric": run.column("ratio", symmetric=True),
        "asymmetric": run.column("ratio", symmetric=False),
    }
    harness.bars(axes, groups, series, "time of a pass / time of a sum")


if __name__ == "__main__":
    harness.main("pass_speed", measure, draw)
