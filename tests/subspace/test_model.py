"""`pb.ppls_model` as users run it, and against the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.infer.autoguide import AutoNormal
from scipy.stats import ks_2samp, multivariate_normal

import pplsbo_ppl as pb
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.model import draw_prior
from pplsbo_ppl.subspace.parameters import latent_posterior, log_likelihood
from pplsbo_ppl.subspace.rows import WeightedRows
from tests.subspace import planted


def fixed_at(truth):
    sites = truth._asdict() | {"W_raw": 3 * truth.W, "Q_raw": 2 * truth.Q}
    return handlers.condition(pb.ppls_model, sites)


@pytest.mark.parametrize(("latent_dim", "scaled"), [(2, False), (5, True)])
@in_float64
def test_the_models_density_equals_the_closed_forms(latent_dim, scaled):
    truth = planted.parameters(0, k=latent_dim, scaled=scaled)
    S, Y, z = planted.simulate(truth)

    def by_row(marginal):
        model = handlers.condition(fixed_at(truth), {"z": z})
        sites = handlers.trace(model).get_trace(S, Y, latent_dim, scaled=scaled, marginal=marginal)
        names = ["row"] if marginal else ["z", "s", "y"]
        return sum(sites[name]["fn"].log_prob(sites[name]["value"]) for name in names)

    marginal, joint = jax.jit(lambda: (by_row(True), by_row(False)))()
    mean, cov = latent_posterior(truth, S, Y)
    np.testing.assert_allclose(marginal, log_likelihood(truth, S, Y))
    # Bayes' rule: the joint density is the marginal one times the posterior of z.
    np.testing.assert_allclose(joint, marginal + multivariate_normal(cov=cov).logpdf(z - mean))


def test_predictive_simulates_the_papers_covariance():
    truth = planted.parameters(0)
    simulate = infer.Predictive(fixed_at(truth), num_samples=200)
    sites = jax.jit(lambda key: simulate(key, latent_dim=2, shape=(100, 8, 3)))(jax.random.key(0))
    rows = np.concatenate([sites["y"], sites["s"]], axis=-1).reshape(-1, 11)
    np.testing.assert_allclose(np.cov(rows.T), planted.dense(truth)[1], atol=0.03)


def test_the_numpy_prior_is_the_models_prior():
    rows = WeightedRows.padded(*planted.simulate(planted.parameters(0, scaled=True))[:2])
    options = {"scaled": True, "shape": (1, 8, 3), "variances": rows.units()}
    simulate = infer.Predictive(pb.ppls_model, num_samples=2000)
    sites = jax.jit(lambda key: simulate(key, **options))(jax.random.key(0))
    for name, values in draw_prior(rows, 2, True, 2000, np.random.default_rng(0))._asdict().items():
        assert ks_2samp(values[0], np.array(sites[name])).pvalue.min() > 1e-4


@in_float64
def test_svi_finds_the_closed_form_latents_when_the_parameters_are_fixed():
    truth = planted.parameters(2, scaled=True)
    S, Y, _ = planted.simulate(truth, n=5)

    def guide(*args, **kwargs):
        mean = numpyro.param("mean", jnp.zeros((5, 2)))
        start = jnp.tile(0.3 * jnp.eye(2), (5, 1, 1))
        root = numpyro.param("root", start, constraint=dist.constraints.lower_cholesky)
        with numpyro.plate("rows", 5):
            numpyro.sample("z", dist.MultivariateNormal(mean, scale_tril=root))

    optimiser = numpyro.optim.Adam(lambda step: 0.05 * 0.998**step)
    svi = infer.SVI(fixed_at(truth), guide, optimiser, infer.Trace_ELBO(64))
    found = jax.jit(lambda key: svi.run(key, 3000, S, Y, scaled=True, progress_bar=False).params)(
        jax.random.key(0)
    )
    mean, cov = planted.dense_posterior(truth, S, Y)
    np.testing.assert_allclose(found["mean"], mean, atol=0.005)
    for root in np.array(found["root"]):
        np.testing.assert_allclose(root, np.linalg.cholesky(cov), atol=0.005)


@pytest.mark.slow
def test_a_users_own_mcmc_and_predictive_in_single_precision():
    S, Y = planted.tables()
    mcmc = infer.MCMC(
        infer.NUTS(pb.ppls_model), num_warmup=200, num_samples=100, progress_bar=False
    )
    mcmc.run(jax.random.key(0), S.to_numpy(), Y.to_numpy(), latent_dim=2)
    draws = mcmc.get_samples()
    assert np.median([planted.degrees_between(W, planted.parameters(0).W) for W in draws["W"]]) < 12
    again = infer.Predictive(pb.ppls_model, draws)(jax.random.key(1), shape=(100, 8, 3))
    assert np.mean((np.mean(again["y"], axis=0) - Y.to_numpy()) ** 2) < 0.2 * Y.var().mean()


@pytest.mark.slow
def test_a_users_own_svi_with_an_automatic_guide():
    S, Y = (table.to_numpy() for table in planted.tables())
    guide = AutoNormal(pb.ppls_model)
    svi = infer.SVI(pb.ppls_model, guide, numpyro.optim.Adam(0.03), infer.Trace_ELBO())
    result = svi.run(jax.random.key(0), 2000, S, Y, marginal=True, progress_bar=False)
    found = guide.median(result.params)["W_raw"]
    assert planted.degrees_between(np.array(found), planted.parameters(0).W) < 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "pass shape="),
        ({"shape": (4, 3)}, r"\(rows, variables, outputs\)"),
        ({"shape": (4, 3, 1), "latent_dim": 4}, "from 1 to 3"),
        ({"S": np.ones((4, 3)), "Y": np.ones(5)}, r"Y has the shape \(5, 1\)"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        handlers.seed(pb.ppls_model, 0)(**arguments)
