import numpy as np
import pandas as pd
import pytest

from pplsbo_ppl.analysis.decisions.questions import Questions
from pplsbo_ppl.analysis.validation import summarise
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.report import collecting as module
from pplsbo_ppl.report.collecting import diagnose, diagnose_search
from pplsbo_ppl.report.verdicts import models
from pplsbo_ppl.report.wording import listed, number, percent, plain
from tests.report.studies import (
    BEAM,
    VARIABLES,
    beam,
    beam_diagnostics,
    beam_snapshot,
    examine,
    snapshot_of,
    spread,
    verdict,
)

LINE = {"x": (0, 10)}
DESIGN = {"width": 10.0, "depth": 54.0, "damping": 1.0, "ribs": 4, "alloy": "6061", "length": 500}


def along(values, problem=None, **fields):
    """A study whose trials give these values of f, with x = 1, 1.01, …"""
    results = iter(values)
    designs = [{"x": 1 + i / 100} for i in range(len(values))]
    problem = problem or Formulation(LINE, "f")
    return diagnose_search(snapshot_of(problem, designs, lambda _: {"f": next(results)}, **fields))


def test_a_sound_study():
    diagnostics = beam_diagnostics()
    assert not diagnostics.missing
    assert verdict(diagnostics, "prediction").level == "good"
    assert verdict(diagnostics, "structure").level == "good"
    assert verdict(diagnostics, "rows") is None
    table = diagnostics["importance"]
    assert set(table.loc[table["share"] > 0.02, "variable"]) == {"width", "depth"}
    assert set(table["variable"]) == set(VARIABLES) - {"length"}
    rows = diagnostics["leave_one_out"].query("output == 'mass'")
    np.testing.assert_allclose(rows["predicted"], rows["observed"], rtol=0.1)
    assert (rows["low"] < rows["predicted"]).all() and (rows["predicted"] < rows["high"]).all()


def test_an_empty_study():
    diagnostics = diagnose(Questions(snapshot_of(BEAM, [], beam, [{"state": "pending"}])))
    assert [v.topic for v in diagnostics.verdicts] == ["empty"]
    assert list(diagnostics) == []
    with pytest.raises(ValueError, match="too early"):
        diagnostics["loadings"]
    with pytest.raises(ValueError, match="Did you mean 'loadings'"):
        diagnostics["loading"]


def test_too_few_rows():
    diagnostics = diagnose(Questions(snapshot_of(BEAM, spread(BEAM, 5), beam)))
    assert verdict(diagnostics, "rows").level == "warning"
    assert "5 complete rows" in verdict(diagnostics, "rows").detail
    rng = np.random.default_rng(0)
    assert "180" in verdict(examine(rng.random((25, 60)), rng.random(25)), "rows").advice


def test_a_noisy_simulator_is_not_vouched_for():
    rng = np.random.default_rng(0)
    noise = lambda _: {"mass": rng.normal(), "deflection": rng.normal()}  # noqa: E731
    diagnostics = diagnose(Questions(snapshot_of(BEAM, spread(BEAM, 60), noise, noisy=True)))
    assert diagnostics.latent_dim == 0
    assert "cannot yet predict mass and deflection" in verdict(diagnostics, "prediction").headline
    assert verdict(diagnostics, "noise") is not None


@pytest.mark.parametrize(("error", "overconfident"), [(0.3, False), (1, False), (3, True)])
def test_overconfidence(error, overconfident):
    rng = np.random.default_rng(0)
    observed, scores = rng.normal(size=(60, 1)), error * rng.normal(size=(60, 1))
    table = summarise(["f"], observed, observed - 0.05 * scores, scores)
    assert table["coverage"][0] == np.mean(np.abs(scores) < 1.644854)
    topics = [v.topic for v in models.on_surrogate(table)]
    assert topics == ["calibration" if overconfident else "prediction"]


def test_bad_luck_in_few_rows_is_not_overconfidence():
    observed, scores = np.arange(10.0)[:, None], np.array([[3.0]] * 3 + [[0.0]] * 7)
    assert not summarise(["f"], observed, observed, scores)["overconfident"][0]


def test_a_bound_counts_only_if_its_variable_matters():
    designs = [*spread(BEAM, 59), DESIGN]
    diagnostics = diagnose(Questions(snapshot_of(BEAM, designs, beam)))
    placement = diagnostics["placement"].set_index("variable")
    assert placement["bound"][lambda bound: bound != ""].to_dict() == {
        "width": "lower",
        "damping": "upper",
    }
    assert placement.loc["depth", "position"] == pytest.approx(34 / 60)
    found = verdict(diagnostics, "bounds")
    assert found.level == "warning"
    assert (
        found.detail
        == "At a bound: width (lower). Also at a bound, but with little effect: damping."
    )


def test_margins_and_active_constraints():
    problem = Formulation(VARIABLES, "mass", ["deflection <= 1.92", "width <= 2 * depth"])
    diagnostics = diagnose_search(snapshot_of(problem, [*spread(BEAM, 9), DESIGN], beam))
    table = diagnostics["margins"]
    assert list(table["status"]) == ["active", "slack"]
    np.testing.assert_allclose(table["margin"], [1.92 - 3e6 / 10 / 54**3, 98])
    assert "deflection <= 1.92" in verdict(diagnostics, "constraints").detail


def test_a_limit_stays_active_when_the_trials_crowd_against_it():
    problem = Formulation(LINE, maximize="f", constraints=["f <= 30"])
    margins = along([60, 12, 45, 20, 90, 15] + [29.8] * 80, problem)["margins"]
    assert list(margins["status"]) == ["active"]


@pytest.mark.parametrize(
    ("constraints", "reason"),
    [
        (["deflection <= 1e-6"], "No design has met the limit on deflection"),
        (["deflection <= 0.3", "mass <= 4000"], "never all of them together"),
    ],
)
def test_no_feasible_design(constraints, reason):
    problem = Formulation(VARIABLES, "mass", constraints)
    diagnostics = diagnose_search(snapshot_of(problem, spread(BEAM, 60), beam))
    assert reason in verdict(diagnostics, "infeasible").detail
    assert diagnostics["margins"]["status"][0] == "violated"
    assert diagnostics["convergence"]["best"].isna().all()


@pytest.mark.parametrize(("failed", "level"), [(1, "note"), (5, "warning")])
def test_failures(failed, level):
    diagnostics = along(range(10), extra=[{"state": "failed", "error": "no licence"}] * failed)
    assert verdict(diagnostics, "failures").level == level
    assert "no licence" in verdict(diagnostics, "failures").detail


def test_progress():
    assert "still improving" in verdict(along(range(40, 10, -1)), "progress").headline
    assert "levelled off" in verdict(along([9, 5] + [3] * 20), "progress").headline


def test_convergence_follows_the_best_feasible_value_in_the_users_sign():
    problem = Formulation(LINE, maximize="f", constraints=["f <= 8"])
    extra = [{"state": "failed"}, {"state": "pending"}]
    table = along([9, 2, 1, 7, 10], problem, extra=extra)["convergence"]
    pd.testing.assert_series_equal(table["best"], pd.Series([np.nan, 2, 2, 7, 7, 7], name="best"))


def test_a_constant_output():
    designs = np.random.default_rng(0).random((30, 6))
    diagnostics = examine(designs, designs[:, 0], np.full(30, 7.0))
    assert "y1" in verdict(diagnostics, "constant").detail
    assert diagnostics.latent_dim == 1


def test_nothing_to_reduce():
    designs = np.linspace(0, 1, 12)[:, None]
    assert verdict(examine(designs, designs[:, 0]), "structure").headline == "Nothing to reduce"


def test_a_part_that_fails_does_not_cost_the_others(monkeypatch):
    def fail(*_):
        raise FloatingPointError("singular")

    monkeypatch.setattr(module, "find_structure", fail)
    diagnostics = diagnose(Questions(beam_snapshot()))
    assert "FloatingPointError: singular" in verdict(diagnostics, "fault").detail
    assert {"convergence", "calibration"} <= set(diagnostics)
    assert verdict(diagnostics, "rows") is None


def test_wording():
    assert [percent(p) for p in (0, 0.001, 0.999, 1)] == ["0%", "under 1%", "over 99%", "100%"]
    assert [number(v, 3) for v in (62047.1, -0.0, np.nan, 10**9)] == [
        "62047",
        "0",
        "–",
        "1000000000",
    ]
    assert listed("abcdefgh", 2) == "a, b and 6 others"
    assert plain("a\x1b[2J\nb") == r"a\x1b[2J\nb"
