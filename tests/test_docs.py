"""Run the examples of each page in order, in a folder of generated files."""

import glob
import re
import shlex
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from distributed import LocalCluster

from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import read_mesh, write_ply
from jaxja.shapes import write_landmarks
from jaxja.shapes.examples import crown, landmarks_of

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("experiments/*.md"), *ROOT.glob("docs/**/*.md")])
# `.ci/run` installs and calls make, test_experiments.py runs the experiments, and a local
# cluster stands in for the commands that start one.
RUN_ELSEWHERE = ("make ", "pip install ", "python -m experiments.", "dask ", "sbatch ")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    Path("meshes").mkdir()
    for name in ("a.ply", "b.ply", "meshes/a.ply", "meshes/b.ply"):
        write_ply(name, crown("ridged", rng, 500))
    mesh = read_mesh("a.ply")
    write_landmarks("a.mrk.json", mesh.vertices[list(landmarks_of(mesh).values())])
    for name, graph in (("a", nx.cycle_graph(5)), ("b", nx.wheel_graph(5))):
        nx.write_graphml(graph, f"{name}.graphml")
    Path("cells.csv").write_text("a,1,2,2\nb,1,2,3\nc,4,4,7\n")
    Path("labels.csv").write_text("file,kind\na,ridged\nb,ridged\n")
    flow, distance = rng.integers(0, 20, (2, 6, 6))
    np.savetxt("problem.dat", np.vstack([flow, distance]), "%d", header="6", comments="")
    np.savetxt("flow.csv", flow, "%d", delimiter=",")
    np.save("distance.npy", distance)


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    assert program == "jaxja"
    arguments = [name for word in words for name in glob.glob(word) or [word]]
    if words[0] in ("match", "collection", "landmarks"):
        arguments += ["--points", "12", "--refine", "80"]
    if "--scheduler" not in arguments:
        return main(arguments)
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        arguments[arguments.index("--scheduler") + 1] = cluster.scheduler_address
        arguments[arguments.index("--out") + 1] = "fresh"
        return main(arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, folder, capsys):
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        assert language in ("python", "sh", "r")
        if language == "python":
            exec(code, names)
        elif language == "r":
            assert all(map(Path.is_file, map(Path, re.findall(r'"(\w+/[\w.]+)"', code))))
        else:
            for line in code.replace("\\\n", "").splitlines():
                assert line.startswith(("#", *RUN_ELSEWHERE)) or run_command(line) == 0, line
        # A comment on a line of its own is what the block prints.
        printed = capsys.readouterr().out.splitlines()
        assert set(re.findall(r"^# (.*)", code, re.MULTILINE)) <= set(printed)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        if target.startswith("https://"):
            continue
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
