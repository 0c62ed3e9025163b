"""`shapes.features`, `problem` and `pose`, which are `match` as pure functions."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxja
from jaxja import shapes
from jaxja.shapes.examples import crown, scrambled


def _copies(count):
    """Each has the vertices of the first, in the order that comes with it."""
    rng = np.random.default_rng(0)
    tooth = crown("four-cusp", rng, 500)
    return [(tooth, np.arange(len(tooth.vertices)))] + [scrambled(tooth, rng) for _ in range(count)]


def _aligned(a, b):
    found = jaxja.solve(shapes.problem(a, b), target_gap=0.01, max_sweeps=100, search_rounds=1)
    return shapes.pose(a, b, found.permutation)


def on_two_devices():
    (tooth, _), *copies = _copies(4)
    stack = jax.tree.map(
        lambda *arrays: np.stack(arrays), *(shapes.features(m, 8) for m, _ in copies)
    )
    with jax.set_mesh(jax.make_mesh((2,), ("pairs",))):
        stack = jax.device_put(stack, jax.P("pairs"))
        poses = jax.jit(jax.vmap(_aligned, (None, 0)))(shapes.features(tooth, 8), stack)
        assert poses.sharding.spec[0] == "pairs"
    for pose, (mesh, order) in zip(np.asarray(poses), copies, strict=True):
        laid = mesh.vertices @ pose[:3, :3].T + pose[:3, 3]
        np.testing.assert_allclose(laid, tooth.vertices[order], atol=2e-3)


def test_sharded_copies_are_laid_on_the_original():
    code = "from tests.shapes.test_shape_functions import on_two_devices; on_two_devices()"
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    ran = subprocess.run([sys.executable, "-c", code], env=settings, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()


@pytest.mark.parametrize("reflections", [True, False])
def test_the_problem_is_the_one_that_match_certifies(reflections):
    rng = np.random.default_rng(1)
    meshes = [crown("four-cusp", rng, 500) for _ in range(2)]
    matched = shapes.match(*meshes, points=12, refine=80, reflections=reflections, gap=0)
    a, b = (shapes.features(mesh, 12) for mesh in meshes)
    found = jaxja.solve(shapes.problem(a, b, reflections))
    assert found.cost == pytest.approx(matched.cost, rel=1e-5)
    traced = jax.jit(
        lambda a, b: jaxja.objective(shapes.problem(a, b, reflections), found.permutation)
    )
    assert traced(a, b) == pytest.approx(matched.cost, rel=1e-4)


def test_a_pose_skips_unmatched_cells_and_mirrors_only_if_it_may():
    a = shapes.features(_copies(0)[0][0], 8)
    b = shapes.Features(**vars(a) | {"centres": a.centres * [-1, 1, 1]})
    p = np.array([0, -1, 2, 3, 4, -1, 6, 7])
    np.testing.assert_allclose(shapes.pose(a, b, p)[:3, :3], np.diag([-1, 1, 1]), atol=1e-5)
    assert np.linalg.det(shapes.pose(a, b, p, reflections=False)) == pytest.approx(1, rel=1e-4)
    with pytest.raises(TypeError, match="must come from shapes.features"):
        shapes.problem(a, a.centres)
