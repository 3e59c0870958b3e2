"""The default surrogate's fit, against dense formulas and known functions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.gaussian_process import kernels

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.model import Model
from pplsbo_ppl.surrogate.prediction import Prediction
from pplsbo_ppl.surrogate.settings import ModelSettings
from pplsbo_ppl.surrogate.warped import terms
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.fit import WarpedGP, WarpedState
from pplsbo_ppl.surrogate.warped.kernel import Pair, Points
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, warp_inputs, with_column_warps
from tests.rows import pending

LAYOUT = layout_of(3, 2)
margins = st.floats(1e-3, 1e3).map(np.float64)


def fitted(designs, outputs, **tuning):
    model = Model(ModelSettings(tuning=WarpedTuning(**tuning)))
    return model.fit(Observations.of(designs, outputs), {}, key=0)[0]


def beams(count, rng):
    """A mass that is linear in three sizes, and a deflection that is a power law."""
    designs = rng.random((count, 3))
    sizes = 1 + 4 * designs
    return designs, np.column_stack([sizes.sum(axis=1), 1e3 / (sizes ** [1, 3, 0.5]).prod(axis=1)])


def pair_of(left, right, hyper, basis=np.eye(3, 2), period=1):  # noqa: B008
    points = (Points.of(x, (x - 0.5) @ basis, hyper) for x in (left, right))
    return Pair(*points, terms.additive_grams(left, right), period)


def test_the_materns_are_scikit_learns():
    rng = np.random.default_rng(0)
    hyper = LAYOUT.hyper(rng.normal(size=len(LAYOUT.centre)))
    pair = pair_of(*rng.random((2, 6, 3)), hyper)
    inverse = np.c_[hyper["inverse_length"] * hyper["relevance"], hyper["latent_inverse_length"]]
    left, right = (np.c_[points.warped, points.scores] * inverse for points in pair[:2])
    matern = terms.Matern(hyper, pair)
    np.testing.assert_allclose(matern.smooth, kernels.Matern(1, nu=2.5)(left, right))
    np.testing.assert_allclose(matern.rough, kernels.Matern(0.6**0.5 / 10, nu=1.5)(left, right))


@pytest.mark.parametrize("term", terms.TERMS)
def test_every_term_is_positive_semidefinite_and_knows_its_diagonal(term):
    rng = np.random.default_rng(0)
    designs, hyper = rng.random((150, 3)), LAYOUT.hyper(rng.normal(size=len(LAYOUT.centre)))
    found = term(hyper, pair_of(designs, designs, hyper))
    assert np.linalg.eigvalsh(found.matrix).min() > -1e-9
    np.testing.assert_allclose(found.matrix.diagonal(), np.broadcast_to(found.variance, 150))


def test_the_trend_is_a_quadratic_with_the_stated_prior():
    rng = np.random.default_rng(0)
    designs, hyper = rng.random((9, 3)), LAYOUT.hyper(rng.normal(size=len(LAYOUT.centre)))
    pair, v = pair_of(designs, designs, hyper), {name: hyper[name][0] ** 2 for name in hyper}
    slopes = np.diag(v["own_slope"] + v["sparse_slope"] * v["relevance"]) + v["common_slope"]
    slopes += v["correlated_slope"] * terms.slope_correlation(3, 1)
    curvatures = np.eye(3) * v["own_curvature"] + v["common_curvature"]
    x, squares = pair.left.warped, pair.left.warped**2 - 1 / 12
    expected = 4 + x @ slopes @ x.T + squares @ curvatures @ squares.T
    np.testing.assert_allclose(terms.Trend(hyper, pair).matrix, expected, atol=1e-12)


@given(st.integers(1, 60), st.integers(1, 24))
def test_slopes_have_a_matern_correlation_between_variables_whole_periods_apart(dim, period):
    places = np.arange(dim)[:, None]
    expected = kernels.Matern(0.3 * dim * 3**0.5, nu=1.5)(places) * (
        places % period == places.T % period
    )
    np.testing.assert_allclose(terms.slope_correlation(dim, period), expected, atol=1e-12)
    assert np.linalg.eigvalsh(expected).min() > -1e-10


@pytest.mark.parametrize(("period", "shuffled"), [(1, False), (2, False), (5, False), (2, True)])
def test_the_results_reveal_the_period_of_the_variables_or_that_there_is_none(period, shuffled):
    rng, places = np.random.default_rng(0), np.arange(60)
    slopes = np.cos(4 * places / 60 + np.array([0, 2.5, 1, 5.5, 4])[places % period])
    slopes = rng.permutation(slopes) if shuffled else slopes
    designs, tests = rng.random((30, 60)), rng.random((200, 60))
    fit = fitted(designs, designs @ slopes[:, None])
    assert fit.period == (0 if shuffled else period)
    if not shuffled:  # with half as many rows as variables, least squares leaves half the variance
        errors = Prediction.of(fit, tests).quantile(0.5)[:, 0] - tests @ slopes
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


def rough_fit():
    """With hyperparameters under which every term counts, the subspace's above all."""
    rng = np.random.default_rng(0)
    designs, basis = rng.random((15, 5)), np.linalg.qr(rng.normal(size=(5, 3))).Q
    layout = layout_of(5, 3)
    logs = layout.centre + 0.3 * rng.normal(size=(2, len(layout.centre)))
    logs[:, layout.places["latent_inverse_length"]] = 0.5
    logs[:, layout.places["noise"]] = -3
    data = Observations.of(designs, np.sin(designs @ rng.normal(0, 2, (5, 2))))
    fit = WarpedGP(warm=WarpedState(logs, period=1)).held(data, CrossFit.known(basis))
    return fit, rng.random((6, 5))


def test_moments_are_the_dense_formulas_and_a_pending_design_only_lowers_the_variance():
    fit, tests = rough_fit()
    (level,) = fit.levels
    designs, hyper = np.concat([level.designs, tests]), layout_of(5, 3).hyper(level.logs[1])
    targets = level.targets[:, 1]

    def dense(basis):
        prior = terms.Kernel(hyper, pair_of(designs, designs, hyper, basis)).matrix
        noisy = prior + fit.noise[1] * np.eye(21)
        mean = prior[15:, :15] @ np.linalg.solve(noisy[:15, :15], targets)
        explained = prior[:, :17] @ np.linalg.solve(noisy[:17, :17], prior[:17])
        return mean, np.diag(prior - explained)[15:]

    mean, variance, _ = fit.condition(pending(tests[:2])).moments(tests)
    np.testing.assert_allclose([mean[:, 1], variance[:, 1]], dense(fit.subspace.basis), rtol=1e-6)
    assert np.abs(mean[:, 1] - dense(np.eye(5, 3))[0]).max() > 0.05


def test_gradients_are_finite_differences():
    fit, tests = rough_fit()
    for column, step in enumerate(1e-6 * np.eye(5)):
        ahead, behind = (np.array(fit.moments(tests + s)[:2]) for s in (step, -step))
        found = fit.moments(tests, gradients=True).gradients[..., column]
        np.testing.assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-6)


def test_joint_draws_have_the_moments_and_agree_at_neighbouring_designs():
    fit, tests = rough_fit()
    tests[1] = tests[0] + 1e-4
    draws, (mean, variance, _) = (
        fit.sample(tests, 8000, np.random.default_rng(0)),
        fit.moments(tests),
    )
    assert (np.abs(draws.mean(axis=0) - mean) < 0.05 * variance**0.5).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.1)
    assert np.corrcoef(draws[:, 0, 0], draws[:, 1, 0])[0, 1] > 0.99


def test_the_subspace_finds_hidden_directions_that_the_process_alone_does_not():
    rng = np.random.default_rng(0)
    hidden, loadings = np.linalg.qr(rng.normal(size=(40, 2))).Q, rng.normal(size=(2, 6))
    designs = rng.random((400, 40))
    outputs = np.sin(3 * (designs - 0.5) @ hidden @ loadings + np.arange(6))

    def error(**tuning):
        fit = fitted(designs[:100], outputs[:100], **tuning)
        return (Prediction.of(fit, designs[100:]).quantile(0.5) - outputs[100:]).std()

    assert error() < 0.75 * error(latent_dim=0)


def test_power_laws_are_predicted_closely_and_honestly():
    rng = np.random.default_rng(0)
    fit, (designs, outputs) = fitted(*beams(40, rng)), beams(300, rng)
    prediction = Prediction.of(fit, designs)
    assert np.median(np.abs(prediction.quantile(0.5) / outputs - 1)) < 0.02
    assert (np.abs(prediction.score(outputs)) < stats.norm.ppf(0.95)).mean() > 0.75


def test_moments_in_the_outputs_units_match_sampling():
    rng = np.random.default_rng(0)
    prediction = Prediction.of(fitted(*beams(8, rng)), beams(3, rng)[0])
    draws = np.array([prediction.quantile(p) for p in (np.arange(4000) + 0.5) / 4000])
    assert (np.abs(prediction.mean - draws.mean(axis=0)) < 0.05 * prediction.sd).all()
    np.testing.assert_allclose(prediction.sd, draws.std(axis=0), rtol=0.1)
    inside = prediction.probability(prediction.quantile(0.1), prediction.quantile(0.7))
    np.testing.assert_allclose(inside, 0.6, atol=1e-6)


def test_leave_one_out_does_not_predict_pure_noise():
    rng = np.random.default_rng(0)
    designs, outputs = rng.random((40, 30)), rng.normal(size=(40, 2))
    fit = fitted(designs, outputs)
    errors = Prediction(fit.leave_one_out(), fit.warps).quantile(0.5) - outputs
    assert (errors.var(axis=0) > 0.5 * outputs.var(axis=0)).all()


def test_a_large_bend_gives_one_power_of_every_variable_in_its_own_units():
    low, high = np.array([1.0, 5.0]), np.array([100.0, 10.0])
    shared = {"input_bend": np.float64(1e9), "input_power": 2 * np.log1p(1e9)}
    hyper, designs = with_column_warps(shared, low / (high - low)), np.linspace(0, 1, 7)[:, None]
    powers = (low + designs * (high - low)) ** -2
    warped = warp_inputs(designs, hyper["bends"], hyper["powers"])
    np.testing.assert_allclose(warped + 0.5, (powers - low**-2) / (high**-2 - low**-2), atol=1e-6)
