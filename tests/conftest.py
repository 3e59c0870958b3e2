import os
import sys
from pathlib import Path

from hypothesis import settings

# The arrays are small, and the tests run side by side.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

# Test workers and the processes that they start would each compile the same functions.
cache = Path(__file__).parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

# A method that falls back to filling space has a fault. This reaches the tests' subprocesses.
os.environ["PYTHONWARNINGS"] = "error:The method failed"


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error:The method failed")
    config.addinivalue_line("filterwarnings", "error::pytest.PytestUnhandledThreadExceptionWarning")


def pytest_runtest_setup():
    """Importing OpenMDAO turns double precision on, which would hide faults in single."""
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", False)


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
