"""Studies that never reach a method, and ways to watch processes."""

import textwrap
import time
from pathlib import Path

import psutil

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation


def make_study(path=None, constraints=(), **goal):
    problem = Formulation(
        {"x": (0, 1), "y": (0, 1)}, constraints=constraints, **(goal or {"minimize": "f"})
    )
    return pb.Study(problem, path=path, seed=0, init=pb.Sobol(64))


def states(study):
    return [trial.state for trial in study.trials]


def script(folder, body, name="solver.py"):
    """A solver that finds its variables in `p`, and its two files in `source` and `target`."""
    head = (
        "import json, os, subprocess, sys, time\n"
        "from pathlib import Path\n"
        "here = Path(__file__).parent\n"
        "source, target = map(Path, sys.argv[1:3])\n"
        "p = json.loads(source.read_text())\n"
        "trial = int(Path.cwd().name.replace('check', '0'))\n"
    )
    path = Path(folder) / name
    path.write_text(head + textwrap.dedent(body))
    return ["python3", "-S", str(path), "{input}", "{output}"]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the awaited event did not happen"
        time.sleep(0.05)
    return value


def lines(path):
    return path.read_text().split() if path.exists() else []


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
