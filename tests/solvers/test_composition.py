"""Every cell of the manual's table of functions against transformations."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxja
from jaxja import learning, shapes
from jaxja.shapes.examples import crown

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(3)
A, B, C, D = RNG.random((4, 3, 3))
W = RNG.random((3, 3, 3, 3))
P = np.array([1, 2, 0])
POINTS = np.array([0.7, 1.2])


def _problem(t):
    return jaxja.koopmans_beckmann(A * t**2, B, C * t)


def _stepped(t):
    return jaxja.lp_step(_problem(t), jaxja.lp_init(_problem(t)))


@functools.cache
def _tooth(seed):
    return shapes.features(crown("ridged", np.random.default_rng(seed), 300), points=6)


def _bent(t):
    return jax.tree.map(lambda leaf: leaf + (t * leaf) ** 2, _tooth(1))


def _cost(problem):
    return jaxja.objective(problem, P)


def _weighed(x):
    return (x * D).sum()


def _sparse(t):
    candidates = jnp.asarray([(0, 1), (1, 2), (2, 0), (-1, -1)]) + 0 * t.astype(int)
    return jaxja.sparse_lawler(
        3, 3, candidates, t * W[0, :2, :2, 0].ravel(), [(0, 1)], t[None] ** 3
    )


# Each is a function of one number, and not a linear one.
FUNCTIONS = {
    "gromov_distances": lambda t: jaxja.gromov_distances([A * t, B]).cost[0, 1],
    "margins": lambda t: jaxja.margins(_problem(t), np.arange(len(A))).upper.max(),
    "rival": lambda t: jaxja.rival(_problem(t), np.arange(len(A))).cost,
    "koopmans_beckmann": lambda t: _cost(jaxja.koopmans_beckmann(A * t, B * t)),
    "distortion": lambda t: _cost(jaxja.distortion(W[0] * t, W[1], jnp.cos)),
    "lawler": lambda t: _cost(jaxja.lawler(A * t, W**t)),
    "sparse_lawler": lambda t: _cost(_sparse(t)),
    "edge_matching": lambda t: _weighed(
        jaxja.soft_matching(
            jaxja.edge_matching(A * t, [(0, 1)], [(1, 2), (2, 0)], -t * B[:1, :2]), 2.0, unroll=3
        ).x
    ),
    "combine": lambda t: _cost(jaxja.combine(_problem(t), _problem(1), weights=jnp.stack([t, t]))),
    "objective": lambda t: _cost(_problem(t)),
    "pairwise_distances": lambda t: _weighed(jaxja.pairwise_distances(A**t)),
    "solve": lambda t: sum(jaxja.solve(_problem(t), tol=1e-8, search_rounds=0)[1:3]),
    "solve_lp": lambda t: jaxja.solve_lp(_problem(t), 1e-8).lower_bound,
    "solve_dnn": lambda t: jaxja.solve_dnn(_problem(t), 1e-8).lower_bound,
    "soft_matching": lambda t: _weighed(jaxja.soft_matching(_problem(t), 3 * t, tol=1e-11).x),
    "soft_matching(unroll=)": lambda t: _weighed(jaxja.soft_matching(_problem(t), t, unroll=4).x),
    "olp_project": lambda t: _weighed(jaxja.olp_project(A**t, W**t)[1][0, 1]),
    "jap_project": lambda t: _weighed(jaxja.jap_project(A**t, W**t, 1e-12).y[0, 1]),
    "learning.hinge_loss": lambda t: learning.hinge_loss(_problem(t), P, t, search_rounds=0),
    "learning.fenchel_young_loss": lambda t: learning.fenchel_young_loss(
        _problem(t), P, t, tol=1e-11
    ),
    "learning.hard_matching": lambda t: _weighed(
        learning.hard_matching(_problem(t), search_rounds=0)
    ),
    "shapes.problem": lambda t: jaxja.objective(
        shapes.problem(_tooth(0), _bent(t), False), np.arange(6)
    ),
    "shapes.pose": lambda t: _weighed(shapes.pose(_tooth(0), _bent(t), np.arange(6))[:3, 1:]),
    "gromov_wasserstein": lambda t: (
        jaxja.gromov_wasserstein((A + A.T) * t**2, B[:2, :2], M=C[:, :2], relaxation="memoli").cost
    ),
    "lifted_costs": lambda t: (W * jaxja.lifted_costs(_problem(t))[1]).sum(),
    "lp_init": lambda t: jaxja.lp_init(_problem(t)).beta,
    "lp_step": lambda t: _stepped(t).x[0, 0],
    "certify": lambda t: jaxja.certify(_problem(t), _stepped(t)),
    "lifted_solution": lambda t: jaxja.lifted_solution(_problem(t), _stepped(t))[1][0, 0, 1, 1],
    "solve_exact": lambda t: jaxja.solve_exact(_problem(t)).cost,
    "solve_batch": lambda t: jaxja.solve_batch([_problem(t)]).cost[0],
    "shapes.features": lambda t: shapes.features(t * W.reshape(-1, 3), 4).scale,
}


def _cells():
    page = (Path(__file__).parents[2] / "docs" / "learning.md").read_text()
    table = page[page.index("| function |") :].split("\n\n")[0].splitlines()
    (_, *columns), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
    for names, *cells in rows:
        for name in re.findall("`(.*?)`", names):
            for column, cell in zip(columns, cells, strict=True):
                yield name, column.strip("`"), cell


@functools.cache
def _jitted(name):
    return jax.jit(FUNCTIONS[name])


@functools.cache
def _slope(name):
    return jax.jit(jax.grad(FUNCTIONS[name]))


def _difference(function, t):
    return (function(t + 1e-3) - function(t - 1e-3)) / 2e-3


def _sharded(function):
    with jax.set_mesh(jax.make_mesh((1,), ("members",))):
        mapped = jax.shard_map(jax.vmap(function), out_specs=jax.P("members"))
        return np.asarray(jax.jit(mapped)(jax.device_put(POINTS, jax.P("members"))))


def _found(name, column):
    function, t = FUNCTIONS[name], POINTS[0]
    return {
        "jit": lambda: _jitted(name)(t),
        "vmap": lambda: jax.jit(jax.vmap(function))(POINTS),
        "grad": lambda: _slope(name)(t),
        "jvp": lambda: jax.jit(jax.jacfwd(function))(t),
        "second order": lambda: jax.jit(jax.hessian(function))(t),
        "shard_map": lambda: _sharded(function),
    }[column]()


@pytest.mark.parametrize(("name", "column", "cell"), list(_cells()))
def test_a_cell_of_the_table(name, column, cell):
    _tooth(0), _tooth(1)
    if cell == "raises":
        with pytest.raises(
            (ValueError, TypeError, NotImplementedError), match=r"jit|deriv|forward-m"
        ):
            _found(name, column)
        return
    found, t = _found(name, column), POINTS[0]
    if cell == "NaN":
        assert np.isnan(found)
        return
    if (column, cell) == ("grad", "blackbox"):
        moved = jaxja.solve(jaxja.koopmans_beckmann(A * t**2, B, C * t + 10 * D)).permutation
        best = jaxja.solve(_problem(t)).permutation
        assert (moved != best).any()
        wanted = (
            _difference(
                lambda t: jaxja.objective(_problem(t), moved) - jaxja.objective(_problem(t), best),
                t,
            )
            / 10
        )
    elif column == "jit":
        wanted = FUNCTIONS[name](jnp.asarray(t))
    elif column in ("vmap", "shard_map"):
        wanted = list(map(_jitted(name), POINTS))
    else:
        wanted = _difference(_slope(name) if column == "second order" else _jitted(name), t)
    assert np.all(np.abs(wanted) > 1e-4)
    # A difference of a solver's slopes magnifies what it left unconverged.
    solvers = 3e-3 if column == "second order" else 1e-3
    np.testing.assert_allclose(found, wanted, rtol=solvers if "solve" in name else 2e-5)


def test_the_table_has_every_function_that_takes_arrays():
    public = [
        (f"{prefix}{name}", getattr(module, name))
        for prefix, module in (("", jaxja), ("learning.", learning))
        for name in module.__all__
    ]
    functions = {name for name, found in public if type(found).__name__ == "function"}
    listed = {name for name, _, _ in _cells()}
    assert functions - listed == {"read_problem", "read_problems", "learning.fit"}
    assert listed == set(FUNCTIONS)
