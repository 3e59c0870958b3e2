"""The commands on a study file with cases."""

import json

import pytest

import pplsbo_ppl as pb
from tests.cli.support import edit, pplsbo, status
from tests.run.support import script

SOLVER = """
name, kelvin = Path("deck.txt").read_text().split()
outputs = {"gain": 600 * p["w"] / float(kelvin), "power": p["w"] + (name == "hot")}
target.write_text(json.dumps(outputs))
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "deck.txt").write_text("{corner} {kelvin}")
    path = tmp_path / "amp.toml"
    path.write_text(f"""
minimize = "max(power)"
constraints = ["gain >= 2"]
[variables]
w = [0.5, 3]
corner = {{ cases = {{ hot = {{ temp = 127 }}, cold = {{ temp = -73 }} }} }}
[formulas]
kelvin = "temp + 273"
spare = "min(gain) - 2"
[simulator]
command = {json.dumps(script(tmp_path, SOLVER))}
templates = ["deck.txt"]
[search]
budget = 4
init = [{{ w = 1 }}, {{ w = 2 }}]
""")
    return path


def test_a_run_fills_each_case_into_the_deck_and_judges_designs_over_all(study):
    outcome = pplsbo("run", study, "--no-report", "--workers", 2)
    assert "at corner = hot, infeasible: breaks gain >= 2" in outcome.err
    assert "at corner = cold, within its limits" in outcome.err
    assert "holds in every case" in outcome.out and "hot 3, cold 6" in outcome.out
    found = status(study)
    assert found["best"]["params"] == {"w": 2} and found["best"]["outputs"]["max(power)"] == 3
    assert [case["counts"]["complete"] for case in found["cases"]] == [2, 2]
    [row] = pplsbo("export", study, "--front").rows
    assert float(row["gain.cold"]) == 6 and "corner" not in row
    page = (study.with_suffix(".results") / "progress.html").read_text("utf-8")
    assert "Best max(power): 3" in page and "gain = 1.5" in page

    edit(study, "cold = {", "warm = { temp = 27 }, cold = {")  # no deck of a trial changes
    pplsbo("run", study, "--no-report", "--budget", 6)
    assert status(study)["best"]["outputs"]["gain"] == {"hot": 3, "warm": 4, "cold": 6}
    edit(study, "temp + 273", "temp + 300")
    assert "may no longer hold" in pplsbo("run", study, code=1).err


@pytest.mark.parametrize(
    ("formula", "hot", "cold"),
    [
        ("temp - temp.cold", "200", "0"),
        ("w * (temp + 273) / max(temp + 273)", "2", "1"),
        ("wind - wind.cold", "-2 -3", "0 0"),
    ],
)
def test_a_deck_gets_its_own_case_of_a_formula_that_compares_cases(tmp_path, formula, hot, cold):
    cases = {"hot": {"temp": 127, "wind": [1, 2]}, "cold": {"temp": -73, "wind": [3, 5]}}
    variables = {"w": (1, 3), "corner": pb.Cases(cases)}
    problem = pb.Problem(variables, "max(power)", formulas={"rise": formula})
    (tmp_path / "deck.txt").write_text("{rise:g}")
    solver = script(tmp_path, """target.write_text('{"power": 1}')""")
    command = pb.Command(solver, templates=["deck.txt"], study=tmp_path)
    pb.Study(problem, tmp_path / "results", init=[{"w": 2}]).optimize(command, 2)
    decks = sorted(tmp_path.glob("results/trials/*/deck.txt"))
    assert [deck.read_text() for deck in decks] == [hot, cold]


def test_a_study_gains_cases_and_loses_one_without_going_stale(study, tmp_path):
    with_cases = study.read_text()
    edit(study, "corner = {", "# corner = {")
    edit(study, "temp + 273", "400")
    (tmp_path / "deck.txt").write_text("hot {kelvin}")
    pplsbo("run", study, "--no-report", "--budget", 2)

    study.write_text(with_cases.replace("{ cases", '{ existing = "hot", cases'))
    (tmp_path / "deck.txt").write_text("{corner} {kelvin}")
    pplsbo("run", study, "--no-report")
    assert [row["corner"] for row in pplsbo("export", study).rows] == ["hot", "hot", "cold", "cold"]

    edit(study, ", cold = { temp = -73 }", "")
    (tmp_path / "deck.txt").write_text("hot 400.0")
    found = status(study)
    assert "stale" not in found and found["best"]["outputs"]["gain"] == {"hot": 3}


def test_the_trials_of_a_changed_case_are_simulated_again_and_are_not_stale(study, tmp_path):
    (tmp_path / "deck.txt").write_text("{corner} {temp}")
    edit(study, "temp = -73", "temp = 73")
    pplsbo("run", study, "--no-report")
    edit(study, "temp = 127", "temp = 150")
    assert "can no longer count" in pplsbo("run", study, "--no-report", "--budget", 6).err
    assert [row["temp"] for row in pplsbo("export", study).rows][2:] == ["127", "73", "150", "150"]


def test_one_design_that_fails_in_every_case_does_not_stop_a_run():
    problem = pb.Problem({"w": (0, 1), "corner": pb.Cases(range(20))}, "max(f)")
    study = pb.Study(problem, init=[{"w": 0.5}, {"w": 0}, {"w": 1}])
    assert study.optimize(lambda p: {"f": 1 / p["w"]}, 60).reason == "budget"
    assert study.best.params == {"w": 1}


def test_check_tries_the_case_that_is_named(study):
    outcome = pplsbo("check", study, "--case", "cold")
    assert "hot   temp 127" in outcome.out and "needs the simulator's gain" in outcome.out
    assert (study.with_suffix(".results") / "check" / "deck.txt").read_text() == "cold 200.0"
    assert "Did you mean 'cold'" in pplsbo("check", study, "--case", "colt", code=1).err


def test_cases_by_hand(study, tmp_path):
    asked = pplsbo("ask", study, "-n", 2).rows
    assert [(row["corner"], row["temp"]) for row in asked] == [("hot", "127"), ("cold", "-73")]
    table = tmp_path / "results.csv"
    table.write_text("id,gain,power\n0,1,1\n1,3,1\n")
    assert "known to hold in every case" in pplsbo("tell", study, table).err
    assert "broken by 1 of 2" in pplsbo("status", study).out

    table.write_text("w,gain,power\n2.5,4,7\n")
    assert "--case" in pplsbo("add", study, table, code=1).err
    assert "Did you mean 'cold'" in pplsbo("add", study, table, "--case", "colt", code=1).err
    pplsbo("add", study, table, "--case", "hot")
    assert "max(power) = 7" in pplsbo("add", study, table, "--case", "cold").err


def test_a_design_is_queued_in_every_case_unless_one_is_named(study):
    pplsbo("enqueue", study, "w=1.5")
    pplsbo("enqueue", study, "w=2.5", "--case", "cold")
    pplsbo("enqueue", study, "w=3", "temp=127")
    queued = [(each["w"], each["corner"]) for each in status(study)["queued"]]
    assert queued == [(1.5, "hot"), (1.5, "cold"), (2.5, "cold"), (3, "hot")]
