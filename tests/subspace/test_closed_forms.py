import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA

import pplsbo_ppl as pb
from pplsbo_ppl.numerics.arrays import padded_size
from pplsbo_ppl.search.paper.reduction import pca_basis, pls_basis
from pplsbo_ppl.subspace.parameters import (
    Parameters,
    latent_posterior,
    latents_from_designs,
    log_likelihood,
)
from pplsbo_ppl.subspace.rotation import aligned, canonical_rotation, rotated
from pplsbo_ppl.subspace.rows import Scaling, WeightedRows
from tests.subspace import planted


@st.composite
def models(draw):
    d = draw(st.integers(1, 12))
    sizes = d, draw(st.integers(1, 4)), draw(st.integers(1, d))
    return planted.parameters(draw(st.integers(0, 999)), *sizes, scaled=draw(st.booleans()))


def centred(seed=0):
    S, Y, _ = planted.simulate(planted.parameters(seed))
    return S - S.mean(axis=0), Y - Y.mean(axis=0)


def assert_same_up_to_sign(basis, expected, atol):
    np.testing.assert_allclose(basis * np.sign(np.sum(basis * expected, axis=0)), expected, 0, atol)


@given(models())
def test_closed_forms_equal_the_papers_dense_ones(truth):
    S, Y, _ = planted.simulate(truth, n=7)
    dense = planted.dense_posterior(truth, S, Y)
    for found, expected in zip(latent_posterior(truth, S, Y), dense, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_allclose(
        log_likelihood(truth, S, Y), planted.dense_log_likelihood(truth, S, Y), rtol=1e-9
    )


@given(models())
def test_scores_from_designs_are_the_posterior_with_uninformative_outputs(truth):
    S, Y, _ = planted.simulate(truth, n=7)
    dense = planted.dense_posterior(truth._replace(noise_y=truth.noise_y * 1e14), S, Y)
    for found, expected in zip(latents_from_designs(truth, S), dense, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("scaled", [False, True])
def test_alignment_undoes_every_symmetry_of_the_model(scaled):
    truth, rng = planted.parameters(1, k=3, scaled=scaled), np.random.default_rng(0)
    turns = [
        rng.permutation(np.diag(rng.choice([-1.0, 1.0], 3))) if scaled else ortho_group.rvs(3, 1, i)
        for i in range(6)
    ]
    copies = [rotated(truth, turn) for turn in turns]
    rows = WeightedRows.padded(*centred())
    first = rotated(truth, canonical_rotation(truth, rows, scaled))
    for copy in copies:
        np.testing.assert_allclose(planted.dense(copy)[1], planted.dense(truth)[1], atol=1e-12)
        again = rotated(copy, canonical_rotation(copy, rows, scaled))
        np.testing.assert_allclose(again.loadings, first.loadings, atol=1e-9)
    draws = Parameters(*(np.stack(values)[None] for values in zip(*copies, strict=True)))
    for values in aligned(draws, scaled):
        assert np.ptp(values, axis=1).max() < 1e-10


@pytest.mark.parametrize("outputs", [1, 3])
def test_pls_agrees_with_scikit_learn(outputs):
    S, Y = centred()
    reference = PLSRegression(4, scale=False, tol=1e-20, max_iter=10_000).fit(S, Y[:, :outputs])
    assert_same_up_to_sign(pls_basis(S, Y[:, :outputs], 4), reference.x_weights_, 1e-6)


def test_pca_agrees_with_scikit_learn():
    S, _ = centred()
    assert_same_up_to_sign(pca_basis(S, 4), PCA(4).fit(S).components_.T, 1e-9)


def test_pls_completes_the_basis_on_an_orthogonal_design():
    S = pb.PlackettBurman().generate(7, np.random.default_rng(0)) - 0.5
    basis = pls_basis(S, S[:, :2] @ [[3.0], [4.0]], 5)
    planted.assert_orthonormal(basis)
    np.testing.assert_allclose(basis[:, 0], [0.6, 0.8, 0, 0, 0, 0, 0], atol=1e-12)


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 6))
def test_bases_are_orthonormal_whatever_the_rank(seed, rows, latent_dim):
    table = np.random.default_rng(seed).integers(2, size=(rows, 8)).astype(float)
    S, Y = np.hsplit(Scaling.of(table).apply(table), [6])
    for basis in pls_basis(S, Y, latent_dim), pca_basis(S, latent_dim):
        assert basis.shape == (6, latent_dim)
        planted.assert_orthonormal(basis)


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_scaling_standardises_any_size_and_zeroes_constants(size):
    table = size * np.array([[1.0, 0.1], [2.0, 0.1], [3.0, 0.1]])
    scaling = Scaling.of(table)
    np.testing.assert_allclose(scaling.apply(table), np.outer([-1, 0, 1], [1.5**0.5, 0]))
    np.testing.assert_allclose(scaling.undo(scaling.apply(table)), table)


def test_a_growing_study_takes_few_shapes():
    assert sorted({padded_size(rows) for rows in range(1, 257)}) == [32, 64, 104, 168, 264]
