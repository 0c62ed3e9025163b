"""The design of docs/architecture.md, held by reading the source."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import pytest

import jaxja

pytestmark = pytest.mark.quick

ROOT = Path(jaxja.__file__).parent
LAYERS = [
    *("status", "extras", "runtime", "numerics", "problem", "projections", "formats", "presolve"),
    *(
        "relaxation",
        "rounding",
        "solvers",
        "exporting",
        "learning",
        "graphs",
        "shapes",
        "compat",
        "cli",
    ),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in ROOT.rglob("*.py")
    if not path.name.startswith("__")
}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxja":
            module = node.module.removeprefix("jaxja").removeprefix(".")
            for name in node.names:
                inner = f"{module}.{name.name}".removeprefix(".")
                yield inner if inner in SOURCES or not module else module


def test_each_part_imports_only_those_below_it():
    def height(module):
        return LAYERS.index(module.split(".")[0])

    found = [(name, other) for name, text in SOURCES.items() for other in imports(text)]
    assert len(found) > 500 and [pair for pair in found if height(pair[0]) < height(pair[1])] == []


def test_no_imports_go_in_a_circle():
    graph = {name: set(imports(text)) for name, text in SOURCES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(SOURCES)


@pytest.mark.parametrize(
    ("pattern", "owners"),
    [
        (r"\._layout\b", ("problem.sparse.",)),
        (r"isinstance\([^)]*\b(Blocks|Square|LinkSquare|SparseProblem|EdgeProblem)\b", ()),
        (r"\._links\b", ("problem.edges.", "relaxation.edges.smoothing")),
        (r"\.inner\b", ("relaxation.",)),
        (r"relaxation\.(step|certify)\b", ("solvers.bounds",)),
        ("ContextVar", ("runtime.clock",)),
        (r"(?<!class )\bSolution\((?!\*fields)", ("presolve.verdict",)),
        (r"import distributed", ("runtime.jobs",)),
    ],
)
def test_one_job_has_one_place(pattern, owners):
    found = [name for name, text in SOURCES.items() if re.search(pattern, text)]
    assert bool(found) == bool(owners) and [n for n in found if not n.startswith(owners)] == []


def test_a_name_stands_for_one_class():
    names = re.findall(r"(?m)^class ([A-Z]\w*)", "\n".join(SOURCES.values()))
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
