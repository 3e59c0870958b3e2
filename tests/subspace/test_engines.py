"""EM, SVI and NUTS on data that the model itself made."""

import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.stats import norm

from pplsbo_ppl.numerics.inference import nuts_warning, svi_warning
from pplsbo_ppl.subspace.fit import fit_subspace
from tests.subspace import planted

FITS = [
    ("em", False),
    ("em", True),
    ("svi", True),
    ("nuts", False),
    pytest.param("svi", False, marks=pytest.mark.slow),
    pytest.param("nuts", True, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("engine", "scaled"), FITS)
def test_each_engine_recovers_a_planted_model(engine, scaled):
    fit, truth = planted.fitted(engine, scaled), planted.parameters(0, scaled=scaled)
    assert fit.converged
    planted.assert_orthonormal(fit.W)
    assert planted.degrees_between(fit.W, truth.W) < 8
    assert planted.degrees_between(fit.Q, truth.Q) < 8
    np.testing.assert_allclose(fit.noise_s, truth.noise_s, atol=0.06)
    np.testing.assert_allclose(np.sort(fit.scale_s), np.sort(truth.scale_s), rtol=0.2)


@pytest.mark.parametrize(("engine", "scaled"), FITS)
def test_latent_intervals_have_their_nominal_coverage(engine, scaled):
    fit, truth = planted.fitted(engine, scaled), planted.parameters(0, scaled=scaled)
    z = planted.simulate(truth)[2]
    z = z - z.mean(axis=0)
    z = z @ orthogonal_procrustes(z, fit.latent_mean)[0]
    inside = np.abs(z - fit.latent_mean) < norm.ppf(0.95) * np.sqrt(np.diag(fit.latent_cov))
    assert 0.8 <= inside.mean() <= 0.97


@pytest.mark.parametrize(
    ("engine", "scaled"), [("svi", True), pytest.param("nuts", False, marks=pytest.mark.slow)]
)
def test_parameter_intervals_have_about_their_nominal_coverage(engine, scaled):
    inside = {"W": [], "noise_s": []}
    for seed in range(1, 7):
        truth = planted.parameters(seed, scaled=scaled)
        S, Y, _ = planted.simulate(truth, seed)
        options = {"key": seed, "standardize": False, "scaled": scaled}
        fit = fit_subspace(S, Y, 2, planted.ENGINES[engine], **options)
        truth = truth._replace(W=truth.W @ orthogonal_procrustes(truth.W, fit.parameters.W)[0])
        for name, hits in inside.items():
            low, high = np.quantile(getattr(fit.draws, name), [0.05, 0.95], axis=(0, 1))
            hits.append((low < getattr(truth, name)) & (getattr(truth, name) < high))
    for hits in inside.values():
        assert 0.78 <= np.mean(hits) <= 0.98


def test_svi_copes_with_constant_and_duplicated_columns_and_a_warm_start():
    S, Y, _ = planted.simulate(planted.parameters(0))
    S[:, 0], S[:, 1], Y[:, 0] = 4.0, S[:, 2], -1.0
    cold = fit_subspace(S, Y, 2, planted.ENGINES["svi"], scaled=True)
    warm = fit_subspace(S, Y, 2, planted.ENGINES["svi"], scaled=True, start=cold.state)
    for fit in cold, warm:
        assert np.abs(fit.parameters.W[0]).max() < 0.02
        np.testing.assert_allclose(fit.parameters.W[1], fit.parameters.W[2], atol=0.02)
    assert warm.log_likelihood > cold.log_likelihood - 5


def test_chains_that_disagree_or_diverge_get_a_warning():
    draws, calm = np.random.default_rng(0).normal(size=(4, 200, 3)), np.zeros((4, 200), bool)
    assert nuts_warning([draws, np.ones((4, 200))], calm) == ""
    assert "R-hat" in nuts_warning([draws + np.arange(4)[:, None, None]], calm)
    assert "R-hat" in nuts_warning([np.ones((4, 200))], calm)
    assert "target_accept" in nuts_warning([draws], draws[..., 0] > 1)


def test_a_rising_or_broken_bound_has_not_levelled():
    noise = np.random.default_rng(0).normal(size=1000)
    assert not svi_warning(noise, 10)
    assert svi_warning(noise + 0.1 * np.arange(1000), 10)
    assert svi_warning(noise * np.nan, 10)
