"""Distributions, against NumPyro's own densities and probabilities."""

import json
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

from pplsbo_ppl.problem.distributions import Distribution

EXAMPLES = [
    {"Normal": {"loc": 100, "scale": 10}},
    {"LogNormal": {"loc": 0.5, "scale": 0.3}},
    {"TruncatedNormal": {"loc": 1, "scale": 2, "low": 0}},
    {"TruncatedNormal": {"loc": 1, "scale": 2, "high": 2}},
    {"TruncatedNormal": {"loc": 1, "scale": 2, "low": -1, "high": 4}},
    {"HalfNormal": {"scale": 2}},
    {"Uniform": {"low": -1, "high": 3}},
    {"LogUniform": {"low": 0.1, "high": 30}},
    {"Gumbel": {"loc": 5, "scale": 2}},
    {"Weibull": {"scale": 3, "concentration": 8}},
    {"Gamma": {"concentration": 3, "rate": 0.5}},
    {"InverseGamma": {"concentration": 3, "rate": 0.5}},
    {"Chi2": {"df": 4}},
    {"Beta": {"concentration1": 2, "concentration0": 5}},
    {"Exponential": {"rate": 4}},
    {"Laplace": {"loc": 1, "scale": 2}},
    {"Logistic": {"loc": 1, "scale": 2}},
    {"StudentT": {"df": 5, "loc": 1, "scale": 2}},
    {"Cauchy": {"loc": 1, "scale": 2}},
    {"HalfCauchy": {"scale": 2}},
    {"Pareto": {"scale": 2, "alpha": 3}},
]
COVARIANCE = np.array([[4.0, -1.2], [-1.2, 0.9]])


@pytest.mark.slow
@pytest.mark.parametrize("data", EXAMPLES, ids=lambda data: next(iter(data)))
def test_densities_are_numpyros(data):
    [(name, arguments)] = data.items()
    theirs = getattr(dist, name)(**{key: float(value) for key, value in arguments.items()})
    ours = Distribution.read(theirs)
    assert ours == Distribution.read(data)
    values = ours.at(np.linspace(-2.5, 2.5, 7))
    assert np.allclose(ours.log_density(values), jax.jit(theirs.log_prob)(values), atol=1e-4)


@pytest.mark.parametrize("data", EXAMPLES, ids=lambda data: next(iter(data)))
def test_scores_hold_in_both_tails(data):
    ours = Distribution.read(data)
    assert Distribution.read(json.loads(json.dumps(ours.to_data(), allow_nan=False))) == ours
    scores = np.linspace(-6, 6, 25)
    assert np.allclose(ours.scores(ours.at(scores)), scores, atol=1e-5)
    for start in (-6, -0.5, 5):  # the density's integral is the probability between two scores
        values = ours.at(np.linspace(start, start + 1, 201))
        mass = integrate.simpson(np.exp(ours.log_density(values)), x=values)
        assert mass == pytest.approx(np.diff(stats.norm.cdf([start, start + 1]))[0], rel=1e-4)


@pytest.mark.parametrize(
    "matrix",
    [
        {"covariance_matrix": COVARIANCE},
        {"precision_matrix": np.linalg.inv(COVARIANCE)},
        {"scale_tril": np.linalg.cholesky(COVARIANCE)},
    ],
)
def test_a_multivariate_normal_by_any_of_its_matrices(matrix):
    ours = Distribution.read(dist.MultivariateNormal(np.array([0.1, 2.0]), **matrix))
    assert ours.to_data()["MultivariateNormal"]["loc"] == [0.1, 2.0]
    assert Distribution.read(ours.to_data()) == ours
    moves = ours.at(np.eye(2)) - [0.1, 2.0]
    assert np.allclose(moves.T @ moves, COVARIANCE)
    assert np.allclose(ours.scores(ours.at([1.0, -6.0])), [1, -6])
    expected = stats.multivariate_normal([0.1, 2], COVARIANCE).logpdf([1, 1])
    assert ours.log_density([1, 1]) == pytest.approx(expected)
    assert ours.entries()[0].at(1) == pytest.approx(2.1)


def test_batches_are_vectors_with_the_decimals_as_typed():
    batch = Distribution.read(dist.Gumbel(np.float32([0.1, 0.7]), 0.3).to_event(1))
    assert batch.to_data() == {"Gumbel": {"loc": [0.1, 0.7], "scale": 0.3}}
    assert batch.entries()[1] == Distribution.read({"Gumbel": [0.7, 0.3]})
    assert np.allclose(
        batch.at([[1, -1]]), stats.gumbel_r([0.1, 0.7], 0.3).ppf([0.841345, 0.158655])
    )
    expanded = Distribution.read(dist.Normal(0, 2).expand([3]))
    assert expanded.size == 3 and Distribution.read(expanded.to_data()) == expanded
    assert expanded.log_density([0, 1, 2]) == pytest.approx(
        stats.norm(0, 2).logpdf([0, 1, 2]).sum()
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: dist.Poisson(3.0), "Poisson cannot be used.*Cases"),
        (lambda: dist.TruncatedCauchy(low=0.0), "TruncatedCauchy cannot be used"),
        (lambda: dist.Normal(np.zeros((2, 3)), 1), r"shape \(2, 3\)"),
        (lambda: stats.norm(), "one of NumPyro's"),
        (lambda: {"normal": [0, 1]}, "Did you mean 'Normal'"),
        (lambda: {"Normal": {"mean": 0}}, "no argument 'mean'"),
        (lambda: {"Normal": [0, 1, 2]}, "takes 2 arguments"),
        (lambda: {"Normal": [0, 0]}, "scale must be above zero"),
        (lambda: {"Normal": [0, "5%"]}, "scale must be a number"),
        (lambda: {"Normal": [[0, 1], [1, 2, 3]]}, "different lengths"),
        (lambda: {"Weibull": [1]}, "needs its argument concentration"),
        (lambda: {"Uniform": [2, 1]}, "below its high"),
        (lambda: {"MultivariateNormal": [[0, 0], [[1, 2], [2, 1]]]}, "positive definite"),
        (lambda: {"MultivariateNormal": [[0, 0], [[1, 0.5], [0, 1]]]}, "symmetric"),
        (lambda: {"MultivariateNormal": [[0, 0], [1, 1]]}, "square matrix"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Distribution.read(given())


@pytest.mark.slow
def test_no_jax_is_loaded():
    program = (
        "import sys; from pplsbo_ppl.problem.uncertain import Uncertain;"
        "Uncertain({'Normal': [0, 1]}); assert 'scipy.stats' not in sys.modules;"
        "Uncertain({'Gamma': [2, 1]}); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
