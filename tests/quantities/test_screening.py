"""Few entries stand for a long vector, and formulas carry the outputs' moments."""

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.quantities.approximation import MOST_TERMS, binding, cubature
from pplsbo_ppl.quantities.formulas import Formulas, Propagation
from pplsbo_ppl.quantities.screening import screened, shortened
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import Standardisation

ALONG = np.linspace(0, 1, 600)


def field(x):
    """Two hot spots, each of which follows one variable."""
    return sum(
        size * np.exp(-(((ALONG - at) / 0.1) ** 2))
        for size, at in zip(x, (0.25, 0.75), strict=True)
    )


def observed(objective, constraints=()):
    problem = Formulation({"x": pb.Real(1, 2, size=2)}, objective, constraints)
    study = pb.Study(problem, seed=0, init=pb.LatinHypercube(12))
    study.optimize(lambda params: {"s": field(params["x"])}, 12)
    return study._for_models().data


def test_limits_far_away_are_dropped_and_each_hot_spot_keeps_a_place():
    rows = np.array([field(x) for x in np.random.default_rng(0).uniform(1, 2, (20, 2))])
    chosen = ALONG[binding(rows - 1.9, np.array([0]), 6)]
    assert (np.abs(np.abs(chosen - 0.5) - 0.25) < 0.1).all()
    assert {*np.sign(chosen - 0.5)} == {-1, 1}
    assert not len(binding(rows - 100, np.array([0]), 6))


def test_a_cubature_holds_at_designs_that_it_has_not_seen():
    terms = np.array([(field(x) - 1) ** 2 for x in np.random.default_rng(0).uniform(1, 2, (30, 2))])
    chosen, weights = cubature(terms[:20], np.array([0]))
    assert len(chosen) <= MOST_TERMS
    assert weights.min() >= 0
    assert terms[20:, chosen] @ weights == pytest.approx(terms[20:].sum(axis=1), 1e-3)


@pytest.mark.parametrize("narrow", [screened, shortened])
@pytest.mark.parametrize(
    "statement", [("-sum(x)", ["s <= 1.7"]), ("-sum(x)", ["max(s) <= 1.7"]), ("norm(s - 1)",)]
)
def test_few_outputs_are_modelled_and_the_trials_stay_as_they_were_judged(statement, narrow):
    whole = observed(*statement)
    seen = narrow(whole)
    assert len(seen.goals.outputs) <= 50
    assert np.array_equal([seen.feasible, seen.objective], [whole.feasible, whole.objective])
    goals = seen.goals
    formulas = Formulas(goals.quantities, goals.outputs, Relaxation(whole.problem.region))
    assert formulas.at(seen.designs, seen.outputs) == pytest.approx(seen.values, 0.02)


def propagated(text, designs):
    """With two outputs whose means and variances are plain functions of the design."""
    problem = Formulation({"x": (0, 1), "y": (0, 1)}, text)
    formulas = Formulas(problem.quantities, ("a", "b"), Relaxation(problem.region))
    unit, ones = Standardisation(0.0, 1.0), np.tile(np.eye(2), (len(designs), 1, 1))
    outputs = Moments(1 + designs, 0.01 + 0.02 * designs, np.array([ones, 0.02 * ones]))
    return Propagation(formulas, [unit] * 2, [unit], np.ones(1)).moments(designs, outputs)


def test_the_moments_of_a_linear_formula_are_exact():
    mean, variance, _ = propagated("2 * a - 3 * b + x", np.array([[0.5, 0.25]]))
    assert [mean.item(), variance.item()] == pytest.approx([-0.25, 4 * 0.02 + 9 * 0.015])


def test_the_gradients_of_a_formula_agree_with_finite_differences():
    designs = np.array([0.5, 0.25]) + 1e-5 * np.r_[np.zeros((1, 2)), np.eye(2)]
    *moments, gradients = propagated("a ** 2 / b * exp(x * y)", designs)
    for values, slopes in zip(moments, gradients, strict=True):
        assert slopes[0, 0] == pytest.approx((values[1:, 0] - values[0]) / 1e-5, 1e-3)
