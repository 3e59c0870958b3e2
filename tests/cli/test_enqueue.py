"""Designs that the user wants simulated next."""

import pytest

import pplsbo_ppl as pb
from tests.cli.support import edit, pplsbo, status, write_study

VARIABLES = {"t": pb.Real(1, 8, size=2, step=0.5), "w": (1, 4)}
PROBLEM = pb.Problem(VARIABLES, "f", ["w <= sum(t)"])
OWN = {"t": [2.0, 3.5], "w": 2.5}


def test_it_reaches_another_reader_once_and_leaves_the_initial_design_whole(tmp_path):
    study = pb.Study(PROBLEM, tmp_path, seed=0)
    for _ in range(2):
        pb.Study.open(tmp_path).enqueue(OWN)
    first, *rest = study.ask_batch(4)
    assert (first.params, first.origin) == (OWN, "queued")
    assert [t.params for t in rest] == [t.params for t in pb.Study(PROBLEM, seed=0).ask_batch(3)]


def test_it_needs_budget_but_goes_past_a_target():
    study = pb.Study(PROBLEM, seed=0)
    study.optimize(lambda p: 0, budget=1)
    with pytest.warns(UserWarning, match="simulated again"):
        study.enqueue(study.best)
    study.optimize(lambda p: 0, budget=1)
    assert len(study.trials) == 1
    assert study.optimize(lambda p: 0, budget=5, target=1).reason == "target"
    assert [trial.params for trial in study.trials] == 2 * [study.best.params]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"w": 5}, "from 1.0 to 4.0"),
        ({"t": [2, 3.3]}, "in steps of 0.5"),
        ({"t": [1, 1]}, "known constraint"),
    ],
)
def test_a_design_that_is_not_allowed_is_refused(change, cause):
    study = pb.Study(PROBLEM)
    with pytest.raises(ValueError, match=cause):
        study.enqueue([OWN, OWN | change])
    assert study.ask().origin == "initial"


def test_it_is_dropped_aloud_if_the_problem_no_longer_allows_it(tmp_path):
    pb.Study(PROBLEM, tmp_path).enqueue(OWN)
    study = pb.Study(pb.Problem(VARIABLES | {"w": (1, 2)}, "f"), tmp_path)
    with pytest.warns(UserWarning, match="dropped: w = 2.5"):
        assert study.ask().origin == "initial"


def test_it_may_name_a_level():
    mesh = pb.Fidelity({"old": None, "coarse": 1, "fine": 10})
    study = pb.Study(pb.Problem({"x": (0, 1), "mesh": mesh}, "f"))
    study.enqueue([{"x": 0.1, "mesh": "coarse"}, {"x": 0.2}])
    assert [trial.params["mesh"] for trial in study.ask_batch(2)] == ["coarse", "fine"]
    with pytest.raises(ValueError, match="never run"):
        study.enqueue({"x": 0.1, "mesh": "old"})


def test_the_command(tmp_path):
    path = write_study(tmp_path)
    edit(path, "y = [0, 1]", 'y = { range = [0, 1], size = 2 }\nk = { choices = ["a", "b"] }')
    pplsbo("enqueue", path, "x=0.25", "y=0.5,1", "k=b")
    assert status(path)["queued"] == [{"x": 0.25, "y[0]": 0.5, "y[1]": 1, "k": "b"}]
    assert "Queued: 1 design" in pplsbo("status", path).out
    pplsbo("ask", path)
    pplsbo("enqueue", path, "--trial", 0, "y[1]=0.75")
    assert [*pplsbo("ask", path).rows[0].values()] == ["1", "0.25", "0.5", "0.75", "b"]
    for word, cause in {"x=1,5": "real from", "k=c": "one of", "z=1": "no variable"}.items():
        assert cause in pplsbo("enqueue", path, "--trial", 0, word, code=1).err
    assert "no value for" in pplsbo("enqueue", path, "x=1", code=1).err
    assert "queued" not in status(path)


def test_the_safer_design_is_on_the_grid(tmp_path):
    problem = pb.Problem({"x": pb.Real(0, 1, step=0.01), "y": (0, 1)}, "f", ["g >= 0.5"])
    study = pb.Study(problem, tmp_path, seed=0, init="lhs")
    points = [(x, y) for x in (0.1, 0.3, 0.5, 0.7, 0.9) for y in (0, 0.5, 1)]
    study.add([{"x": x, "y": y, "f": x + y, "g": x} for x, y in points])
    pplsbo("enqueue", tmp_path, "--safer", "--tolerance", "x=0.05")
    found = study.robustness({"x": 0.05})
    assert "pplsbo enqueue" in " ".join(str(found).split())
    study.enqueue(found.robust)
    safer, following = study.ask_batch(2)
    assert safer.params == found.robust.params
    assert safer.params["x"] in (0.55, 0.56, 0.57)
    assert following.origin == "initial"
