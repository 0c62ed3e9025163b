"""Released names, arguments, fields and flags are all still there."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import jaxja
from jaxja.cli.main import main

LINES = (Path(__file__).parent / "released.txt").read_text().splitlines()[1:]
RELEASED = {name: words.split() for name, words in (line.split(":") for line in LINES)}


@pytest.mark.parametrize("name", [name for name in RELEASED if "." in name])
def test_arguments_and_fields_keep_their_names_and_order(name):
    found = pkgutil.resolve_name(name)
    now = found.__members__ if found is jaxja.Status else inspect.signature(found).parameters
    assert [word for word in now if word in RELEASED[name]] == RELEASED[name]


@pytest.mark.parametrize("name", [name for name in RELEASED if " " in name])
def test_commands_keep_their_flags(name, capsys):
    with pytest.raises(SystemExit):
        main([name.split()[1], "--help"])
    assert set(RELEASED[name]) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
