"""Where the default method looks once it is stuck."""

from types import SimpleNamespace

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.search.plus.outlook import Outlook, best_rival

LEADER = np.array([0.02, 0.5, 0.5])
RANKED = np.array([LEADER, [0.05, 0.5, 0.5], [0.9, 0.5, 0.5], [0.5, 0.9, 0.5], [0.85, 0.5, 0.5]])


def outlook(step, feasible=5, continuous=(True, True, True), seed=0):
    belief = SimpleNamespace(ranked=RANKED, relevance=np.full(3, 1 / 3), weights=np.ones(3))
    history = SimpleNamespace(feasible=np.arange(5) < feasible, taken=RANKED)
    rng = np.random.default_rng(seed)
    return Outlook.of(step, 0.1, belief, history, np.array(continuous), rng)


def test_a_rival_is_the_best_design_of_another_basin():
    np.testing.assert_array_equal(best_rival(RANKED, RANKED, np.ones(3)), RANKED[2])
    np.testing.assert_allclose(outlook("rival").box, [[0.7, 0.3, 0.3], [1, 0.7, 0.7]])


def test_a_rival_that_has_been_tried_often_yields_to_the_next():
    taken = np.vstack([RANKED, RANKED[[2, 2, 2]]])
    np.testing.assert_array_equal(best_rival(RANKED, taken, np.ones(3)), RANKED[3])


def test_distance_in_a_variable_that_does_not_matter_makes_no_rival():
    assert best_rival(RANKED, RANKED, np.array([0.01, 0.01, 1])) is None


def test_an_axis_step_frees_one_continuous_variable():
    boxes = [outlook("axis", continuous=(True, False, True), seed=seed).box for seed in range(20)]
    assert {tuple(np.flatnonzero(np.ptp(box, axis=0))) for box in boxes} == {(0,), (2,)}


@pytest.mark.parametrize(
    "found",
    [outlook("escape"), outlook("rival", feasible=0), outlook("axis", continuous=[False] * 3)],
)
def test_the_plain_escape_keeps_off_the_faces_unless_the_best_design_is_there(found):
    assert found.step == "escape"
    np.testing.assert_allclose(found.box, [[0.02, 0.1, 0.1], [0.9, 0.9, 0.9]])


def test_a_study_that_has_converged_tries_every_escape():
    study = pb.minimize(lambda x: ((x - 0.3) ** 2).sum(), [(0, 1)] * 3, 50, seed=0).study
    assert {"axis", "rival", "escape"} <= {trial.diagnostics.get("step") for trial in study.trials}
