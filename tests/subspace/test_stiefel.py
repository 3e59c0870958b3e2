import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import integrate, stats

from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.subspace.stiefel import (
    REPULSION,
    RawStiefel,
    gram_schmidt,
    nearest_orthonormal,
    polar,
)

SHAPES = [(5, 2), (3, 3), (2, 3)]


@pytest.mark.parametrize("shape", SHAPES)
@in_float64
def test_gradients_match_finite_differences_even_at_orthonormal_points(shape):
    rng = np.random.default_rng(0)
    generic, weights = rng.normal(size=(2, *shape))
    gradient = jax.jit(jax.grad(lambda matrix: (polar(matrix) * weights).sum()))
    steps = 1e-6 * np.eye(generic.size).reshape(-1, *shape)
    for point in generic, scipy.linalg.polar(generic)[0], 4 * np.eye(*shape):
        changes = [
            scipy.linalg.polar(point + step)[0] - scipy.linalg.polar(point - step)[0]
            for step in steps
        ]
        expected = np.sum(changes * weights, axis=(1, 2)).reshape(shape) / 2e-6
        np.testing.assert_allclose(gradient(point), expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(5, 2), (2, 3)])
@in_float64
def test_the_prior_is_uniform_on_the_manifold(shape):
    raw = np.array(jax.jit(lambda key: RawStiefel(*shape).sample(key, (4000,)))(jax.random.key(0)))
    bases = nearest_orthonormal(raw)
    short, long = sorted(shape)
    # Under the uniform law, u'Wv is one coordinate of a point on the sphere, for any unit u, v.
    coordinate = stats.beta((long - 1) / 2, (long - 1) / 2, loc=-1, scale=2)
    rng = np.random.default_rng(0)
    u, v = (stats.uniform_direction(size).rvs(random_state=rng) for size in shape)
    for values in bases[:, 0, 0], bases[:, -1, 1], u @ bases @ v:
        assert stats.kstest(values, coordinate.cdf).pvalue > 1e-3
    squares = stats.chi2(short * (long + REPULSION))
    assert stats.kstest(np.sum(raw**2, axis=(1, 2)), squares.cdf).pvalue > 1e-3


@in_float64
def test_the_density_is_normalised_and_no_rotation_changes_it():
    radii = np.linspace(1e-3, 12, 400)
    density = np.exp(jax.jit(RawStiefel(3, 1).log_prob)(radii[:, None, None] * np.eye(3, 1)))
    assert integrate.simpson(4 * np.pi * radii**2 * density, x=radii) == pytest.approx(1)

    matrix = np.random.default_rng(0).normal(size=(5, 2))
    moved = stats.ortho_group.rvs(5, 4, 0) @ matrix @ stats.ortho_group.rvs(2, 4, 1)
    log_prob = jax.jit(RawStiefel(5, 2).log_prob)
    np.testing.assert_allclose(log_prob(moved), float(log_prob(matrix)))


def test_gram_schmidt_is_the_cholesky_step():
    tall = np.random.default_rng(0).normal(size=(5, 3))
    inverse = np.linalg.inv(np.linalg.cholesky(tall.T @ tall))
    np.testing.assert_allclose(gram_schmidt(tall), tall @ inverse.T)
    np.testing.assert_allclose(gram_schmidt(tall.T), inverse @ tall.T)
