import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from pplsbo_ppl.search.paper.genetic import Polytope, evolve


def random_polytope(rng, dim, latent_dim):
    basis, _ = np.linalg.qr(rng.standard_normal((dim, latent_dim)))
    return Polytope(basis, -rng.uniform(0.1, 2, dim), rng.uniform(0.1, 2, dim))


def inside(polytope, points):
    images = points @ polytope.basis.T
    return np.all((polytope.lower - 1e-12 <= images) & (images <= polytope.upper + 1e-12), axis=1)


@given(seed=st.integers(0, 999), latent_dim=st.integers(1, 6), spare=st.integers(0, 50))
def test_repair_and_sampling_stay_inside_the_polytope_and_its_box(seed, latent_dim, spare):
    rng = np.random.default_rng(seed)
    polytope = random_polytope(rng, latent_dim + spare, latent_dim)
    points = rng.standard_normal((20, latent_dim))
    kept = inside(polytope, points)
    np.testing.assert_array_equal(polytope.pull_in(points)[kept], points[kept])
    members = np.concatenate([polytope.pull_in(100 * points), polytope.sample(20, rng)])
    low, high = polytope.bounding_box()
    assert inside(polytope, members).all()
    assert np.all((low - 1e-12 <= members) & (members <= high + 1e-12))


def test_whole_populations_reach_the_linear_programmes_optimum():
    rng = np.random.default_rng(0)
    polytope, slope, seen = random_polytope(rng, 20, 3), np.array([1.0, -2.0, 0.5]), []

    def score(points):
        seen.append(points)
        return points @ slope

    best = evolve(score, polytope, polytope.sample(48, rng), 30, rng)[0]
    faces = np.concatenate([polytope.basis, -polytope.basis])
    exact = linprog(-slope, faces, np.append(polytope.upper, -polytope.lower), bounds=(None, None))
    assert best @ slope == pytest.approx(-exact.fun, rel=0.01)
    assert [len(points) for points in seen] == [48] * 31
    assert inside(polytope, np.concatenate(seen)).all()


def test_one_seed_gives_one_result_and_numpys_own_state_is_left_alone():
    def run():
        rng = np.random.default_rng(1)
        polytope = random_polytope(rng, 4, 2)
        return evolve(lambda z: np.round(z[:, 0]), polytope, polytope.sample(9, rng), 4, rng)

    before = np.random.get_state()
    np.testing.assert_array_equal(run(), run())
    np.testing.assert_equal(np.random.get_state(), before)
