"""The library changes nothing global. A new process also shows what importing does."""

import subprocess
import sys

import pytest

SCRIPT = """
import logging, os, random, sys
import numpy as np
import pplsbo_ppl as pb

def fun(x):
    return [x @ x, 0.5 - x[0]]

pb.minimize(fun, [(0, 1)] * 3, budget=4, path="study")
assert pb.Study.open("study").best
assert not {"jax", "matplotlib"} & set(sys.modules), "no model has been needed yet"

import jax, matplotlib
matplotlib.use("svg")

def snapshot():
    return {
        "precision": (jax.config.jax_enable_x64, jax.numpy.ones(1).dtype),
        "NumPy's random state": (np.random.get_state()[1].tobytes(), np.random.get_state()[2:]),
        "Python's random state": random.getstate(),
        "NumPy's settings": (np.geterr(), np.get_printoptions()),
        "logging": (logging.root.level, logging.root.handlers[:], logging.root.manager.disable),
        "Matplotlib": dict(matplotlib.rcParams),
        "folder": os.getcwd(),
    }

before = snapshot()
study = pb.minimize(fun, [(0, 1)] * 3, budget=10, method=sys.argv[1]).study
assert study.trials[-1].origin == "search"
if "report" in sys.argv:
    study.report()
changed = [name for name, value in snapshot().items() if value != before[name]]
assert not changed, changed
"""


@pytest.mark.parametrize(
    "arguments", [["ppls+"], pytest.param(["ppls", "report"], marks=pytest.mark.slow)], ids=" ".join
)
def test_nothing_global_changes(arguments, tmp_path):
    command = [sys.executable, "-c", SCRIPT, *arguments]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "", "")
