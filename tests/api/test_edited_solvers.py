"""A script or a data file that the study names is input, as a deck is."""

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.ledger import StudyLedger
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.function import Function
from tests.api.test_stale import forget_digests

pytestmark = pytest.mark.usefixtures("climber")

PROBLEM = Formulation({"x": (1, 9)}, "f")


def study_in(folder):
    return pb.Study(PROBLEM, folder / "results", init=[{"x": x} for x in (2, 3, 4, 5)])


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def shell(folder, line, **options):
    return pb.Command(["sh", "-c", line], output="stdout.log", study=folder, **options)


def differs(command, folder, name):
    """Whether an edit of that file is noticed."""
    then = command._digests({"x": 2.0}, None, 0, PROBLEM)
    assert not command._difference(then, {"x": 2.0}, None, 0, PROBLEM)
    with (folder / name).open("a") as file:
        file.write("\nload = 600")
    return bool(command._difference(then, {"x": 2.0}, None, 0, PROBLEM))


def test_an_edited_script_stops_the_run_until_it_is_settled(tmp_path):
    study, command = study_in(tmp_path), shell(tmp_path, "sh {study}/solve.sh {x}")
    write(tmp_path, {"solve.sh": "echo f = $1"})
    study.optimize(command, 2)
    write(tmp_path, {"solve.sh": "echo f = $1e2"})
    with pytest.raises(ValueError, match=r"2 trials.*the file solve\.sh differs"):
        study.optimize(command, 3)
    assert study.best is None and len(study.trials) == 2
    study.optimize(command, 3, stale="exclude")
    assert study.best.outputs["f"] == 400


@pytest.mark.parametrize(
    "words",
    [
        ["run", "{study}/my code/a.dat"],
        ["run", "--deck={study}/my code/a.dat"],
        ["run", "HOME/my code/a.dat"],
        ["{study}/my code/a.dat"],
    ],
)
def test_a_file_is_noticed_however_an_argument_names_it(words, tmp_path):
    write(tmp_path, {"my code/a.dat": "1", "my code/b.dat": "1"})
    words = [word.replace("HOME", str(tmp_path)) for word in words]
    command = pb.Command(words, study=tmp_path)
    assert differs(command, tmp_path, "my code/a.dat")
    assert not differs(command, tmp_path, "my code/b.dat")


def test_a_small_linked_folder_counts_whole_and_a_large_one_by_what_is_named(tmp_path):
    write(tmp_path, {"case/run.sh": "", "case/0/U": "", "case/.swap": ""})
    command = pb.Command(["./case/run.sh"], links=["case"], study=tmp_path)
    assert differs(command, tmp_path, "case/0/U")
    assert not differs(command, tmp_path, "case/.swap")
    write(tmp_path, {f"case/{number}.dat": "" for number in range(200)})
    assert differs(command, tmp_path, "case/run.sh")
    assert not differs(command, tmp_path, "case/0/U")


def test_a_file_that_a_deck_includes_is_noticed(tmp_path):
    write(tmp_path, {"deck": "*INCLUDE, INPUT={study}/{x:.0f}/mesh\n", "2/mesh": "", "3/mesh": ""})
    command = pb.Command(["run"], templates=["deck"], study=tmp_path)
    assert differs(command, tmp_path, "2/mesh")
    assert not differs(command, tmp_path, "3/mesh")


@pytest.mark.parametrize("function", ["model.py:evaluate", "model:evaluate"])
def test_a_function_is_its_file_and_what_that_imports_from_beside_it(function, tmp_path):
    files = {
        "model.py": "import json, loads\nfrom parts import beam\nraise SystemExit",
        "loads.py": "import model",
        "parts/__init__.py": "",
        "parts/beam.py": "from .steel import E",
        "parts/steel.py": "not Python at all",
    }
    write(tmp_path, files | {"plot.py": "import model"})
    command = Function(function, study=tmp_path)
    assert all(differs(command, tmp_path, name) for name in files)
    assert not differs(command, tmp_path, "plot.py")


def test_installed_programs_and_devices_are_not_input():
    command = pb.Command(["/bin/sh", "-c", "/usr/bin/python3 /" + "a" * 5000 + " > /dev/stdout"])
    assert command._digests({"x": 2.0}, None, 0, PROBLEM)["files"] == {}


def test_a_file_that_the_solver_writes_raises_no_question(tmp_path):
    study = study_in(tmp_path)
    command = shell(tmp_path, "echo {id} >> {study}/calls; sh {study}/solve.sh")
    write(tmp_path, {"solve.sh": "echo f = 1"})
    study.optimize(command, 2)
    write(tmp_path, {"solve.sh": "echo f = 1  # checked"})
    study.optimize(command, 3, stale="keep")
    ledger = StudyLedger(study._proposer, lambda: None)
    trial = ledger.claim(4)
    solve = command.solve(trial.params, study.path / "trials/0003", 3, PROBLEM)
    solve.prepare(collect=False)
    solve()
    ledger.release(trial)
    study.optimize(command, 4)  # it collects that solve
    assert (tmp_path / "calls").read_text().split() == ["0", "1", "2", "3"]


def test_trials_without_digests_hold_until_the_next_edit(tmp_path):
    study = study_in(tmp_path)
    command = shell(tmp_path, "echo {id} >> {study}/calls; sh {study}/solve.sh")
    write(tmp_path, {"solve.sh": "echo f = 1"})
    study.optimize(command, 1)
    forget_digests(study)
    write(tmp_path, {"solve.sh": "echo f = 1.0"})
    study.optimize(command, 2)
    study.optimize(command, 2)
    write(tmp_path, {"solve.sh": "echo f = 200"})
    with pytest.raises(ValueError, match="2 trials"):
        study.optimize(command, 3)


def test_an_edit_during_a_run_stops_it(tmp_path):
    study = study_in(tmp_path)
    write(tmp_path, {"solve.sh": "echo f = 1"})
    command = shell(tmp_path, "sh {study}/solve.sh; echo 'echo f = 200' > {study}/solve.sh")
    with pytest.raises(ValueError, match=r"solve\.sh was changed during the run"):
        study.optimize(command, 3)
    study.optimize(command, 3, stale="exclude")
    assert [trial.outputs["f"] for trial in study.trials if not trial.excluded] == [200, 200]
