"""Where the default method looks once it is stuck."""

from types import SimpleNamespace

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.search.plus.search_box import SearchBox, best_rival
from pplsbo_ppl.search.tuning import Tuning

TUNING = Tuning(edge=0.1, rival_radius=0.2)
RANKED = np.c_[[0.02, 0.05, 0.9, 0.5, 0.85], [0.5, 0.5, 0.5, 0.9, 0.5], [0.5] * 5]


def box_for(step, feasible=5, continuous=(True, True, True), seed=0):
    problem = SimpleNamespace(region=SimpleNamespace(continuous=np.array(continuous)))
    history = SimpleNamespace(problem=problem, designs=RANKED, taken=RANKED)
    history.feasible, fit = np.arange(5) < feasible, SimpleNamespace(relevance=np.ones((1, 3)))
    forecast = SimpleNamespace(history=history, fit=fit, ranking=np.arange(5))
    forecast.objective_relevance = np.ones(3)
    return SearchBox.of(step, 0.1, forecast, TUNING, np.random.default_rng(seed))


def test_a_rival_is_the_best_design_of_another_basin():
    np.testing.assert_array_equal(best_rival(RANKED, RANKED, np.ones(3), TUNING), RANKED[2])
    np.testing.assert_allclose(box_for("rival").bounds, [[0.7, 0.3, 0.3], [1, 0.7, 0.7]])


def test_a_rival_that_has_been_tried_often_yields_to_the_next():
    taken = np.vstack([RANKED, RANKED[[2, 2, 2]]])
    np.testing.assert_array_equal(best_rival(RANKED, taken, np.ones(3), TUNING), RANKED[3])


def test_distance_in_a_variable_that_does_not_matter_makes_no_rival():
    assert best_rival(RANKED, RANKED, np.array([0.01, 0.01, 1]), TUNING) is None


def test_an_axis_step_frees_one_continuous_variable():
    boxes = [
        box_for("axis", continuous=(True, False, True), seed=seed).bounds for seed in range(20)
    ]
    assert {tuple(np.flatnonzero(np.ptp(box, axis=0))) for box in boxes} == {(0,), (2,)}


@pytest.mark.parametrize(
    "found",
    [box_for("escape"), box_for("rival", feasible=0), box_for("axis", continuous=[False] * 3)],
)
def test_the_plain_escape_keeps_off_the_faces_unless_the_best_design_is_there(found):
    assert found.step == "escape"
    np.testing.assert_allclose(found.bounds, [[0.02, 0.1, 0.1], [0.9, 0.9, 0.9]])


def test_a_study_that_has_converged_in_one_of_many_basins_tries_escapes():
    study = pb.minimize(lambda x: (np.sin(9 * x) + x).sum(), [(0, 1)] * 3, 50, seed=0).study
    assert len({trial.diagnostics.get("step") for trial in study.trials} & {*Tuning().escapes}) >= 2
