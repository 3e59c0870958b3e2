"""The surrogate over several levels, against NumPyro, plain algebra and finite differences."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.base import Data
from pplsbo_ppl.surrogate.levels.fit import Hierarchy
from pplsbo_ppl.surrogate.levels.link import Given, LinkDensity, link_layout, link_model
from pplsbo_ppl.surrogate.prediction import unwarped
from pplsbo_ppl.surrogate.warped.accelerator import Column
from pplsbo_ppl.surrogate.warped.fit import WarpedGP
from pplsbo_ppl.surrogate.warped.model import Presumed
from pplsbo_ppl.surrogate.warped.terms import additive_grams

BASIS = np.eye(3)[:, :1]


def truth(x):
    return np.sin(5 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + 3


def stacked(*levels):
    """Each level is a number of rows and a function. No two share a design."""
    hierarchy, rng = Hierarchy(), np.random.default_rng(0)
    for level, (count, function) in enumerate(levels):
        designs = rng.random((count, 3))
        data = Data.exact(designs, function(designs).reshape(count, -1))
        hierarchy.add(level, WarpedGP().fit(data, CrossFit.known(BASIS)), {})
    return hierarchy


def error(fit):
    tests = np.random.default_rng(1).random((200, 3))
    return np.abs(unwarped(fit.warps, fit.moments(tests).mean) - truth(tests)[:, None]).mean(axis=0)


@pytest.fixture(scope="module")
def three():
    rough, better = (lambda x: 0.8 * truth(x) + 0.3 * x[:, 1]), (lambda x: truth(x) - 0.1 * x[:, 2])
    return stacked((50, rough), (14, better), (6, truth))


@pytest.mark.slow
@in_float64
def test_a_links_density_and_gradient_are_those_of_its_numpyro_model():
    rng, layout = np.random.default_rng(0), link_layout(3, 1)
    x, root = rng.random((7, 3)), 0.1 * rng.normal(size=(7, 7))
    column = Column.of(x, (x - 0.5) @ BASIS, additive_grams(x, x), 0, rng.random(7))
    given = Given(*rng.normal(size=(2, 7)), root @ root.T)

    def by_numpyro(logs):
        sites = {f"log_{name}": logs[place] for name, place in layout.places.items()}
        sites = {
            n: v if n.endswith(("relevance", "latent_inverse_length")) else v[0]
            for n, v in sites.items()
        }
        sites["rho"] = sites.pop("log_rho")
        return log_density(link_model, (given, column, Presumed()), {}, sites)[0]

    one, other = layout.centre + 0.3 * rng.normal(size=(2, len(layout.centre)))
    ours = [LinkDensity(given, logs, column, layout) for logs in (one, other)]
    (first, gradient), (second, _) = map(jax.jit(jax.value_and_grad(by_numpyro)), (one, other))
    assert ours[0].value - ours[1].value == pytest.approx(float(first - second), rel=1e-6)
    np.testing.assert_allclose(ours[0].derivatives()[0], gradient, rtol=1e-4, atol=1e-5)


def test_cheap_rows_at_other_designs_improve_the_last_levels_predictions(three):
    assert len(three.routes[2][0]) > 1
    assert error(three.at(2)) < error(three.alone[2]) / 4


def test_each_output_decides_for_itself_whether_to_follow_a_level():
    def cheap(x):
        return np.c_[1.1 * truth(x), np.sin(40 * x @ [1, 2, 3])]

    hierarchy = stacked((40, cheap), (12, lambda x: np.c_[truth(x), truth(x)]))
    assert [len(route) for route in hierarchy.routes[1]] == [2, 1]
    assert error(hierarchy.at(1))[1] == pytest.approx(error(hierarchy.alone[1])[1], rel=0.05)


def test_a_middle_level_is_passed_over_only_if_it_is_much_worse():
    def cheapest(x):
        return 0.8 * truth(x)[:, None] * [1, 1]

    def middle(x):
        return np.c_[0.9 * truth(x) + 0.1 * np.sin(9 * x[:, 1]), np.sin(40 * x @ [1, 2, 3])]

    hierarchy = stacked((60, cheapest), (20, middle), (6, lambda x: np.c_[truth(x), truth(x)]))
    assert hierarchy.links[2, 1].odds[0] < hierarchy.links[2, 0].odds[0]
    assert [route[-2].level for route in hierarchy.routes[2]] == [1, 0]


def test_a_level_in_other_units_is_still_of_use():
    hierarchy = stacked((50, lambda x: 1e6 * truth(x) + 273), (8, truth))
    assert error(hierarchy.at(1)) < error(hierarchy.alone[1]) / 4


def test_gradients_match_finite_differences(three):
    fit, x = three.at(2), np.random.default_rng(2).uniform(0.1, 0.9, (4, 3))
    gradients = fit.moments(x, gradients=True).gradients
    for column, step in enumerate(1e-4 * np.eye(3)):
        expected = (np.array(fit.moments(x + step)[:2]) - fit.moments(x - step)[:2]) / 2e-4
        np.testing.assert_allclose(gradients[..., column], expected, rtol=5e-3, atol=2e-5)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_variance_reduction_is_what_a_pending_design_removes(three, level):
    fit, x = three.at(2), np.array([[0.95, 0.05, 0.9]])
    removed = fit.moments(x).variance - fit.condition(x, level).moments(x).variance
    np.testing.assert_allclose(fit.variance_reduction(x, level), removed, rtol=1e-3, atol=1e-9)


def test_joint_draws_have_the_moments(three):
    fit, rng = three.at(2), np.random.default_rng(3)
    x = rng.random((3, 3))
    draws, (mean, variance, _) = fit.sample(x, 4000, rng), fit.moments(x)
    assert (np.abs(draws.mean(axis=0) - mean) < 0.1 * np.sqrt(variance)).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.1)
