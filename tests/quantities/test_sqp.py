"""SQP against optima that are known."""

import numpy as np

import pplsbo_ppl as pb
from pplsbo_ppl.quantities.sqp import solve
from tests.search.seeds import on_most_seeds

CUBE = np.array([[0.0] * 3, [1.0] * 3])


def in_ball(point):
    return np.array([-point.sum(), point @ point - 1]), np.array([-np.ones(3), 2 * point])


def test_it_ends_where_the_objective_touches_a_curved_limit():
    found, multipliers = solve(in_ball, np.array([0.9, 0.1, 0.9]), CUBE, 30)
    np.testing.assert_allclose(found, 3**-0.5, atol=1e-3)
    np.testing.assert_allclose(multipliers, 3**0.5 / 2, atol=1e-2)


def test_a_column_without_room_stays_where_it_is():
    box = np.array([[0.6, 0, 0], [0.6, 1, 1]])
    found, _ = solve(in_ball, np.array([0.6, 0.1, 0.2]), box, 30)
    np.testing.assert_allclose(found, [0.6, 0.32**0.5, 0.32**0.5], atol=1e-3)


def test_a_limit_that_cannot_be_kept_is_broken_least():
    box = np.array([[0.8] * 3, [1.0] * 3])
    np.testing.assert_allclose(solve(in_ball, np.full(3, 0.9), box, 30)[0], 0.8, atol=1e-6)


@on_most_seeds
def test_a_search_reaches_a_corner_where_eight_curved_limits_meet(seed):
    def simulate(x):
        return [x.sum(), *(1 - x * np.roll(x, 1) ** 0.5)]

    result = pb.minimize(simulate, [(0.5, 3)] * 8, 40, seed=seed)
    assert result.feasible
    assert result.fun < 8 * 1.001  # the limits' product puts the geometric mean at 1 or more
