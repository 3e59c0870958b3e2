import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from pplsbo_ppl.search.acquisition import (
    Criterion,
    log_acquisition,
    log_ei,
    log_probability,
    log_ucb,
)
from pplsbo_ppl.search.settings import EI, UCB

INF = np.inf


@pytest.mark.parametrize("u", [6.0, 0.0, -3.0, -19.99, -20.01, -60.0, -1000.0])
def test_log_ei_matches_quadrature_far_into_the_tail(u):
    # EI = sd * phi(u) * integral of t * exp(u t - t² / 2), which never underflows.
    end = u + 12 if u > -3 else -60 / u
    integral, _ = integrate.quad(lambda t: t * np.exp(u * t - t**2 / 2), 0, end)
    value = log_ei(np.float64(0.75 - 2 * u), 2.0, 0.75)
    expected = np.log(2 * integral) + stats.norm.logpdf(u)
    assert float(value) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        (-INF, INF, 0.0),
        (-INF, 2.0, stats.norm.logcdf(0.5)),
        (2.0, INF, stats.norm.logsf(0.5)),
        (-1.0, 5.0, np.log(stats.norm.cdf(2) - stats.norm.cdf(-1))),
        (-INF, -199.0, stats.norm.logcdf(-100)),
        (201.0, 301.0, stats.norm.logsf(100)),
        (19.0, 19.2, np.log(stats.norm.sf(9) - stats.norm.sf(9.1))),
    ],
)
def test_log_probability_matches_scipy(lower, upper, expected):
    value = log_probability(np.float64(1), 2.0, lower, upper)
    assert float(value) == pytest.approx(expected, abs=1e-9)


@given(
    mean=st.floats(-1e8, 1e8),
    sd=st.floats(1e-10, 1e6),
    lower=st.sampled_from([-INF, -1e9, -1.0, 0.0]),
    upper=st.sampled_from([INF, 1e9, 1.0, 0.0]),
)
def test_values_stay_finite(mean, sd, lower, upper):
    mean = np.float64(mean)
    assert np.isfinite([log_probability(mean, sd, lower, upper), log_ei(mean, sd, 0.0)]).all()


def test_ucb_ranks_as_the_plain_bound_does_and_equals_it_where_positive():
    rng = np.random.default_rng(0)
    mean, sd = 3 * rng.standard_normal(50), rng.random(50)
    bound = 0.5 - mean + 2 * sd
    values = log_ucb(mean, sd, 0.5, 2.0)
    assert list(np.argsort(values)) == list(np.argsort(bound))
    np.testing.assert_allclose(np.exp(values[bound > 0.1]), bound[bound > 0.1], rtol=1e-4)


def test_gamma_follows_the_schedule_unless_it_is_given():
    assert Criterion.of(UCB(), 3, 4).gamma == pytest.approx(0.6 * np.log(10))
    assert Criterion.of(UCB(gamma=0), 3, 4).gamma == 0


def stub(choice, objective, constraint, best):
    """The acquisition at two designs of a stub surrogate with unit spread, feasible up to 0."""
    mean, limits = np.column_stack([objective, constraint]), np.array([[-INF, -INF], [INF, 0.0]])
    criterion = Criterion.of(choice, 2, 0)
    return np.exp(log_acquisition(criterion, mean, np.ones((2, 2)), best, *limits))


@pytest.mark.parametrize("rho", [-1.0, -0.4, 0.0])
def test_constrained_ei_is_the_papers_product(rho):
    objective, constraint = np.array([0.3, -1.0]), np.array([-0.5, 2.0])
    u = 0.2 - objective - 0.1
    gain = u * stats.norm.cdf(u) + stats.norm.pdf(u)
    expected = gain * (1 + rho * stats.norm.cdf(constraint))
    np.testing.assert_allclose(stub(EI(xi=0.1, rho=rho), objective, constraint, 0.2), expected)


def test_a_negative_bound_does_not_favour_the_infeasible_design():
    safe, unsafe = stub(UCB(gamma=1), [5.0, 5.0], [-2.0, 2.0], 0.0)
    assert safe > 10 * unsafe


@pytest.mark.parametrize("choice", [EI(), UCB(rho=-0.2)])
def test_only_feasibility_counts_until_a_design_is_feasible(choice):
    values = stub(choice, [9.0, -9.0], [1.0, 3.0], INF)
    np.testing.assert_allclose(values, stats.norm.sf([1.0, 3.0]))
