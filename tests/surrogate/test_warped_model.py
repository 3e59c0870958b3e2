"""The default surrogate as a NumPyro model, and the accelerator that has to agree with it."""

import jax
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.handlers import condition
from numpyro.infer import SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_density

import pplsbo_ppl as pb
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.prediction import Prediction
from pplsbo_ppl.surrogate.warped.accelerator import (
    Column,
    Density,
    Information,
    layout_of,
    maximise,
)
from pplsbo_ppl.surrogate.warped.fit import WarpedGP
from pplsbo_ppl.surrogate.warped.model import HeldSubspace, PriorOptions
from pplsbo_ppl.surrogate.warped.terms import additive_grams

LAYOUT, SUBSPACE = layout_of(4, 2), CrossFit.known(np.eye(4, 2))
ZEROS = np.array([0, 0.02, 0.3, 4])


def example(seed):
    """With designs outside the cube, and tied outputs."""
    rng = np.random.default_rng(seed)
    designs, unit = rng.uniform(-0.1, 1.1, (20, 4)), np.r_[0, 1, rng.random(18).round(1)]
    logs = LAYOUT.centre + 0.4 * rng.normal(size=len(LAYOUT.centre))
    logs[LAYOUT.places["noise"]] = logs[LAYOUT.places["kinked"]] = -2
    grams = additive_grams(designs, designs)
    return Column.of(designs, SUBSPACE.scores(designs), grams, 2, unit)._replace(zeros=ZEROS), logs


def sites(logs):
    return {f"log_{name}": logs[place].squeeze() for name, place in LAYOUT.places.items()}


def test_the_hand_derived_density_and_gradient_are_the_models():
    column, _ = example(0)
    model = HeldSubspace(column.designs, SUBSPACE, column.period, PriorOptions(), ZEROS)

    @jax.jit
    @jax.value_and_grad
    def reference(logs):
        return log_density(model, (column.designs, column.unit), {}, sites(logs))[0]

    offsets = []
    for _, logs in map(example, range(3)):
        with jax.enable_x64(True):
            value, gradient = map(np.array, reference(logs))
        density = Density(logs, column, LAYOUT)
        np.testing.assert_allclose(density.derivatives()[0], gradient, rtol=1e-6, atol=1e-6)
        offsets.append(density.value - value)
    assert np.ptp(offsets) < 1e-7


@given(st.integers(0, 1000))
def test_the_accelerator_never_goes_downhill(seed):
    column, logs = example(seed)
    values = [maximise(logs, column, LAYOUT, steps).value for steps in (0, 1, 3, 10)]
    assert values == sorted(values)
    assert values[-1] > values[0]


@pytest.mark.slow
def test_numpyros_own_map_predicts_as_the_accelerator_does():
    rng = np.random.default_rng(0)
    designs, tests = rng.random((24, 4)), rng.random((12, 4))
    outputs = 40 + 9 * np.exp(designs[:, 0]) * np.sin(2 * designs[:, 1]) + designs[:, 2]
    fit = WarpedGP().fit(Observations.of(designs, outputs[:, None]), SUBSPACE)
    model = HeldSubspace(designs, SUBSPACE, fit.period, PriorOptions())
    start = fit.levels[0].logs[0] + 0.4 * rng.normal(
        size=len(LAYOUT.centre)
    )  # there are several modes
    with jax.enable_x64(True):
        guide = AutoDelta(model, init_loc_fn=init_to_value(values=sites(start)))
        svi = SVI(model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())

        @jax.jit
        def draw(key):
            mode = guide.median(svi.run(key, 800, designs, outputs, progress_bar=False).params)
            predictive = Predictive(condition(model, mode), num_samples=4000)
            return predictive(key, designs, outputs, tests)["f"]

        draws = np.array(draw(jax.random.key(0)))
    prediction = Prediction(fit.moments(tests), fit.warps)
    assert (np.abs(draws.mean(axis=0) - prediction.mean[:, 0]) < 0.3 * prediction.sd[:, 0]).all()
    np.testing.assert_allclose(draws.std(axis=0), prediction.sd[:, 0], rtol=0.25)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.slow
def test_the_public_model_simulates_with_an_orthonormal_subspace(float64):
    designs = np.random.default_rng(0).random((9, 5))
    with jax.enable_x64(float64):
        simulate = Predictive(pb.warped_gp_model, num_samples=50)
        drawn = jax.jit(lambda: simulate(jax.random.key(0), designs, None, designs[:2]))()
    drawn = {name: np.array(values) for name, values in drawn.items()}
    assert drawn["y"].shape == (50, 9) and np.isfinite([drawn["y"][:, :2], drawn["f"]]).all()
    np.testing.assert_allclose(drawn["W"].mT @ drawn["W"], [np.eye(3)] * 50, atol=1e-4)
    np.testing.assert_allclose(drawn["z"], (designs - 0.5) @ drawn["W"], atol=1e-5)
    assert np.corrcoef(drawn["y"][:, 0], drawn["f"][:, 0])[0, 1] > 0.99


@pytest.mark.parametrize("size", [30, 300])
def test_the_newton_step_matches_a_dense_solve(size):
    rng = np.random.default_rng(0)
    root, (diagonal, damping, gradient) = rng.normal(size=(40, size)), rng.random((3, size))
    step, failed = Information(root, diagonal).solve(damping, gradient)
    assert not failed
    np.testing.assert_allclose((root.T @ root / 2 + np.diag(diagonal + damping)) @ step, gradient)
