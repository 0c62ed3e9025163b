"""Damaged files: each must give a result, or one line that names the file and the cause."""

import collections
import gzip
import io
import lzma
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import jaxja
from experiments import harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.landmarks import slicer
from jaxja.formats.meshes.mesh_files import read_mesh
from jaxja.formats.meshes.ply import ply_bytes
from jaxja.formats.problems import qaplib
from jaxja.formats.text.files import naming
from jaxja.graphs import read_graph
from jaxja.shapes import read_landmarks
from jaxja.shapes.surface.cleaning import checked

_WORDS = [b"", b"-1", b"0", b"nan", b"inf", b"1e999", b"1.5", b"9" * 30, b"9" * 5000, b'"', b"\0"]
_WORDS += ["²".encode(), "٣".encode(), b"\n", b",", b"99999999999", b"list", b"(", b"\xff\xfe"]
_PROBLEM = jaxja.koopmans_beckmann(np.eye(3), np.eye(3))
_POINTS = b"0 0 0\n2 0 0\n1 0.5 0\n2 2 1\n0 2 0\n"
_PLY = (
    b"ply\nformat ascii 1.0\nelement vertex 5\nproperty float x\nproperty float y\n"
    b"property float z\nelement face 2\nproperty list uchar int vertex_indices\nend_header\n"
)
_FACET = (
    b"facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 1 0 0\nvertex 0 1 0\nendloop\nendfacet\n"
)
_DAT = b"2\n\n0 1\n2 0\n\n0 3\n4 0\n"
_DD = b"gm 0 1\np 2 2 3 2\na 0 0 0 -1\na 1 0 1 2\na 2 1 1 -2\ne 0 2 4\ne 1 1 3\n"
_VTK = b"# vtk DataFile Version 3.0\na\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n"
_NODES = b'<node id="a"/><node id="b"/>'
_GRAPHML = b"<graphml><graph>" + _NODES + b'<edge source="a" target="b"/></graph></graphml>'
_GXL = b"<gxl><graph>" + _NODES + b'<edge from="a" to="b"/></graph></gxl>'
_DISTANCES, _LABELS = b"file,a,b\na,0,1\nb,1,0\n", b"file,kind\na,x\nb,y\n"


def _saved(save: Callable[..., None], *arrays: Any, **named: Any) -> bytes:
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def _mesh(path: Path) -> object:
    with naming(path):
        return checked(read_mesh(path))


def _beside(path: Path, content: bytes) -> Path:
    (path.parent / "other.csv").write_bytes(content)
    return path.parent / "other.csv"


def _labels(path: Path) -> object:
    return shapes.classify(_beside(path, _DISTANCES), path)


def _distances(path: Path) -> object:
    labels = _beside(path, _LABELS)
    try:
        return shapes.classify(path, labels)
    except ValueError as error:
        if str(labels) not in str(error):
            raise
        return None


def _matrix(path: Path) -> object:
    return jaxja.read_problem(path, distance=path)


SAMPLES: dict[str, tuple[bytes, Callable[[Path], object]]] = {
    "a.dat": (_DAT, jaxja.read_problems),
    "a.dat.gz": (gzip.compress(_DAT, mtime=0), jaxja.read_problems),
    "a.dd": (_DD, jaxja.read_problems),
    "a.dd.xz": (lzma.compress(_DD), jaxja.read_problems),
    "a.npz": (
        _saved(np.savez, flow=np.eye(2), distance=np.eye(2), fixed=[[0, 1]]),
        jaxja.read_problems,
    ),
    "b.npz": (_saved(np.savez_compressed, theta=np.eye(2), tau=np.eye(4)), jaxja.read_problems),
    "a.npy": (_saved(np.save, np.eye(2)), _matrix),
    "matrix.csv": (b",a,b\na,0,1.5\nb,2,0\n", _matrix),
    "a.sln": (b"3 3\n2 3 1\n", lambda path: qaplib.read_sln(path, _PROBLEM)),
    "a.off": (b"OFF\n5 2 0\n" + _POINTS + b"5 0 1 2 3 4\n3 0 1 3\n", _mesh),
    "a.obj": (re.sub(rb"(?m)^(?=\d)", b"v ", _POINTS) + b"f 2 3/1 4 5 1\nf -1 1 2\n", _mesh),
    "a.ply": (_PLY + _POINTS + b"5 1 2 3 4 0\n3 0 1 3\n", _mesh),
    "b.ply": (ply_bytes(np.eye(4, 3), np.array([[0, 1, 2], [1, 2, 3]])), _mesh),
    "a.stl": (b"solid a\n" + 2 * _FACET + b"endsolid a\n", _mesh),
    "b.stl": (bytes(80) + b"\1\0\0\0" + np.eye(4, 3, dtype="<f4").tobytes() + bytes(2), _mesh),
    "a.xyz": (_POINTS, _mesh),
    "cloud.csv": (b"x;y;z\n" + _POINTS.replace(b" ", b";"), _mesh),
    "a.vtk": (_VTK + _POINTS + b"POLYGONS 2 10\n5 0 1 2 3 4\n3 0 1 3\n", _mesh),
    "edges.csv": (b"source,target,weight\na,b,1\nb,c,2.5\n", read_graph),
    "edges.txt": (b"1 2 {'weight': 3}\n2 3 {}\n", read_graph),
    "a.gml": ("\n".join(nx.generate_gml(nx.path_graph(2))).encode(), read_graph),
    "a.graphml": (_GRAPHML, read_graph),
    "adjacency.csv": (b",a,b,c\na,0,1,2\nb,1,0,0\nc,2,0,0\n", read_graph),
    "a.net": (b'*Vertices 3\n1 "a"\n*Arcs\n1 2 1.5\n*Edgeslist\n3 1 2\n', read_graph),
    "a.col": (b"c a\np edge 3 2\ne 1 2\ne 2 3\n", read_graph),
    "a.json": (b'{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 1}]}', read_graph),
    "a.nts": (b"1 1L 6 1 9999 DIM=3\na\n1 2 3\n4 5 6\n", read_landmarks),
    "a.pp": (b'<PickedPoints><point x="1" y="2" z="3"/></PickedPoints>', read_landmarks),
    "a.gxl": (_GXL, read_graph),
    "a.mtx": (
        b"%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1.5\n2 3 2\n",
        read_graph,
    ),
    "a.mrk.json": (b'{"markups": [{"controlPoints": [{"position": [1, 2, 3]}]}]}', read_landmarks),
    "a.fcsv": (slicer.fcsv_text(np.eye(2, 3), "ab", "RAS").encode(), read_landmarks),
    "a.tps": (b"LM3=2\n1 2 3\n4 5 6\nID=a\nSCALE=2\n", read_landmarks),
    "a.txt": (
        b"[individuals]\n1\n[landmarks]\n1\n[dimensions]\n3\n[rawpoints]\n1 2 3",
        read_landmarks,
    ),
    "marks.csv": (b"label,x,y,z\na,1,2,3\nb,4,5,6\n", read_landmarks),
    "labels.csv": (_LABELS, _labels),
    "distances.csv": (_DISTANCES, _distances),
}


def damaged(data: bytes, rng: np.random.Generator) -> bytes:
    """Cut, flip, repeat or replace a few parts."""
    for _ in range(rng.integers(1, 4)):
        start, end = sorted(rng.integers(0, len(data) + 1, 2))
        words = list(re.finditer(rb"[\w.]+", data))
        match rng.integers(7):
            case 0:
                data = data[:end]
            case 1:
                data = data[:start] + data[min(end, start + 12) :]
            case 2:
                data = data[:end] + data[start:]
            case 3 | 4:
                data = data[:start] + rng.bytes(1) + data[start + 1 :]
            case _ if words:
                start, end = words[rng.integers(len(words))].span()
                data = data[:start] + _WORDS[rng.integers(len(_WORDS))] + data[end:]
    return data


def check(name: str, count: int) -> Row:
    """Read damaged copies of a sample. A warning counts as a fault, since it is a second line."""
    (sample, read), rng = SAMPLES[name], np.random.default_rng(list(name.encode()))
    tally, faults = collections.Counter(read=0, refused=0), []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
        path = Path(folder, name)
        for data in (sample, *(damaged(sample, rng) for _ in range(count))):
            path.write_bytes(data)
            try:
                read(path)
                tally["read"] += 1
            except Exception as error:
                named = isinstance(error, ValueError) and str(error).startswith(str(path))
                if named and data is not sample and len(str(error)) < 600:
                    tally["refused"] += 1
                else:
                    faults.append(f"{error!r:.200} for {data!r:.300}")
    return dict(tally) | {"faults": len(faults), "first": next(iter(faults), "")}


def measure(run: Run) -> None:
    for name in SAMPLES:
        run.row({"name": name}, check, name, run.config["each"])


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key) for key in ("read", "refused", "faults")}
    harness.bars(axes, run.column("name"), series, "files")


if __name__ == "__main__":
    harness.main("damage", measure, draw)
