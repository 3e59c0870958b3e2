import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.measured import Measured, Observed
from pplsbo_ppl.problem.scope import Scope
from pplsbo_ppl.problem.uncertain import Uncertain

NORMAL = {"a": Uncertain({"Normal": [1, 2]})}


def misfit(measured, values, variables=NORMAL):
    declared = Declaration(variables)
    observed = Observed.read({"y": measured}, declared)
    return float(observed.misfit(Scope(declared, {}, observed.shapes)).evaluate(values))


@pytest.mark.parametrize(
    "values",
    [
        [1.0, None, 3.0],
        (1, math.nan, 3),
        np.array([1, np.nan, 3], np.float32),
        np.ma.masked_equal([1, -99, 3], -99),
        pd.Series([1, pd.NA, 3], index=[0.1, 0.2, 0.3], dtype="Float64"),
    ],
)
def test_every_kind_of_list_gives_the_same_misfit_and_skips_its_gaps(values):
    found = misfit(Measured(values, sd=0.5), {"a": 5.0, "y[0]": 2.0, "y[2]": 1.0})
    assert found == pytest.approx(2**2 + 4**2 + 2**2)


def test_sd_may_be_a_list_a_share_or_a_dict():
    at = {"a": 1.0, "y[0]": 11.0, "y[2]": -22.0, "y.web": 11.0, "y.tip[1]": -22.0}
    for sd in [1, None, 2], [1, 0, 2], "10 %":
        assert misfit(Measured([10, None, -20], sd=sd), at) == pytest.approx(2)
    values, sd = {"web": 10, "tip": [None, -20]}, {"tip": [2, 2], "web": 1}
    assert misfit(Measured(values, sd=sd), at) == pytest.approx(2)


def test_a_flat_prior_adds_nothing_and_others_add_their_density():
    variables = {
        "u": Uncertain({"Uniform": [0, 9]}),
        "v": Uncertain({"LogUniform": [1, 99]}),
        "k": Uncertain({"LogNormal": [0, 0.5]}, size=2),
        "g": Uncertain({"Gamma": [3, 2]}),
    }
    at = {"u": 1.0, "v": 50.0, "k[0]": math.e, "k[1]": 1.0, "g": 4.0, "y": 0.0}
    gamma = stats.gamma(3, scale=0.5)
    expected = 4 - 2 * (gamma.logpdf(4) - gamma.logpdf(gamma.median()))
    assert misfit(Measured(0, sd=1), at, variables) == pytest.approx(expected)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.01, 3), st.integers(1, 60))
def test_a_learnt_noise_is_integrated_out(size, count):
    def exact(residual):
        def density(sd):
            return stats.halfnorm.pdf(sd) * stats.norm.pdf(residual, 0, sd) ** count

        area = integrate.quad(density, 1e-4, 8, points=[residual], epsabs=0, epsrel=1e-6)[0]
        return -2 * math.log(area)

    def ours(residual):
        at = {"a": 1.0, "y": residual} | {f"y[{place}]": residual for place in range(count)}
        return misfit(Measured([0] * count, sd={"HalfNormal": [1]}), at)

    assert ours(size) - ours(1.0) == pytest.approx(exact(size) - exact(1.0), abs=0.02)


def test_the_data_survive_json():
    given = {"y": Measured({"p": [1, None]}, sd={"HalfNormal": 2}), "z": Measured(2, sd="4%")}
    data = json.loads(json.dumps(Observed.read(given, Declaration(NORMAL)).to_data()))
    assert Observed.from_data(data) == given


@pytest.mark.parametrize(
    ("values", "sd", "message"),
    [
        ([1, 2], None, "needs sd="),
        ([1, "n/a"], 1, "None or NaN for a gap"),
        ([1, math.inf], 1, "finite"),
        ([], 1, "empty"),
        ([None, None], 1, "Every value is a gap"),
        ([1, 2], 0, "above zero"),
        ([1, 2], [1, -1], r"sd at \[1\] must be above zero"),
        ([1, 2], [1, None], "needs a number for its sd"),
        ([1, 2], [1, 1, 1], "have 2 numbers, but sd has 3"),
        ([1, 0], "4%", "with a floor"),
        ([1, 2], "0.04", "such as '4%'"),
        ([1, 2], {"Normal": [1, 1]}, "above zero, such as HalfNormal"),
    ],
)
def test_bad_data_are_refused(values, sd, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misfit(Measured(values, sd=sd), {})


def test_the_scores_lead_to_the_priors_quantiles():
    covariance = [[4, 3], [3, 9]]
    variables = {
        "g": Uncertain({"Gamma": [3, 2]}),
        "m": Uncertain({"MultivariateNormal": [[1, 2], covariance]}),
    }
    declared = Declaration(variables)
    scores = Observed.read({"y": Measured(1, sd={"HalfNormal": 2})}, declared).scores
    drawn = np.random.default_rng(0).normal(size=(20_000, 4))
    designs = scores.designs(drawn)
    low, high = np.array([[each.low, each.high] for each in declared.entries.values()]).T
    values = low + designs * (high - low)
    shares = stats.norm.cdf(drawn)
    assert values[:, 0] == pytest.approx(stats.gamma(3, scale=0.5).ppf(shares[:, 0]), rel=1e-4)
    assert np.cov(values[:, 1:].T) == pytest.approx(np.array(covariance), rel=0.05)
    assert scores.noises(drawn)[:, 0] == pytest.approx(stats.halfnorm.ppf(shares[:, 3], 0, 2), 1e-4)
    assert scores.of_designs(designs) == pytest.approx(drawn[:, :3], abs=1e-6)
