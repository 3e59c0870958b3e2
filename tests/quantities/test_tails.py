"""Chances from sampling, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pplsbo_ppl.quantities.tails import Tail
from pplsbo_ppl.surrogate.base import Moments

norm = stats.norm


def margins(function, sd=0.0):
    def moments(scores, gradients):
        mean = function(scores)
        slopes = None
        if gradients:
            steps = 1e-6 * np.eye(scores.shape[1])
            by_mean = np.stack([function(scores + s) - function(scores - s) for s in steps], -1)
            slopes = np.array([by_mean / 2e-6, 0 * by_mean])
        return Moments(mean, np.full(mean.shape, sd**2), slopes)

    return moments


def parabola(index, curvature):
    def failing(u):
        return norm.pdf(u) * norm.sf(index + curvature * u**2)

    def function(u):
        return u[:, :1] - curvature * u[:, 1:2] ** 2 - index

    return function, 3, integrate.quad(failing, -9, 9)[0]


KNOWN = {
    "one in a million": (lambda u: u.mean(1, keepdims=True) * 5**0.5 - 4.753, 5, norm.sf(4.753)),
    "one score": (lambda u: np.exp(u) - np.exp(3), 1, norm.sf(3)),
    "forty scores": (lambda u: u.sum(1, keepdims=True) / 40**0.5 - 3.5, 40, norm.sf(3.5)),
    "convex": parabola(3, 0.3),
    "concave": parabola(4.5, -0.09),
    "both sides": (lambda u: (u[:, :1] - 0.2) ** 2 - 16, 2, norm.sf(4.2) + norm.sf(3.8)),
    "independent entries": (lambda u: u - 4, 8, 1 - norm.cdf(4) ** 8),
    "entries that fail together": (lambda u: u[:, :1] * [1, 2, 3] - [3, 6.1, 9.2], 2, norm.sf(3)),
    "every direction": (lambda u: (u**2).sum(1, keepdims=True) - 16, 3, stats.chi2.sf(16, 3)),
    "resonance": (lambda u: 0.01 - (u[:, :1] - 2) ** 2, 2, norm.sf(1.9) - norm.sf(2.1)),
    "most of the time": (lambda u: u[:, :1] + 1, 2, norm.cdf(1)),
}


@pytest.mark.parametrize("name", KNOWN)
def test_chances_agree_with_closed_forms(name):
    function, dim, chance = KNOWN[name]
    tail = Tail(margins(function), dim, norm.isf(chance) + 0.2, 4096)
    low, found, high = (norm.sf(tail.reached(back_off)) for back_off in (-3, 0, 3))
    assert found == pytest.approx(chance, rel=0.1)
    assert 0.98 * low <= chance <= 1.02 * high


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=8), st.floats(0.5, 4.8))
def test_a_linear_margin_has_its_index_and_its_blame(slopes, index):
    size = np.linalg.norm(slopes)
    linear = margins(lambda u: u @ np.c_[slopes] - index * size, sd=0.1 * size)
    tail = Tail(linear, len(slopes), index, 2048)
    assert tail.reached() == pytest.approx(index, abs=0.03)
    assert tail.reached(2.0) == pytest.approx(index - 0.2, abs=0.05)
    assert tail.blame() == pytest.approx(np.square(slopes) / size**2, abs=1e-3)


def test_shifting_one_of_two_ways_to_fail_moves_the_level_as_the_true_quantile_does():
    index, limits = norm.isf(2e-3), norm.isf([1e-3, 1e-3])
    tail = Tail(margins(lambda u: u - limits), 2, index, 4096)
    shifts = np.where(tail.points.margins == 0, 0.5, 0.0)
    rise, slopes = tail.shifted(shifts, 0.0)
    chances = norm.sf(limits - [0.5, 0] + rise)
    assert chances.sum() == pytest.approx(2e-3, rel=0.06)
    densities = norm.pdf(norm.isf(chances))
    assert slopes[tail.points.margins == 0].sum() == pytest.approx(
        densities[0] / densities.sum(), abs=0.05
    )
