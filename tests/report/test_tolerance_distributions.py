"""`study.robustness` with distributions, on a linear problem whose chances have a closed form."""

import functools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import norm

import pplsbo_ppl as pb

DESIGN = {"t": [2.0, 2.0]}


@functools.cache
def study():
    found = pb.Study(pb.Problem({"t": pb.Real(1, 3, size=2)}, "sum(t)", ["g >= 5.8"]), seed=0)
    designs = np.random.default_rng(0).uniform(1, 3, (20, 2))
    found.add([{"t": list(t), "g": t @ [1, 2]} for t in designs])
    return found


@pytest.mark.parametrize(
    ("tolerances", "variance"),
    [
        (dist.Normal(0, 0.05), 0.0125),
        ({"t": dist.Normal(0, 0.05)}, 0.0125),
        ({"t": [{"Normal": [0, 0.2]}, 0]}, 0.04),
        ({"t[1]": dist.Normal(0, 0.035)}, 0.0049),
        ({"t": dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.8], [0.8, 1]]) / 100)}, 0.082),
    ],
)
def test_chances_and_the_safer_design(tolerances, variance):
    found = study().robustness(tolerances, DESIGN, probability=0.999)
    assert 1 - found.probability_feasible == pytest.approx(norm.sf(0.2 / variance**0.5), rel=0.15)
    room = np.dot(found.robust.params["t"], [1, 2]) - 5.8
    assert 5e-4 < norm.sf(room / variance**0.5) < 1.2e-3


@pytest.mark.parametrize(
    ("tolerances", "message"),
    [
        ({"t[0]": dist.Normal(2, 0.05)}, r"tolerance of 't\[0\]'.*around zero"),
        ({"t": dist.Normal(np.zeros(3), 0.05)}, "3 entries"),
        ({"t": dist.Poisson(2)}, "Poisson"),
    ],
)
def test_distributions_that_cannot_serve_are_named(tolerances, message):
    with pytest.raises(ValueError, match=message):
        study().robustness(tolerances, DESIGN)
