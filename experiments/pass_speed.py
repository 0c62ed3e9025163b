"""One pass over the n⁴ entries of y, beside summing as many float32 numbers once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxja
from experiments import harness
from experiments.harness import Row, Run
from jaxja.problem.statistics import prepare
from jaxja.relaxation.johnson_adams import annealing, passes
from jaxja.runtime.programs import Programs

_SWEEPS = 10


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
    costs, run = passes.sweep_costs(model.square), annealing.cold_start(model).inner.run
    return (
        costs,
        run,
        annealing.goal_at(model.stats.scale, 1e9 * run.beta, jnp.int32(1000)),
        _SWEEPS,
    )


def _case(n: int, form: str, symmetric: bool, repeats: int) -> Row:
    """A pass is half of a sweep, with its n³ work."""
    matrices = np.random.default_rng(0).random((2, n, n))
    inputs = _inputs(_FORMS[form](*(matrices + symmetric * matrices.swapaxes(1, 2))))
    seconds = harness.race(
        {
            "sum": functools.partial(jax.jit(jnp.sum), jnp.ones((n,) * 4, jnp.float32)),
            "sweeps": functools.partial(Programs(), _sweeps, *inputs),
        },
        repeats,
    )
    one, total = seconds["sweeps"] / (2 * _SWEEPS), seconds["sum"]
    return {"pass_ns": 1e9 * one / n**4, "sum_ns": 1e9 * total / n**4, "ratio": one / total}


def _sweeps(*arguments: Any) -> Any:
    return annealing.sweep_toward(*arguments)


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
