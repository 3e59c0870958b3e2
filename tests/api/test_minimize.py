import math
import tempfile
import threading
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from pymoo.core import variable
from pymoo.core.problem import ElementwiseProblem
from pymoo.problems import get_problem
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import pplsbo_ppl as pb
from pplsbo_ppl.api.ledger import StudyLedger

pytestmark = pytest.mark.usefixtures("climber")

BOX = [(0, 1)] * 3


@pytest.fixture(autouse=True)
def temporary(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def limited(x):
    return [bowl(x), 0.4 - x[0], x[1] - 0.9]


def test_the_result_is_the_best_feasible_row():
    result = pb.minimize(limited, BOX, budget=30, seed=0)
    np.testing.assert_array_equal(result.Y, [limited(x) for x in result.X])
    assert result.fun == bowl(result.x) == result.Y[(result.Y[:, 1:] <= 0).all(axis=1), 0].min()
    assert (result.feasible, result.nfev, result.X.shape) == (True, 30, (30, 3))
    assert "budget" in result.message


def test_without_a_feasible_row_it_is_the_least_violating():
    result = pb.minimize(lambda x: [x[0], 2 - x[0]], BOX, budget=12, seed=0)
    assert not result.feasible
    assert result.x[0] == result.X[:, 0].max()
    assert "No feasible design" in result.message


@pytest.mark.parametrize(
    ("answer", "row"),
    [
        (np.float32(2), [2]),
        (np.array([[2.0]]), [2]),
        ((2, -1), [2, -1]),
        ((2, np.array([-1, -3])), [2, -1, -3]),
        ([2, [-1, np.array([-3.0])]], [2, -1, -3]),
        ((2, []), [2]),
        (pd.Series([2, -1]), [2, -1]),
        ((2, pd.Series({"sag": -1, "stress": -3})), [2, -1, -3]),
        (pd.Series({"g2": -3, "f": 2, "g1": -1}), [2, -1, -3]),
        (pd.DataFrame({"g1": [-1], "f": [2]}), [2, -1]),
        (namedtuple("Answer", "g f")(-1, 2), [2, -1]),
        (namedtuple("Answer", "mass f")(2, -1), [2, -1]),
    ],
)
def test_the_shapes_that_fun_may_return(answer, row):
    assert pb.minimize(lambda x: answer, BOX, budget=2).Y.tolist() == [row, row]


@pytest.mark.parametrize(
    "failure",
    [
        lambda: pd.NA,
        lambda: pd.Series([1, pd.NA, 0], dtype="Float64"),
        lambda: 1 / 0,
        lambda: math.nan,
        lambda: [math.inf] * 2,
        lambda: [1, math.inf, 0],
    ],
)
def test_failures_are_rows_of_nan_even_the_first(failure):
    result = pb.minimize(lambda x: failure() if x[2] >= 0.5 else limited(x), BOX, 16, seed=0)
    assert result.X[0, 2] == 0.5
    assert result.Y.shape == (16, 3)
    np.testing.assert_array_equal(np.isnan(result.Y).all(axis=1), result.X[:, 2] >= 0.5)


def test_a_function_that_never_works_stops_early_and_says_why():
    result = pb.minimize(lambda x: x[7], BOX, budget=100)
    assert result.nfev < 10
    assert "IndexError" in result.message
    assert np.isnan([result.fun, *result.x]).all()


def test_a_target_stops_the_run():
    result = pb.minimize(bowl, BOX, budget=100, seed=0, target=0.03)
    assert result.Y[:-1].min() > 0.03 >= result.Y[-1, 0]
    assert "target" in result.message


def test_fun_may_change_its_argument():
    assert pb.minimize(lambda x: x.fill(7) or 1, BOX, budget=3).X.max() <= 1


def test_a_run_resumes_from_its_path(tmp_path):
    calls = []
    for budget in (1, 10, 10, 14):
        result = pb.minimize(
            lambda x: calls.append(x) or limited(x), BOX, budget, seed=0, path=tmp_path
        )
    np.testing.assert_array_equal(calls, result.X)
    np.testing.assert_array_equal(result.Y, pb.minimize(limited, BOX, 14, seed=0).Y)
    assert pb.Study.open(tmp_path).best == result.study.best


def test_an_interrupted_call_without_a_path_can_be_resumed(temporary, capsys):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 11:
            raise KeyboardInterrupt
        return limited(x)

    with pytest.raises(KeyboardInterrupt):
        pb.minimize(fun, BOX, 14)
    (folder,) = temporary.iterdir()
    assert f"repeat the call with path={str(folder)!r}" in capsys.readouterr().err
    result = pb.minimize(fun, BOX, 14, path=folder)
    assert len(calls) == 15
    np.testing.assert_array_equal(result.Y, pb.minimize(limited, BOX, 14, seed=result.study.seed).Y)


def test_an_evaluation_that_ends_after_the_interruption_is_kept_too(temporary):
    released, turns, late = threading.Event(), iter(range(9)), []

    def fun(x):
        turn = next(turns)
        if turn == 0:
            late.append(threading.current_thread())
            released.wait(60)
        return turn

    def interrupted(ledger, budget):
        if ledger.standing().complete:
            raise KeyboardInterrupt
        return claim(ledger, budget)

    claim = StudyLedger.claim
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StudyLedger, "claim", interrupted)
        pb.minimize(fun, BOX, 9, workers=2)
    released.set()
    late[0].join()
    (folder,) = temporary.iterdir()
    assert sorted(trial.outputs["f"] for trial in pb.Study.open(folder).trials) == [0, 1]


def test_an_error_saves_the_evaluations_if_there_are_any(temporary):
    answers = iter(["text", 1, 2, "text"])
    for _ in range(2):
        with pytest.raises(ValueError, match="fun must return") as caught:
            pb.minimize(lambda x: next(answers), BOX)
    (folder,) = temporary.iterdir()
    assert repr(str(folder)) in caught.value.__notes__[0]
    assert pb.Study.open(folder).best.outputs == {"f": 1}


def test_labels_keep_their_places_from_one_answer_to_the_next():
    answers = iter([pd.Series({"mass": 2, "sag": -1}), pd.Series({"sag": -3, "mass": 4})])
    assert pb.minimize(lambda x: next(answers), BOX, 2).Y.tolist() == [[2, -1], [4, -3]]


def test_workers_agree_on_the_number_of_outputs():
    result = pb.minimize(limited, BOX, budget=16, workers=4)
    np.testing.assert_array_equal(result.Y, [limited(x) for x in result.X])


def test_a_changing_number_of_outputs_is_an_error_and_keeps_the_rest(tmp_path):
    answers = iter([[1, 0], [2, 0], [3, 0, 0]])
    with pytest.raises(ValueError, match=r"3 output.*but 2 before"):
        pb.minimize(lambda x: next(answers), BOX, budget=9, path=tmp_path)
    assert [t.state for t in pb.Study.open(tmp_path).trials] == ["complete"] * 2 + ["pending"]


@pytest.mark.parametrize("answer", ["1.5", {"f": 1}, [], 1j])
def test_an_answer_that_is_not_numbers_is_an_error(answer):
    with pytest.raises(ValueError, match="fun must return"):
        pb.minimize(lambda x: answer, BOX)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, "'x2'.*reversed"),
        ({"bounds": [(0, None)]}, "'x1'.*must be a number"),
        ({"bounds": Bounds([0, 0], [1, np.inf])}, "'x2'.*finite"),
        ({"bounds": (0, 1)}, "list of pairs"),
        ({"bounds": None}, "bounds must be"),
        ({"bounds": []}, "at least one"),
        ({"budget": 0}, "budget"),
        ({"budgte": 9}, "Did you mean 'budget'"),
        ({"aquisition": "ei"}, "Did you mean 'acquisition'"),
        ({"latent_dim": 4}, "at most 3"),
        ({"target": math.nan}, "target"),
        ({"workers": 0}, "workers"),
        ({"constraints": ["x4 <= 1"]}, "only the variables"),
        ({"constraints": LinearConstraint([1, 1], ub=1)}, "2 columns"),
        ({"constraints": LinearConstraint([1, 1, 1], lb=4)}, "Found no design"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "reversed"),
        ({"constraints": NonlinearConstraint(abs, [0, 0], [1, 1])}, "2 limits, but 3"),
        ({"constraints": [7]}, "A constraint must be"),
    ],
)
def test_bad_input_spends_no_simulation(options, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        pb.minimize(calls.append, **{"bounds": BOX} | options)
    assert not calls


@pytest.mark.parametrize(
    ("constraints", "holds"),
    [
        (LinearConstraint([1, 1, 1], ub=0.2), lambda x: x.sum() <= 0.2),
        (LinearConstraint([1, 1, 1], 1, 1), lambda x: abs(x.sum() - 1) <= 1e-6),
        (
            LinearConstraint(sparse.csr_array([[1, -2, 0], [0, 0, -1]]), [0, -0.2], [np.inf, -0.1]),
            lambda x: x[0] >= 2 * x[1] and 0.1 <= x[2] <= 0.2,
        ),
        (NonlinearConstraint(lambda x: x @ x, 0.9, 1), lambda x: 0.9 <= x @ x <= 1),
        (NonlinearConstraint(lambda x: x**2, -np.inf, 0.04), lambda x: (x**2 <= 0.04).all()),
        ({"type": "ineq", "fun": lambda x, a: x[0] - a, "args": [0.9]}, lambda x: x[0] >= 0.9),
        ({"type": "eq", "fun": lambda x: x[0] - x[1] ** 2}, lambda x: abs(x[0] - x[1] ** 2) < 2e-6),
        ([lambda x: x[0] > 0.8, "x2 <= x3"], lambda x: x[0] > 0.8 and x[1] <= x[2]),
        (Bounds([0.8, 0, 0], 0.9), lambda x: x[0] >= 0.8 and x.max() <= 0.9),
    ],
)
def test_scipys_constraints_are_never_broken(constraints, holds):
    result = pb.minimize(bowl, Bounds(np.zeros(3), 1), 14, seed=0, constraints=constraints)
    assert result.Y.shape == (14, 1)
    assert all(map(holds, result.X))


@pytest.mark.parametrize("name", ["sphere", "g1", "g11", "pressure_vessel"])
def test_a_pymoo_problem_brings_its_bounds_and_constraints(name):
    problem = get_problem(name)
    result = pb.minimize(problem, budget=10, seed=0)
    f, g, h = problem.evaluate(result.X, return_values_of=["F", "G", "H"])
    np.testing.assert_allclose(result.Y, np.hstack([f, g, h - 1e-4, -h - 1e-4]))
    assert ((problem.xl <= result.X) & (problem.xu >= result.X)).all()


class Recorded(ElementwiseProblem):
    def _evaluate(self, x, out, *args, **kwargs):
        self.data.setdefault("calls", []).append(x)
        out["F"] = 1.0


def test_a_pymoo_problem_gets_mixed_variables_in_its_own_form():
    kinds = {
        "on": variable.Binary(),
        "alloy": variable.Choice(options=["a", "b"]),
        "ribs": variable.Integer(bounds=(2, 5)),
        "web": variable.Real(bounds=(1, 2)),
    }
    problem = Recorded(vars=kinds, n_obj=1)
    assert pb.minimize(problem, budget=10, seed=0).feasible
    kinds_seen = {tuple(map(type, x.values())) for x in problem.data["calls"]}
    assert kinds_seen == {(bool, str, int, float)}


def test_a_pymoo_problem_of_integers_gets_integers():
    problem = Recorded(n_var=2, xl=0, xu=9, vtype=int)
    result = pb.minimize(problem, budget=10, seed=0)
    assert np.array(problem.data["calls"]).dtype.kind == "i"
    np.testing.assert_array_equal(problem.data["calls"], result.X)


def test_a_pymoo_problem_keeps_its_number_of_objectives():
    with pytest.raises(ValueError, match="pymoo problem has 2"):
        pb.minimize(get_problem("zdt1"), objectives=3)
