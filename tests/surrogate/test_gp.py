import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import potential_energy
from numpyro.optim import Adam
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from pplsbo_ppl.numerics.arrays import pad
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.rbf.fit import fit_hyperparameters, loss_and_gradient
from pplsbo_ppl.surrogate.rbf.marginal import Draws, MarginalGP
from pplsbo_ppl.surrogate.rbf.model import gp_model

rng = np.random.default_rng(0)
INPUTS, POINTS = rng.uniform(-2, 2, (30, 2)), rng.uniform(-2, 2, (5, 2))
OUTPUTS = np.column_stack([np.sin(2 * INPUTS[:, 0]), np.cos(INPUTS).prod(axis=1)])
OUTPUTS += 0.1 * rng.standard_normal(OUTPUTS.shape)
LOGS = np.log([[0.8, 3.0, 1.2, 0.1], [1.5, 1.1, 0.7, 0.2]])


def sites(row):
    return {"lengthscale": row[:2], "amplitude": row[2], "noise": row[3]}


def reference(logs, inputs, outputs):
    values = np.exp(logs)
    kernel = ConstantKernel(values[2] ** 2) * RBF(values[:2])
    model = GaussianProcessRegressor(kernel, alpha=values[3] ** 2, optimizer=None)
    return model.fit(inputs, outputs)


@in_float64
def test_the_models_likelihood_matches_scikit_learn():
    @jax.jit
    def likelihood(values):
        fixed = handlers.substitute(gp_model, sites(values))
        site = handlers.trace(fixed).get_trace(INPUTS, OUTPUTS[:, 0])["y"]
        return site["fn"].log_prob(site["value"])

    expected = reference(LOGS[0], INPUTS, OUTPUTS[:, 0]).log_marginal_likelihood_value_
    assert float(likelihood(np.exp(LOGS[0]))) == pytest.approx(expected, abs=1e-5)


@in_float64
def test_the_padded_closed_form_has_the_models_density_and_gradient():
    @jax.jit
    @jax.value_and_grad
    def energy(logs, outputs):
        return potential_energy(gp_model, (INPUTS, outputs), {}, sites(logs))

    with jax.numpy_rank_promotion("raise"):
        values, slopes = loss_and_gradient(LOGS, pad(INPUTS)[None], pad(OUTPUTS), pad(np.ones(30)))
    for j in range(2):
        value, slope = energy(LOGS[j], OUTPUTS[:, j])
        np.testing.assert_allclose(values[j], value, rtol=1e-9)
        np.testing.assert_allclose(slopes[j], slope, rtol=1e-7)


def test_the_fit_finds_the_noise_and_the_idle_input_and_agrees_with_scikit_learn():
    first, second = np.exp(fit_hyperparameters(INPUTS[None], OUTPUTS))
    assert first[-1] == pytest.approx(0.1, abs=0.04)
    assert first[1] > 5 * first[0]
    kernel = ConstantKernel() * RBF([1.0, 1.0]) + WhiteKernel(0.05)
    theta = GaussianProcessRegressor(kernel).fit(INPUTS, OUTPUTS[:, 1]).kernel_.theta
    np.testing.assert_allclose(second, np.exp([*theta[1:3], *theta[::3] / 2]), rtol=0.1)


@pytest.mark.parametrize("warm", [LOGS, LOGS - 40, LOGS * np.nan, LOGS[:1]])
def test_a_warm_start_good_or_bad_ends_where_a_cold_one_does(warm):
    cold = fit_hyperparameters(INPUTS[None], OUTPUTS)
    np.testing.assert_allclose(fit_hyperparameters(INPUTS[None], OUTPUTS, warm), cold, atol=0.1)


@pytest.mark.parametrize(("variance", "tolerance"), [(0.0, 1e-6), (1e-8, 1e-4), (1e-4, 2e-2)])
def test_the_marginal_tends_to_scikit_learns_gp_as_the_covariance_vanishes(variance, tolerance):
    draws = Draws.normal(INPUTS, variance * np.eye(2), 16, np.random.default_rng(0))
    mean, sd = MarginalGP(LOGS, draws, OUTPUTS).predict(POINTS)
    for j in range(2):
        expected = reference(LOGS[j], INPUTS, OUTPUTS[:, j]).predict(POINTS, return_std=True)
        np.testing.assert_allclose([mean[:, j], sd[:, j]], expected, atol=tolerance)


def test_the_marginal_is_the_law_of_total_variance_over_every_draw():
    draws = Draws.normal(INPUTS, 0.05 * np.eye(2), 21, np.random.default_rng(0))
    each = [
        reference(LOGS[1], inputs, OUTPUTS[:, 1]).predict(POINTS + shift, return_std=True)
        for inputs, shift in zip(*draws, strict=True)
    ]
    gp = MarginalGP(LOGS, draws, OUTPUTS)
    for (mean, sd), count in ((gp.predict(POINTS), 21), (gp.screen(POINTS), 16)):
        means, sds = np.swapaxes(each[:count], 0, 1)
        np.testing.assert_allclose(mean[:, 1], means.mean(0), atol=1e-6)
        np.testing.assert_allclose(sd[:, 1] ** 2, means.var(0) + (sds**2).mean(0), atol=1e-6)


@in_float64
def test_a_thousand_draws_agree_with_plain_sampling_through_predictive():

    cov = np.array([[0.05, 0.02], [0.02, 0.03]])

    def uncertain():
        inputs = numpyro.sample("Z", dist.MultivariateNormal(INPUTS, cov))
        points = numpyro.sample("z", dist.MultivariateNormal(POINTS, cov))
        handlers.condition(gp_model, sites(np.exp(LOGS[0])))(inputs, OUTPUTS[:, 0], points)

    sampled = np.asarray(jax.jit(Predictive(uncertain, num_samples=6000))(jax.random.key(0))["f"])
    draws = Draws.normal(INPUTS, cov, 1000, np.random.default_rng(0))
    mean, sd = MarginalGP(LOGS, draws, OUTPUTS).predict(POINTS)
    assert np.all(np.abs(mean[:, 0] - sampled.mean(axis=0)) < 0.1 * sd[:, 0])
    np.testing.assert_allclose(sd[:, 0], sampled.std(axis=0), rtol=0.08)


@pytest.mark.slow
def test_users_can_simulate_and_run_svi_in_single_precision():
    prior = jax.jit(Predictive(gp_model, num_samples=200))(jax.random.key(0), INPUTS)
    assert prior["y"].shape == (200, 30)
    assert np.isfinite(prior["y"]).all()
    guide = autoguide.AutoDelta(gp_model, init_loc_fn=autoguide.init_to_median)
    svi = SVI(gp_model, guide, Adam(0.05), Trace_ELBO())
    result = svi.run(jax.random.key(0), 300, INPUTS, OUTPUTS[:, 0], progress_bar=False)
    assert float(guide.median(result.params)["noise"]) == pytest.approx(0.1, abs=0.04)


@pytest.mark.slow
def test_users_can_run_nuts_and_predict_from_its_draws():
    mcmc = MCMC(NUTS(gp_model), num_warmup=200, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0), INPUTS, OUTPUTS[:, 0])
    draws = mcmc.get_samples()
    low, high = np.quantile(draws["noise"], [0.01, 0.99])
    assert 0.03 < low < 0.1 < high < 0.3
    assert np.mean(draws["lengthscale"][:, 1] > draws["lengthscale"][:, 0]) > 0.99
    f = np.asarray(
        Predictive(gp_model, draws)(jax.random.key(1), INPUTS, OUTPUTS[:, 0], POINTS)["f"]
    )
    assert np.all(np.abs(f.mean(axis=0) - np.sin(2 * POINTS[:, 0])) < 3 * f.std(axis=0))
    assert f.std(axis=0).max() < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((INPUTS, OUTPUTS), "one model for each output"), ((1.0,), "inputs must have shape")],
)
def test_wrong_shapes_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        gp_model(*arguments)
