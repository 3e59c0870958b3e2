"""The report's sentences, each held to the data that it speaks of."""

import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.rows import measure_noise
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report.collecting import diagnose_search
from pplsbo_ppl.report.page import study_html
from pplsbo_ppl.report.verdicts import decisions, models
from tests.report.studies import beam_diagnostics, snapshot_of, spread, verdict

LINE = {"x": (0, 10)}


def on_a_line(places, problem=None, **fields):
    def simulate(params):
        x = params["x"]
        return {"f": 10 + x, "g": x}

    designs = [{"x": float(x)} for x in places]
    return snapshot_of(problem or Formulation(LINE, "f"), designs, simulate, **fields)


def words(snapshot):
    return " ".join(unescape(re.sub(r"<[^>]+>", "", study_html(snapshot))).split())


@pytest.mark.parametrize(
    ("baseline", "sentence"),
    [
        (10, "Trial 1 is 25% below the 20 of the baseline."),
        (5, "Trial 1 is the baseline itself."),
        (2, "25% above the 12 of the baseline. The baseline is not feasible, since it breaks g"),
        (None, "Trial 1 is 25% below the 20 of the first design (trial 0)."),
    ],
)
def test_the_comparison_says_which_design_has_which_value(baseline, sentence):
    problem = Formulation(LINE, "f", ["g >= 4"], baseline=baseline and {"x": baseline})
    assert sentence in words(on_a_line([10, 5, 2], problem))


def test_a_constraint_on_a_vector_is_counted_once():
    study = pb.Study(Formulation(LINE, "f", ["s <= 10", "g <= 5", "f <= 100"]), seed=0)
    for f, s, g in [(1, [9.99, 9.98, 9.97], 4.999), (2, [1, 2, 3], 1), (3, [20, 20, 20], 9)]:
        study.tell(study.ask(), {"f": f, "s": s, "g": g})
    found = verdict(diagnose_search(study._snapshot()), "constraints")
    assert found.headline == "2 constraints are active"
    assert found.detail.endswith("on g <= 5 and s <= 10.")


@pytest.mark.parametrize(("last", "is_repeat"), [(5, True), (5.00005, False)])
def test_only_an_equal_design_is_called_a_repeat(last, is_repeat):
    (found,) = models.on_replicates(measure_noise(on_a_line([0, 10, 5, last]).data.results))
    assert ("1 design run more than once" in found.detail) == is_repeat
    assert ("nearly equal" in found.detail) != is_repeat


@pytest.mark.parametrize(("high", "headline"), [(1.2, "show little noise"), (16, "show noise")])
def test_noise_is_little_only_if_its_whole_interval_is(high, headline):
    row = {"output": "g", "sd": 1.0, "high": high, "share": 0.05, "designs": 1, "exact": True}
    (found,) = models.on_replicates(pd.DataFrame([row]))
    assert found.headline.endswith(headline)


def test_excluded_trials_are_not_counted_as_failures():
    failed = {"state": "failed", "error": "no mesh"}
    extra = [failed, failed | {"excluded": True}]
    found = verdict(diagnose_search(on_a_line([1, 2, 3], extra=extra)), "failures")
    assert found.headline == "1 of 4 trials failed"


def test_fixed_variables_are_not_searched_over():
    problem = Formulation({"x": (0, 10), "length": 500}, "f")
    assert "over 1 variable." in words(snapshot_of(problem, spread(problem, 2), lambda _: {"f": 1}))


def test_a_cheap_result_is_not_denied():
    problem = Formulation({"x": (0, 10), "mesh": pb.Fidelity({"coarse": 1, "fine": 10})}, "f")
    study = pb.Study(problem, seed=0)
    study.add(pd.DataFrame([{"x": 1.0, "mesh": "coarse", "f": 2.0}]))
    snapshot = study._snapshot()
    assert "at the last level" in diagnose_search(snapshot).missing["placement"]
    assert "over 1 variable." in words(snapshot)


def test_a_likely_design_is_not_called_certain():
    snapshot = on_a_line(range(10, -2, -1), noisy=True)
    best = replace(snapshot.best, diagnostics={"probability_feasible": 0.998})
    diagnostics = diagnose_search(replace(snapshot, best=best))
    assert "is over 99%" in verdict(diagnostics, "noise").detail
    assert "the best measured f" in verdict(diagnostics, "progress").detail


@pytest.mark.parametrize(
    ("ends", "headline", "figure"),
    [
        ([(7.3, 6, 9), (2.5, 2, 3)], "The dearest limit is a <= 1", "7.3"),
        ([(7.3, 4.6, 10), (2.5, 2, 3)], "The limit b <= 1 has a clear price", "2.5"),
        ([(7.3, 4.6, 10), (2.5, 0, 5)], "No price is sure enough to act on", None),
    ],
)
def test_the_first_screen_gives_only_a_sure_price(ends, headline, figure):
    table = pd.DataFrame(ends, columns=["price", "low", "high"])
    table = table.assign(constraint=["a <= 1", "b <= 1"], kind="limit")
    (found,) = decisions.on_prices(table, Formulation(LINE, "f"), {})
    assert found.headline == headline
    assert re.findall(r"7\.3|2\.5", found.detail) == ([figure] if figure else [])


@pytest.mark.parametrize(
    ("row", "level", "figures"),
    [
        ((0.01, 0, 0.05), "good", ["0.05"]),
        ((3, 2, 4), "note", ["3", "2", "4"]),
        ((5.3, 1.6, 67), "note", ["1.6"]),
        ((5.3, 0, 67), "note", []),
        ((0.01, 0, 67), "note", []),
        ((0.01, 0, np.inf), "note", []),
    ],
)
def test_the_first_screen_gives_only_a_sure_headroom(row, level, figures):
    table = pd.DataFrame([row], columns=["gain", "low", "high"])
    (found,) = decisions.on_headroom(table, on_a_line([0, 1]), 0.1, {})
    assert found.level == level
    assert re.findall(r"\d+(?:\.\d+)?", re.sub(r"[\d.]+%", "", found.detail)) == figures


def test_a_log_variable_has_a_log_axis():
    figure = beam_diagnostics().plot("curves")
    scales = {axes.get_xlabel(): axes.get_xscale() for axes in figure.axes if axes.get_xlabel()}
    assert scales.pop("damping") == "log"
    assert set(scales.values()) == {"linear"}


def test_fourteen_variables_fit_beside_the_best_value():
    problem = Formulation({"t": pb.Real(0, 1, size=14)}, "f")
    study = pb.Study(problem, seed=0)
    study.tell(study.ask(), {"f": 1.0})
    text = words(study._snapshot())
    assert text.count("t[13]") == 1 and "All 14 variables" not in text
