"""A stored study keeps its trials when variables, outputs and objectives come and go."""

import shutil
import sqlite3
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.api.ledger import StudyLedger
from tests.api.support import beam, designs, digest, simulate
from tests.cli.support import edit, pplsbo, status, write_study

pytestmark = pytest.mark.usefixtures("climber")


@pytest.fixture
def old(tmp_path, climber):
    study = pb.Study(beam(), tmp_path, seed=3)
    study.optimize(simulate, 10)
    return study.trials


def problem_of(**variables):
    return pb.Problem(variables, "mass", ["stress <= 2"])


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (pb.Real(0, 1, existing=0.25), 0.25),
        (pb.Integer(1, 6, existing=2.0), 2),
        (pb.Categorical(["steel", "oak"], existing="oak"), "oak"),
        (pb.Real(0, 1, size=2, existing=0.5), [0.5, 0.5]),
        (pb.Discrete([1, 2], size=2, existing=np.array([2, 1])), [2, 1]),
    ],
)
def test_a_new_variable_takes_the_value_that_it_had(variable, value, old, tmp_path, climber):
    study = pb.Study(beam(new=variable), tmp_path)
    assert designs(study) == [trial.params | {"new": value} for trial in old]
    assert [trial.feasible for trial in study.trials] == [trial.feasible for trial in old]
    study.optimize(simulate, 11)
    assert len(climber.seen[-1].ids) == 10
    before = digest(tmp_path)["study.sqlite"]
    assert pb.Study(beam(new=variable), tmp_path).trials == pb.Study.open(tmp_path).trials
    assert digest(tmp_path)["study.sqlite"] == before


def test_a_variable_is_renamed_or_split(old, tmp_path):
    web = pb.Real(1, 10, formerly="height")
    for _ in range(2):  # the word may stay in the problem
        study = pb.Study(problem_of(width=(1, 5), left=web, right=web), tmp_path)
    assert [[*t.params.values()] for t in study.trials] == [
        [t.params[name] for name in ("width", "height", "height")] for t in old
    ]


def test_numbers_become_a_vector_that_is_then_renamed_and_lengthened(old, tmp_path):
    pb.Study(problem_of(t=pb.Real(1, 10, size=2, formerly=["height", "width"])), tmp_path)
    study = pb.Study(problem_of(u=pb.Real(1, 10, size=3, formerly="t", existing=7)), tmp_path)
    assert designs(study) == [{"u": [t.params["height"], t.params["width"], 7]} for t in old]


def test_the_past_of_a_new_fixed_variable_is_never_guessed(old, tmp_path):
    with pytest.raises(ValueError, match=r"'load'.*pb.Real\(400, 400, existing="):
        pb.Study(beam(load=400), tmp_path)
    with pytest.warns(UserWarning, match="left out of the models"):
        study = pb.Study(beam(load=pb.Real(400, 400, existing=120)), tmp_path)
    assert study.best is None and {trial.params["load"] for trial in study.trials} == {120}


def test_a_variable_that_never_varied_goes_and_comes_back(old, tmp_path):
    pb.Study(beam(load=pb.Real(60, 60, existing=60)), tmp_path)
    assert pb.Study(beam(), tmp_path).trials[0].params == old[0].params
    study = pb.Study(beam(load=(0, 100)), tmp_path)
    assert designs(study) == [trial.params | {"load": 60} for trial in old]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"tall": pb.Real(1, 10, formerly="heigth")}, "Did you mean 'height'"),
        ({"tall": pb.Real(1, 10, existing=2)}, "vary 'height', which is gone"),
        ({"tall": pb.Categorical(["a", "b"], formerly="height")}, "'tall' is now"),
        ({"tall": pb.Real(1, 10, existing="two")}, "'tall': existing"),
        ({"tall": pb.Real(1, 10, size=2, existing=[1, 2, 3])}, "existing has 3 values"),
        ({"tall": pb.Real(1, 10, size=2, formerly=["height"])}, "a list of 2 names"),
        ({"tall": pb.Categorical(["a", "b"], existing="c")}, "existing is 'c'"),
    ],
)
def test_a_mistaken_past_changes_nothing(variables, message, old, tmp_path):
    before = digest(tmp_path)
    with pytest.raises((TypeError, ValueError), match=message):
        pb.Study(problem_of(width=(1, 5), **variables), tmp_path)
    assert digest(tmp_path) == before


def test_variables_stay_while_a_run_works_with_them(old, tmp_path):
    first, wider = pb.Study(beam(), tmp_path), beam(new=pb.Real(0, 1, existing=0))
    ledger = StudyLedger(first._proposer, lambda: None)
    trial = ledger.claim(11)
    with pytest.raises(ValueError, match="A run is still working"):
        pb.Study(wider, tmp_path)
    ledger.release(trial)
    assert pb.Study(wider, tmp_path).trials[-1].params == trial.params | {"new": 0}
    with pytest.raises(ValueError, match="now has other variables"):
        first.ask()


def test_a_released_study_takes_a_new_variable(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "store/format_1.sqlite", tmp_path / "study.sqlite")
    study = pb.Study.open(tmp_path)
    old, problem = study.trials, study.problem
    variables = problem.variables | {"new": pb.Real(0, 1, existing=1)}
    goal = {"maximize" if problem.maximize else "minimize": problem.objective}
    pb.Study(pb.Problem(variables, constraints=problem.constraints, **goal), tmp_path)
    for was, now in zip(old, pb.Study.open(tmp_path).trials, strict=True):
        assert (now.params, now.state) == (was.params | {"new": 1}, was.state)
        assert repr(now.outputs) == repr(was.outputs)


def with_sway(params):
    return simulate(params) | {"sway": [1 / params["width"], 1 / params["height"]]}


@pytest.mark.parametrize(
    "problem",
    [
        beam(["stress <= 2", "sway <= 9"]),
        beam(["stress <= 2", "sway[1] <= 9"], ["mass", "max(sway)"]),
    ],
)
def test_trials_that_lack_a_new_output_inform_but_never_win(problem, old, tmp_path, climber):
    with pytest.warns(UserWarning, match="is missing from 10 trials"):
        study = pb.Study(problem, tmp_path)
    assert {(t.state, t.feasible) for t in study.trials} == {("complete", False)}
    assert "no output 'sway" in study.trials[0].error
    assert not study.front
    study.optimize(with_sway, 20)
    assert min(trial.id for trial in study.front) >= 10
    assert "not judged: it has no output" in (tmp_path / "progress.html").read_text("utf-8")

    history = climber.seen[-1]
    known = np.isfinite(history.informative.outputs).sum(axis=0)
    assert dict(zip(history.goals.outputs, known, strict=True)) == {
        "mass": 19, "stress": 19, "sway[0]": 9, "sway[1]": 9,
    }  # fmt: skip
    assert not len(history.failed)
    assert pb.Study(beam(), tmp_path).trials[:10] == old


def plate(params):
    return {"m": params["n"] * params["g"], "s": 12 / (params["n"] * params["g"] ** 2)}


@pytest.mark.parametrize(("limit", "lightest"), [(100, 3), (2.5, 4)])
def test_former_designs_are_simulated_again_the_best_first(limit, lightest, tmp_path):
    variables = {"n": pb.Integer(1, 3), "g": pb.Discrete([1, 2, 3])}
    first = pb.Study(pb.Problem(variables, "m", ["s <= 1.5"]), tmp_path, seed=0)
    assert first.optimize(plate, 20).reason == "exhausted"
    with pytest.warns(UserWarning, match="missing"):
        study = pb.Study(pb.Problem(variables, "m", ["s <= 1.5", f"f <= {limit}"]), tmp_path)
    assert study.optimize(lambda p: plate(p) | {"f": p["g"]}, 30).reason == "exhausted"
    assert designs(study)[9] == {"n": 1, "g": 3}
    assert len({str(design) for design in designs(study)[9:]}) == len(study.trials) - 9 == 9
    assert study.best.outputs["m"] == lightest


def test_the_former_front_is_asked_for_once(tmp_path):
    first = pb.Study(pb.Problem({"x": (0, 9)}, ["a", "b"]), tmp_path)
    first.add([{"x": x, "a": a, "b": b} for x, a, b in [(1, 5, 5), (2, 1, 4), (3, 3, 2)]])
    with pytest.warns(UserWarning, match="missing"):
        study = pb.Study(pb.Problem({"x": (0, 9)}, ["a", "b"], ["c <= 1"]), tmp_path)
    asked = [trial.params["x"] for trial in study.ask_batch(4)]
    assert asked[:2] == [2, 3]
    assert not {2, 3} & set(asked[2:])


@pytest.mark.slow
def test_a_baseline_that_lacks_the_new_objective_is_left_out_of_the_report(tmp_path):
    variables, baseline = {"width": (1, 5), "height": (1, 10)}, {"width": 4, "height": 9}
    pb.Study(pb.Problem(variables, "mass", baseline=baseline), tmp_path).optimize(simulate, 3)
    with pytest.warns(UserWarning, match="missing"):
        study = pb.Study(pb.Problem(variables, "max(sway)", baseline=baseline), tmp_path)
    study.optimize(with_sway, 10)
    assert "Trial 0 cannot be compared" in study.report().read_text("utf-8")


def test_a_misspelt_output_is_pointed_out(old, tmp_path):
    with pytest.warns(UserWarning, match="Did you mean 'stress'"):
        pb.Study(beam(["stres <= 2"]), tmp_path)


@pytest.mark.slow
def test_the_search_and_the_report_use_trials_that_lack_an_output(old, tmp_path, monkeypatch):
    monkeypatch.undo()
    with pytest.warns(UserWarning, match="missing"):
        study = pb.Study(beam(["stress <= 2", "sway <= 0.5"], "mass * 2"), tmp_path)
    study.report()
    study.optimize(with_sway, 12)
    assert study.predict(old[0])["mass_mean"][0] == pytest.approx(old[0].outputs["mass"], 0.02)
    study.optimize(with_sway, 22)
    assert study.best.outputs["mass"] == pytest.approx(2 * 15**0.5, 0.02)
    assert "has no output" in study.report().read_text()


def test_a_new_output_is_read_from_the_folders_that_are_left(tmp_path):
    solver = 'print("sway =", p["y"]); target.write_text(json.dumps({"f": p["x"], "g": 0}))'
    file = write_study(tmp_path, solver, budget=3)
    pplsbo("run", file, "--no-report")
    folders = tmp_path / "wing.results/trials"
    shutil.rmtree(folders / "0000")
    (folders / "0001/output.json").write_text('{"f": 7, "g": 7}')  # some other run's
    edit(file, '"g <= 0.9"', '"g <= 0.9", "sway <= 2"')
    edit(file, "[search]", '[simulator.outputs]\nsway = { pattern = "sway =" }\n[search]')
    edit(file, "y = [0, 1]", 'z = { range = [0, 1], formerly = "y" }')
    assert "Read 'sway' from the files of 1 earlier trial" in pplsbo("status", file).err
    best = status(file)["best"]
    assert (best["id"], best["outputs"]["sway"]) == (2, best["params"]["z"])
    assert [row["sway"] != "" for row in pplsbo("export", file).rows] == [False, False, True]


def added(folder, **variables):
    study = pb.Study(pb.Problem(variables, "m"), folder)
    study.add([dict(zip(variables, range(n, n + 9), strict=False), m=n) for n in (1, 4)])
    return study


def reopened(folder, **variables):
    with warnings.catch_warnings(action="ignore"):
        pb.Study(pb.Problem(variables, "m"), folder)
    return designs(pb.Study.open(folder))


def real(**past):
    return pb.Real(0, 99, **past)


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize(
    ("variables", "first"),
    [
        ({"a": real(formerly="b"), "b": real(formerly="a")}, {"a": 2, "b": 1}),
        ({"b": real(formerly="a"), "c": real(formerly="b")}, {"b": 1, "c": 2}),
        ({"a": real(), "b": real(existing=7), "c": real(formerly="b")}, {"a": 1, "b": 7, "c": 2}),
        ({"a": real(), "b": real(), "c": real(formerly="b")}, {"a": 1, "b": 2, "c": 2}),
    ],
)
def test_formerly_holds_once_for_a_name_that_was_in_use(variables, first, is_released, tmp_path):
    added(tmp_path, a=real(), b=real())
    if is_released:  # that release did not store which words had taken effect
        with closing(sqlite3.connect(tmp_path / "study.sqlite")) as connection, connection:
            connection.execute("DELETE FROM study WHERE key = 'past'")
    for _ in range(2):
        assert reopened(tmp_path, **variables)[0] == first
    assert reopened(tmp_path, **variables, z=real(existing=0))[0] == first | {"z": 0}


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.permutations("abcd"), min_size=1, max_size=3))
def test_values_follow_any_series_of_renamings(orders):
    with tempfile.TemporaryDirectory() as folder:
        names = "abc"
        added(folder, **dict.fromkeys(names, real()))
        for order in orders:
            renamed = {new: real(formerly=old) for new, old in zip(order, names, strict=False)}
            names = order[:3]
            for variables in (renamed, renamed, dict.fromkeys(names, real())):
                assert reopened(folder, **variables)[1] == dict(zip(names, (4, 5, 6), strict=True))


def test_formerly_overwrites_no_values_and_is_not_changed_silently(tmp_path):
    added(tmp_path, a=real(), b=real())
    with pytest.raises(ValueError, match="vary a 'a' of their own"):
        reopened(tmp_path, a=real(formerly="b"))
    reopened(tmp_path, c=real(formerly="a"), d=real(formerly="b"))
    with pytest.raises(ValueError, match="already taken the values of 'a'"):
        reopened(tmp_path, c=real(formerly="b"), d=real(formerly="a"))


def test_a_corrected_existing_changes_only_the_trials_that_took_it(tmp_path):
    added(tmp_path, a=real())
    pb.Study(pb.Problem({"a": real(), "b": real(existing=5)}, "m"), tmp_path).add(
        [{"a": 9, "b": 5, "m": 0}]
    )
    with pytest.warns(UserWarning, match="'b' is now taken to have been 6"):
        pb.Study(pb.Problem({"a": real(), "b": real(existing=6)}, "m"), tmp_path)
    assert [design["b"] for design in reopened(tmp_path, a=real(), b=real())] == [6, 6, 5]
    renamed = reopened(tmp_path, a=real(), c=real(formerly="b", existing=7))
    assert [design["c"] for design in renamed] == [7, 7, 5]


def test_an_existing_that_stays_in_the_problem_does_not_undo_a_split(tmp_path):
    added(tmp_path, a=real(), b=real(existing=5))
    split = reopened(tmp_path, a=real(), b=real(existing=5), c=real(formerly="b"))
    assert split[0] == {"a": 1, "b": 2, "c": 2}


def test_one_existing_is_refused_for_a_vector_that_grows_twice(tmp_path):
    added(tmp_path, a=real())
    reopened(tmp_path, a=real(), t=real(size=1, existing=7))
    with pytest.raises(ValueError, match="Give a list"):
        reopened(tmp_path, a=real(), t=real(size=2, existing=9))
    assert reopened(tmp_path, a=real(), t=real(size=2, existing=[7, 9]))[0]["t"] == [7, 9]
