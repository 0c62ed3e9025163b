import importlib
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from experiments import exact, harness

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


def test_the_figure_of_proofs_has_instances_that_only_the_sample_holds(out):
    rows = [
        {"name": name, "solver": solver, "optimal": True, "seconds": 1.0}
        for name, solver in (("large", "jaxja"), ("small", "jaxja, sample"), ("small", "HiGHS"))
    ]
    axes = Figure().subplots()
    exact.draw(harness.Run("exact", {}, out, out, rows), axes)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["large", "small"]
    assert [list(line.get_xdata()) for line in axes.lines] == [[0], [1], [1]]
