"""Telling a failing region from failures by chance."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pplsbo_ppl.surrogate.classifier import classify

DESIGNS = np.random.default_rng(0).random((80, 4))


def test_a_region_is_found_where_the_failures_are():
    fit = classify(DESIGNS, DESIGNS[:, 0] > 0.7)
    tests = np.random.default_rng(1).random((500, 4))
    assert np.mean((fit.moments(tests).mean[:, 0] > 0) == (tests[:, 0] > 0.7)) > 0.93
    assert not fit.by_chance.any()


@pytest.mark.parametrize("seed", range(3))
def test_failures_that_ignore_the_design_are_put_down_to_chance(seed):
    failed = np.random.default_rng(seed + 1).random(len(DESIGNS)) < 0.5
    assert classify(DESIGNS, failed).by_chance.sum() > 0.7 * failed.sum()


@pytest.mark.parametrize("moment", [0, 1])
def test_the_gradients_match_differences(moment):
    fit, point = classify(DESIGNS, np.hypot(*(DESIGNS[:, :2] - 0.5).T) < 0.3), np.full(4, 0.3)
    expected = approx_fprime(point, lambda x: fit.moments(x[None])[moment][0, 0], 1e-6)
    found = fit.moments(point[None], True).gradients[moment, 0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-3)
