"""The report of a study with cases. Its two worst cases are known: one bends it each way."""

import functools
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.report.collecting import diagnose_search
from tests.report.studies import page_of, verdict

MARKUP = "<img src=x>$a^$"
LOADS = {MARKUP: (1, 10), "gust": (6, 1), "taxi": (2, 2), "parked": (1, 1)}
CASES = pb.Cases({name: {"fx": fx, "fy": fy} for name, (fx, fy) in LOADS.items()})
VARIABLES = {"b": (1, 5), "h": (1, 10), "case": CASES}


def beam(params):
    b, h, (fx, fy) = params["b"], params["h"], LOADS[params["case"]]
    outputs = {"mass": b * h, "stress": 6 * fy / (b * h**2) + 6 * fx / (b**2 * h)}
    return outputs | ({"sag": 10 / (b * h**3)} if params["case"] == "gust" else {})


def study_of(designs, cases=LOADS, **labels):
    problem = pb.Problem(VARIABLES, "max(mass)", ["stress <= 1", "sag.gust <= 2"], **labels)
    study = pb.Study(problem, seed=0)
    add(study, designs, cases)
    return study


def add(study, designs, cases):
    rows = [{"b": b, "h": h, "case": case} for b, h in designs for case in cases]
    study.add(pd.DataFrame([row | beam(row) for row in rows]))


def quickly(study):
    return diagnose_search(study._snapshot(fit=False))


def test_what_is_missing_before_any_design_has_had_every_case(tmp_path):
    study = study_of([(3, 6)], ["gust", "parked"])
    found = verdict(study.diagnostics(), "unconfirmed")
    assert f"cases {MARKUP} and taxi" in found.detail and "2 more simulations" in found.advice
    assert verdict(study.diagnostics(), "constant") is None  # one design has but one mass
    page = page_of(study, tmp_path)
    assert MARKUP not in page and f"cases {MARKUP} and taxi" in unescape(page)


def test_the_first_screen_has_the_outputs_by_case(tmp_path):
    study = study_of([(4, 8), (2.8, 5.04)], baseline={"b": 4, "h": 8}, units={"mass": "kg"})
    diagnostics = study.diagnostics()
    outputs = diagnostics["by_case"].set_index(["case", "output"])["value"]
    for case in LOADS:
        assert outputs[case, "stress"] == beam({"b": 2.8, "h": 5.04, "case": case})["stress"]
    assert ("taxi", "sag") not in outputs
    deciding = diagnostics["deciding"].groupby("constraint")["case"].agg(set).to_dict()
    assert deciding == {
        "max(mass)": {None},
        "stress <= 1": {MARKUP, "gust"},
        "sag.gust <= 2": {"gust"},
    }
    assert verdict(diagnostics, "baseline") is None  # it is feasible
    for page in page_of(study, tmp_path), study._repr_html_():
        assert MARKUP not in page and "56% below the 32 kg of the baseline" in page
        assert len(re.findall(r'class="n active">0.99', page)) == 2
        assert "<b>8</b> complete" in page and "<b>2</b> designs in every case" in page


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(range(1, 10)))
def test_the_worst_entry_decides_however_a_limit_is_written(values):
    limits = ["y <= 20", "max(abs(y)) <= 30", "min(y) >= -5", "sum(y) <= 99"]
    study = pb.Study(pb.Problem({"x": (0, 1), "case": pb.Cases([7, 8, 9])}, "x", limits), seed=0)
    table = pd.DataFrame(np.reshape(values, (3, 3)), columns=["y[0]", "y[1]", "y[2]"])
    study.add(table.assign(x=0.5, case=[7, 8, 9]))
    found = quickly(study)["deciding"].groupby("constraint")["case"].agg(list)
    highest, lowest = ([7 + values.index(value) // 3] for value in (9, 1))
    assert found[limits].tolist() == [highest, highest, lowest, [7, 8, 9]]


def test_failures_are_counted_by_case_and_tell_no_path(tmp_path):
    study = study_of([(4, 8)])
    trial = study.ask()
    study.fail(trial, "no mesh in /home/someone/private/job.inp")
    counts = quickly(study)["cases"].set_index("case")
    assert counts["complete"].tolist() == [1] * 4
    assert counts["failed"][trial.params["case"]] == counts["failed"].sum() == 1
    page = page_of(study, tmp_path)
    assert "1 of 5 trials failed" in page and "private" not in page


@functools.cache
def searched():
    study = study_of([(4, 8)])
    study.optimize(beam, budget=50)
    return study


@pytest.mark.slow
def test_the_cases_that_never_mattered(tmp_path):
    diagnostics = searched().diagnostics()
    cases = diagnostics["cases"].set_index("case")
    assert (cases["worst"] > 0).tolist() == [True, True, False, False]
    assert cases["complete"].sum() == 54
    assert "taxi and parked" in verdict(diagnostics, "idle_cases").detail
    # The mass is 14.069 at the limit, and goes as stress ** (-2 / 3).
    price = diagnostics["prices"].set_index("constraint")["price"]["stress <= 1"]
    assert price == pytest.approx(14.069 * 2 / 3, rel=0.05)
    checked = diagnostics["leave_one_out"]["output"].value_counts()
    assert checked["sag"] == cases["complete"]["gust"] and checked["stress"] == 54
    for name in diagnostics:
        diagnostics.plot(name)
    assert MARKUP not in page_of(searched(), tmp_path)


@pytest.mark.slow
def test_a_better_design_that_lacks_cases_is_not_taken_for_a_stall():
    study = study_of([(4, 8)])
    designs = [(t.params["b"], t.params["h"]) for t in searched().trials]
    add(study, sorted(set(designs) - {(4, 8)}), [MARKUP, "gust"])
    diagnostics = study.diagnostics()
    assert study.best.outputs["max(mass)"] == 32
    left = diagnostics["headroom"].iloc[0]
    assert left["low"] <= 32 - 14.069 <= left["high"]
    assert verdict(diagnostics, "headroom").level == "note"
    assert "max(mass) = 14.0" in verdict(diagnostics, "promising").detail


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "objectives"),
    [({}, ["max(mass)", "max(stress)"]), ({"mesh": pb.Fidelity({"a": 1, "b": 4})}, "max(mass)")],
    ids=["front", "levels"],
)
def test_the_page_is_whole_in_combinations(more, objectives, tmp_path):
    study = pb.Study(pb.Problem(VARIABLES | more, objectives, ["stress <= 3"]), seed=0)
    study.optimize(beam, budget=32)
    assert "Which cases matter?" in page_of(study, tmp_path)
