"""Study files that stay within their initial design, and ways to give commands."""

import csv
import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from pplsbo_ppl.cli.main import main
from tests.run.support import script

ROOT = Path(__file__).parents[2]
SOLVER = 'target.write_text(json.dumps({"f": p["x"] + p["y"], "g": p["x"]}))'
WITHOUT_METHOD = 'init = { name = "lhs", size = 40 }'


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


def pplsbo(*words, code=0):
    """Run a command in this process, and check its exit code."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            returned = main([str(word) for word in words])
        except SystemExit as exit:
            returned = exit.code
    outcome = Outcome(returned, out.getvalue(), err.getvalue())
    assert returned == code, outcome
    return outcome


def status(study, *flags):
    return json.loads(pplsbo("status", study, "--json", *flags).out)


def spawn(*words, python=("-m", "pplsbo_ppl"), **options):
    """Start a command as a process in a group of its own, as a shell would."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": ROOT, **options}
    # An empty value turns the compilation cache off, so that tests leave the user's alone.
    options["env"] = {"JAX_COMPILATION_CACHE_DIR": "", **os.environ, **options.get("env", {})}
    command = [sys.executable, *python, *map(str, words)]
    return subprocess.Popen(command, text=True, start_new_session=True, **options)


def finish(process, code=0):
    out, err = process.communicate(timeout=900)
    outcome = Outcome(process.returncode, out, err)
    assert process.returncode == code, outcome
    assert "Traceback" not in err
    return outcome


def write_study(folder, solver=SOLVER, limit=0.9, search=WITHOUT_METHOD, budget=4):
    folder.mkdir(exist_ok=True)
    path = folder / "wing.toml"
    path.write_text(f"""
minimize = "f"
constraints = ["g <= {limit}"]
[variables]
x = [0, 1]
y = [0, 1]
[simulator]
command = {json.dumps(script(folder, solver))}
[search]
budget = {budget}
seed = 0
{search}
""")
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
