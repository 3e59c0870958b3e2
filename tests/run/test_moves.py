"""A results folder that is copied or renamed while its solvers run."""

import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pplsbo_ppl as pb
from tests.cli.support import finish, pplsbo, spawn, status, write_study
from tests.run.support import is_alive, lines, make_study, states, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="renames a folder that is in use")

# Waits in the original folder, for as long as `hold` exists, then writes to its full path.
HELD = """
    with (here / "calls").open("a") as calls:
        print(os.getpid(), file=calls)
    if "wing.results" in str(target):
        while (here / "hold").exists():
            time.sleep(0.05)
    target.write_text(json.dumps({"f": p["x"] + p["y"], "g": 0}))
"""


@pytest.fixture
def start(tmp_path):
    runs = []

    def start(solver=HELD):
        study = write_study(tmp_path, solver, budget=2)
        (tmp_path / "hold").touch()
        runs.append(spawn("run", study, "--no-report", "--workers", 2))
        wait_for(lambda: len(lines(tmp_path / "calls")) == 2)
        wait_for(lambda: len(list(tmp_path.glob("*/trials/*/.pplsbo/solver.json"))) == 2)
        return study, runs[-1]

    yield start
    (tmp_path / "hold").unlink(missing_ok=True)
    for run in runs:
        kill(run)


def kill(run):
    if run.poll() is None:
        run.kill()
        run.communicate()


def rename(folder):
    (folder / "wing.results").rename(folder / "kept")
    wait_for(lambda: len(list(folder.glob("wing.results/trials/*"))) == 2)
    return folder / "kept"


def assert_complete(folder):
    trials = pb.Study.open(folder).trials
    assert [t.outputs.get("f") for t in trials] == [t.params["x"] + t.params["y"] for t in trials]
    assert len(trials) == 2


@pytest.mark.parametrize("original", ["running", "killed", "killed, and of the first release"])
def test_a_copy_runs_its_own_solvers_and_spares_the_originals(start, tmp_path, original):
    study, run = start()
    solvers = lines(tmp_path / "calls")
    if original != "running":
        kill(run)
    shutil.copytree(tmp_path / "wing.results", tmp_path / "copy")
    for mark in tmp_path.glob("copy/trials/*/.pplsbo/solver.json") if "first" in original else ():
        mark.write_text(json.dumps({**json.loads(mark.read_text()), "folder": None}))
    pplsbo("run", study, "--no-report", "--out", tmp_path / "copy")
    assert_complete(tmp_path / "copy")
    assert all(map(is_alive, solvers))
    (tmp_path / "hold").unlink()
    finish(run) if original == "running" else pplsbo("run", study, "--no-report")
    assert_complete(tmp_path / "wing.results")
    assert len(lines(tmp_path / "calls")) == 4


def test_a_run_stores_its_results_in_the_renamed_folder(start, tmp_path):
    _, run = start()
    kept = rename(tmp_path)
    (tmp_path / "hold").unlink()
    assert f"was moved to {kept}" in finish(run, code=1).err
    assert_complete(kept)
    assert len(lines(tmp_path / "calls")) == 2
    assert not (tmp_path / "wing.results").exists()


def test_solves_that_outlive_their_run_are_collected_from_the_renamed_folder(start, tmp_path):
    study, run = start()
    kill(run)
    kept = rename(tmp_path)
    (tmp_path / "hold").unlink()
    pplsbo("run", study, "--no-report", "--out", kept)
    assert_complete(kept)
    assert len(lines(tmp_path / "calls")) == 2


def test_a_new_study_under_the_old_name_takes_none_of_those_results(start, tmp_path):
    study, run = start()
    kept = rename(tmp_path)
    assert "was renamed" in pplsbo("run", study, "--no-report", "--seed", 5, code=1).err
    (tmp_path / "hold").unlink()
    finish(run, code=1)
    assert status(study)["counts"]["complete"] == 0
    pplsbo("run", study, "--no-report", "--seed", 5)
    assert_complete(kept)
    assert_complete(tmp_path / "wing.results")


def test_a_solver_that_a_rename_trips_up_is_run_again(start, tmp_path):
    study, run = start(HELD + "    assert Path.cwd() == target.parent\n")
    kept = rename(tmp_path)
    (tmp_path / "hold").unlink()
    finish(run, code=1)
    assert status(kept)["counts"] == {"complete": 0, "failed": 0, "pending": 2}
    pplsbo("run", study, "--no-report", "--out", kept)
    assert_complete(kept)


def test_an_interrupt_still_reaches_the_solvers(start, tmp_path):
    _, run = start()
    rename(tmp_path)
    run.terminate()
    finish(run, code=143)
    assert not any(map(is_alive, lines(tmp_path / "calls")))


@pytest.mark.parametrize("threads", [False, True])
def test_a_functions_result_follows_a_renamed_parent(tmp_path, threads):
    def simulate(params):
        (tmp_path / "old").rename(tmp_path / "new")
        return {"f": 3}

    study = make_study(tmp_path / "old/results")
    with ThreadPoolExecutor(1) as pool:
        stop = study.optimize(simulate, budget=2, executor=pool if threads else None)
    assert stop.reason == "unavailable"
    assert states(pb.Study.open(tmp_path / "new/results")) == states(study) == ["complete"]
    assert study.path == tmp_path / "new/results"
    assert not (tmp_path / "old").exists()
