"""Levels of fidelity with a surrogate of the user's, and their export to ArviZ."""

import functools

import numpy as np
import pytest
from scipy.stats import qmc

import pplsbo_ppl as pb
from tests.surrogate.models import power_law

SIZES = {"b": (1, 4), "h": (1, 6)}
COSTS = {"coarse": 1, "medium": 3, "fine": 10}
OWN = {"stress": pb.Surrogate(power_law, standardize=False)}
TESTS = [{"b": 1.5, "h": 2.5}, {"b": 3, "h": 1.5}, {"b": 2, "h": 3}]


def simulate(p):
    """The medium stress is no power law. The least mass at the last level is 5.477."""
    stress = 30 / (p["b"] * p["h"] ** 2)
    biased = {"coarse": 0.8 * stress * p["b"] ** 0.05, "medium": 0.9 * stress + 0.02}
    return {"stress": biased.get(p["mesh"], stress)}


def study_of(rows, own=True):
    """Add so many `rows` at each level. No two share a design."""
    mesh = pb.Fidelity({level: COSTS[level] for level in rows})
    problem = pb.Problem(SIZES | {"mesh": mesh}, "b * h", ["stress <= 1"])
    study, points = pb.Study(problem, seed=0, surrogate=OWN if own else None), qmc.Halton(2, rng=0)
    for level, count in rows.items():
        designs = [{"b": 1 + 3 * u, "h": 1 + 5 * v, "mesh": level} for u, v in points.random(count)]
        if designs:
            study.add([design | simulate(design) for design in designs])
    return study


@functools.cache
def three(own=True):
    return study_of({"coarse": 24, "medium": 8, "fine": 3}, own)


@pytest.mark.slow
@pytest.mark.parametrize("level", COSTS)
def test_each_level_is_predicted_and_drawn(level):
    designs = [design | {"mesh": level} for design in TESTS]
    true = [simulate(design)["stress"] for design in designs]
    found, drawn = three().predict(designs), three().sample(designs, draws=200)["stress"]
    assert found["stress_mean"].tolist() == pytest.approx(true, rel=0.05)
    np.testing.assert_allclose(drawn.mean("draw"), found["stress_mean"], rtol=0.03)
    assert (drawn.std("draw") < 1.3 * found["stress_sd"].to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize(("own", "rows"), [(True, 3), (False, 5)])
def test_the_export_is_of_the_discrepancy_and_predicts_the_last_level(own, rows):
    study = study_of({"coarse": 24, "medium": rows}, own)
    data, last = study.to_arviz("surrogate"), study.trials[24:]
    observed = data.observed_data["y"].sel(output="stress")
    assert observed["row"].values.tolist() == [trial.id for trial in last]
    assert observed.values.tolist() == [trial.outputs["stress"] for trial in last]
    assert 0.8 < float(data.posterior["rho"].median()) < 1.4
    predicted = data.posterior_predictive["y"].sel(output="stress").median(["chain", "draw"])
    np.testing.assert_allclose(predicted, observed, atol=0.15 * float(observed.std()))
    assert np.isfinite(data.log_likelihood["y"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("own", [True, False])
def test_three_levels_are_exported(own):
    data = three(own).to_arviz("surrogate")
    assert data.observed_data["y"].shape == (3, 1)
    assert np.isfinite(data.posterior["rho"]).all()


@pytest.mark.slow
def test_the_report_is_whole(tmp_path):
    study = study_of({"coarse": 24, "fine": 12})
    found = study.diagnostics()
    assert [verdict.detail for verdict in found.verdicts if verdict.topic == "fault"] == []
    assert found["agreement"]["bias"].item() == pytest.approx(-0.16, abs=0.05)
    assert "Where they disagree" in study.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_search_ends_near_the_optimum_of_the_last_level():
    study = study_of({"coarse": 0, "fine": 0})
    study.optimize(simulate, 9)
    assert any(trial.origin == "search" for trial in study.trials)
    assert study.best.params["mesh"] == "fine"
    assert study.best.params["b"] * study.best.params["h"] < 1.05 * 30**0.5
