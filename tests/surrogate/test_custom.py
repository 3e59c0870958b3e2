"""Users' models behind the surrogate protocol, against conjugate formulas and scikit-learn."""

import gc
from functools import cache, partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import pplsbo_ppl as pb
from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.surrogate.custom.posterior import CustomModel
from pplsbo_ppl.surrogate.custom.program import Program
from pplsbo_ppl.surrogate.prediction import Prediction
from tests.rows import pending
from tests.surrogate.models import linear, power_law, quadratic

RNG = np.random.default_rng(0)
DESIGNS, TESTS = RNG.random((12, 2)), RNG.random((20, 2))
VALUES = 50 + 7 * DESIGNS[:, 0] - 3 * DESIGNS[:, 1] + 0.5 * RNG.normal(size=12)
TARGETS = (VALUES - VALUES.mean()) / VALUES.std()
slow = partial(pytest.param, marks=pytest.mark.slow)


def fitted(model, *options, values=VALUES, relaxation=None, **more):
    custom = CustomModel(pb.Surrogate(model, *options, **more), relaxation)
    return custom.fit(DESIGNS, values)


linear_fit = cache(partial(fitted, linear))


def conjugate(tests, designs=DESIGNS, targets=TARGETS):
    rows, points = (np.c_[np.ones(len(x)), x] for x in (designs, tests))
    covariance = np.linalg.inv(np.eye(3) + rows.T @ rows / 0.09)
    return points @ covariance @ rows.T @ targets / 0.09, points @ covariance @ points.T


@pytest.mark.parametrize("engine", ["map", slow("svi"), slow("nuts")])
def test_a_deterministic_f_gets_the_conjugate_mean_and_spread(engine):
    (mean, variance, _), (expected, covariance) = (
        linear_fit(engine).moments(TESTS),
        conjugate(TESTS),
    )
    sd = covariance.diagonal() ** 0.5
    assert (np.abs(mean[:, 0] - expected) < 0.25 * sd).all()
    np.testing.assert_allclose(variance[:, 0] ** 0.5, sd, rtol=0.2)


def test_joint_draws_and_pending_designs_follow_the_conjugate_covariance():
    fit, covariance = linear_fit("map"), conjugate(TESTS)[1]
    draws = fit.sample(TESTS, 256, np.random.default_rng(0))[..., 0]
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.25 * covariance.max())
    expected = conjugate(TESTS, np.r_[DESIGNS, TESTS[:8]], np.zeros(20))[1].diagonal()
    variance = fit.condition(pending(TESTS[:8])).moments(TESTS).variance
    np.testing.assert_allclose(variance[:, 0], expected, rtol=0.3)


def test_leaving_one_out_agrees_with_fitting_again():
    mean, variance, _ = linear_fit("map").leave_one_out()
    for row, others in enumerate(~np.eye(12, dtype=bool)):
        expected, covariance = conjugate(DESIGNS[[row]], DESIGNS[others], TARGETS[others])
        assert mean[row, 0] == pytest.approx(expected[0], abs=0.1)
        assert variance[row, 0] == pytest.approx(covariance.item() + 0.09, rel=0.3)


def test_a_process_whose_priors_are_pinned_is_scikit_learns():
    pinned = {"lengthscale": 0.4, "amplitude": 1.0, "noise": 0.1}
    fit = fitted(
        pb.gp_model, priors={k: dist.LogNormal(np.log(v), 1e-4) for k, v in pinned.items()}
    )
    reference = GaussianProcessRegressor(RBF(0.4), alpha=0.01, optimizer=None)
    mean, variance, _ = fit.moments(TESTS)
    expected = reference.fit(DESIGNS, TARGETS).predict(TESTS, return_std=True)
    np.testing.assert_allclose([mean[:, 0], variance[:, 0] ** 0.5], expected, atol=1e-3)
    left_out = reference.fit(DESIGNS[1:], TARGETS[1:]).predict(DESIGNS[:1])
    assert fit.leave_one_out().mean[0, 0] == pytest.approx(left_out[0], abs=0.02)


def test_sites_that_are_drawn_only_for_a_prediction_add_to_its_variance():
    def doubtful(inputs, outputs=None, test_inputs=None):
        numpyro.sample("y", dist.Normal(), obs=outputs)
        if test_inputs is not None:
            error = numpyro.sample("error", dist.Normal().expand([len(test_inputs)]))
            numpyro.deterministic("f", 2 * error * test_inputs[:, 0])

    variance = fitted(doubtful).moments(TESTS).variance[:, 0]
    np.testing.assert_allclose(variance, 4 * TESTS[:, 0] ** 2, rtol=0.1)


def test_a_model_that_is_exactly_right_is_fitted_to_many_digits():
    def bowl(x):
        return ((x - 0.3) ** 2).sum(axis=1)

    prediction = Prediction.of(fitted(quadratic, values=bowl(DESIGNS)), TESTS)
    np.testing.assert_allclose(prediction.mean[:, 0], bowl(TESTS), atol=1e-5)


def test_a_power_law_sees_the_users_units_and_gives_gradients_in_the_cube():
    region = Formulation({"b": pb.Real(1, 90, log=True), "h": (20, 70)}, "f").region

    def deflection(designs):
        return np.array([3e7 / (p["b"] * p["h"] ** 3) for p in map(region.params, designs)])

    values = deflection(DESIGNS) * (1 + 1e-3 * np.sin(np.arange(12)))
    fit, logged = (
        fitted(model, values=values, relaxation=Relaxation(region))
        for model in (power_law, partial(power_law, logged=True))
    )
    median = Prediction(fit.moments(TESTS), fit.warps).quantile(0.5)
    np.testing.assert_allclose(median[:, 0], deflection(TESTS), rtol=0.01)
    for column, step in enumerate(1e-6 * np.eye(2)):
        ahead, behind = (np.array(fit.moments(TESTS + s)[:2]) for s in (step, -step))
        found = fit.moments(TESTS, gradients=True).gradients[..., column]
        np.testing.assert_allclose(found, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-9)
    vector = np.array([[-1, -3, np.log(3e7), -5]])
    for plain, other in zip(fit.left_out(vector, 4), logged.left_out(vector, 4), strict=True):
        np.testing.assert_allclose(plain, other, atol=0.05)


def test_compiled_code_is_dropped_as_the_rows_grow():
    model = CustomModel(pb.Surrogate(linear))
    for rows in range(2, 21):
        assert model.fit(TESTS[:rows], TESTS[:rows, 0]).program.shapes
    linear_fit.cache_clear()
    gc.collect()
    assert sum(type(item) is Program for item in gc.get_objects()) < 12
