"""Several objectives, around the search."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.problems import get_problem

import pplsbo_ppl as pb
from pplsbo_ppl.problem.front import front_of, hypervolume_history, last_progress, on_its_scale
from tests.api.support import beam, simulate

pytestmark = pytest.mark.usefixtures("climber")
PANEL = pb.Problem({"x": (0, 9)}, "mass", ["gap >= 0"], maximize="stiffness")
RESULTS = pd.DataFrame(
    [(0, 5, 9, 1), (1, 2, 3, 1), (2, 4, 2, 1), (3, 1, 9, -1), (4, 3, 7, 1), (5, 5, 8, 1)],
    columns=["x", "mass", "stiffness", "gap"],
)
POINTS = st.integers(2, 3).flatmap(
    lambda k: st.lists(st.tuples(*[st.integers(0, 4)] * k), min_size=1, max_size=8)
)


def panel(path=None):
    study = pb.Study(PANEL, path, seed=0)
    study.add(RESULTS)
    return study


def ids(trials):
    return [trial.id for trial in trials]


@given(POINTS)
def test_the_front_is_what_no_point_dominates(points):
    def dominates(one, other):
        return one != other and all(np.less_equal(one, other))

    expected = [row for row, p in enumerate(points) if not any(dominates(o, p) for o in points)]
    assert sorted(front_of(np.array(points, float))) == expected


@given(POINTS)
def test_hypervolumes_agree_with_inclusion_and_exclusion(points):
    values = np.array(points, float)
    boxes, history = (1 - on_its_scale(values) / 1.1).clip(0), hypervolume_history(values)
    for count, volume in enumerate(history, 1):
        sets = (s for n in range(count) for s in itertools.combinations(boxes[:count], n + 1))
        assert volume == pytest.approx(-sum((-1) ** len(s) * np.min(s, 0).prod() for s in sets))
    assert last_progress(values) == np.argmax(history >= 0.999 * history[-1])


def test_the_front_holds_the_feasible_trials_that_none_dominates(tmp_path):
    study = panel(tmp_path)
    assert ids(study.front) == ids(pb.Study.open(tmp_path).front) == [1, 4, 0]
    assert "3 on the front" in repr(study)
    assert study.to_dataframe().query("on_front")["id"].tolist() == [0, 1, 4]
    study.exclude(0)
    assert ids(study.front) == [1, 4, 5]


def test_best_refuses_to_choose():
    with pytest.raises(ValueError, match=r"mass, stiffness.*study\.front"):
        _ = panel().best


def test_with_one_objective_the_front_is_the_best_trial():
    study = pb.Study(beam(), seed=0)
    assert study.front == []
    study.optimize(simulate, 8)
    assert study.front == [study.best]


def test_a_study_gains_and_loses_an_objective(tmp_path):
    panel(tmp_path)
    polish = pb.Problem({"x": (0, 9)}, "mass", ["gap >= 0", "stiffness >= 6"])
    assert pb.Study(polish, tmp_path).best.id == 4
    three = pb.Problem({"x": (0, 9)}, ["mass", "gap"], maximize="stiffness / mass")
    assert ids(pb.Study(three, tmp_path).front) == [3]
    assert pb.Study.open(tmp_path).problem == three


def test_a_limit_on_an_objective_cuts_the_front(tmp_path):
    panel(tmp_path)
    light = pb.Problem({"x": (0, 9)}, "mass", ["gap >= 0", "mass <= 4"], maximize="stiffness")
    assert ids(pb.Study(light, tmp_path).front) == [1, 4]


def test_an_export_reads_back_without_its_marks():
    study = pb.Study(PANEL)
    assert [t.outputs for t in study.add(panel().to_dataframe())] == [
        t.outputs for t in panel().trials
    ]


def test_a_method_sees_every_objective_minimised(climber):
    pb.Study(PANEL, init=[[1], [2]]).optimize(
        lambda p: {"mass": p["x"], "stiffness": 2 * p["x"], "gap": 1}, 3
    )
    assert climber.seen[0].values.tolist() == [[1, -2, 1], [2, -4, 1]]
    assert climber.seen[0].front.tolist() == [0, 1]


def test_patience_goes_by_hypervolume():
    # Every result is on the front, but those after the third add next to nothing.
    results = iter([(0, 1), (1, 0), *((0.5 + n * 1e-6, 0.5 - n * 1e-6) for n in range(30))])
    study = pb.Study(pb.Problem({"x": (0, 9)}, ["a", "b"]), init=[[1], [2]], seed=0)
    stop = study.optimize(lambda _: dict(zip("ab", next(results), strict=True)), 30, patience=4)
    assert (stop.reason, len(study.trials), len(study.front)) == ("patience", 7, 7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pb.Problem({"x": (0, 1)}, list("abcdef")), "limit is 5"),
        (lambda: pb.Problem({"x": (0, 1)}, []), "Name one objective"),
        (lambda: pb.Problem({"x": (0, 1)}, ["a", "b"], formulas={"b": "a"}), "are the same"),
        (lambda: pb.Problem({"x": (0, 1)}, ["x", "1 - x"]), "nothing to simulate"),
        (lambda: pb.Study(PANEL, method="pls"), "'pls' takes one objective"),
        (lambda: pb.Study(PANEL).optimize(simulate, 5, target=1), "target is for one"),
        (lambda: pb.minimize(sum, [(0, 1)], 5, objectives=2), "objectives is 2, but fun"),
    ],
)
def test_what_needs_other_objectives_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_minimize_returns_the_front(tmp_path):
    def fun(x):
        return [x[0], (1 - x[0]) ** 2 + x[1], 0.2 - x[0]]

    result = pb.minimize(fun, [(0, 1)] * 2, 12, objectives=2, seed=0, path=tmp_path)
    feasible = result.Y[result.Y[:, 2] <= 0, :2]
    assert result.feasible
    assert result.fun.tolist() == feasible[front_of(feasible)].tolist()
    assert [fun(x)[:2] for x in result.x] == result.fun.tolist()
    assert pb.minimize(fun, [(0, 1)] * 2, 13, objectives=2, path=tmp_path).Y.shape == (13, 3)
    with pytest.raises(ValueError, match="Give objectives=2"):
        pb.minimize(fun, [(0, 1)] * 2, 14, path=tmp_path)


def test_minimize_takes_the_objectives_of_a_pymoo_problem():
    result = pb.minimize(problem := get_problem("bnh"), budget=10, seed=0)
    np.testing.assert_allclose(result.fun, problem.evaluate(result.x)[0])
