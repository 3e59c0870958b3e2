"""Uncertain inputs and scatter, as functions of independent scores."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pplsbo_ppl.problem.mixture import Mixture
from pplsbo_ppl.problem.uncertain import Uncertain, Uncertainty
from pplsbo_ppl.problem.variables import Real

STANDARD = {"Normal": [0, 1]}
WEIGHTS = np.array([0.7, 0.3])
MEANS = np.array([[-1.0, 0.5, 0.0], [1.5, -0.5, 1.0]])
COVARIANCES = 0.04 * np.array([[[1, 0.8, 0], [0.8, 1, 0.3], [0, 0.3, 1]], 0.25 * np.eye(3)])


def posterior(shift=0.0):
    priors = {"k": Uncertain({"LogNormal": [0, 1]}, size=2), "e": Uncertain(STANDARD)}
    return Uncertain.jointly(priors, WEIGHTS, MEANS + shift, COVARIANCES)


def draws(variables, count=20_000):
    uncertainty = Uncertainty.among(variables)
    return uncertainty.values({}, np.random.default_rng(0).normal(size=(count, uncertainty.dim)))


def test_a_column_is_wide_enough_for_one_in_a_million_and_holds_the_whole_support():
    load, life = Uncertain({"Gumbel": [10, 2]}), Uncertain({"LogNormal": [0, 1]})
    assert stats.gumbel_r(10, 2).sf(load.high) < 5e-7 > stats.gumbel_r(10, 2).cdf(load.low)
    assert load.contains(1e3) and not load.log
    assert life.log and life.contains(1e-9) and not life.contains(0)
    assert not Uncertain({"Uniform": [0, 1]}).contains(1.1)


def test_scores_give_inputs_and_variables_as_built():
    uncertainty = Uncertainty.among(
        {
            "t": Real(1, 8, size=2, step=0.5, scatter={"Normal": [0, [0.1, 0.02]]}),
            "x": Real(0, 1),
            "load": Uncertain({"Normal": [100, 10]}),
        }
    )
    assert uncertainty.labels == ("load", "t[0]", "t[1]") and uncertainty.names == ("load",)
    drawn = {"t[0]": 1.0, "t[1]": 8.0}
    values = uncertainty.values(drawn, [2, -1, 3])
    assert values == pytest.approx({"load": 120, "t[0]": 0.9, "t[1]": 8.06})
    assert np.allclose(uncertainty.scores(values), [2])
    assert np.allclose(uncertainty.scores(values, drawn), [2, -1, 3])
    assert uncertainty.values(drawn, [0, -30, 0])["t[0]"] > 0
    assert not Uncertainty.among({"x": Real(0, 1)})


def test_scatter_widens_the_bounds_and_undoes_the_step():
    real = Real([1, 2], 8, step=0.5, scatter={"Normal": [0, 0.1]})
    assert real.as_built() == [Real(0.5, 8.5), Real(1.5, 8.5)]
    assert real.as_drawn() == Real([1, 2], 8, step=0.5)
    assert Real([1, 2], 8, step=0.5, scatter=real.scatter.to_data()) == real
    assert Real(2, 2, scatter={"Normal": [0, 0.1]}).as_built() == [Real(1.5, 2.5)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(0.1, 1, scatter={"Normal": [0, 0.05]}), "Raise that bound above 0.25"),
        (lambda: Real(1, 2, scatter={"Normal": [1, 0.05]}), "added to the value"),
        (lambda: Real(1, 2, scatter={"LogNormal": [0, 0.5]}), "added to the value"),
        (lambda: Real(1, 2, size=3, scatter={"Normal": [0, [0.1, 0.1]]}), "size is 3"),
        (lambda: Uncertain({"Cauchy": [0, 1]}), "lighter tails"),
        (lambda: Uncertain({"LogNormal": [2e11, 1e9]}), "too large"),
        (lambda: Uncertainty.among({"a": posterior()["e"], "b": posterior()["e"]}), "once"),
        (lambda: posterior()["e"].distribution, "drawn together"),
    ],
)
def test_what_cannot_work_is_refused_with_advice(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_joint_variables_have_their_mixtures_moments_under_any_names():
    stored = json.loads(json.dumps({name: v.to_data() for name, v in posterior().items()}))
    assert {name: Uncertain.from_data(data) for name, data in stored.items()} == posterior()
    values = draws({"energy": posterior()["e"], "rate": posterior()["k"]})
    sample = np.array([np.log(values["rate[0]"]), np.log(values["rate[1]"]), values["energy"]])
    mean = WEIGHTS @ MEANS
    covariance = np.tensordot(WEIGHTS, COVARIANCES, 1) + np.cov(MEANS.T, aweights=WEIGHTS, ddof=0)
    assert np.allclose(sample.mean(axis=1), mean, atol=0.03)
    assert np.allclose(np.cov(sample), covariance, atol=0.03)
    assert np.corrcoef(sample[:2, sample[0] < 0.3])[0, 1] == pytest.approx(0.8, abs=0.01)


def test_a_joint_variables_column_follows_the_posterior():
    energy = posterior()["e"]
    below = WEIGHTS @ stats.norm.cdf(energy.low, MEANS[:, 2], [0.2, 0.1])
    assert below == pytest.approx(stats.norm.cdf(-5)) and energy.high < 1.5


def test_two_posteriors_are_independent():
    values = draws({"a": posterior()["e"], "b": posterior(0.1)["e"]})
    assert abs(np.corrcoef(values["a"], values["b"])[0, 1]) < 0.03


def test_a_posterior_equal_to_a_correlated_prior_is_that_prior():
    prior = Uncertain({"MultivariateNormal": [[1, 2], [[4, -1.2], [-1.2, 0.9]]]})
    joint = draws(Uncertain.jointly({"p": prior}, [1], [[0, 0]], [np.eye(2)]), 5)
    assert np.allclose(joint["p[1]"], draws({"p": prior}, 5)["p[1]"])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 4))
def test_a_mixtures_transform_is_undone_by_its_scores(seed, count, dim):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(count, dim, dim + 2)) * 10 ** rng.uniform(-3, 0, (count, 1, 1))
    mixture = Mixture.read(rng.random(count), rng.normal(size=(count, dim)), factors @ factors.mT)
    scores = rng.uniform(-6, 6, (50, dim))
    assert np.allclose(mixture.scores(mixture.at(scores)), scores, atol=1e-6)
