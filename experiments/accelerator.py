"""What a GPU does: its soundness, all pairs of teeth under ``vmap``, and the LP against n."""

import functools
import itertools
from typing import Any

import jax
import numpy as np

import jaxja
from experiments import awkward, datasets, harness
from experiments.harness import Row, Run, timed
from jaxja import shapes


def _false(form: list[Any], count: int) -> Row:
    return {"false": len(awkward.check(awkward.Form(*form), range(count))["false"])}


def _twice(function: Any, *arguments: Any) -> tuple[Any, float]:
    function(*arguments)
    return timed(function, *arguments)


def _teeth(run: Run) -> Row:
    """The floor is the time of the exponentials alone."""
    from experiments.gromov import by_ott

    n, files = run.config["points"], sorted((run.data / "teeth" / "meshes").iterdir())
    teeth = jax.tree.map(lambda *a: jax.numpy.stack(a), *(shapes.features(f, n) for f in files))
    pairs = np.array(list(itertools.combinations(range(len(files)), 2)))

    @jax.jit
    @jax.vmap
    def match(pair: Any) -> Any:
        a, b = (jax.tree.map(lambda leaf, at=at: leaf[at], teeth) for at in pair)
        return jaxja.solve(shapes.problem(a, b), target_gap=0.01)

    found, seconds = _twice(match, pairs)
    exponentials = 2 * (int(found.sweeps.sum()) + len(pairs)) * n**4
    spaces = jax.vmap(jaxja.pairwise_distances)(teeth.centres)[pairs[: run.config["peer_pairs"]].T]
    even = np.full(n, 1 / n, np.float32)
    plans, peer = _twice(jax.jit(jax.vmap(lambda *two: by_ott(*two, even, even, 0.003))), *spaces)
    ours = jax.jit(jax.vmap(functools.partial(jaxja.gromov_wasserstein, target_gap=0.01)))(*spaces)
    squares = np.square(spaces).mean((2, 3)).sum(0)
    theirs = squares - 2 * (plans * (spaces[0] @ plans @ spaces[1])).sum((1, 2))
    return {
        "device": jax.devices()[0].device_kind,
        "pairs_per_second": len(pairs) / seconds,
        "within_gap": float(np.mean(found.gap <= 0.01)),
        "share_of_floor": exponentials / run.config["exponentials_per_second"] / seconds,
        "ott_pairs_per_second": len(plans) / peer,
        "ott_cost_ratio": float(np.median(theirs / ours.cost)),
    }


def _relaxed(n: int) -> Row:
    problem = datasets.random_problem(n, seed=0)
    found, seconds = timed(jax.jit(jaxja.solve_lp).lower(problem).compile(), problem)
    return {"seconds": seconds, "sweeps": int(found.sweeps)}


def measure(run: Run) -> None:
    for form in run.config["forms"]:
        run.row({"test": "soundness", "form": str(form)}, _false, form, run.config["problems"])
    run.row({"test": "teeth"}, _teeth, run)
    for n in run.config["cases"]:
        run.row({"test": "lp", "n": n}, _relaxed, n)


def draw(run: Run, axes: Any) -> None:
    axes.loglog(run.column("n", test="lp"), run.column("seconds", test="lp"), "o-")
    axes.set(xlabel="n", ylabel="seconds for the LP", title=run.column("device", test="teeth")[0])


if __name__ == "__main__":
    harness.main("accelerator", measure, draw)
