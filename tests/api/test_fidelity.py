"""Studies with levels of fidelity, as a user meets them."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import pplsbo_ppl as pb

MESH = pb.Fidelity({"coarse": 1, "fine": 10})
BOX = {"b": (1, 4), "h": (1, 6), "c": (0, 1)}


def beam(p):
    """The coarse mesh is 12% low in stress. The least mass is 5.477, at b = 1 and c = 0.3."""
    stress = 30 / (p["b"] * p["h"] ** 2) * (1 + (p["c"] - 0.3) ** 2)
    return {"mass": p["b"] * p["h"], "stress": stress * (0.88 if p.get("mesh") == "coarse" else 1)}


def problem_with(mesh=MESH, **variables):
    return pb.Problem(BOX | variables | {"mesh": mesh}, "mass", ["stress <= 1"])


def levels_of(study):
    return [trial.params["mesh"] for trial in study.trials]


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    study = pb.Study(problem_with(), tmp_path_factory.mktemp("levels"), seed=0)
    assert study.optimize(beam, 9).message == "The budget of 9 is spent."
    return study


def test_the_answer_is_confirmed_at_the_last_level_within_the_budget(searched):
    levels = levels_of(searched)
    assert 8 < levels.count("fine") + levels.count("coarse") / 10 <= 9
    assert levels[-1] == searched.best.params["mesh"] == "fine"
    assert searched.best.outputs["mass"] == pytest.approx(30**0.5, rel=0.01)
    assert not any(t.feasible for t in searched.trials if t.params["mesh"] == "coarse")


def test_predictions_are_of_the_last_level_unless_a_design_names_another(searched):
    design = {"b": 1.2, "h": 5, "c": 0.3}
    found = searched.predict([design, design | {"mesh": "coarse"}, design | {"mesh": "fine"}])
    assert found["stress_mean"].tolist() == pytest.approx([1, 0.88, 1], rel=0.03)
    drawn = searched.sample(design | {"mesh": "coarse"}, draws=50)
    assert float(drawn["stress"].mean()) == pytest.approx(0.88, rel=0.03)
    with pytest.raises(ValueError, match="one level"):
        searched.sample([design, design | {"mesh": "coarse"}])
    with pytest.raises(ValueError, match="one of 'coarse', 'fine'"):
        searched.predict(design | {"mesh": "medium"})


def test_an_export_keeps_the_levels_and_reads_back(searched):
    again = pb.Study(problem_with())
    again.add(pb.Study.open(searched.path).to_dataframe())
    assert levels_of(again) == levels_of(searched)
    assert again.best.params == searched.best.params


@pytest.mark.slow
def test_the_report_compares_the_levels(searched, tmp_path):
    found = searched.diagnostics()
    stress = found["agreement"].set_index("output").loc["stress"]
    assert stress["followed"] and stress["bias"] == pytest.approx(-0.12, abs=0.03)
    assert 8 < found["spending"]["spent"].sum() <= 9 + 1e-9
    assert not [verdict for verdict in found.verdicts if verdict.topic == "fault"]
    assert all(found.plot(name).axes for name in ("levels", "agreement", "spending"))
    page = searched.report(tmp_path / "report.html").read_text("utf-8")
    assert "Where they disagree" in page and "could not be drawn" not in page


def test_a_report_that_lacks_fine_results_says_that_only_those_count(tmp_path):
    study = pb.Study(problem_with(), seed=0)
    designs = [{"b": 2, "h": h, "c": 0.3} for h in (4, 5)]
    study.add([design | beam(design) for design in designs], level="fine")
    page = study.report(tmp_path / "report.html").read_text("utf-8")
    assert "With 2 last-level results, it is too early" in page and "complete row" not in page
    assert "over 3 variables" in page


def test_a_resumed_study_repeats_an_unbroken_one(tmp_path):
    whole = pb.Study(problem_with(), seed=1)
    for _ in range(18):
        for study in (whole, pb.Study(problem_with(), tmp_path, seed=1)):
            trial = study.ask()
            study.tell(trial, beam(trial.params))
    assert pb.Study.open(tmp_path).trials == whole.trials


def test_a_batch_does_not_spend_on_the_last_level_while_its_first_results_are_awaited():
    study = pb.Study(problem_with(), seed=0)
    first = study.ask_batch(20)
    assert levels_of(study).count("fine") == 3
    for trial in first:
        study.tell(trial, beam(trial.params))
    assert len({tuple(trial.params.values()) for trial in study.ask_batch(5)}) == 5


@pytest.mark.parametrize("fails", [lambda p: True, lambda p: p["b"] < 1.5], ids=["all", "some"])
def test_the_optimum_is_found_where_only_the_coarse_level_fails(fails):
    def simulate(p):
        return beam(p) | ({"stress": math.nan} if p["mesh"] == "coarse" and fails(p) else {})

    study = pb.Study(problem_with(), seed=0)
    assert study.optimize(simulate, 18, target=5.6).reason == "target"


def test_a_last_level_that_always_fails_stops_the_run():
    study = pb.Study(problem_with(), seed=0)
    stop = study.optimize(lambda p: beam(p) if p["mesh"] == "coarse" else 1 / 0, 50)
    assert stop.reason == "failures" and levels_of(study).count("fine") == 8


def test_levels_can_be_declared_on_a_stored_study(tmp_path):
    pb.Study(pb.Problem(BOX, "mass", ["stress <= 1"]), tmp_path, seed=0).optimize(beam, 4)
    with pytest.raises(ValueError, match="existing='fine'"):
        pb.Study(problem_with(), tmp_path)
    pb.Study(problem_with(pb.Fidelity({"coarse": 1, "fine": 10}, existing="fine")), tmp_path)
    study = pb.Study(problem_with(), tmp_path)
    assert levels_of(study) == ["fine"] * 4
    assert study.ask().params["mesh"] == "coarse"


def test_an_old_table_is_learnt_from_and_its_level_is_never_run():
    rows = [
        dict(zip(BOX, x, strict=True))
        for x in np.random.default_rng(0).uniform([1, 1, 0], [4, 6, 1], (40, 3))
    ]
    table = pd.DataFrame([row | beam(row | {"mesh": "coarse"}) for row in rows])
    study = pb.Study(problem_with(pb.Fidelity({"old": None, "fine": 1})), seed=0)
    with pytest.raises(ValueError, match="no column 'mesh'"):
        study.add(table)
    with pytest.raises(ValueError, match="no level 'older'"):
        study.add(table, level="older")
    study.add(table, level="old")
    assert study.best is None
    study.optimize(beam, 7)
    assert levels_of(study)[40:] == ["fine"] * 7
    assert study.best.outputs["mass"] == pytest.approx(30**0.5, rel=0.02)


def test_a_small_catalogue_is_exhausted_at_the_last_level():
    study = pb.Study(problem_with(b=pb.Discrete([1, 2]), h=pb.Integer(4, 6), c=0.3), seed=0)
    assert study.optimize(beam, 20).reason == "exhausted"
    assert levels_of(study).count("fine") == 6
    assert study.best.outputs["mass"] == 6


@pytest.mark.slow
def test_three_levels_with_vectors_and_formulas():
    def simulate(p):
        return {"stress": (np.array([4, 3, 2, 1]) / np.array(p["t"]) ** 2 * (1 - 1 / p["cells"]))}

    variables = {"t": pb.Real(0.5, 4, size=4), "cells": pb.Fidelity({5: 1, 20: 5, 1000: 30})}
    problem = pb.Problem(variables, "mass", ["max(abs(stress)) <= 1"], formulas={"mass": "sum(t)"})
    study = pb.Study(problem, seed=0)
    study.optimize(simulate, 9)
    assert study.best.params["cells"] == 1000
    assert study.best.outputs["mass"] == pytest.approx(np.sqrt([4, 3, 2, 1]).sum(), rel=0.02)


@pytest.mark.slow
def test_a_front_is_of_the_last_level_and_is_widened_by_the_cheap_rows():
    moments = np.array([4, 3, 2, 1])

    def simulate(p):
        t, bias = np.array(p["t"]), 0.88 if p["mesh"] == "coarse" else 1
        return {"stress": bias * moments / t**2, "sag": bias * (moments**2 / t**3).sum()}

    variables = {"t": pb.Real(0.5, 4, size=4), "mesh": MESH}
    problem = pb.Problem(variables, ["mass", "sag"], ["stress <= 2"], formulas={"mass": "sum(t)"})
    study = pb.Study(problem, seed=0)
    study.optimize(simulate, 15)
    assert {trial.params["mesh"] for trial in study.front} == {"fine"}
    mass, sag = np.array([[t.outputs["mass"], t.outputs["sag"]] for t in study.front]).T
    assert len(mass) >= 6 and np.ptp(mass) > 4
    # By Lagrange, the thicknesses on the front follow the square roots of the moments.
    assert np.median(sag * mass**3) == pytest.approx(np.sqrt(moments).sum() ** 4, rel=0.03)
    coarse = [t.params["t"] for t in study.trials if t.params["mesh"] == "coarse"]
    assert pdist(coarse, "chebyshev").min() > 0.03


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.floats(1.01, 1e6))
def test_a_tiny_budget_is_kept_and_goes_to_the_last_level(budget, ratio):
    study = pb.Study(problem_with(pb.Fidelity({"coarse": 1, "fine": ratio})), seed=0)
    study.optimize(beam, budget)
    assert levels_of(study) == ["fine"] * budget


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pb.Fidelity(["coarse", "fine"]), "dict from levels to costs"),
        (lambda: pb.Fidelity({"fine": 1}), "two levels"),
        (lambda: pb.Fidelity({"fine": 10, "coarse": 1}), "cheapest first"),
        (lambda: pb.Fidelity({"coarse": 1, "fine": None}), "needs a cost"),
        (lambda: pb.Fidelity({"coarse": 0, "fine": 1}), "above zero"),
        (lambda: pb.Fidelity({"coarse": "1 h", "fine": 1}), "cost of the level 'coarse'"),
        (lambda: pb.Fidelity({"coarse": 1, "fine": 2}, existing="fin"), "'fine'"),
        (lambda: problem_with(step=MESH), "one Fidelity"),
        (lambda: pb.Problem({"b": (0, 1), "m": MESH}, "f", ["b <= (m == 'fine')"]), "Fidelity"),
        (lambda: pb.Study(problem_with(), method="ppls"), "'ppls' cannot use levels"),
        (lambda: pb.minimize(sum, [(0, 1), MESH]), "no Fidelity"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
