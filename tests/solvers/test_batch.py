import os
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxja
from jaxja import Status
from jaxja.presolve.presolved import presolve
from jaxja.solvers import batch
from jaxja.solvers.policy import Policy
from tests import truth

pytestmark = [pytest.mark.quick, pytest.mark.newest]


def problem_of(kind, n1, n2, seed):
    rng = np.random.default_rng(seed)
    return truth.build(kind, lambda shape: rng.integers(0, 9, shape), n1, n2)


def test_mixed_sizes_share_a_program_and_come_back_in_order(capsys, monkeypatch, no_saved_programs):
    cases = [problem_of("squared", 5 + seed % 3, 4 + seed % 4, seed) for seed in range(40)]
    chex.clear_trace_counter()
    monkeypatch.setattr(batch, "_solve_chunk", chex.assert_max_traces(batch._solve_chunk, n=1))
    results = jaxja.solve_batch([case[0] for case in cases], memory=1.5e6, progress=True)
    assert "40/40" in capsys.readouterr().err
    for result, (_, theta, tau) in zip(results, cases, strict=True):
        best = truth.optimum(theta, tau)
        truth.assert_sound(result, theta, tau, best)
        assert result.cost == best
    assert results[3].cost == results.cost[3] and len(results[:5]) == 5


def test_a_stack_with_a_bad_member_on_several_devices():
    code = """
import jax, numpy as np, jaxja
from tests import truth
assert jax.device_count() == 4
flow, distance = np.random.default_rng(0).integers(0, 9, (2, 7, 5, 5)).astype(float)
flow[2, 0, 0] = np.nan
results = jaxja.solve_batch(jax.vmap(jaxja.koopmans_beckmann)(flow, distance))
assert results.permutation.shape == (7, 5) and results.status[2] == jaxja.Status.INVALID_INPUT
for at in (0, 1, 3, 4, 5, 6):
    tau = truth.tau_of("product", flow[at], distance[at])
    assert results.lower_bound[at] <= results.cost[at] == truth.optimum(np.zeros((5, 5)), tau)
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
        ).returncode
        == 0
    )


def test_chunks_do_not_grow_with_the_number_of_problems():
    member, policy = presolve(problem_of("product", 12, 12, 0)[0], "dense"), Policy(memory=4e7)
    sizes = [
        {
            len(chunk.places)
            for chunk in batch._chunks(policy, dict.fromkeys(range(n), member), 2, 1)
        }
        for n in (300, 1000)
    ]
    assert sizes[0] == sizes[1] and 2 * max(sizes[0]) * 4 * 40 * 12**3 <= policy.memory


def test_an_empty_batch_and_wrong_arguments():
    problem = problem_of("product", 3, 3, 0)[0]
    assert len(jaxja.solve_batch([])) == 0
    with pytest.raises(ValueError, match="batch axis"):
        jaxja.solve_batch(problem)
    with pytest.raises(TypeError, match="Problem"):
        jaxja.solve_batch([np.eye(3)])
    with pytest.raises(ValueError, match="vmap"):
        jax.jit(jaxja.solve_batch)([problem])
    with pytest.raises(ValueError, match="solve_batch"):
        jaxja.solve(jax.tree.map(lambda leaf: leaf[None], problem))
    assert all(status.message for status in Status)


def test_a_batch_of_50_point_matchings_is_certified_by_a_program_of_bounded_size():
    rng = np.random.default_rng(0)
    clouds, orders = rng.random((3, 50, 3), np.float32), rng.random((3, 50)).argsort(1)
    copies = np.take_along_axis(clouds, orders[:, :, None], 1) + 0.02 * rng.random((3, 50, 3))

    def match(a, b):
        distances = jaxja.pairwise_distances(a), jaxja.pairwise_distances(b)
        return jaxja.solve(jaxja.distortion(*distances), target_gap=0.01)

    program = jax.jit(jax.vmap(match)).lower(copies, clouds).compile()
    found = jax.device_get(program(copies, clouds))
    assert (found.permutation == orders).all() and (found.gap <= 0.01).all()
    for a, b, p, cost, bound in zip(copies, clouds, orders, *found[1:3], strict=True):
        true = 2 * np.square(pdist(a) - pdist(b[p])).sum()
        assert bound <= true == pytest.approx(cost, rel=1e-3)
    # Compiling takes about as long for each kernel, whatever its size.
    # The emitter of --quick-compile wraps no single operation in one.
    text = program.as_text()
    assert text.count(" fusion(") < (820 if "%wrapped_" in text else 500)
