"""The surrogate over several levels, against NumPyro, plain algebra and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import pplsbo_ppl as pb
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.levels import Corrected
from pplsbo_ppl.surrogate.model import Model
from pplsbo_ppl.surrogate.prediction import Prediction, unwarped
from pplsbo_ppl.surrogate.settings import ModelSettings
from pplsbo_ppl.surrogate.warped.accelerator import Column
from pplsbo_ppl.surrogate.warped.discrepancy import (
    DiscrepancyDensity,
    DiscrepancyModel,
    Parent,
    discrepancy_layout,
)
from pplsbo_ppl.surrogate.warped.model import PriorOptions
from pplsbo_ppl.surrogate.warped.terms import additive_grams
from pplsbo_ppl.surrogate.warped.warps import OutputWarp
from tests.rows import complete, pending, stacked

BASIS = np.eye(3)[:, :1]


def truth(x):
    return np.sin(5 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + 3


def observed(*levels):
    """Each level is a number of rows and a function. No two share a design."""
    rng, parts = np.random.default_rng(0), []
    for level, (count, function) in enumerate(levels):
        designs = rng.random((count, 3))
        parts.append(complete(designs, function(designs), level))
    return stacked(*parts)


def fitted(data, surrogate=None):
    return Model(ModelSettings(surrogate, latent_dim=1)).fit(data, {}, key=0)[0]


def sources(fit):
    """The levels that each output has learnt from."""
    return [fit.owner(output)[0].sources for output in range(len(fit.warps))]


def error(fit):
    tests = np.random.default_rng(1).random((200, 3))
    return np.abs(unwarped(fit.warps, fit.moments(tests).mean) - truth(tests)[:, None]).mean(axis=0)


def waves(inputs, outputs=None, test_inputs=None):
    """A user's model that can follow `truth`, given enough rows."""

    def features(x):
        angles = x[:, :1] * jnp.array([3.0, 5.0, 7.0])
        return jnp.c_[x[:, :1] ** 0, x, x * jnp.roll(x, 1, 1), jnp.sin(angles), jnp.cos(angles)]

    weights = numpyro.sample("weights", dist.Normal(0, 2).expand([13]))
    numpyro.sample("y", dist.Normal(features(inputs) @ weights, 0.03), obs=outputs)
    if test_inputs is not None:
        numpyro.deterministic("f", features(test_inputs) @ weights)


WAVES = pb.Surrogate(waves)
THREE = observed(
    (50, lambda x: 0.8 * truth(x) + 0.3 * x[:, 1]),
    (14, lambda x: truth(x) - 0.1 * x[:, 2]),
    (6, truth),
)


@pytest.fixture(scope="module", params=[None, WAVES], ids=["default", "own"])
def surrogate(request):
    return request.param


@pytest.fixture(scope="module")
def three(surrogate):
    return fitted(THREE, surrogate)


@pytest.mark.slow
@in_float64
def test_a_discrepancys_density_and_gradient_are_those_of_its_numpyro_model():
    rng, layout = np.random.default_rng(0), discrepancy_layout(3, 1)
    x, root = rng.random((7, 3)), 0.1 * rng.normal(size=(7, 7))
    column = Column.of(x, (x - 0.5) @ BASIS, additive_grams(x, x), 0, rng.random(7))
    parent = Parent(rng.normal(size=7), root @ root.T)
    warp = OutputWarp.of(column.unit, np.float64(1), np.float64(1))
    model = DiscrepancyModel(parent, warp, BASIS, 0, PriorOptions())

    def by_numpyro(logs):
        sites = {f"log_{name}": logs[place] for name, place in layout.places.items()}
        sites = {
            n: v if n.endswith(("relevance", "latent_inverse_length")) else v[0]
            for n, v in sites.items()
        }
        sites["rho"] = sites.pop("log_rho")
        return log_density(model, (x, column.unit), {}, sites)[0]

    one, other = layout.centre + 0.3 * rng.normal(size=(2, len(layout.centre)))
    ours = [
        DiscrepancyDensity(parent, warp.apply(column.unit), logs, column, layout)
        for logs in (one, other)
    ]
    (first, gradient), (second, _) = map(jax.jit(jax.value_and_grad(by_numpyro)), (one, other))
    assert ours[0].value - ours[1].value == pytest.approx(float(first - second), rel=1e-6)
    np.testing.assert_allclose(ours[0].derivatives()[0], gradient, rtol=1e-4, atol=1e-5)


def test_cheap_rows_at_other_designs_improve_the_last_levels_predictions(three, surrogate):
    assert len(three.sources) > 1
    assert isinstance(three.parts[0], Corrected) == (surrogate is not None)
    assert error(three) < error(fitted(THREE.results, surrogate)) / 4


def test_predictions_are_honest(three):
    tests = np.random.default_rng(1).random((200, 3))
    scores = Prediction.of(three, tests).score(truth(tests)[:, None])
    assert np.mean(np.abs(scores) < 2) > 0.8


def test_each_result_is_predicted_from_the_others(three):
    left_out, outputs = Prediction(three.leave_one_out(), three.warps), THREE.results.outputs
    assert np.abs(left_out.quantile(0.5) - outputs).mean() < 0.15 * outputs.std()
    assert np.abs(left_out.score(outputs)).max() < 4


def test_each_output_decides_for_itself_whether_to_follow_a_level():
    def cheap(x):
        return np.c_[1.1 * truth(x), np.sin(40 * x @ [1, 2, 3])]

    data = observed((40, cheap), (12, lambda x: np.c_[truth(x), truth(x)]))
    fit = fitted(data)
    assert sources(fit) == [(0, 1), (1,)]
    assert error(fit)[1] == pytest.approx(error(fitted(data.results))[1], rel=0.05)


def test_a_middle_level_is_passed_over_only_if_it_is_much_worse():
    def cheapest(x):
        return 0.8 * truth(x)[:, None] * [1, 1]

    def middle(x):
        return np.c_[0.9 * truth(x) + 0.1 * np.sin(9 * x[:, 1]), np.sin(40 * x @ [1, 2, 3])]

    data = observed((60, cheapest), (20, middle), (6, lambda x: np.c_[truth(x), truth(x)]))
    fit, state = Model(ModelSettings(latent_dim=1)).fit(data, {}, key=0)
    assert state["model.level2.on1.odds"][0] < state["model.level2.on0.odds"][0]
    assert [levels[-2] for levels in sources(fit)] == [1, 0]


def test_a_misleading_level_does_no_harm_to_a_users_model():
    data = observed((50, lambda x: np.sin(3 * x[:, 1]) + x[:, 0] + 3), (6, truth))
    fit = fitted(data, WAVES)
    assert fit.sources == (1,)
    assert error(fit) == pytest.approx(error(fitted(data.results, WAVES)))


def test_a_level_in_other_units_is_still_of_use(surrogate):
    data = observed((50, lambda x: 1e6 * truth(x) + 273), (6, truth))
    assert error(fitted(data, surrogate)) < error(fitted(data.results, surrogate)) / 4


def test_gradients_match_finite_differences(three):
    fit, x = three, np.random.default_rng(2).uniform(0.1, 0.9, (4, 3))
    gradients = fit.moments(x, gradients=True).gradients
    for column, step in enumerate(1e-4 * np.eye(3)):
        expected = (np.array(fit.moments(x + step)[:2]) - fit.moments(x - step)[:2]) / 2e-4
        np.testing.assert_allclose(gradients[..., column], expected, rtol=5e-3, atol=2e-5)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_variance_reduction_is_what_a_pending_design_removes(three, surrogate, level):
    """A user's model gives only an estimate of it, from its draws and its residuals."""
    fit, x = three, np.array([[0.95, 0.05, 0.9]])
    slack = 0.02 * fit.moments(x).variance.item() if surrogate and level == 0 else 1e-9
    removed = fit.moments(x).variance - fit.condition(pending(x, level=level)).moments(x).variance
    np.testing.assert_allclose(fit.variance_reduction(x, level), removed, rtol=1e-3, atol=slack)


def test_joint_draws_have_the_moments(three):
    fit, rng = three, np.random.default_rng(3)
    x = rng.random((3, 3))
    draws, (mean, variance, _) = fit.sample(x, 4000, rng), fit.moments(x)
    assert (np.abs(draws.mean(axis=0) - mean) < 0.1 * np.sqrt(variance)).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.1)
