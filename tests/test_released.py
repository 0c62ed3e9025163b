"""Released names, arguments, fields and flags are all still there."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import jaxja
from jaxja.cli.main import main

pytestmark = pytest.mark.quick

LINES = (Path(__file__).parent / "released.txt").read_text().splitlines()
PARTS = [line.split(":") for line in LINES if not line.startswith("#")]
ENTRIES = [(name, words.split()) for name, words in PARTS]
RELEASED = dict(ENTRIES)


@pytest.mark.parametrize(("name", "words"), [entry for entry in ENTRIES if "." in entry[0]])
def test_arguments_and_fields_keep_their_names_and_order(name, words):
    found = pkgutil.resolve_name(name)
    now = found.__members__ if found is jaxja.Status else inspect.signature(found).parameters
    assert [word for word in now if word in words] == words


@pytest.mark.parametrize(("name", "words"), [entry for entry in ENTRIES if " " in entry[0]])
def test_commands_keep_their_flags(name, words, capsys):
    with pytest.raises(SystemExit):
        main([*name.split()[1:], "--help"])
    assert set(words) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


@pytest.mark.parametrize(
    "module", ["jaxja", "jaxja.compat", "jaxja.graphs", "jaxja.learning", "jaxja.shapes"]
)
def test_every_public_name_is_listed_and_every_function_has_an_example(module):
    for name in pkgutil.resolve_name(module).__all__:
        found = pkgutil.resolve_name(f"{module}.{name}")
        assert inspect.ismodule(found) or f"{module}.{name}" in RELEASED
        if inspect.isfunction(found):
            assert all(part in found.__doc__ for part in ("Args:", ">>>", "Reference:")), name
