"""The stretched energy, on generated bones."""

import numpy as np
import pytest

from jaxja import shapes
from jaxja.shapes.examples import bone, crown, scrambled
from jaxja.shapes.pair.agreement import degrees
from jaxja.shapes.pair.alignment import procrustes
from jaxja.shapes.surface.cells import stretched
from jaxja.shapes.surface.cleaning import face_areas
from jaxja.shapes.surface.shape import load


def test_a_stretched_bone_is_stout_and_has_unit_area():
    mesh, shape = load(bone(100, np.random.default_rng(0)), shapes.Settings())
    stout = stretched(shape)[0]
    affine = np.linalg.lstsq(np.insert(shape.probes, 3, 1, 1), stout.probes)[0][:3]
    assert face_areas(mesh.vertices / shape.scale @ affine, mesh.faces).sum() == pytest.approx(
        1, rel=0.1
    )
    spreads = np.sqrt(np.linalg.eigvalsh(np.cov(stout.probes.T, aweights=shape.weights)))
    assert spreads[2] / spreads[1] == pytest.approx(1.3, rel=0.01)


def test_a_stout_shape_is_not_stretched():
    vertices, faces = crown("ridged", np.random.default_rng(0), 500)
    found = shapes.features((vertices * [0.75, 1, 1], faces), 12)
    np.testing.assert_array_equal(found.centres, found.stretched)


@pytest.mark.parametrize("kind", [100, 101, 102])
def test_the_certified_pose_of_a_slender_bone_is_right(kind):
    """The weights were fitted on other kinds."""
    rng = np.random.default_rng(kind)
    a, b = bone(kind, rng), bone(kind, rng)
    moved, order = scrambled(b, rng)
    found = shapes.match(a, moved, check_pose=False)
    truth = procrustes(moved.vertices, b.vertices[order]).motion.rotation
    linear = found.transform[:3, :3]
    assert found.energy == "stretched" and degrees(linear / np.linalg.norm(linear, 2), truth) < 35
