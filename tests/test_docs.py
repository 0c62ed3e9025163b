"""Run the Python examples of each page in order, and parse its commands."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from jaxja.cli.main import parser
from jaxja.formats.meshes import write_ply
from jaxja.shapes.examples import crown

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("a.ply", "b.ply")):
        write_ply(name, crown("ridged", np.random.default_rng(seed), 500))
    text, names = page.read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for command in re.findall(r"^jaxja ([a-z]+ .*(?:--|\.csv).*)$", text, re.MULTILINE):
        assert callable(parser().parse_args(shlex.split(command, comments=True)).execute)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
