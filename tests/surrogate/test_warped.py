"""The default method's GP, against its NumPyro model, dense formulas and scikit-learn."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import linalg, stats
from sklearn.gaussian_process.kernels import Matern

from pplsbo_ppl.subspace.em import run_em
from pplsbo_ppl.subspace.rows import Rows
from pplsbo_ppl.subspace.settings import SVI
from pplsbo_ppl.subspace.start import cold_start
from pplsbo_ppl.surrogate.warped import fit_surrogate, kernel
from pplsbo_ppl.surrogate.warped.directions import (
    FOLDS,
    SEARCH_EM,
    Directions,
    _by_em,
    find_directions,
)
from pplsbo_ppl.surrogate.warped.fit import Data, Density, maximise, tie_shares
from pplsbo_ppl.surrogate.warped.kinship import kinship_of
from pplsbo_ppl.surrogate.warped.model import warped_gp_model
from pplsbo_ppl.surrogate.warped.posterior import additive_blocks, condition
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, warp_inputs

LAYOUT = kernel.layout_of(4, 2)
margins = st.floats(1e-3, 1e3).map(np.float64)


def example(seed):
    """With designs outside the cube, and tied outputs."""
    rng = np.random.default_rng(seed)
    designs = rng.uniform(-0.1, 1.1, (20, 4))
    unit = rng.random(20).round(1)
    grams = kernel.additive_grams(designs, designs)
    hyper = LAYOUT.centre + 0.5 * rng.normal(size=len(LAYOUT.centre))
    hyper[[kernel.NOISE, kernel.KINKED]] = -2
    scores = rng.normal(size=(20, 2))
    return Data(designs, scores, grams, kinship_of(4, 2), unit, tie_shares(unit)), hyper


def beams(count, rng):
    """A mass that is linear in three sizes, and a deflection that is a power law."""
    designs = rng.random((count, 3))
    sizes = 1 + 4 * designs
    return designs, np.column_stack([sizes.sum(axis=1), 1e3 / (sizes ** [1, 3, 0.5]).prod(axis=1)])


def test_the_hand_derived_density_and_gradient_are_the_numpyro_models():
    data, hyper = example(0)

    @jax.jit
    @jax.value_and_grad
    def reference(vector):
        parts = jax.numpy.split(vector, [LAYOUT.relevance.start, LAYOUT.relevance.stop])
        sites = dict(zip(["sizes", "relevances", "latent_rates"], parts, strict=True))
        arguments = data.designs, data.scores, data.kinship, data.unit
        return log_density(warped_gp_model, arguments, {}, sites)[0]

    offsets = []
    for vector in (hyper, example(1)[1], example(2)[1]):
        with jax.enable_x64(True):
            value, gradient = map(np.array, reference(vector))
        density = Density(vector, data, LAYOUT)
        np.testing.assert_allclose(density.derivatives()[0], gradient, rtol=1e-6, atol=1e-6)
        offsets.append(density.value - value)
    assert np.ptp(offsets) < 1e-7


@given(st.integers(0, 1000))
def test_the_fit_never_goes_downhill(seed):
    data, hyper = example(seed)
    values = [maximise(hyper, data, LAYOUT, steps).value for steps in (0, 1, 3, 10)]
    assert values == sorted(values)
    assert values[-1] > values[0]


def test_the_materns_are_scikit_learns():
    left, right = np.random.default_rng(0).normal(0, 0.2, (2, 6, 3))
    split = (kernel.Features(x[:, :2], x[:, 2:], None, None) for x in (left, right))
    materns = kernel.Materns.between(*split)
    np.testing.assert_allclose(materns.smooth, Matern(1, nu=2.5)(left, right))
    np.testing.assert_allclose(materns.rough, Matern(0.6**0.5 / 10, nu=1.5)(left, right))


def test_the_additive_kernels_are_positive_semidefinite_and_the_same_in_blocks():
    designs = np.random.default_rng(0).random((150, 3))
    grams = additive_blocks(designs, designs)
    np.testing.assert_array_equal(grams, kernel.additive_grams(designs, designs))
    assert np.linalg.eigvalsh(grams).min() > -1e-10


def test_the_additive_gradient_is_that_of_automatic_differentiation():
    rng = np.random.default_rng(0)
    left, right, weights = rng.random((4, 3)), rng.random((9, 3)), rng.normal(size=(2, 4, 9))
    with jax.enable_x64(True):
        expected = jax.grad(lambda x: (kernel.additive_grams(x, right) * weights).sum())(left)
    np.testing.assert_allclose(kernel.additive_gradient(left, right, weights), expected)


def test_the_trend_is_a_quadratic_with_the_stated_prior():
    data, hyper = example(0)
    scales, x = kernel.Scales.of(hyper, LAYOUT), data.designs - 0.5
    features = kernel.Features.of(x, data.scores, data.kinship, scales)
    slopes = np.eye(4) * (scales.linear + scales.sparse) + scales.common + scales.kin * data.kinship
    curvatures, squares = np.eye(4) * scales.square + scales.bowl, x**2 - 1 / 12
    expected = x @ slopes @ x.T + squares @ curvatures @ squares.T
    np.testing.assert_allclose(features.powers @ features.loaded.T, expected, atol=1e-12)


@given(st.integers(1, 60), st.integers(1, 24))
def test_kinship_is_a_matern_correlation_between_variables_whole_periods_apart(dim, period):
    places = np.arange(dim)[:, None]
    expected = Matern(0.3 * dim * 3**0.5, nu=1.5)(places) * (places % period == places.T % period)
    np.testing.assert_allclose(kinship_of(dim, period), expected, atol=1e-12)
    assert np.linalg.eigvalsh(expected).min() > -1e-10


@pytest.mark.parametrize(("period", "shuffled"), [(1, False), (2, False), (5, False), (2, True)])
def test_the_results_reveal_the_period_of_the_variables_or_that_there_is_none(period, shuffled):
    rng, places = np.random.default_rng(0), np.arange(60)
    slopes = np.cos(4 * places / 60 + 2.5 * (places % period))
    slopes = rng.permutation(slopes) if shuffled else slopes
    designs, tests = rng.random((30, 60)), rng.random((200, 60))
    surrogate = fit_surrogate(designs, designs @ slopes[:, None], key=0)
    assert surrogate.directions.period == (0 if shuffled else period)
    if not shuffled:  # with half as many rows as variables, least squares leaves half the variance
        errors = surrogate.predict(tests).quantile(0.5)[:, 0] - tests @ slopes
        assert errors.var() < 0.1 * (tests @ slopes).var()


def test_the_input_warp_reaches_the_reciprocal_and_the_logarithm():
    designs, bend = np.linspace(0, 1, 9), np.float64(9)
    sizes = 1 + 9 * designs
    reciprocal = warp_inputs(designs, bend, np.log1p(bend))
    np.testing.assert_allclose(reciprocal + 0.5, (1 - 1 / sizes) / 0.9, atol=1e-12)
    np.testing.assert_allclose(warp_inputs(designs, bend, 1e-9) + 0.5, np.log10(sizes), atol=1e-8)


@given(margins, margins)
def test_the_output_warp_rises_and_is_undone_everywhere(below, above):
    warp, values = OutputWarp.of(np.linspace(0, 1, 7), below, above), np.linspace(-2, 3, 41)
    assert (np.diff(warp.apply(values)) > 0).all()
    np.testing.assert_allclose(warp.undo(warp.apply(values)), values, atol=1e-8)


def test_moments_mix_the_dense_formulas_and_a_believed_row_only_lowers_the_variance():
    data, hyper = example(0)
    bases = np.linalg.qr(np.random.default_rng(0).normal(size=(FOLDS, 4, 2))).Q
    targets, tests = data.unit[:15], data.designs[14:]
    scales = kernel.Scales.of(hyper, LAYOUT)
    x, means, variances = warp_inputs(data.designs, scales.bend, scales.power), [], []
    for basis in bases:
        features = kernel.Features.of(x, (data.designs - 0.5) @ basis, data.kinship, scales)
        prior = kernel.covariance(features, features, data.grams, scales)
        noisy = prior + scales.noise * np.eye(20)
        means.append(prior[14:, :15] @ np.linalg.solve(noisy[:15, :15], targets))
        variances.append(np.diag(prior - prior @ np.linalg.solve(noisy, prior))[14:])

    directions = Directions(np.eye(4, 2), bases, rows=15, period=2)
    posterior = condition(hyper[None], directions, data.designs, data.grams, [targets])
    for either in (posterior, posterior.padded()):
        mean, variance = either.moments(tests, additive_blocks(tests, either.designs))
        np.testing.assert_allclose(mean[:, 0], np.mean(means, axis=0), rtol=1e-6)
        np.testing.assert_allclose(variance[:, 0], variances[0] + np.var(means, axis=0), rtol=1e-6)


def test_a_large_study_takes_the_subspace_as_known():
    rng = np.random.default_rng(0)
    designs, hyper = rng.random((420, 4)), LAYOUT.centre[None]
    directions = Directions(np.eye(4, 2), rng.normal(size=(FOLDS, 4, 2)), rows=420)
    posterior = condition(
        hyper, directions, designs, additive_blocks(designs, designs), [designs[:, 0]]
    )
    np.testing.assert_array_equal(posterior.bases, [[directions.basis]])


def test_power_laws_are_predicted_closely_and_honestly():
    rng = np.random.default_rng(0)
    surrogate, (designs, outputs) = fit_surrogate(*beams(40, rng), key=0), beams(300, rng)
    prediction = surrogate.predict(designs)
    assert np.median(np.abs(prediction.quantile(0.5) / outputs - 1)) < 0.02
    assert (np.abs(prediction.score(outputs)) < stats.norm.ppf(0.95)).mean() > 0.75


def test_moments_in_the_outputs_units_match_sampling():
    rng = np.random.default_rng(0)
    prediction = fit_surrogate(*beams(8, rng), key=0).predict(beams(3, rng)[0])
    draws = np.array([prediction.quantile(p) for p in (np.arange(4000) + 0.5) / 4000])
    assert (np.abs(prediction.mean - draws.mean(axis=0)) < 0.05 * prediction.sd).all()
    np.testing.assert_allclose(prediction.sd, draws.std(axis=0), rtol=0.1)
    inside = prediction.probability(prediction.quantile(0.1), prediction.quantile(0.7))
    np.testing.assert_allclose(inside, 0.6, atol=1e-6)


def test_leave_one_out_does_not_predict_pure_noise():
    rng = np.random.default_rng(0)
    designs, outputs = rng.random((40, 30)), rng.normal(size=(40, 2))
    errors = fit_surrogate(designs, outputs, key=0).leave_one_out().quantile(0.5) - outputs
    assert (errors.var(axis=0) > 0.5 * outputs.var(axis=0)).all()


@pytest.mark.parametrize(
    ("inference", "most"), [(SEARCH_EM, 25), pytest.param(SVI(), 45, marks=pytest.mark.slow)]
)
def test_evening_out_brings_the_subspace_nearer_among_bunched_designs(inference, most):
    rng = np.random.default_rng(0)
    planted = np.linalg.qr(rng.normal(size=(30, 2))).Q
    designs = rng.random((90, 30)) + 2 * rng.normal(size=(90, 1))
    basis = find_directions(designs, designs @ planted, 3, inference, key=0).basis
    unevened = np.cov(designs.T) @ planted  # what the plain covariance with the outputs gives
    assert np.degrees(linalg.subspace_angles(unevened, planted)).max() > 60
    assert np.degrees(linalg.subspace_angles(basis, planted)).max() < most


@pytest.mark.parametrize("count", [6, 50])
def test_em_on_the_triangular_factor_is_em_on_the_rows(count):
    rng = np.random.default_rng(0)
    S = rng.normal(size=(count, 8))
    rows = Rows(S, np.tanh(S @ rng.normal(size=(8, 2))), np.ones(count))
    with jax.enable_x64(True):
        found = _by_em(rows, 2, SEARCH_EM)
        plain = run_em(rows, cold_start(rows, 2), SEARCH_EM.max_steps, SEARCH_EM.tolerance)
    assert linalg.subspace_angles(found, np.array(plain.parameters.W)).max() < 1e-6


def test_a_rows_score_comes_from_a_fit_that_ignores_its_outputs():
    rng = np.random.default_rng(0)
    designs, outputs = rng.random((40, 30)), rng.normal(size=(40, 2))
    changed = outputs.copy()
    changed[::FOLDS] *= -3
    before, after = (find_directions(designs, y, 3, SEARCH_EM, key=0) for y in (outputs, changed))
    assert linalg.subspace_angles(before.held_out[0], after.held_out[0]).max() < 1e-6
    assert linalg.subspace_angles(before.basis, after.basis).max() > 0.1
