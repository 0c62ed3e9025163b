import re
import signal
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxja
from jaxja import Status
from jaxja.solvers import lp, rounds
from tests import truth

pytestmark = [pytest.mark.quick, pytest.mark.newest]

EYE = np.eye(3)


def integer_problem(seed):
    rng = np.random.default_rng(seed)
    return truth.build("product", lambda shape: rng.integers(0, 20, shape), 7)


def test_finds_the_optimum_and_repeats_for_a_seed():
    proofs = 0
    for seed in range(10):
        problem, theta, tau = integer_problem(seed)
        result = jaxja.solve(problem, seed=seed)
        assert (
            result.cost
            == float(truth.optimum(theta, tau))
            == jaxja.objective(problem, result.permutation)
        )
        assert result.lower_bound == np.round(result.lower_bound)
        chex.assert_trees_all_equal(result, jaxja.solve(problem, seed=jax.random.key(seed)))
        proofs += bool(result.optimal)
    assert proofs >= 5


def test_even_the_shortest_time_limit_includes_a_search():
    problems = [integer_problem(seed)[0] for seed in range(10)]
    rounded, searched = (
        np.array([jaxja.solve(p, time_limit=0, search_rounds=rounds).cost for p in problems])
        for rounds in (0, 100)
    )
    assert (searched <= rounded).all() and (searched < rounded).any()


def test_stops_as_soon_as_the_gap_is_small_enough():
    problems = [integer_problem(seed)[0] for seed in range(10)]
    hardest = max(problems, key=lambda problem: int(jaxja.solve(problem).sweeps))
    early = jaxja.solve(hardest, target_gap=0.2)
    assert early.status == Status.GAP_REACHED and early.gap <= 0.2
    assert early.sweeps < jaxja.solve(hardest).sweeps


def test_ctrl_c_in_the_last_round_is_not_lost():
    def interrupt_at_the_end(best):
        if best.status != -1:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = jaxja.solve(integer_problem(0)[0], progress=interrupt_at_the_end)
    signal.signal(signal.SIGINT, previous)
    assert result.status == Status.INTERRUPTED and result.optimal


def test_vmap_matches_a_loop_and_one_bad_member_spoils_nothing():
    problems = [integer_problem(seed)[0] for seed in range(4)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    stacked.quadratic[1][1, 2, 3], stacked.linear[2, 0] = np.nan, np.inf

    @jax.jit
    def run(stacked, tol):
        return jax.vmap(
            lambda p: jaxja.solve(jaxja.koopmans_beckmann(*p.quadratic, p.linear), tol=tol)
        )(stacked)

    with jax.numpy_rank_promotion("raise"):
        assert (run(stacked, np.nan).status == Status.INVALID_INPUT).all()
        result = run(stacked, 1e-3)
    assert result.status[1:3].tolist() == [Status.INVALID_INPUT, Status.INFEASIBLE]
    assert not result.optimal[1:3].any() and (result.permutation[1:3] == -1).all()
    for index in (0, 3):
        alone = jaxja.solve(problems[index])
        for field in ("permutation", "cost", "lower_bound", "status"):
            np.testing.assert_array_equal(getattr(result, field)[index], getattr(alone, field))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jaxja.koopmans_beckmann([[1, np.nan], [0, 0]], EYE), r"flow\[0, 1\] is NaN"),
        (lambda: jaxja.koopmans_beckmann(EYE, EYE + np.inf), "infinite"),
        (lambda: jaxja.koopmans_beckmann([[10**400]], [[1]]), "overflows float64"),
        (lambda: jaxja.koopmans_beckmann(np.zeros((0, 0)), EYE), "empty"),
        (lambda: jaxja.koopmans_beckmann(np.ones((2, 3)), EYE), "square"),
        (lambda: jaxja.koopmans_beckmann([[1, 2], [3]], EYE), "rectangular"),
        (lambda: jaxja.koopmans_beckmann([["a"]], EYE), "real numbers"),
        (lambda: jaxja.koopmans_beckmann(EYE * 1j, EYE), "real numbers"),
        (lambda: jaxja.koopmans_beckmann(EYE, EYE, np.eye(2)), "linear has shape"),
        (lambda: jaxja.koopmans_beckmann(EYE, EYE, EYE - np.inf), "-inf"),
        (lambda: jaxja.koopmans_beckmann(sparse.eye(10**6), EYE), "size limit"),
        (lambda: jaxja.koopmans_beckmann(EYE, EYE, fixed=[(0, 3)]), "out of range"),
        (lambda: jaxja.koopmans_beckmann(EYE, EYE, fixed=[(0, 1), (2, 1)]), "shares a point"),
        (lambda: jaxja.lawler(EYE, np.ones((3, 3, 3))), "tau has shape"),
        (lambda: jaxja.distortion(EYE, EYE, "cubed"), "loss"),
        (lambda: jaxja.objective(jaxja.distortion(EYE, EYE), [0, 0, 1]), "twice"),
        (lambda: jaxja.solve(jaxja.distortion(EYE, EYE), tol=-1), "tol"),
        (lambda: jaxja.solve(jaxja.distortion(EYE, EYE), seed=0.5), "seed"),
        (
            lambda: jax.jit(lambda p: jaxja.solve(p, time_limit=1))(jaxja.distortion(EYE, EYE)),
            "jit",
        ),
        (lambda: jaxja.jap_project(-EYE, np.ones((3,) * 4)), "negative"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.int8,
        np.bool_,
        jnp.array,
        np.float16,
        sparse.csr_array,
        sparse.coo_matrix,
    ],
)
def test_every_kind_of_array_is_accepted(convert):
    a, b = np.triu(np.ones((3, 3), int)), 1 - np.eye(3, k=1, dtype=int)
    problem = jaxja.koopmans_beckmann(convert(a), convert(b))
    assert jaxja.objective(problem, [2, 0, 1]) == (a * b[[2, 0, 1]][:, [2, 0, 1]]).sum()


@pytest.mark.parametrize(
    "loss", ["absolute", jnp.abs, lambda a, b: abs(a - b), lambda d, power=1: abs(d) ** power]
)
def test_a_loss_takes_two_distances_or_their_difference(loss):
    assert jaxja.objective(jaxja.distortion(EYE, 3 * EYE, loss), [0, 1, 2]) == 6


def test_tau_may_be_a_matrix():
    tau = np.arange(81.0).reshape(3, 3, 3, 3)
    chex.assert_trees_all_equal(jaxja.lawler(EYE, tau), jaxja.lawler(EYE, tau.reshape(9, 9)))


@pytest.mark.parametrize("name", ["olp_project", "jap_project", "solve_lp", "solve"])
def test_lowers_for_accelerators_as_pure_float32_programs(name, as_on_a_gpu):
    arguments = (
        (np.ones((3, 3)), np.ones((3,) * 4)) if "project" in name else (integer_problem(0)[0],)
    )
    exported = jax.export.export(jax.jit(getattr(jaxja, name)), platforms=["cuda", "tpu"])(
        *arguments
    )
    text = exported.mlir_module()
    assert "custom_call" not in text and not re.search(r"[<x]f64>", text)
    # The one matrix product, lowered for each platform, is of zeros and ones in `usable_pairs`.
    assert text.count("dot_general %") <= len(exported.platforms)


def test_memory_grows_as_the_cube():
    problem = jaxja.distortion(np.zeros((160, 160)), np.zeros((160, 160)))
    gradient = jax.jit(jax.grad(lambda p: jaxja.solve_lp(p).lower_bound))
    assert gradient.lower(problem).compile().memory_analysis().temp_size_in_bytes < 4 * 160**4 / 4


def test_importing_and_calling_change_no_global_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxja, jaxja.shapes\n"
        "jaxja.compat.quadratic_assignment([[1]], [[2]])\n"
        "assert {key: jax.config.values[key] for key in before} == before"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("x64", [False, True])
def test_traces_under_strict_promotion(x64):
    def everything(problem):
        smooth = jaxja.soft_matching(problem, 1.0).x[0, 0] + jaxja.solve_lp(problem).energy
        return smooth + jaxja.solve(problem).lower_bound

    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        problem = jaxja.distortion(np.eye(4), EYE, unmatched=1.0)
        assert jax.eval_shape(jax.grad(everything), problem).shape == (4, 3)


@pytest.mark.parametrize("module", [lp, rounds], ids=["solve_lp", "solve"])
def test_new_values_and_options_do_not_trace_the_solver_again(module, monkeypatch):
    """Each call is a new outer function, so only the solver's own cache can spare the work."""
    chex.clear_trace_counter()
    monkeypatch.setattr(module, "prepare", chex.assert_max_traces(module.prepare, n=1))
    call = jaxja.solve_lp if module is lp else jaxja.solve

    def trace(n, tol, sweeps):
        problem = jaxja.koopmans_beckmann(np.eye(n) * sweeps, np.eye(n))
        jax.eval_shape(lambda p: call(p, tol=tol, max_sweeps=sweeps), problem)

    for tol, sweeps in ((1e-3, 5), (np.float64(0.1), np.int64(7)), (1, 10**12)):
        trace(11, tol, sweeps)
    with pytest.raises(AssertionError, match="traced"):
        trace(13, 1e-3, 5)
