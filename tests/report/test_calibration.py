"""The report of a calibration, on a straight line, whose posterior is known exactly."""

import numpy as np
import numpyro.distributions as dist
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.errors import Unavailable
from tests.report.studies import page_of, verdict

MARKUP = "<img src=x>$a^$"
TIMES, SD = np.linspace(1, 3, 16), 0.1
DATA = 0.5 + 0.3 * TIMES + SD * np.random.default_rng(0).normal(size=len(TIMES))
PRIORS = {name: pb.Uncertain(dist.Normal(0, 1)) for name in ("start", "slope", MARKUP)}


def line(params):
    return {"y": params["start"] + params["slope"] * TIMES, "first": params["start"]}


def run(budget, data=DATA, **more):
    study = pb.Study(pb.Problem(PRIORS, observed={"y": pb.Measured(data, SD), **more}), seed=0)
    study.optimize(line, budget=budget)
    return study


def test_too_early_for_a_posterior(tmp_path):
    study = run(1)
    assert "a calibration needs at least" in page_of(study, tmp_path)
    shown = study._repr_html_()
    assert "Calibrate 3 parameters" in shown and MARKUP not in shown and "feasible" not in shown
    with pytest.raises(Unavailable, match="no design to advise on"):
        study.diagnostics()["freedom"]
    with pytest.raises(ValueError, match="Leave out the tolerances"):
        study.report(tmp_path, tolerances={"start": 0.1})


@pytest.mark.slow
def test_the_posterior_its_pairs_and_what_is_undetermined(tmp_path):
    study = run(20)
    diagnostics = study.diagnostics()
    features = np.c_[np.ones(len(TIMES)), TIMES] / SD
    covariance = np.linalg.inv(features.T @ features + np.eye(2))
    mean, sd = covariance @ features.T @ DATA / SD, np.sqrt(np.diag(covariance))
    table = diagnostics["parameters"].set_index("parameter")
    assert (abs(table["mean"].iloc[:2] - mean) < 0.2 * sd).all()
    assert table["undetermined"].tolist() == [False, False, True]
    assert "start with slope (-0.9" in verdict(diagnostics, "pairs").detail
    assert [verdict(diagnostics, topic).level for topic in ("fit", "simulations")] == ["good"] * 2
    for name in [*diagnostics, "residuals"]:
        diagnostics.plot(name)
    page = page_of(study, tmp_path)
    assert page.count("<svg") == 4 and MARKUP not in page
    assert not any(word in page for word in ("freedom", "Best design", "feasible", "manufacture"))


@pytest.mark.slow
def test_a_model_that_cannot_fit(tmp_path):
    study = run(16, DATA + (TIMES - 2) ** 2, first=pb.Measured(0.5, 1.0))
    assert verdict(study.diagnostics(), "fit").level == "warning"
    first_screen = page_of(study, tmp_path).partition('id="fit"')[0]
    assert "The model cannot fit the data within their noise" in first_screen
