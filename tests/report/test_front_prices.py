"""Prices with several objectives, on a front that is known by formula.

The limit holds y at 3 along the whole front. Relaxing it lowers y at a rate of 1.5, and x must then
grow to keep the sag, so the mass falls at `1.5 * (2 - x² / 72)`.
"""

import functools

import numpy as np
import pytest
from scipy.stats import qmc

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.decisions.prices import find_prices
from pplsbo_ppl.analysis.decisions.questions import Questions

VARIABLES, LIMITS = {"x": (2, 10), "y": (1, 6)}, ["stress <= 2", "x + y <= 15"]


def simulate(x, y):
    sag = 8 / x + 1 / y
    return {"x": x, "y": y, "mass": x + 2 * y, "sag": sag, "stiffness": 1 / sag, "stress": 6 / y}


def price_at(x):
    return 1.5 * (2 - x**2 / 72)


@functools.cache
def study_of(minimize=("mass", "sag"), maximize=None):
    study = pb.Study(pb.Problem(VARIABLES, list(minimize), LIMITS, maximize=maximize), seed=0)
    designs = [*([2, 1] + [8, 5] * qmc.Halton(2, rng=0).random(24))]
    designs += [(x, 3.001) for x in np.linspace(2, 10, 9)]
    study.add([simulate(*design) for design in designs])
    return study


def prices(study, design):
    return find_prices(Questions(study._snapshot(), design)).set_index("constraint")


@pytest.mark.parametrize("x", [3, 6, 9])
@pytest.mark.parametrize("statement", [(), (("mass",), "stiffness")], ids=["sag", "stiffness"])
def test_a_price_is_the_gain_in_the_first_objective_while_the_other_is_held(statement, x):
    table = prices(study_of(*statement), {"x": x, "y": 3})
    assert table.loc["stress <= 2", "price"] == pytest.approx(price_at(x), rel=0.05)
    assert table.loc["x + y <= 15", "price"] == 0


def test_the_order_of_the_objectives_decides_the_units():
    """With the mass held, x grows twice as fast as y falls."""
    table = prices(study_of(("sag", "mass")), {"x": 4, "y": 3})
    assert table.loc["stress <= 2", "price"] == pytest.approx(1.5 * (16 / 4**2 - 1 / 9), rel=0.05)


def test_limits_are_priced_at_the_knee_unless_a_design_is_named():
    study = study_of()
    found = study.diagnostics()
    knee = study.trials[found["front"].query("knee")["id"].iloc[0]]
    named = next(trial for trial in study.front if trial.params["x"] == 9)
    assert knee.params["x"] < 7
    for trial, each in (knee, found), (named, study.diagnostics(design=named)):
        row = each["prices"].iloc[0]
        assert row["constraint"] == "stress <= 2"
        assert row["price"] == pytest.approx(price_at(trial.params["x"]), rel=0.05)
        assert row["low"] <= price_at(trial.params["x"]) <= row["high"]


def test_a_design_that_is_not_the_problems_is_refused():
    with pytest.raises(ValueError, match="'y'"):
        study_of().diagnostics(design={"x": 3})
