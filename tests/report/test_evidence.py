"""Advice rests on evidence: headroom, the price of an active limit, and a front under noise."""

from dataclasses import replace

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.decisions.headroom import find_headroom
from pplsbo_ppl.analysis.decisions.prices import find_prices
from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.cli import summary
from pplsbo_ppl.report.collecting import diagnose_search
from tests.report.studies import verdict
from tests.report.test_decisions import LIMITS, study_of


def searched(optima=(), **arguments):
    """Pass off a table that closes in on the optimum as a search, with descents that ended."""
    snapshot = study_of(**arguments)._snapshot()
    trials = [replace(trial, origin="search") for trial in snapshot.trials]
    for place, optimum in enumerate(optima):
        trials[place] = replace(trials[place], diagnostics={"optimum": optimum})
    return Questions(replace(snapshot, trials=tuple(trials)))


def test_little_is_left_only_once_a_second_descent_has_gained_nothing():
    slight = 0.01 * searched().snapshot.best.outputs["mass"]
    assert find_headroom(searched()).high > slight
    assert find_headroom(searched(optima=[40])).high > slight
    assert find_headroom(searched(optima=[40, 40])).high < slight


@pytest.mark.slow
def test_descents_that_are_stuck_at_a_kink_do_not_stop_a_run():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0][:6, :6]
    study = pb.Study(pb.Problem({"x": pb.Real(-2, 2, size=6)}, "f"), seed=3)
    stop = study.optimize(
        lambda p: {"f": 5 + np.abs(turn @ (np.array(p["x"]) - 0.5)).sum()}, 100, headroom="1%"
    )
    assert stop.reason == "budget" or study.best.outputs["f"] <= 5 * 1.02


def test_descents_do_not_hide_what_a_relaxed_limit_would_gain():
    questions = searched(optima=[40, 40], constraints=["deflection <= 13"])
    assert find_headroom(questions).high > 0.05 * questions.snapshot.best.outputs["mass"]


def test_an_active_limit_may_cost_something_even_if_it_seems_free():
    stress = max(study_of().best.outputs["stress"])
    limits = [LIMITS[0], f"stress <= {1.003 * stress}", "mass <= 100"]
    prices = find_prices(Questions(study_of(constraints=limits)._snapshot()))
    prices = prices.set_index("constraint")
    assert prices.loc[limits[1], "low"] == 0 < prices.loc[limits[1], "high"]
    assert prices.loc[limits[2], "high"] == 0


@pytest.mark.slow
def test_a_run_with_fewer_results_than_variables_does_not_stop():
    sizes = np.random.default_rng(60).uniform(0.2, 3, 60)
    problem = pb.Problem({"t": pb.Real(0.2, 8, size=60)}, "m", [f"d <= {sizes.sum() / 2}"])
    study = pb.Study(problem, seed=1)
    stop = study.optimize(
        lambda p: {"m": sum(p["t"]), "d": (sizes**2 / p["t"]).sum()}, 45, headroom="1%"
    )
    assert stop.reason == "budget"
    assert study._headroom().high == np.inf


@pytest.mark.slow
def test_a_noisy_front_holds_only_designs_that_keep_their_limit(tmp_path):
    rng = np.random.default_rng(0)

    def simulate(params):
        x, y = params["x"], params["y"]
        return {"a": x, "b": y, "g": (1 + 0.05 * rng.normal()) / (x * y)}

    problem = pb.Problem({"x": (0.3, 3), "y": (0.3, 3)}, ["a", "b"], ["g <= 1"])
    pb.Study(problem, tmp_path / "study", seed=0).optimize(simulate, 50)
    study = pb.Study.open(tmp_path / "study")
    front, snapshot = study.front, study._snapshot()
    assert len(front) >= 5
    assert all(trial.params["x"] * trial.params["y"] >= 1 for trial in front)
    assert all(trial.diagnostics["probability_feasible"] >= 0.95 for trial in front)
    assert [trial.id for trial in snapshot.front] == [trial.id for trial in front]
    assert "least sure" in verdict(diagnose_search(snapshot), "noise").detail
    assert "a model chose these" in summary.front_block(problem._formulation, front)
