import numpy as np
import pytest
from scipy.stats import qmc

import pplsbo_ppl as pb


def generate(start, dim, seed=0):
    return start.generate(dim, np.random.default_rng(seed))


def is_latin(points):
    slices = np.sort(np.floor(points * len(points)), axis=0)
    return (slices == np.arange(len(points))[:, None]).all()


def worst_correlation(points):
    return abs(np.corrcoef(points.T) - np.eye(points.shape[1])).max()


def test_plackett_burman_is_balanced_and_orthogonal_at_every_dimension():
    for dim in [*range(1, 205), 500]:
        signs = 2 * generate(pb.PlackettBurman(), dim) - 1
        assert (abs(signs) == 1).all()
        assert not signs.sum(axis=0).any()
        np.testing.assert_array_equal(signs.T @ signs, len(signs) * np.eye(dim))
        assert len(signs) == 4 * (dim // 4 + 1) if dim < 88 else len(signs) <= dim + 12


def test_the_seed_rearranges_plackett_burman():
    def corners(seed):
        return frozenset(map(tuple, generate(pb.PlackettBurman(), 20, seed)))

    assert corners(0) == corners(0)
    assert len({corners(seed) for seed in range(10)}) == 10


def test_the_seed_changes_which_effects_plackett_burman_confounds():
    def aliases(seed):
        signs = 2 * generate(pb.PlackettBurman(), 7, seed) - 1
        overlap = signs.T @ (signs[:, 0] * signs[:, 1])
        return np.abs(overlap).argmax(), overlap.sum()

    found = {aliases(seed) for seed in range(100)}
    assert found == {(variable, overlap) for variable in range(2, 7) for overlap in (-8, 8)}


def test_extra_points_follow_the_screening_design():
    points = generate(pb.PlackettBurman(extra=3), 20)
    assert points.shape == (27, 20)
    assert is_latin(points[24:])


@pytest.mark.parametrize(("size", "dim"), [(1, 1), (2, 3), (30, 1), (10, 40), (60, 20)])
@pytest.mark.parametrize("orthogonal", [False, True])
def test_a_latin_hypercube_has_one_point_in_each_slice(size, dim, orthogonal):
    points = generate(pb.LatinHypercube(size, orthogonal), dim)
    assert points.shape == (size, dim)
    assert is_latin(points)


def test_an_orthogonal_hypercube_is_nearly_uncorrelated():
    assert worst_correlation(generate(pb.LatinHypercube(60), 20)) > 0.25
    assert worst_correlation(generate(pb.LatinHypercube(60, orthogonal=True), 20)) < 0.03


def test_sobol_is_more_even_than_a_latin_hypercube():
    points = generate(pb.Sobol(64), 4)
    assert is_latin(points)
    assert qmc.discrepancy(points) < qmc.discrepancy(generate(pb.LatinHypercube(64), 4)) / 2
    np.testing.assert_array_equal(generate(pb.Sobol(50), 4), points[:50])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pb.Sobol(0), "at least 1"),
        (lambda: pb.LatinHypercube(2.5), "whole"),
        (lambda: pb.LatinHypercube(10**9), "Too many"),
        (lambda: pb.PlackettBurman(-1), "at least 0"),
    ],
)
def test_a_bad_size_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
