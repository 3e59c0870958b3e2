"""Trials that the user runs, and reading a study back."""

import json
from unittest.mock import ANY

import pytest

import pplsbo_ppl as pb
from tests.cli.support import edit, finish, pplsbo, spawn, status, write_study


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path)


def table(study, text):
    study.with_name("table.csv").write_text(text)
    return study.with_name("table.csv")


def test_ask_tell_status_and_export(study):
    asked = pplsbo("ask", study, "-n", 3).rows
    assert [list(row) for row in asked] == [["id", "x", "y"]] * 3
    results = table(study, "id;F;g\n2;1,5;0,25\n0;-999;-999\n")
    told = pplsbo("tell", study, results, "--failed", "-999")
    assert "Stored 2 results, 1 failed" in told.err
    assert not told.out
    assert status(study) == {
        "running": False,
        "pending": [{"id": 1, "seconds": ANY, "state": "asked"}],
        "last_result": ANY,
        "estimated_end": None,
        "objective": "f",
        "maximize": False,
        "trials": 3,
        "counts": {"complete": 1, "failed": 1, "pending": 1},
        "feasible": 1,
        "excluded": 0,
        "best": {
            "id": 2,
            "params": {name: float(asked[2][name]) for name in "xy"},
            "outputs": {"f": 1.5, "g": 0.25},
        },
    }
    exported = pplsbo("export", study).rows
    assert [row["state"] for row in exported] == ["failed", "pending", "complete"]
    assert [row["x"] for row in exported] == [row["x"] for row in asked]


def test_a_run_leaves_alone_what_was_asked_for(study):
    pplsbo("ask", study)
    assert "still awaited for 1" in pplsbo("run", study, "--budget", 3, "--no-report").err
    assert status(study)["counts"] == {"complete": 2, "failed": 0, "pending": 1}


def test_tell_refuses_results_of_other_designs(study):
    results = table(study, "id,x,f,g\n0,0.123,1,0\n")
    assert "pplsbo ask" in pplsbo("tell", study, results, code=1).err
    pplsbo("ask", study)
    assert "0.123" in pplsbo("tell", study, results, code=1).err
    assert status(study)["counts"]["pending"] == 1


def test_add_renames_and_adds_nothing_twice(study):
    old = table(study, "x,height,f,g\n0.1,0.2,3,0\n0.3,0.4,2,0\n")
    assert "Added 2" in pplsbo("add", study, old, "--rename", "height=y").err
    assert "Added 0" in pplsbo("add", study, old, "--rename", "height=y").err
    assert status(study)["best"]["params"] == {"x": 0.3, "y": 0.4}


def test_the_best_design_follows_exclusions_and_the_file(study):
    pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.2,3,0\n0.3,0.4,2,0.5\n"))
    assert "no trial 5" in pplsbo("exclude", study, 1, 5, code=1).err
    assert status(study)["best"]["id"] == 1
    pplsbo("exclude", study, 1)
    assert status(study)["best"]["id"] == 0
    pplsbo("exclude", study, 1, "--undo")
    assert status(study)["best"]["id"] == 1
    edit(study, "g <= 0.9", "g <= 0.4")
    assert status(study)["best"]["id"] == 0


def test_results_can_be_carried_over_to_a_problem_that_they_cannot_follow(study):
    pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.2,3,0\n"))
    edit(study, "y = [0, 1]", "z = [0, 1]")
    assert "cannot follow" in pplsbo("run", study, code=1).err
    saved, fresh = study.with_name("saved.tsv"), study.with_name("fresh")
    assert "stored problem" in pplsbo("export", study, "--to", saved).err
    pplsbo("add", study, saved, "--rename", "y=z", "--out", fresh)
    assert status(fresh)["best"]["params"] == {"x": 0.1, "z": 0.2}


def test_reading_a_study_that_has_not_started_creates_nothing(study):
    assert "No feasible design yet" in pplsbo("status", study).out
    assert pplsbo("export", study).out.strip() == "id,state,feasible,x,y,f,g,error"
    assert not study.with_suffix(".results").exists()


def test_a_study_from_python_is_read_by_its_folder(tmp_path):
    study = pb.Study(pb.Problem({"x": (0, 1)}, maximize="lift"), path=tmp_path, init=[[0.5]])
    study.tell(study.ask(), {"lift": 2, "drag": float("nan"), "note": "\x1b[2J"})
    assert status(tmp_path)["best"]["outputs"] == {"lift": 2, "drag": None, "note": "\x1b[2J"}
    assert "\\x1b[2J" in pplsbo("status", tmp_path).out
    assert "study file" in pplsbo("run", tmp_path, code=1).err


def test_a_small_space_runs_out(study):
    edit(study, "x = [0, 1]\ny = [0, 1]", "x = { integer = [1, 2] }\ny = 3")
    assert sorted(row["x"] for row in pplsbo("ask", study, "-n", 5).rows) == ["1", "2"]
    assert "exhausted" in pplsbo("ask", study, code=1).err


@pytest.mark.parametrize("command", ["run", "ask", "status", "export", "report", "check"])
def test_a_damaged_study_is_refused_and_left_alone(study, command):
    pplsbo("ask", study)
    database = study.with_name("wing.results") / "study.sqlite"
    database.write_bytes(b"not a database" * 100)
    assert "damaged" in pplsbo(command, study, code=1).err
    assert database.read_bytes() == b"not a database" * 100


def test_mistakes_in_paths_and_commands(study):
    assert "Did you mean 'wing.toml'" in pplsbo("status", study.with_name("wng.toml"), code=1).err
    assert "absent.csv" in pplsbo("add", study, study.with_name("absent.csv"), code=1).err
    assert "is a file" in pplsbo("ask", study, "--out", study, code=1).err
    assert "Did you mean 'analyse'" in pplsbo("analyze", code=2).err
    assert "COMMAND" in pplsbo(code=2).err


def test_tables_go_through_pipes(study):
    pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.2,3,0\n"))
    copy = study.with_name("copy")
    with spawn("export", study) as export:
        finish(spawn("add", study, "-", "--out", copy, stdin=export.stdout))
    assert status(copy) == status(study)
    unread = spawn("export", study)
    unread.stdout.close()
    assert unread.stderr.read() == ""
    assert unread.wait() == 0


def test_quick_commands_load_no_jax(study):
    pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.2,3,0\n0.3,0.4,2,0\n"))
    edit(study, "seed = 0", 'seed = 0\nnoisy = true\nmethod = "ppls"\ninference = "svi"')
    edit(study, "g <= 0.9", "g <= 1")
    program = """if True:
        import contextlib, json, sys
        from pplsbo_ppl.cli.main import main
        def heavy():
            return sorted({"jax", "jaxlib", "numpyro", "matplotlib", "numpy"} & set(sys.modules))
        with contextlib.suppress(SystemExit):
            main(["--help"])
        after_help = heavy()
        codes = [main([command, sys.argv[1]]) for command in ("status", "export")]
        print(json.dumps([after_help, codes, heavy()]))
    """
    last = finish(spawn(study, python=("-c", program))).out.splitlines()[-1]
    assert json.loads(last) == [[], [0, 0], ["numpy"]]


def test_the_luckiest_of_noisy_results_is_not_called_the_best(study):
    edit(study, "seed = 0", "seed = 0\nnoisy = true")
    added = pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.2,3,0\n0.3,0.4,2,0\n"))
    assert "The best is" not in added.err
    assert "has yet to pick the best. Best observed: trial 1" in pplsbo("status", study).out


def test_status_says_which_trials_no_model_sees(study):
    pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.5,1,0\n0.2,0.25,2,0\n"))
    edit(study, "y = [0, 1]", "y = 0.5")
    for _ in range(2):
        assert pplsbo("status", study).err.count("in trial 1, y = 0.25, but it is fixed") == 1


def test_commands_that_do_not_search_keep_the_options_of_the_last_search(study):
    pplsbo("add", study, table(study, "x,y,f,g\n0.1,0.2,3,0\n0.3,0.4,2,0\n"))
    folder = study.with_suffix(".results")
    pb.Study(pb.Study.open(folder).problem, folder, acquisition="ucb", init="sobol")
    searched_with = pb.Study.open(folder)._store.study
    pplsbo("exclude", study, 0)
    assert pb.Study.open(folder)._store.study == searched_with
