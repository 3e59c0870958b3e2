"""The gaps of a front and the expected hypervolume improvement, against moocore."""

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplsbo_ppl.search.plus.hypervolume import Gaps


def front_of(seed, count, size, levels):
    """Few `levels` make many ties."""
    points = np.random.default_rng(seed).integers(levels, size=(size, count)) / levels
    return moocore.filter_dominated(points)


@given(st.integers(0, 999), st.integers(2, 5), st.integers(1, 30), st.sampled_from([3, 8, 10**6]))
def test_a_sure_result_improves_by_what_it_adds_to_the_hypervolume(seed, count, size, levels):
    front, reference = front_of(seed, count, size, levels), np.ones(count)
    results = np.random.default_rng(seed + 1).uniform(-0.2, 1.1, (8, count))
    before = moocore.hypervolume(front, ref=reference)
    added = [moocore.hypervolume([*front, new], ref=reference) - before for new in results]
    found = Gaps.of(front, reference).log_improvement(results, np.full_like(results, 1e-9))
    np.testing.assert_allclose(np.exp(found), added, atol=1e-7)


@pytest.mark.parametrize("count", [2, 3])
def test_the_expectation_matches_an_average_over_draws(count):
    front, reference, rng = front_of(0, count, 20, 100), np.ones(count), np.random.default_rng(0)
    mean, sd = np.full((1, count), 0.3), np.linspace(0.1, 0.3, count)[None]
    draws = mean + sd * rng.normal(size=(8000, count))
    before = moocore.hypervolume(front, ref=reference)
    added = np.array([moocore.hypervolume([*front, new], ref=reference) - before for new in draws])
    found = Gaps.of(front, reference).log_improvement(mean, sd)[0]
    assert np.exp(found) == pytest.approx(added.mean(), abs=4 * added.std() / len(added) ** 0.5)


def test_an_empty_front_leaves_one_gap_up_to_the_reference():
    gaps = Gaps.of(np.empty((0, 2)), np.array([1.0, 2.0]))
    found = gaps.log_improvement(np.array([[0.5, 0.5]]), np.full((1, 2), 1e-6))
    assert np.exp(found) == pytest.approx(0.5 * 1.5)
