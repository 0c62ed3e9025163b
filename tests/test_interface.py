"""Options are named, typed arguments."""

import dataclasses
import inspect
import subprocess
import sys

import pytest

import jaxja
from jaxja import compat, shapes

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("module", [jaxja, compat, shapes])
def test_no_public_function_hides_its_options(module):
    functions = filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
    parameters = [p for one in functions for p in inspect.signature(one).parameters.values()]
    assert parameters
    assert all(p.kind != p.VAR_KEYWORD and p.annotation is not p.empty for p in parameters)


@pytest.mark.parametrize("function", [shapes.match, shapes.match_collection])
def test_every_setting_is_an_argument(function):
    fields = {field.name for field in dataclasses.fields(shapes.Settings)}
    assert fields <= set(inspect.signature(function).parameters)


def test_a_plain_solve_imports_nothing_slow():
    code = (
        "import sys, jaxja, jaxja.cli.main\n"
        "jaxja.solve(jaxja.koopmans_beckmann([[1]], [[2]]))\n"
        "assert not {'optax', 'chex', 'matplotlib', 'scipy.optimize'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
