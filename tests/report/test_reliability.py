"""The report under uncertain inputs, on a tie whose chance of failing is known exactly."""

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import pplsbo_ppl as pb
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.report.wording import chance
from tests.report.studies import page_of, verdict

MARKUP = "<img src=x>$a^$"
LOADS = {"dead": pb.Uncertain(dist.Normal(10, 0.6)), MARKUP: pb.Uncertain(dist.Normal(5, 0.8))}
LIMIT = "probability(stress <= 1) >= 0.99"


def tie(params):
    """The load is normal, with mean 15 and sd 1."""
    factor = {"hot": 1.0, "cold": 0.5}[params.get("case", "hot")]
    return {"stress": factor * (params["dead"] + params[MARKUP]) / params["area"]}


def run(budget, largest=30, objectives="area", more=(), **labels):
    variables = {"area": (8, largest), **LOADS, **dict(more)}
    study = pb.Study(pb.Problem(variables, objectives, [LIMIT], **labels), seed=0)
    study.optimize(tie, budget=budget)
    return study


@pytest.mark.parametrize(
    ("probability", "text"),
    [(0.99865, "99.865%"), (0.9, "90%"), (0.5, "50%"), (0.999999, "99.9999%"), (2e-4, "0.02%")],
)
def test_a_chance_keeps_its_nines(probability, text):
    assert chance(probability) == text


@settings(derandomize=True)
@given(st.floats(1e-6, 0.5))
def test_a_chance_keeps_the_rarer_outcome(rarer):
    assert 1 - float(chance(1 - rarer)[:-1]) / 100 == pytest.approx(rarer, rel=0.051)
    assert chance(1 - rarer / 1e7) == "over 99.9999%"


def test_too_early_for_estimates(tmp_path):
    study = run(2)
    assert "Estimates under uncertain inputs need" in page_of(study, tmp_path)
    assert "<b>2</b> complete" in study._repr_html_()
    with pytest.raises(Unavailable, match="uncertain inputs"):
        study.diagnostics()["headroom"]


@pytest.mark.slow
def test_chances_blame_and_the_cost_of_a_nine(tmp_path):
    study = run(24, baseline={"area": 16})
    diagnostics = study.diagnostics()
    (row,) = diagnostics["margins"].itertuples()
    assert 1 - row.value == pytest.approx(ndtr(15 - study.best.params["area"]), rel=0.1)
    assert row.low <= row.value <= row.high and row.status == "active"
    shares = diagnostics["blame"].set_index("input")["share"]
    assert shares[[MARKUP, "dead"]].tolist() == pytest.approx([0.64, 0.36], abs=0.05)
    assert diagnostics["nines"]["cost"].item() == pytest.approx(np.diff(ndtri([0.99, 0.999])), 0.05)
    for name in diagnostics:
        diagnostics.plot(name)
    page = page_of(study, tmp_path)
    assert "Baseline: 84" in page and "The baseline is not feasible" in page
    assert "How much freedom" not in page and "survive manufacture" not in page
    for text in page, study._repr_html_():
        assert "a model's estimates" in text and MARKUP not in text and "rial -1" not in text


@pytest.mark.slow
def test_the_closest_design_if_none_is_reliable(tmp_path):
    study = run(16, largest=16)
    (row,) = study.diagnostics()["margins"].itertuples()
    assert row.status == "violated" and row.value == pytest.approx(ndtr(1), abs=0.02)
    assert LIMIT in verdict(study.diagnostics(), "infeasible").detail
    assert "Closest design" in page_of(study, tmp_path)


@pytest.mark.slow
def test_a_problem_with_no_probability(tmp_path):
    problem = pb.Problem({"area": (8, 30), **LOADS}, "expected(stress) + sd(stress) + area / 16")
    study = pb.Study(problem, seed=0)
    study.optimize(tie, budget=16)
    diagnostics = study.diagnostics()
    assert diagnostics["estimates"]["value"].tolist() == pytest.approx([15 / 16, 1 / 16], rel=0.05)
    assert "nines" not in diagnostics and verdict(diagnostics, "estimates").level == "good"
    assert "another nine" not in page_of(study, tmp_path)


@pytest.mark.slow
def test_the_page_with_cases_and_a_front(tmp_path):
    objectives, cases = ["area", "max(expected(stress))"], {"case": pb.Cases(["cold", "hot"])}
    study = run(24, objectives=objectives, more=cases)
    deciding = study.diagnostics()["deciding"].groupby("constraint")["case"].agg(list)
    assert deciding["max(expected(stress))"] == deciding[LIMIT] == ["hot"]
    assert "How reliable is the knee?" in page_of(study, tmp_path)
