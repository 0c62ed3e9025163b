import importlib
from pathlib import Path

import pytest

from experiments import harness

NAMES = sorted(path.stem for path in (Path(__file__).parents[1] / "configs").glob("*.toml"))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.mark.parametrize("name", NAMES)
def test_the_quick_setting_writes_its_table_and_figure_and_resumes(name, out):
    module, arguments = (
        importlib.import_module(f"experiments.{name}"),
        ["--quick", "--out", str(out)],
    )
    run = harness.main(name, module.measure, module.draw, arguments)
    assert len((run.out / f"{name}.csv").read_text().splitlines()) == len(run.rows) + 1 > 1
    assert (run.out / f"{name}.png").stat().st_size > 5000
    assert harness.main(name, module.measure, module.draw, arguments).rows == run.rows
