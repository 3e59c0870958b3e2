"""What a user's likelihood says of a result, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import pplsbo_ppl as pb
from pplsbo_ppl.surrogate.custom.likelihood import conditionals
from pplsbo_ppl.surrogate.custom.posterior import CustomModel
from pplsbo_ppl.surrogate.prediction import Prediction

X = np.linspace(1, 3, 9)


def curve(observe):
    """Return a model that knows its function to be x squared."""

    def model(inputs, outputs=None, test_inputs=None):
        gain = numpyro.sample("gain", dist.Normal(1, 1e-4))
        observe(gain * inputs[:, 0] ** 2, inputs[:, 0], outputs)
        if test_inputs is not None:
            numpyro.deterministic("f", gain * test_inputs[:, 0] ** 2)

    return model


def study_of(model, **problem):
    problem = pb.Problem({"x": (0.1, 4)}, "x", problem.pop("limits", ["y <= 1"]), **problem)
    study = pb.Study(problem, seed=0, surrogate=pb.Surrogate(model, standardize=False))
    study.add(pd.DataFrame({"x": X, "y": X**2 * (1 + 0.05 * np.sin(9 * X))}))
    return study


def site(distribution, value, **options):
    return numpyro.sample("y", distribution, obs=value, **options)


def with_row_effects(f, x, y):
    site(dist.Normal(f + numpyro.sample("e", dist.Normal(0, 0.4).expand([len(x)])), 0.3), y)


LIKELIHOODS = {  # how a model observes, and the result's true distribution at x
    "logged": (
        lambda f, x, y: site(dist.Normal(jnp.log(f), 0.4), jnp.log(y)),
        lambda x: stats.lognorm(0.4, scale=x**2),
    ),
    "multiplicative": (
        lambda f, x, y: site(dist.LogNormal(jnp.log(f), 0.4), y),
        lambda x: stats.lognorm(0.4, scale=x**2),
    ),
    "heteroscedastic": (
        lambda f, x, y: site(dist.Normal(f, 0.2 * x), y),
        lambda x: stats.norm(x**2, 0.2 * x),
    ),
    "ratio": (
        lambda f, x, y: site(dist.Normal(1, 0.1), y / f),
        lambda x: stats.norm(x**2, 0.1 * x**2),
    ),
    "heavy": (
        lambda f, x, y: site(dist.StudentT(6, f[:, None], 0.3), y[:, None]),
        lambda x: stats.t(6, x**2, 0.3),
    ),
    "masked": (
        lambda f, x, y: site(dist.Normal(f, 0.3), y, obs_mask=x < 2.9),
        lambda x: stats.norm(x**2, 0.3),
    ),
    "standardised": (
        lambda f, x, y: site(
            dist.Normal((f - y.mean()) / y.std(), 0.3 / y.std()), (y - y.mean()) / y.std()
        ),
        lambda x: stats.norm(x**2, 0.3),
    ),
    "row effects": (with_row_effects, lambda x: stats.norm(x**2, 0.5)),
}


@pytest.mark.parametrize(
    "name", ["logged", *(pytest.param(n, marks=pytest.mark.slow) for n in list(LIKELIHOODS)[1:])]
)
def test_predictions_follow_the_likelihood(name):
    observe, truth = LIKELIHOODS[name]
    x = np.array([0.2, 0.9, 2.0, 3.9])
    found = study_of(curve(observe), formulas={"twice": "2 * y"}).predict({"x": x})
    assert (np.abs(found["y_mean"] - truth(x).mean()) < 0.1 * truth(x).std()).all()
    np.testing.assert_allclose(found["y_sd"], truth(x).std(), rtol=0.08)
    np.testing.assert_allclose(found["twice_sd"], 2 * truth(x).std(), rtol=0.08)
    np.testing.assert_allclose(found["probability_feasible"], truth(x).cdf(1), atol=0.03)


@pytest.mark.slow
def test_a_process_predicts_its_function_and_its_noise():
    rng = np.random.default_rng(0)
    designs, tests, values = rng.random((12, 2)), rng.random((20, 2)), rng.normal(size=12)
    pinned = {"lengthscale": 0.4, "amplitude": 1.0, "noise": 0.3}
    priors = {name: dist.LogNormal(np.log(value), 1e-4) for name, value in pinned.items()}
    fit = CustomModel(pb.Surrogate(pb.gp_model, priors=priors)).fit(designs, values)
    reference = GaussianProcessRegressor(RBF(0.4), alpha=0.09, optimizer=None, normalize_y=True)
    mean, sd = reference.fit(designs, values).predict(tests, return_std=True)
    found, sd = Prediction.of(fit, tests), np.hypot(sd, 0.3 * values.std())
    np.testing.assert_allclose(found.sd[:, 0], sd, rtol=0.04)
    np.testing.assert_allclose(found.quantile(0.95)[:, 0], mean + 1.645 * sd, atol=0.05)


@pytest.mark.slow
def test_a_multivariate_students_rows_are_conditioned_exactly():
    shape, values = 0.6 + 0.4 * np.eye(4), np.array([6.0, -0.2, 0.1, 0.4])
    joint = dist.MultivariateStudentT(3, jnp.zeros(4), np.linalg.cholesky(shape))
    found = conditionals(joint, jnp.array(values), slice(None), jax.random.key(0), 1)[0]
    whole, rest = (stats.multivariate_t(shape=shape[n:, n:], df=3).logpdf for n in (0, 1))
    expected = [whole(values) - rest(np.delete(values, row)) for row in range(4)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def in_a_plate(f, x, y):
    with numpyro.plate("rows", len(x)):
        site(dist.Normal(f[:, None], 1), y)


def scaled(f, x, y):
    with numpyro.handlers.scale(scale=x[:, None]):
        site(dist.Normal(f, 1), y)


@pytest.mark.parametrize(
    "observe",
    [
        lambda f, x, y: site(dist.Normal(f[:, None], 1), y),
        lambda f, x, y: site(dist.Normal(f, 1), y[:, None]),
        lambda f, x, y: site(dist.Normal(f, x[:, None]), y),
        lambda f, x, y: site(dist.Normal(0, 1), y - f[:, None]),
        lambda f, x, y: site(dist.Normal(f, jnp.ones((2, 1))), y),
        lambda f, x, y: site(dist.Normal(f, 1).mask(x[:, None] > 0), y),
        lambda f, x, y: site(dist.Normal(f[:, None], 1).to_event(1), y),
        lambda f, x, y: site(dist.Normal(jnp.ones(3), 1), y),
        lambda f, x, y: site(dist.MultivariateNormal(f[:, None], jnp.eye(len(f))), y),
        lambda f, x, y: (site(dist.Normal(f, 1), y), numpyro.factor("more", f[:, None] - y)),
        in_a_plate,
        scaled,
    ],
)
def test_shapes_that_would_broadcast_are_refused(observe):
    with pytest.raises(ValueError, match="shapes that do not match"):
        study_of(curve(observe))
