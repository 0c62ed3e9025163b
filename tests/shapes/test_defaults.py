"""Shape studies with no options: hands, odd specimens, and files that are ready for analysis."""

import contextlib
import csv
import json
import shutil
import sqlite3

import jax
import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import jaxja
from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.shapes.examples import bone, crown, cut, landmarks_of, symmetric_crown
from jaxja.shapes.pair.alignment import procrustes

QUICK = {"method": "quick", "points": 12, "refine": 80}
FLAGS = ["--quick", "--points", "12", "--refine", "80"]


def tooth(seed, kind="four-cusp"):
    return crown(kind, np.random.default_rng(seed), 900)


def skull(seed):
    return symmetric_crown(np.random.default_rng(seed), 1200)


def turn(seed):
    return Rotation.random(None, np.random.default_rng(seed)).as_matrix()


def turned(mesh, seed, scale=1):
    return Mesh(scale * mesh.vertices @ turn(seed), mesh.faces)


def left(mesh):
    return Mesh(mesh.vertices * [-1, 1, 1], mesh.faces)


def folder_of(tmp_path, meshes):
    (folder := tmp_path / "meshes").mkdir(exist_ok=True)
    for name, mesh in meshes.items():
        write_ply(folder / f"{name}.ply", mesh)
    return folder


def table(path):
    with open(path) as file:
        return {next(iter(row.values())): row for row in csv.DictReader(file)}


def test_skulls_with_opposite_sides_broken_are_not_mirrored_and_lack_those_landmarks():
    template, target = (cut(skull(seed), 0.12, [0, side, 0]) for seed, side in ((0, 1), (1, -1)))
    assert not shapes.match(template, turned(target, 1), **QUICK).reflection
    places = [(-0.5, 0.4), (-0.5, -0.4), (0.6, 0), (0, 0.2), (0, -0.88)]
    marks = [
        mesh.vertices[KDTree(mesh.vertices[:, :2]).query(places)[1]] for mesh in (template, target)
    ]
    found = shapes.transfer_landmarks([(template, marks[0])], turned(target, 1), **QUICK).points
    assert np.isnan(found[4]).all() and abs(found[:4] - marks[1][:4] @ turn(1)).max() < 0.12


def test_under_vmap_a_tooth_is_mirrored_and_a_skull_is_not():
    pairs = [(skull(0), turned(skull(seed), seed)) for seed in range(1, 5)]
    pairs += [(tooth(0), turned(left(tooth(1)), 1)), (tooth(0), turned(tooth(2), 2))]
    sides = ([shapes.features(mesh, 12) for mesh in side] for side in zip(*pairs, strict=True))
    stacks = (jax.tree.map(lambda *leaves: np.stack(leaves), *side) for side in sides)

    def aligned(a, b):
        return shapes.pose(a, b, jaxja.solve(shapes.problem(a, b), target_gap=0.01).permutation)

    poses = jax.jit(jax.vmap(aligned))(*stacks)[:, :3, :3]
    truth = [*map(turn, range(1, 5)), turn(1) * [[-1], [1], [1]], turn(2)]
    np.testing.assert_allclose(poses, truth, atol=0.25)


def faintly_handed(seed, hand):
    """Most of what is not symmetric in it differs from one specimen to the next."""
    ball, rng = trimesh.creation.icosphere(3), np.random.default_rng(seed)
    bumps = np.exp(4 * (ball.vertices @ Rotation.random(14, rng).apply([0, 0, 1]).T - 1))
    x, y, z = ball.vertices.T
    radius = 1 + 0.2 * x**3 + 0.2 * z**3 + 0.02 * hand * x * y + bumps @ rng.normal(0, 0.12, 14)
    return Mesh(ball.vertices * radius[:, None] * [1.8, 1.2, 0.7], np.asarray(ball.faces))


def test_a_mirror_needs_clear_evidence_and_the_verdict_tells_of_weak_evidence(tmp_path, capsys):
    meshes = {str(seed): turned(faintly_handed(seed, 1), seed) for seed in range(6)}
    found = [shapes.match(meshes["0"], meshes[other], **QUICK) for other in "12345"]
    assert not any(one.reflection and one.verdict == "ok" for one in found)
    assert sum("other hand" in one.verdict for one in found) >= 2
    shapes.match_collection(folder_of(tmp_path, meshes), tmp_path / "out", **QUICK)
    assert {row["mirrored"] for row in table(tmp_path / "out" / "specimens.csv").values()} == {"0"}
    folder = folder_of(tmp_path, {"a": tooth(0), "b": left(tooth(1))})
    assert main(["match", str(folder / "a.ply"), str(folder / "b.ply"), "--json", *FLAGS]) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["reflection"] and said["verdict"] == "ok"


def test_only_the_pairs_of_a_fragment_are_matched_again(tmp_path):
    meshes = {str(seed): turned(tooth(seed), seed) for seed in range(6)}
    intact = shapes.match_collection(folder_of(tmp_path, meshes), out := tmp_path / "out", **QUICK)
    assert "fragment" not in str(intact.doubtful)
    folder = folder_of(tmp_path, {"0": turned(left(cut(tooth(0), 0.25, [1, 1, 0])), 9)})
    found = shapes.match_collection(folder, out, **QUICK)
    assert found.computed == 5 and found.doubtful["0.ply"] == "it is matched as a fragment"
    assert str(found.doubtful).count("fragment") == 1
    assert (found.distances[0] <= 1.25 * intact.distances[0]).all()
    sizes = table(out / "centroid_sizes.csv")["0.ply"]
    assert sizes["centroid_size"] == "" and 14 < int(sizes["missing"]) < 30
    assert shapes.match_collection(folder, out, **QUICK).computed == 0
    whole = shapes.match_collection(folder, out, partial=False, **QUICK)
    assert whole.computed == 0 and (whole.distances[0, 1:] > 2 * intact.distances[0, 1:]).all()


def with_shell(mesh, wall):
    inner = mesh.vertices * [1 - wall, 1 - wall, 1 - wall / 8], mesh.faces + len(mesh.vertices)
    return Mesh(*map(np.vstack, zip(mesh, inner, strict=True)))


def test_a_thin_wall_is_left_out_among_solid_bones_and_kept_among_hollow_ones(tmp_path):
    solid = {str(seed): bone(0, np.random.default_rng(seed), 600) for seed in range(3)}
    intact = shapes.match_collection(folder_of(tmp_path, solid), out := tmp_path / "out", **QUICK)
    folder = folder_of(tmp_path, {"0": with_shell(solid["0"], 0.04)})
    found = shapes.match_collection(folder, out, **QUICK)
    np.testing.assert_allclose(found.distances, intact.distances, rtol=0.05)
    assert found.computed == 2 and list(found.doubtful) == ["0.ply"]
    folder = folder_of(tmp_path, {name: with_shell(mesh, 0.04) for name, mesh in solid.items()})
    assert not shapes.match_collection(folder, out, **QUICK).doubtful


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two kinds in both hands, with one specimen in metres and one that is there twice."""
    tmp_path = tmp_path_factory.mktemp("study")
    meshes = {
        f"four {at}": turned((left if at % 2 else Mesh._make)(tooth(at)), at, 10) for at in range(4)
    }
    meshes |= {"metres": turned(tooth(5), 5, 0.01), "twice": turned(tooth(0), 6, 10)}
    meshes |= {"ridged": turned(tooth(7, "ridged"), 7, 10)}
    (tmp_path / "labels.csv").write_text(
        "file,kind,side\nfour 0,a,R\nfour 1,a,L\nfour 2,a,R\nfour 3,,L\ntwice,a,R\nridged,b,R\n"
        + "".join(f"elsewhere {at},c,L\n" for at in range(50))
    )
    write_ply(tmp_path / "model.ply", model := tooth(9))
    shapes.write_landmarks(
        tmp_path / "model.csv", model.vertices[list(landmarks_of(model).values())]
    )
    return folder_of(tmp_path, meshes)


@pytest.mark.parametrize("command", ["collection", "landmarks"])
def test_both_commands_name_odd_specimens_and_write_files_for_analysis(study, command, capsys):
    out, template = (
        study.parent / command,
        [str(study.parent / f"model.{s}") for s in ("ply", "csv")],
    )
    more = ["--template", *template] * (command == "landmarks")
    assert main([command, str(study), "--out", str(out), *more, *FLAGS]) == 0
    said, specimens = capsys.readouterr().out, table(out / "specimens.csv")
    assert "metres.ply: 0.001" in said and "twice.ply: a duplicate of four 0.ply" in said
    assert "other units" in specimens["metres.ply"]["verdict"]
    sizes = {name: row["centroid_size"] for name, row in table(out / "centroid_sizes.csv").items()}
    assert [name for name, size in sizes.items() if not size] == ["metres.ply", "twice.ply"]
    for file in ("morphologika.txt", "landmarks.tps" if more else "points_original.tps"):
        assert all(f"{name}\n" in (out / file).read_text() for name in specimens)
        points = [
            shapes.read_landmarks(out / file, specimen=f"four {at}.ply").points for at in range(4)
        ]
        for at, own in enumerate(points):
            assert not procrustes(own, points[0]).motion.mirrors
            assert np.linalg.norm(own - own.mean(0)) == pytest.approx(
                float(sizes[f"four {at}.ply"])
            )
    mean = np.loadtxt(out / "mean_shape.csv", delimiter=",", skiprows=1)[:, 1:]
    middle, low, high = (
        read_mesh(out / f"{n}.ply").vertices for n in ("mean_shape", "pc1_low", "pc1_high")
    )
    near, at = KDTree(middle).query(mean)
    deviation = float(table(out / "pc_variances.csv")["PC1"]["variance"]) ** 0.5
    assert near.max() < 0.01 * np.ptp(mean) and (out / "pc3_high.ply").exists()
    assert np.linalg.norm((high - low)[at]) == pytest.approx(4 * deviation, rel=0.1)


def test_neighbours_and_scores(study, caplog):
    out, labels = study.parent / "collection", study.parent / "labels.csv"
    (score,) = shapes.match_collection(study, out, labels=labels, **QUICK).scores
    assert score == shapes.Score("kind", 3, 4, 3)
    assert caplog.messages[0].endswith("elsewhere 2 or 47 more")
    assert shapes.classify(out / "distances.csv", labels) == [score] and "twice" in caplog.text
    rows = table(out / "neighbours.csv")
    assert list(rows["four 3.ply"]) == ["name", "neighbour", "distance", "kind", "predicted_kind"]
    assert (rows["four 3.ply"]["kind"], rows["four 3.ply"]["predicted_kind"]) == ("", "a")
    assert rows["four 0.ply"]["neighbour"] != "twice.ply"


def test_a_stored_shape_of_a_file_that_was_misread_is_prepared_again(tmp_path):
    """Release 0.4 took the first three columns of any table, and stored no inner shares."""
    folder = folder_of(tmp_path, {"a": tooth(0), "b": tooth(1)})
    np.savetxt(folder / "c.xyz", np.c_[:900, tooth(2).vertices], "%g")
    right = shapes.match_collection(folder, out := tmp_path / "out", **QUICK)
    digests = json.loads((out / "methods.json").read_text())["sha256"]
    shutil.copytree(out, old := tmp_path / "old")
    with contextlib.closing(sqlite3.connect(old / "saved.sqlite")) as store, store:
        store.execute("DELETE FROM folder WHERE name != 'energy'")
        wrong = (
            "UPDATE shapes SET arrays = (SELECT arrays FROM shapes WHERE mesh = ?) WHERE mesh = ?"
        )
        store.execute(wrong, (digests["a.ply"], digests["c.xyz"]))
    for computed in (2, 0):
        found = shapes.match_collection(folder, old, **QUICK)
        assert found.computed == computed
    np.testing.assert_allclose(found.distances, right.distances, rtol=0.02)
