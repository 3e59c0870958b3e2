import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import polar
from scipy.optimize import minimize

import pplsbo_ppl as pb
from models.illustrative.model import evaluate
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.search.paper.reduction import pls_basis
from pplsbo_ppl.subspace.em import cold_start, run_em
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.parameters import NOISE_FLOOR, Parameters, log_likelihood
from pplsbo_ppl.subspace.rows import Scaling, WeightedRows
from tests.subspace import planted


def illustrative():
    S = pb.PlackettBurman().generate(20, np.random.default_rng(0))
    results = [evaluate({f"s{i}": value for i, value in enumerate(row, 1)}) for row in S]
    return S, np.array([[result["J"], result["H"]] for result in results])


def curved(seed):
    """Evenly spread designs and outputs that the model does not suit, as in a study."""
    rng = np.random.default_rng(seed)
    S = rng.uniform(size=(planted.ROWS, planted.VARIABLES))
    return S, np.column_stack([S[:, 0] + S[:, 1] ** 2, np.sin(3 * S[:, 2]) + S[:, 0], S.sum(1)])


def standardised(tables):
    return [Scaling.of(table).apply(table) for table in tables]


@in_float64
def step(rows, parameters, m_step="monotone", scaled=False):
    return Parameters(*map(np.array, run_em(rows, parameters, 1, 0.0, m_step, scaled).parameters))


@pytest.mark.parametrize(("m_step", "tolerance"), [("paper", 0.01), ("monotone", 0.04)])
def test_table_1_of_the_paper(m_step, tolerance):
    W = pb.fit_ppls(*illustrative(), latent_dim=2, m_step=m_step).W
    np.testing.assert_allclose(W[:2], [[0.925, -0.379], [0.381, 0.926]], atol=tolerance)
    assert np.abs(W[2:]).max() < tolerance


def test_table_1_of_the_paper_for_pls():
    W = pls_basis(*standardised(illustrative()), 2)
    np.testing.assert_allclose(W[:2], [[0.925, -0.380], [0.381, 0.925]], atol=0.01)


def test_the_papers_step_equals_its_dense_formulas():
    S, Y = standardised(illustrative())
    start = planted.parameters(3, d=20, m=2)
    found = step(WeightedRows.padded(S, Y), start, "paper")
    mean, cov = planted.dense_posterior(start, S, Y)
    second = cov + mean.T @ mean / len(S)
    for X, basis, noise in (S, found.W, found.noise_s), (Y, found.Q, found.noise_y):
        cross = X.T @ mean / len(X)
        B = cross @ np.linalg.inv(np.linalg.cholesky(cross.T @ cross)).T
        np.testing.assert_allclose(basis, B, atol=1e-7)
        residual = X.T @ X / len(X) - 2 * B @ cross.T + B @ second @ B.T
        np.testing.assert_allclose(noise, np.diag(residual), atol=1e-7)


@pytest.mark.parametrize(("latent_dim", "scaled"), [(2, False), (2, True), (5, False), (5, True)])
@settings(max_examples=8)
@given(st.integers(0, 999), st.booleans())
def test_the_monotone_step_never_lowers_the_likelihood(latent_dim, scaled, seed, from_anywhere):
    S, Y = standardised(curved(seed))
    rows = WeightedRows.padded(S, Y)
    parameters = cold_start(rows, latent_dim, scaled)
    if from_anywhere:
        parameters = planted.parameters(seed, k=latent_dim, scaled=scaled)
    values = []
    for _ in range(40):
        values.append(log_likelihood(parameters, S, Y).mean())
        parameters = step(rows, parameters, scaled=scaled)
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0]
    planted.assert_orthonormal(parameters.W)
    planted.assert_orthonormal(parameters.Q)


def test_a_general_optimiser_cannot_improve_on_em():
    S, Y = (table.to_numpy() for table in planted.tables())
    S, Y = S - S.mean(axis=0), Y - Y.mean(axis=0)
    fit = fit_subspace(S, Y, 2, pb.EM(tolerance=1e-10), standardize=False)

    def loss(flat):
        W, Q, logs_s, logs_y = np.split(flat, [16, 22, 30])
        bases = polar(W.reshape(8, 2))[0], polar(Q.reshape(3, 2))[0]
        trial = Parameters(*bases, np.exp(logs_s), np.exp(logs_y), np.ones(2), np.ones(2))
        return -planted.dense_log_likelihood(trial, S, Y).mean()

    truth = planted.parameters(0)
    best = minimize(loss, np.r_[truth.W.ravel(), truth.Q.ravel(), np.log(truth.noise)], tol=1e-4)
    assert fit.log_likelihood / len(S) == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_does_as_well_as_a_cold_one(seed, scaled):
    S, Y = curved(seed)
    cold = fit_subspace(S, Y, 2, scaled=scaled)
    earlier = fit_subspace(S[:70], Y[:70], 2, scaled=scaled).state
    elsewhere = planted.parameters(seed)._asdict()
    pinned = elsewhere | {"noise_s": np.full(8, NOISE_FLOOR), "noise_y": np.full(3, NOISE_FLOOR)}
    for start in earlier, pinned:
        warm = fit_subspace(S, Y, 2, scaled=scaled, start=start)
        assert warm.log_likelihood >= cold.log_likelihood - 0.1


@pytest.mark.parametrize(
    "damage", [{"W": np.ones((8, 2))}, {"Q": np.eye(2)}, {"noise_s": np.full(8, np.nan)}]
)
def test_an_unusable_start_is_ignored(damage):
    cold = fit_subspace(*curved(0), 2)
    again = fit_subspace(*curved(0), 2, start=cold.state | damage)
    np.testing.assert_array_equal(again.parameters.W, cold.parameters.W)


@pytest.mark.parametrize("scaled", [False, True])
def test_more_latents_than_outputs(scaled):
    truth = planted.parameters(0, k=5, scaled=scaled)
    S, Y, _ = planted.simulate(truth)
    found = fit_subspace(S, Y, 5, standardize=False, scaled=scaled).parameters
    np.testing.assert_allclose(found.Q @ found.Q.T, np.eye(3), atol=1e-9)
    assert planted.degrees_between(found.W, truth.W) < 15


AWKWARD = {
    "constant variable": lambda S, Y: (np.column_stack([S[:, :-1], np.full(len(S), 0.1)]), Y),
    "constant output": lambda S, Y: (S, np.column_stack([Y[:, :-1], np.full(len(S), 7.0)])),
    "constant outputs": lambda S, Y: (S, np.ones_like(Y)),
    "duplicated columns": lambda S, Y: (S[:, np.arange(20) // 2], Y[:, [0, 0]]),
    "output copies a variable": lambda S, Y: (S, S[:, :2]),
    "duplicated rows": lambda S, Y: (S[np.arange(24) // 8], Y[np.arange(24) // 8]),
    "one design": lambda S, Y: (S[[5] * 24], Y),
    "one row repeated": lambda S, Y: (S[[5] * 24], Y[[5] * 24]),
    "fewer rows than variables": lambda S, Y: (S[:6], Y[:6]),
    "two rows": lambda S, Y: (S[:2], Y[:2]),
}


@pytest.mark.parametrize(
    ("m_step", "scaled"), [("monotone", False), ("monotone", True), ("paper", False)]
)
@pytest.mark.parametrize("case", AWKWARD)
def test_degenerate_tables_give_a_valid_model(case, m_step, scaled):
    S, Y = AWKWARD[case](*illustrative())
    fit = fit_subspace(S, Y, 2, pb.EM(max_steps=100, m_step=m_step), scaled=scaled)
    planted.assert_orthonormal(fit.parameters.W)
    planted.assert_orthonormal(fit.parameters.Q)
    assert fit.parameters.noise.min() >= NOISE_FLOOR * 0.999
    mean, cov = planted.dense_posterior(fit.parameters, *standardised([S, Y]))
    assert np.isfinite(mean).all()
    np.testing.assert_allclose(fit.latent_mean, mean, atol=1e-7)
    np.testing.assert_allclose(fit.latent_cov, cov, atol=1e-7)


def test_a_constant_variable_gets_no_loading():
    W = fit_subspace(*AWKWARD["constant variable"](*illustrative()), 2).parameters.W
    assert np.abs(W[-1]).max() < 1e-6
    assert planted.degrees_between(W, np.eye(20, 2)) < 3


def test_repeating_every_row_changes_nothing():
    S, Y = (table[:16] for table in illustrative())
    once, twice = fit_subspace(S, Y, 2), fit_subspace(np.vstack([S, S]), np.vstack([Y, Y]), 2)
    np.testing.assert_allclose(twice.parameters.W, once.parameters.W, atol=1e-5)


def test_rows_of_one_padded_size_share_a_compilation_and_precision_stays_local():
    S, Y = curved(0)
    run_em.clear_cache()
    for rows in 65, 66, 80, 100:
        assert fit_subspace(S[:rows], Y[:rows], 2).parameters.W.dtype == np.float64
    assert run_em._cache_size() == 1
    assert not jax.config.jax_enable_x64
