import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Workers and subprocesses compile each program once between them."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "compiled"))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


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
