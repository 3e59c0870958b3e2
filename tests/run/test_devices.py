"""The models stay on the CPU. A second CPU device, and a backend that only notes its start, stand
in for a GPU."""

import json
import os
import subprocess
import sys

import pytest

from tests.cli.support import WITHOUT_METHOD, finish, spawn, write_study

LIBRARY = """
import sys
import jax
from jax._src import compiler
import pplsbo_ppl as pb

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", other := jax.devices()[1])
used, compile = set(), compiler.compile_or_get_cached

def noting(backend, computation, devices, *arguments, **options):
    used.update(device.id for device in devices.flat)
    return compile(backend, computation, devices, *arguments, **options)

def simulate(params):
    assert jax.config.jax_default_device == other
    return {"f": params["x"] ** 2 + params["y"]}

compiler.compile_or_get_cached = noting
problem = pb.Problem({"x": (0, 1), "y": (0, 1)}, "f")
study = pb.Study(problem, seed=0, init=pb.Sobol(8), method=sys.argv[1])
study.optimize(simulate, budget=9)
assert [trial.state for trial in study.trials] == ["complete"] * 9
if "report" in sys.argv:
    study.report()
print(used)
"""
PLUGIN = """
from pathlib import Path
from jax.extend.backend import register_backend_factory

def initialize():
    Path(__file__).with_name("registered").touch()
    register_backend_factory("gpu2", Path(__file__).with_name("started").touch, fail_quietly=True)
"""
SOLVER = """
    seen = {name: value for name, value in os.environ.items() if "PLATFORM" in name}
    target.write_text(json.dumps({"f": p["x"] + p["y"], "g": p["x"]}))
    (here / "seen").write_text(json.dumps(seen))
"""


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["ppls+"], ["ppls", "report"]], ids=" ".join)
def test_the_library_computes_on_the_cpu_and_leaves_the_simulator_its_device(arguments, tmp_path):
    command = [sys.executable, "-c", LIBRARY, *arguments]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.stdout == "{0}\n", ended.stderr


@pytest.mark.slow
def test_the_command_starts_no_other_backend_and_the_solver_keeps_its_choice(tmp_path):
    (plugins := tmp_path / "jax_plugins").mkdir()
    (plugins / "gpu2.py").write_text(PLUGIN)
    study = write_study(tmp_path, SOLVER, search=WITHOUT_METHOD.replace("40", "6"), budget=7)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    finish(spawn("run", study, "--no-report", env={"JAX_PLATFORMS": "gpu2", "PYTHONPATH": path}))
    assert (plugins / "registered").exists()
    assert not (plugins / "started").exists()
    assert json.loads((tmp_path / "seen").read_text())["JAX_PLATFORMS"] == "gpu2"


@pytest.mark.slow
def test_the_compilation_cache_is_not_passed_on_to_the_solver(tmp_path):
    solver = SOLVER.replace('"PLATFORM" in', '"JAX" in')
    study = write_study(tmp_path, solver, search=WITHOUT_METHOD.replace("40", "6"), budget=7)
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
    command = [sys.executable, "-m", "pplsbo_ppl", "run", study, "--no-report"]
    subprocess.run(command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
    assert any((tmp_path / "pplsbo/compiled").iterdir())
    assert json.loads((tmp_path / "seen").read_text()) == {}
