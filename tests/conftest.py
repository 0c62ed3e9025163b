import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxja.runtime import placement, programs, saved_programs
from jaxja.runtime.programs import Programs

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# The problems here are tiny, so compiling is nearly all of the time. These flags quarter it.
QUICK_FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]

# The profiler of Dask's workers reads the frames of other threads, which can crash Python 3.11.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="do not optimise machine code")


def pytest_configure(config):
    """Workers and subprocesses inherit the flags. XLA aborts on one that it does not know."""
    if config.getoption("--quick-compile") and not hasattr(config, "workerinput"):
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1) + 1"]
        for flag in QUICK_FLAGS:
            tried = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()}
            if subprocess.run(probe, env=os.environ | tried, capture_output=True).returncode == 0:
                os.environ.update(tried)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("quick")


@pytest.fixture(scope="session", autouse=True)
def shared_programs(pytestconfig):
    """Workers, commands and later runs trace and compile each program once between them."""
    home, check = pytestconfig.cache.mkdir("programs"), Programs.__post_init__

    def with_folder(self):
        check(self)
        object.__setattr__(self, "folder", self.folder or home / "jaxja")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home))
        patch.setattr(Programs, "__post_init__", with_folder)
        patch.setattr(saved_programs, "MAX_BYTES", 2**30)
        yield


@pytest.fixture
def no_saved_programs(monkeypatch):
    monkeypatch.setattr(programs, "entry", lambda folder, key: None)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """What is traced now has an accelerator's loops, and no other test meets those traces."""
    jax.clear_caches()
    monkeypatch.setattr(placement, "platform", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("JAXJA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the public data sets: set JAXJA_DATA to their folder")
    return folder
