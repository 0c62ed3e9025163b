"""SciPy's own tests of `quadratic_assignment`, from the installed package, on the stand-in."""

import pytest

from jaxja import compat

pytestmark = pytest.mark.quick

theirs = pytest.importorskip("scipy.optimize.tests.test_quadratic_assignment")

# These pin what FAQ or 2-opt happens to reach, or their counts of iterations.
PINNED = {
    "TestFAQ.test_accuracy_1": "FAQ stops at 37, where the maximum is 40",
    "TestFAQ.test_accuracy_2": "FAQ stops at 178, where the minimum is 176",
    "TestFAQ.test_options": "nit must equal maxiter",
    "Test2opt.test_accuracy_1": "it pins one of two optimal permutations",
    "Test2opt.test_partial_guess": "nit must be the number of swaps",
}
NAMES = [
    f"{group}.{name}"
    for group in ("TestFAQ", "Test2opt", "TestQAPOnce")
    for name in dir(getattr(theirs, group))
    if name.startswith("test_")
]


@pytest.mark.filterwarnings("ignore:The NumPy global RNG")
@pytest.mark.parametrize("name", [name for name in NAMES if name not in PINNED])
def test_passes(name, monkeypatch):
    monkeypatch.setattr(theirs, "quadratic_assignment", compat.quadratic_assignment)
    group, method = name.split(".")
    getattr(getattr(theirs, group)(), method)()
