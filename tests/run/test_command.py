import errno
import json
import os
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.function import Function
from tests.run.support import is_alive, lines, make_study, script, states

DAKOTA_DRIVER = r"""#!/bin/sh
# Reads by tag and by position, and labels its results in its own way, as drivers do.
x=$(awk '$2 == "x" {print $1}' "$1")
y=$(sed -n 3p "$1" | awk '{print $1}')
functions=$(grep -c ASV_ "$1")
awk -v x="$x" -v y="$y" -v n="$functions" \
    'BEGIN {printf "%.17e obj_fn\n%.17e con\n", x + y, n}' > "$PWD/$2"
"""


def test_each_trial_has_a_folder_with_its_files_and_logs(tmp_path):
    folder = tmp_path / "a b; $(c)"
    folder.mkdir()
    (folder / "deck.inp").write_bytes(b"* caf\xe9 {braces}\r\nT {x:.3f} {id}\r\n")
    body = """
        print("meshing")
        target.write_text(json.dumps({"f": p["x"], "word": sys.argv[3], "extra": 2}))
    """
    command = pb.Command([*script(folder, body), "$HOME *"], templates=["deck.inp"], study=folder)
    study = make_study(folder / "results")
    study.optimize(command, budget=2, workers=2)
    trial, kept = study.trials[1], folder / "results/trials/0001"
    assert trial.outputs == {"f": trial.params["x"], "word": "$HOME *", "extra": 2}
    assert json.loads((kept / "input.json").read_text()) == trial.params
    assert (kept / "stdout.log").read_text() == "meshing\n"
    deck = b"* caf\xe9 {braces}\r\nT %.3f 1\r\n" % trial.params["x"]
    assert (kept / "deck.inp").read_bytes() == deck


def test_results_may_be_printed():
    study = make_study()
    study.optimize(pb.Command(["echo", "f = {x}"], output="stdout.log"), budget=1)
    assert study.best.outputs == {"f": study.best.params["x"]}


def test_every_kind_of_failure_has_its_reason(tmp_path):
    body = """
        if trial == 0:
            target.write_text('{"f": 1}')
            sys.exit("negative Jacobian")
        if trial == 1:
            os.kill(os.getpid(), 9)
        if trial > 2:
            target.write_text(['{"f": 1', '{"f": NaN}', '{"f": 1}'][trial - 3])
    """
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(script(tmp_path, body)), budget=6)
    assert states(study) == ["failed"] * 5 + ["complete"]
    reasons = ["exit code 1: negative Jacobian", "signal 9", "no output.json", "not valid JSON"]
    for trial, reason in zip(study.trials, reasons, strict=False):
        assert reason in trial.error
        assert f"trials/000{trial.id}" in trial.error


@pytest.mark.slow
def test_a_time_out_ends_the_whole_tree(tmp_path):
    tree = """
        echo $$ >> "$0"
        sleep 600 & echo $! >> "$0"
        (setsid sleep 600 & echo $! >> "$0")
        trap "" TERM
        sleep 600 & echo $! >> "$0"
        wait
    """
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(["sh", "-c", tree, tmp_path / "pids"], timeout=2), budget=1)
    assert "timed out after 2 s" in study.trials[0].error
    assert [is_alive(pid) for pid in lines(tmp_path / "pids")] == [False] * 4


def test_a_retry_code_runs_the_design_again_in_a_clean_folder(tmp_path):
    body = """
        assert not target.exists()
        target.write_text('{"f": 1}')
        if not Path("attempt-1").exists():
            print("no licence", file=sys.stderr)
            sys.exit(42)
    """
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(script(tmp_path, body), retry_codes=[42]), budget=1)
    assert states(study) == ["complete"]
    assert "no licence" in (tmp_path / "results/trials/0000/attempt-1/stderr.log").read_text()


def test_a_killed_supervisor_is_not_the_designs_fault(tmp_path):
    body = """
        if not Path("attempt-1").exists():
            (here / "stray").write_text(str(os.getpid()))
            while not Path(".pplsbo/solver.json").exists():
                time.sleep(0.05)
            os.kill(os.getppid(), 9)
            time.sleep(600)
        target.write_text('{"f": 1}')
    """
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(script(tmp_path, body)), budget=1)
    assert states(study) == ["complete"]
    assert not is_alive(*lines(tmp_path / "stray"))


def test_a_missing_program_costs_no_budget(tmp_path):
    study = make_study(tmp_path)
    with pytest.raises(ValueError, match="Cannot start 'no-such-solver'"):
        study.optimize(pb.Command(["no-such-solver"]), budget=5)
    study.optimize(pb.Command(["echo", "f = 1"], output="stdout.log"), budget=1)
    assert states(study) == ["complete"]


def test_a_solver_that_is_wrongly_set_up_stops_the_run_and_teaches_nothing(tmp_path):
    study = make_study(tmp_path)
    with pytest.raises(ValueError, match="install the mesher"):
        study.optimize(pb.Command(["sh", "-c", "echo install the mesher; exit 78"]), budget=5)
    study.optimize(pb.Command(["echo", "f = 1"], output="stdout.log"), budget=1)
    assert states(study) == ["complete"]


def test_a_solver_whose_output_was_misnamed_is_run_again_once_repaired(tmp_path):
    study = make_study(tmp_path)
    with pytest.raises(ValueError, match="'f'"):
        study.optimize(pb.Command(["echo", "g = 1"], output="stdout.log"), budget=5)
    study.optimize(pb.Command(["echo", "f = 1"], output="stdout.log"), budget=1)
    assert study.best.outputs == {"f": 1}


def test_a_failure_on_a_full_disk_is_not_the_designs_fault(tmp_path):
    def function(params):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    command = pb.Command(["sh", "-c", f"echo scratch: {os.strerror(errno.ENOSPC)}; exit 1"])
    study = make_study(tmp_path)
    for simulator in (command, function):
        assert "is full" in study.optimize(simulator, budget=3).message
    assert states(study) == ["pending"]


def test_a_dakota_driver_works_as_it_is(tmp_path):
    driver = tmp_path / "driver.sh"
    driver.write_text(DAKOTA_DRIVER)
    driver.chmod(0o755)
    study = make_study(tmp_path / "results", constraints=["g <= 2"])
    options = {"format": "dakota", "responses": ["f", "g"], "links": [driver]}
    command = pb.Command(["./driver.sh", "{input}", "{output}"], **options)
    study.optimize(command, budget=2)
    for trial in study.trials:
        assert trial.outputs == {"f": trial.params["x"] + trial.params["y"], "g": 2}


def test_a_function_survives_a_crash_and_imports_its_neighbours(tmp_path):
    (tmp_path / "helper.py").write_text("from fractions import Fraction\nHALF = Fraction(1, 2)\n")
    (tmp_path / "model.py").write_text(
        "import os, sys, helper\n"
        "def evaluate(p):\n"
        "    if os.getcwd().endswith('0000'):\n"
        "        os.kill(os.getpid(), 9)\n"
        "    return {'f': helper.HALF, 'heavy': len({'jax', 'numpy'} & set(sys.modules))}\n"
    )
    study = make_study(tmp_path / "results")
    study.optimize(Function("model.py:evaluate", study=tmp_path), budget=2)
    assert states(study) == ["failed", "complete"]
    assert study.best.outputs == {"f": 0.5, "heavy": 0}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def evaluat(p): pass", "Did you mean 'evaluat'"),
        ("import no_such_mesher", "no_such_mesher"),
        ("def evaluate(p): return [1.5, 2]", r"must return a dict.*\[1.5, 2\]"),
    ],
)
def test_a_function_that_cannot_work_stops_the_run(tmp_path, source, message):
    (tmp_path / "model.py").write_text(source)
    study = make_study(tmp_path / "results")
    with pytest.raises(ValueError, match=message):
        study.optimize(Function("model.py:evaluate", study=tmp_path), budget=5)
    assert states(study) == ["pending"]


@pytest.mark.parametrize(
    "option",
    [
        {"command": "solver in out"},
        {"command": []},
        {"timeout": 0},
        {"timeout": "1h"},
        {"output": "../elsewhere"},
        {"output": "input.json"},
        {"templates": {"/deck": Path(__file__)}},
        {"templates": ["absent.inp"]},
        {"format": "dakta"},
        {"responses": ["f"]},
        {"retry_codes": [0]},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        pb.Command(**{"command": ["solver"], **option})


@pytest.mark.parametrize("command", [["sh", "solver.sh"], ["./solver.sh"]])
def test_a_file_beside_the_study_needs_its_placeholder(tmp_path, command):
    (tmp_path / "solver.sh").touch()
    try:
        stop = make_study(tmp_path).optimize(pb.Command(command, study=tmp_path), budget=1)
    except ValueError as error:
        stop = error
    assert "'{study}/solver.sh'" in str(stop)


def test_a_dakota_driver_with_too_many_values_is_run_again_once_repaired(tmp_path):
    options = {"output": "stdout.log", "format": "dakota", "responses": ["f"]}
    study = make_study(tmp_path)
    with pytest.raises(ValueError, match="2 values"):
        study.optimize(pb.Command(["echo", "1", "2"], **options), budget=5)
    study.optimize(pb.Command(["echo", "3"], **options), budget=1)
    assert study.best.outputs == {"f": 3}


def test_a_solve_that_finished_on_a_lost_worker_is_collected(tmp_path):
    class Executor:
        lost = False

        def submit(self, task):
            future, answer = Future(), task()
            future.set_result(answer) if self.lost else future.set_exception(BrokenExecutor())
            self.lost = True
            return future

    words = ["sh", "-c", 'echo call >> "$0"; echo f = 1', tmp_path / "calls"]
    study = make_study(tmp_path / "results")
    study.optimize(pb.Command(words, output="stdout.log"), budget=1, executor=Executor())
    assert states(study) == ["complete"]
    assert lines(tmp_path / "calls") == ["call"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_a_template_is_filled_in_its_own_encoding(tmp_path, encoding):
    (tmp_path / "deck").write_bytes("20 °C\r\nT {x}\r\n".encode(encoding))
    command = pb.Command(["solver"], templates=["deck"], study=tmp_path)
    written = command.solve({"x": 1.5}, tmp_path, 0, make_study()._formulation).files["deck"]
    assert written == "20 °C\r\nT 1.5\r\n".encode(encoding)
