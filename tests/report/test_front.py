"""A front that is known in closed form: with mass = a + b and deflection = 1 / a + 4 / b, it has
b = 2a and deflection = 9 / mass, until the limit on b takes over."""

import functools

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.errors import Unavailable
from tests.report.studies import verdict
from tests.report.test_plots import texts


def study_of(**goal):
    rng = np.random.default_rng(0)
    a = np.r_[rng.uniform(1, 6, 25), np.linspace(1, 6, 16)]
    b = np.r_[rng.uniform(2, 10, 25), (2 * a[25:]).clip(max=8)]
    table = pd.DataFrame({"a": a, "b": b, "idle": np.r_[rng.random(25), [0.5] * 16]})
    table = table.assign(mass=a + b, deflection=1 / a + 4 / b, width=1.5 * b)
    table = table.assign(stiffness=-table["deflection"], cost=(a - 3) ** 2, life=a * b)
    variables = {"a": (1, 6), "b": (2, 10), "idle": (0, 1)}
    problem = pb.Problem(variables, constraints=["width <= 12"], units={"mass": "kg"}, **goal)
    study = pb.Study(problem, seed=0)
    study.add(table)
    return study


@functools.cache
def found():
    study = study_of(minimize="mass", maximize="stiffness")
    return study, study.diagnostics()


def test_the_knee_and_the_extremes():
    study, diagnostics = found()
    front = diagnostics["front"].query("output == 'mass'")
    assert front["id"].tolist() == [trial.id for trial in study.front]
    assert diagnostics["front"].query("extreme")["value"].tolist() == pytest.approx([3, -2 / 3])
    # It lies where the front is parallel to the line between its ends.
    assert front.query("knee")["value"].item() == pytest.approx((9 * 11 / (7 / 3)) ** 0.5, abs=0.6)
    volumes = diagnostics["hypervolume"]["hypervolume"]
    assert volumes.is_monotonic_increasing and 0 < volumes.iloc[5] < volumes.iloc[-1] < 1


def test_the_estimate_and_the_trade_offs_are_those_of_the_true_front():
    study, diagnostics = found()
    points = diagnostics["estimated_front"].pivot(index="point", columns="output", values="value")
    free = points.query("mass < 12")
    assert len(free) > 4
    assert free["stiffness"].tolist() == pytest.approx((-9 / free["mass"]).tolist(), rel=0.02)
    rates = diagnostics["trade_offs"]
    masses = np.array([study.trials[id].outputs["mass"] for id in rates["id"]])
    inner = (masses > 3.5) & (masses < 11.5)
    assert inner.sum() > 2
    assert rates["rate"][inner].tolist() == pytest.approx(masses[inner] ** 2 / 9, rel=0.1)
    assert (rates["low"] <= rates["rate"])[inner].all()
    assert (rates["rate"] <= rates["high"])[inner].all()


def test_what_changes_along_the_front():
    along = found()[1]["along_front"].query("kind == 'limit'")
    assert along["active"].tolist() == (along["value"] > 11.8).tolist()
    assert "Active in part: width <= 12" in verdict(found()[1], "front").detail


def test_what_needs_one_design_says_so():
    study, diagnostics = found()
    with pytest.raises(Unavailable, match="one objective"):
        diagnostics["headroom"]
    with pytest.raises(Unavailable, match=r"design=study\.front"):
        study.robustness(0.05)
    assert study.robustness(0.05, study.front[-1]).probability_feasible == pytest.approx(
        0.5, abs=0.1
    )


def test_the_page(tmp_path):
    html = found()[0].report(tmp_path).read_text(encoding="utf-8")
    assert "could not be" not in html
    for words in ("Knee", "Best stiffness", "The trade-off at the knee", "Hypervolume", "Estimate"):
        assert words in html


@pytest.mark.parametrize("count", [3, 4])
def test_more_objectives_are_drawn_in_pairs_or_in_parallel(count):
    study = study_of(
        minimize=["mass", "deflection", "cost"], maximize=["life"][: count - 3] or None
    )
    diagnostics = study.diagnostics()
    assert not diagnostics.missing
    assert len(diagnostics.plot("front").axes) == (3 if count == 3 else 1)
    assert {"mass (kg)", "cost", "Knee"} <= set(texts(diagnostics.plot("front")))
    assert "Per unit of cost" in texts(diagnostics.plot("trade_offs"))
