import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# The arrays are small, and the tests run side by side.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

# Test workers and the processes that they start would each compile the same functions.
caches = Path(__file__).parents[1] / ".pytest_cache"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(caches / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

# Each worker has its own folder for other libraries' caches, which they fill on first use. Two
# processes that import ArviZ 0.23 together would race for its stamp file there.
os.environ["XDG_CACHE_HOME"] = str(caches / os.environ.get("PYTEST_XDIST_WORKER", "main"))

# A method that falls back to filling space has a fault. This reaches the tests' subprocesses.
os.environ["PYTHONWARNINGS"] = "error:The method failed"


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error:The method failed")
    config.addinivalue_line("filterwarnings", "error::pytest.PytestUnhandledThreadExceptionWarning")


def pytest_collection_modifyitems(items):
    """JAX warns, and compiles again, if it reads an entry that another worker is still writing."""
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("ignore:Error .* persistent compilation cache"))


def pytest_runtest_setup():
    """Importing OpenMDAO turns double precision on, which would hide faults in single."""
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", False)


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
