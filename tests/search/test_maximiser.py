"""The maximiser on functions with known optima, and the merit that the default gives it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import pplsbo_ppl as pb
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.modelling import Modeller, training_data
from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.search.optimize.ascent import ascend
from pplsbo_ppl.search.plus.merit import Merit
from pplsbo_ppl.search.plus.penalty import SubspacePenalty
from pplsbo_ppl.search.tuning import Tuning


def test_the_ascent_goes_as_high_as_scipy_and_keeps_to_its_box():
    def function(points):
        return -optimize.rosen(points.T), -np.array([optimize.rosen_der(x) for x in points])

    box, starts = np.array([[0, 0, 0], [1, 0.5, 1]]), np.random.default_rng(0).random((4, 3)) / 2
    points, _ = ascend(function, starts, box, np.ones(3, bool), steps=60)
    expected = optimize.minimize(optimize.rosen, starts[0], bounds=box.T).x
    np.testing.assert_allclose(points, [expected] * 4, atol=0.01)


@pytest.mark.parametrize("constraints", [["1 <= b <= 2"], ["a * b <= x", "sqrt(b) >= 0.5"]])
def test_the_merits_gradients_are_finite_differences(constraints):
    variables = {"x": pb.Real(1, 9, log=True), "y": (0, 1), "z": (0, 1)}
    study = pb.Study(
        pb.Problem(variables, maximize="a", constraints=constraints), seed=0, init=pb.Sobol(16)
    )
    for trial in study.ask_batch(12):
        x, y, z = trial.params.values()
        study.tell(trial, {"a": np.sin(x + 4 * y), "b": 1 + y * z + np.cos(5 * z) ** 2})
    rng = np.random.default_rng(0)
    history = study._snapshot(fit=False).history
    history = replace(history, failed=rng.random((2, 3)), partial=np.full((2, 2), np.nan))
    forecast = Forecast(Modeller().fit(training_data(history), key=0)[0], history)
    penalty = SubspacePenalty(np.full(3, 0.5), np.eye(3, 1), np.ones(3, bool), 0.3)
    criterion, designs = Criterion(0, None, -1), rng.uniform(0.1, 0.9, (8, 3))
    merit = Merit(forecast, criterion, forecast.best, Tuning().free, penalty, 0.01, 5)
    expected = [(merit(designs + s) - merit(designs - s)) / 2e-5 for s in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(merit.with_gradients(designs)[1].T, expected, rtol=5e-3, atol=5e-3)
