"""The answers for a truss whose optimum is known in closed form.

With mass = w·t and deflection = Σ c / t, each free t is in proportion to √(c / w). The last member
would be thinner than its bound.
"""

import functools
import json
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.decisions.tolerances import Tolerances
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.page import study_html
from tests.report.studies import verdict

W, C, LIMIT = np.array([1.0, 2, 1, 3]), np.array([16.0, 18, 4, 0.75]), 12
LIMITS = [f"deflection <= {LIMIT}", "stress <= 100"]
UNITS = {"mass": "kg", "deflection": "mm", "t": "mm"}


def simulate(params):
    t = np.array(params["t"])
    return {"mass": W @ t, "deflection": (C / t).sum(), "stress": (C / t).tolist()}


def table_of(designs):
    t = pd.DataFrame(designs)
    entries = t.rename(columns="t[{}]".format).join((C / t).rename(columns="stress[{}]".format))
    return entries.assign(mass=t @ W, deflection=(C / t).sum(axis=1))


def optimum(limit=LIMIT, thinnest=1.0):
    free = np.sqrt(C / W)[:3]
    return np.r_[free * (C[:3] / free).sum() / (limit - C[3] / thinnest), thinnest]


def study_of(count=40, scale=1.0002, constraints=LIMITS, **goal):
    """Designs that close in on the optimum as a search's do, and end `scale` times as thick."""
    goal = goal if {"minimize", "maximize"} & set(goal) else goal | {"minimize": "mass"}
    variables = {"t": pb.Real(1, 8, size=4)}
    study = pb.Study(Formulation(variables, constraints=constraints, units=UNITS, **goal), seed=0)
    reach, end = np.geomspace(1, 0.05, count)[:, None], optimum() * np.r_[[scale] * 3, 1]
    designs = end + reach * (np.random.default_rng(0).uniform(1, 8, (count, 4)) - end)
    study.add(table_of([*designs, end]))
    return study


@functools.cache
def converged():
    study = study_of(title="Truss", baseline={"t": [2.0] * 4})
    study.add(table_of([[2.0] * 4]))
    return study, study.diagnostics()


def true_chance(params, size):
    t = params["t"] + np.random.default_rng(1).uniform(-1, 1, (20_000, 4)) * size
    return ((C / t).sum(axis=1) <= LIMIT).mean()


def test_prices_are_those_of_solving_again():
    prices = converged()[1]["prices"].set_index("constraint")
    relaxed = {LIMITS[0]: optimum(limit=LIMIT + 1e-5), "t[3] >= 1": optimum(thinnest=1 - 1e-5)}
    for text, design in relaxed.items():
        true, row = W @ (optimum() - design) / 1e-5, prices.loc[text]
        assert row.price == pytest.approx(true, rel=0.1)
        assert row.low < row.price < row.high < 1.5 * true
    assert prices.loc["stress <= 100", ["price", "high"]].tolist() == [0, 0]
    assert "kg per mm" in verdict(converged()[1], "prices").detail


def test_a_lower_limit_is_priced_when_maximising():
    found = study_of(maximize="100 - mass", constraints=[f"-deflection >= {-LIMIT}"]).diagnostics()
    true = W @ (optimum() - optimum(limit=LIMIT + 1e-5)) / 1e-5
    assert found["prices"].query("kind == 'limit'")["price"].item() == pytest.approx(true, rel=0.1)
    assert 0 <= found["headroom"]["gain"].item() < 0.1


def test_headroom_is_slight_at_the_optimum():
    assert converged()[1]["headroom"]["high"].item() < 0.01 * W @ optimum()
    assert verdict(converged()[1], "headroom").level == "good"
    assert "another basin" in verdict(converged()[1], "headroom").advice


def test_headroom_holds_the_true_gap():
    study = study_of(scale=1.1)
    gap, found = study.best.outputs["mass"] - W @ optimum(), study._headroom()
    assert found.low <= gap <= found.high
    assert found.gain == pytest.approx(gap, rel=0.25)
    assert study_of(count=4)._headroom() is None


def test_headroom_allows_for_an_optimum_that_is_far_off():
    study = pb.Study(converged()[0]._formulation, seed=0)
    study.add(
        table_of(np.random.default_rng(0).uniform(1, 8, (41, 4)) * [1, 1, 1, 0.4] + [0, 0, 0, 4.5])
    )
    found = study._headroom()
    assert found.low <= study.best.outputs["mass"] - W @ optimum() <= found.high


def test_designs_that_nearly_repeat_are_not_taken_for_noise():
    study = pb.Study(converged()[0]._formulation, seed=0)
    study.add(table_of([[2, 2, 2, 2], [2 + 5e-5, 2, 2, 2], [8, 7, 6, 5]]))
    assert not study.diagnostics()["noise"]["sd"].any()


def test_freedom_is_the_range_among_the_nearly_best_designs():
    study, found = converged()
    most = 1.01 * study.best.outputs["mass"]
    limits = {"type": "ineq", "fun": lambda t: [most - W @ t, LIMIT - (C / t).sum()]}
    for at, row in enumerate(found["freedom"].itertuples()):
        low, high = (
            optimize.minimize(
                lambda t, way=way, at=at: way * t[at],
                optimum(),
                bounds=[(1, 8)] * 4,
                constraints=limits,
            ).x[at]
            for way in (1, -1)
        )
        assert (row.low, row.high) == pytest.approx((low, high), abs=0.15 * (high - low))
        assert row.low <= row.sure_low <= row.value <= row.sure_high <= row.high


def test_curves_follow_the_simulator():
    study, found = converged()
    curve = found["curves"].query("output == 'deflection' and variable == 't[1]'")
    t = np.array(study.best.params["t"])
    true = (C / t).sum() + C[1] * (1 / curve["value"] - 1 / t[1])
    assert (curve["predicted"] / true - 1).abs().median() < 0.01
    assert true.between(curve["low"], curve["high"]).mean() > 0.7


@pytest.mark.parametrize("scale", [1.0002, 1.01])
def test_the_chance_of_passing_counts_designs_outside_the_bounds(scale):
    design = {"t": (optimum() * np.r_[[scale] * 3, 1]).tolist()}
    found = converged()[0].robustness({"t": 0.1}, design)
    assert found.probability_feasible == pytest.approx(true_chance(design, 0.1), abs=0.05)
    assert found.low <= found.probability_feasible <= found.high
    assert found.limits["constraint"].tolist() == LIMITS[:1]
    slopes = (C / np.array(design["t"]) ** 2) ** 2
    blame = found.tolerances.sort_values("variable")["share"]
    assert blame.tolist() == pytest.approx(slopes / slopes.sum(), abs=0.05)


@pytest.mark.parametrize("wanted", [0.8, 0.99])
def test_the_safer_design_passes_as_often_as_was_asked_and_little_more(wanted):
    study = converged()[0]
    safer = study.robustness(0.1, probability=wanted).robust
    assert true_chance(safer.params, 0.1) == pytest.approx(wanted, abs=0.4 * (1 - wanted))
    assert study._formulation.objection(study._formulation.coerce(safer.params)) is None
    assert safer.predicted["mass"] == pytest.approx(W @ safer.params["t"], rel=1e-3)
    assert safer.predicted["mass"] < 1.04 * W @ optimum()


def test_tolerances_as_users_give_them():
    problem, design = converged()[0]._formulation, {f"t[{i}]": 2.0 for i in range(4)}
    read = Tolerances.read(problem, {"t[1]": "±5%", "t": [0.1, 0.2, 0.3, "0.4"]})
    assert [*read.at(design).values()] == pytest.approx([0.1, 0.1, 0.3, 0.4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerances": {"tt": 0.1}}, "no variable 'tt'"),
        ({"tolerances": {"t": -0.1}}, "at least 0"),
        ({"tolerances": {"t": "thin"}}, "at least 0"),
        ({"tolerances": {"t": [0.1, 0.1]}}, "4"),
        ({"tolerances": {}}, "at least one variable"),
        ({"tolerances": 0.1, "probability": 95}, "probability must be"),
    ],
)
def test_bad_tolerances_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        converged()[0].robustness(**arguments)


def test_robustness_needs_a_design():
    with pytest.raises(Unavailable, match="No design is feasible"):
        study_of(constraints=["deflection <= 1"]).robustness(0.1)


def test_the_first_screen(tmp_path):
    study = converged()[0]
    html = unescape(study.report(tmp_path, tolerances={"t": 0.1}).read_text(encoding="utf-8"))
    first, mass = html[: html.index("</section>")], study.best.outputs["mass"]
    assert "<h1>Truss</h1>" in first and f"mass = {mass:.6g} kg" in first
    assert f"{mass / 14 - 1:.0%} above the 14 kg of the baseline. The baseline is not" in first
    assert f"is not feasible, since it breaks {LIMITS[0]}." in first
    topics = set(re.findall(r'data-topic="(\w+)"', first))
    assert topics >= {"headroom", "prices", "robustness", "baseline"}
    assert first.count("stress <= 100") == 1  # a vector's tightest entry stands for it
    safer = re.search(r"The safer design, to copy</summary><pre>(.*?)</pre>", html, re.DOTALL)[1]
    assert true_chance(json.loads(safer), 0.1) > 0.92
    assert "could not be" not in html


def test_a_baseline_with_no_result_is_not_replaced():
    html = study_html(study_of(count=3, baseline={"t": [2.0] * 4})._snapshot())
    assert "the first design" not in html and "of the baseline" not in html


def test_limits_are_judged_as_the_store_judges_them():
    problem = Formulation({"x": (0, 1)}, "f", ["g < 1", "abs(h) <= 2", "x + g >= 0.3"])
    for g, h in [(1.0, 0.0), (np.nextafter(1, 0), 2.0), (0.5, -np.nextafter(2, 3)), (0.1, 0)]:
        study = pb.Study(problem, seed=0)
        study.add(pd.DataFrame([{"x": 0.2, "f": 1.0, "g": g, "h": h}]))
        statuses = study.diagnostics()["margins"]["status"]
        assert (statuses != "violated").all() == study.trials[0].feasible


def test_the_report_keeps_the_subspace_of_the_search():
    study = study_of()
    for _ in range(2):
        trial = study.ask()
        study.tell(trial, simulate(trial.params))
    snapshot = study._snapshot()
    basis = snapshot.fit(snapshot.data).subspace.basis
    assert np.array_equal(basis, snapshot.state["model.level0.subspace.basis"])
    shares = study.diagnostics()["importance"].query("output == 'mass'")["share"]
    true = (W * 7) ** 2 * snapshot.data.results.designs.var(axis=0)
    assert shares.tolist() == pytest.approx(true / true.sum(), abs=0.05)
