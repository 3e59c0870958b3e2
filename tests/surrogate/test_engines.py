"""The engines of users' models, against posteriors that are integrated on a grid."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import pplsbo_ppl as pb
from pplsbo_ppl.numerics.inference import nuts_warning
from pplsbo_ppl.surrogate.custom.posterior import CustomModel
from pplsbo_ppl.surrogate.prediction import Prediction
from tests.surrogate.models import quadratic


def ridge(inputs, outputs=None, test_inputs=None):
    """A centred hierarchy, whose mode is in the neck of a funnel."""
    tau = numpyro.sample("tau", dist.HalfNormal(1))
    slopes = numpyro.sample("slopes", dist.Normal(0, tau).expand([inputs.shape[1]]))
    offset, sigma = (
        numpyro.sample("offset", dist.Normal(0, 5)),
        numpyro.sample("sigma", dist.HalfNormal(1)),
    )
    numpyro.sample("y", dist.Normal(offset + inputs @ slopes, sigma), obs=outputs)
    if test_inputs is not None:
        numpyro.deterministic("f", offset + test_inputs @ slopes)


def integrated(designs, targets, tests):
    """Return the mean and the spread of `ridge`, which is conjugate given its two scales."""
    found, grid = [], np.geomspace(1e-3, 6, 50)
    for tau in grid:
        own, cross = (25 + tau**2 * x @ designs.T for x in (designs, tests))
        for sigma in grid:
            covariance = own + sigma**2 * np.eye(len(own))
            weights = np.linalg.solve(covariance, cross.T).T
            density = -targets @ np.linalg.solve(covariance, targets) - tau**2 - sigma**2
            density = (density - np.linalg.slogdet(covariance)[1]) / 2 + np.log(tau * sigma)
            variance = 25 + tau**2 * (tests**2).sum(axis=1) - (weights * cross).sum(axis=1)
            found.append((density, weights @ targets, variance))
    densities, means, variances = map(np.array, zip(*found, strict=True))
    shares = special.softmax(densities)
    return shares @ means, np.sqrt(shares @ (variances + (means - shares @ means) ** 2))


def table(rows, columns, seed):
    rng = np.random.default_rng(seed)
    designs = rng.random((rows, columns))
    values = designs @ rng.normal(size=columns) + 0.1 * rng.normal(size=rows)
    return designs, stats.zscore(values), rng.random((32, columns))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of the surrogate")
@pytest.mark.parametrize(
    ("engine", "rows", "columns", "rough"),
    [
        ("map", 30, 10, False),
        ("map", 30, 10, True),
        ("svi", 30, 10, False),
        ("nuts", 30, 10, False),
        ("map", 14, 10, False),
        ("map", 40, 2, False),
    ],
)
def test_every_engine_finds_the_posterior_of_a_centred_hierarchy(engine, rows, columns, rough):
    designs, targets, tests = table(rows, columns, seed=0)
    fit = CustomModel(pb.Surrogate(ridge, engine), rough=rough).fit(designs, targets)
    (mean, variance, _), (expected, sd) = fit.moments(tests), integrated(designs, targets, tests)
    assert (np.abs(mean[:, 0] - expected) < 0.35 * sd).all()
    assert np.mean(variance[:, 0] ** 0.5 / sd) == pytest.approx(1, abs=0.35 if rough else 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("engine", [pb.NUTS(2, warmup=5, draws=10), pb.SVI(steps=2)])
def test_a_fit_that_has_not_converged_warns(engine):
    designs, targets, tests = table(30, 2, seed=0)
    with pytest.warns(UserWarning, match="surrogate ridge is in doubt"):
        CustomModel(pb.Surrogate(ridge, engine)).fit(designs, targets).moments(tests)


def test_few_effective_draws_are_warned_of_although_the_chains_agree():
    draws = np.random.default_rng(0).normal(size=(2, 400, 1))
    calm = np.zeros((2, 400), bool)
    assert not nuts_warning([draws], calm)
    repeated = np.tile(draws[:1, :10].repeat(20, axis=1), (2, 2, 1))
    assert nuts_warning([repeated], calm).startswith("The effective sample size")


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The fit of the surrogate")
@pytest.mark.parametrize("slopes", [[3.0, -1.0], [0.0, 0.0]])
def test_results_without_noise_are_met_exactly_and_raise_no_doubt(slopes):
    designs, _, tests = table(12, 2, seed=0)
    found = Prediction.of(
        CustomModel(pb.Surrogate(quadratic)).fit(designs, 5 + designs @ slopes), tests
    )
    np.testing.assert_allclose(found.mean[:, 0], 5 + tests @ slopes, atol=1e-4)
    assert found.sd.max() < 1e-4
