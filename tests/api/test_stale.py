"""A result counts only while today's solver would be given the same input, and read alike."""

import json
import shutil
import sqlite3
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.api.ledger import StudyLedger
from pplsbo_ppl.problem.formulation import Formulation
from tests.cli.support import edit, pplsbo, status

pytestmark = pytest.mark.usefixtures("climber")

# It takes x and the load from a deck, and prints a table of the sag and the stress.
AWK = '{ v[$1] = $2 } END { print "mass =", v["X"]; print "TABLE"; print 1 / v["X"], v["LOAD"] / v["X"] }'  # noqa: E501
DESIGNS = [{"x": 2.0}, {"x": 4.0}, {"x": 8.0}]


def solver(folder, deck="X {x}\nLOAD 200\n", column=2, **options):
    (folder / "deck.inp").write_text(deck)
    rules = {
        "mass": {"pattern": "mass ="},
        "stress": {"after": "TABLE", "row": 1, "column": column},
    }
    words = ["awk", AWK, "deck.inp"]
    return pb.Command(words, templates=["deck.inp"], outputs=rules, study=folder, **options)


def study_in(folder, formulas=None, **variables):
    problem = pb.Problem({"x": (1, 9), **variables}, "mass", ["stress <= 100"], formulas=formulas)
    return pb.Study(problem, folder / "results", seed=0, init="auto" if variables else DESIGNS)


def stresses(study):
    return [trial.outputs.get("stress") for trial in study.trials]


@pytest.fixture
def study(tmp_path):
    study = study_in(tmp_path)
    study.optimize(solver(tmp_path), 3)
    assert study.best.id == 0
    return study


def test_another_deck_stops_the_run_until_the_change_is_undone(study, tmp_path):
    message = "3 trials.*line 2 was 'LOAD 200', and would be 'LOAD 600'"
    with pytest.raises(ValueError, match=message):
        study.optimize(solver(tmp_path, "X {x}\nLOAD 600\n"), 5)
    assert len(study.trials) == 3
    assert study.best is pb.Study.open(study.path).best is None
    assert status(study.path)["stale"] == [0, 1, 2]
    study.optimize(solver(tmp_path, "\ufeffX {x} \r\nLOAD 200"), 3)  # as another editor saves it
    assert study.best.id == 0


def test_excluded_designs_may_be_simulated_again(tmp_path):
    problem = pb.Problem({"x": pb.Discrete([2, 8])}, "mass", ["stress <= 100"], baseline={"x": 8})
    study = pb.Study(problem, tmp_path / "results")
    study.optimize(solver(tmp_path), 9)
    heavier = solver(tmp_path, "X {x}\nLOAD 600\n")
    assert study.optimize(heavier, 9, stale="exclude").reason == "exhausted"
    assert [trial.excluded for trial in study.trials] == [True, True, False, False]
    assert stresses(study) == [25, 100, 75, 300]
    study.exclude(1, False)
    assert study.best.id == 2


def test_kept_results_hold_for_both_decks_and_no_third(study, tmp_path):
    study.optimize(solver(tmp_path, "NOTE checked\nX {x}\nLOAD 200\n"), 3, stale="keep")
    for deck in ("NOTE checked\nX {x}\nLOAD 200\n", "X {x}\nLOAD 200\n"):
        study.optimize(solver(tmp_path, deck), 3)
        assert study.best.id == 0
    with pytest.raises(ValueError, match=r"the template deck.inp differs"):
        study.optimize(solver(tmp_path, "X {x}\nLOAD 201\n"), 3)
    with pytest.raises(ValueError, match='must be "keep" or "exclude"'):
        study.optimize(solver(tmp_path), 3, stale=True)


def test_the_level_of_fidelity_that_is_offered_settles_it(study, tmp_path):
    later = study_in(tmp_path, model=pb.Fidelity({"old": None, "new": 1}, existing="old"))
    later.optimize(solver(tmp_path, "X {x}\nLOAD 600\n"), 1)
    assert [trial.error for trial in later.trials] == [None] * 4
    assert not any(trial.feasible for trial in later.trials[:3])


def test_a_changed_formula_is_noticed_without_the_solver(tmp_path):
    command = solver(tmp_path, "X {x}\nLOAD {load:.0f}\n")
    study_in(tmp_path, {"load": 200, "cost": "2 * x"}).optimize(command, 3)
    assert study_in(tmp_path, {"load": "100 + 100", "cost": "3 * x"}).best.id == 0
    with pytest.warns(UserWarning, match="'load' was 200.0, and is now 600.0"):
        study = study_in(tmp_path, {"load": 600})
    assert study.best is None
    with pytest.raises(ValueError, match=r"'load' was 200.0"):
        study.optimize(command, 4)
    assert study_in(tmp_path, {"load": 200}).best.id == 0
    with pytest.warns(UserWarning, match="may no longer hold"):
        study = study_in(tmp_path, {"load": 200.2})
    study.optimize(command, 3)  # the deck still says 200
    assert pb.Study.open(study.path).best.id == 0


def test_a_linked_file_is_input_unless_the_solver_writes_it(tmp_path):
    for name in ("mesh", "log"):
        (tmp_path / name).write_text("1")
    words = ["sh", "-c", "echo more >> log; echo mass = 1; echo stress = 1"]
    command = pb.Command(words, links=["mesh", "log"], output="stdout.log", study=tmp_path)
    study = study_in(tmp_path)
    study.optimize(command, 1)
    study.optimize(command, 2)
    (tmp_path / "mesh").write_text("22")
    with pytest.raises(ValueError, match="the linked file mesh differs"):
        study.optimize(command, 3)


def test_failures_under_another_command_do_not_stop_the_run(tmp_path, climber):
    study = study_in(tmp_path)
    study.optimize(pb.Command(["false"]), 1)
    study.optimize(solver(tmp_path), 4)
    assert study.best.id in (1, 3)
    assert not len(climber.seen[-1].failed)


def test_a_moved_project_still_holds(tmp_path):
    def run(folder):
        words = ["awk", "-f", folder / "solver.awk", "-v", "home={study}", "{input}"]
        study = study_in(folder)
        study.optimize(pb.Command(words, output="stdout.log", study=folder), 1)
        return study

    (tmp_path / "a").mkdir()
    (tmp_path / "a/solver.awk").write_text('END { print "mass = 1"; print "stress = 1" }')
    run(tmp_path / "a")
    assert run((tmp_path / "a").rename(tmp_path / "b")).best.id == 0


def differs(before, after, variables, formulas=None, folder=Path("results/trials/0000")):
    """Whether a trial from before the `variables` is stale. Lists are commands, and text a deck."""

    def command(given):
        if isinstance(given, list):
            return pb.Command(given)
        Path("deck.inp").write_text(given)
        return pb.Command(["solver"], templates=["deck.inp"])

    old = Formulation({"x": (1, 9), "t": pb.Real(0, 9, size=2)}, "mass")
    new = Formulation(old.declared.given | variables, "mass", formulas=formulas)
    design = {"x": 5.0, "t": [1.0, 2.0]}
    then = json.loads(json.dumps(command(before)._digests(design, folder, 0, old)))
    flat = new.declared.existing | old.declared.flat(design)
    assumed = flat.keys() - old.variables.keys()
    return bool(
        command(after)._difference(then, new.declared.nested(flat), folder, 0, new, assumed)
    )


@pytest.mark.parametrize(
    ("before", "after", "is_stale"),
    [
        ("X {x}\nR 5\n", "X {x}\nR {r}\n", False),
        ("X {x}, R=   5.\n", "X {x}, R={r:10.3e}\n", False),
        ("X {x}\nEND\n", "X {x}\nR {r}\nEND\n", False),
        ("{x}\n", "{x}, {r}\n", False),
        ("X {x}\nR 5\n", "X {x}\nR {r}\nSTEEL {steel}\n", False),
        ("X {x}\nD 10\n", "X {x}\nD {double}\n", False),
        ("X {x}\n", "X {x}\nD {double}\n", False),
        ("{t|\\n}\n", "{t|\\n}\n", False),
        ("X {x}\nR 4\n", "X {x}\nR {r}\n", True),
        ("X {x}\nR 5\nLOAD 200\n", "X {x}\nR {r}\nLOAD 600\n", True),
        ("{x} 200 5\n", "{x} 600 {r}\n", True),
        ("X       {x}\n", "X {x}\n", True),
        (["s", "{x}", "5"], ["s", "{x}", "{r}"], False),
        (["s", "{x}"], ["s", "--radius", "{r}", "{x}", "--steel={steel}"], False),
        (["sh", "-c", "s {x}"], ["sh", "-c", "s {x} {r}"], False),
        (["s", "{t}", "{x}"], ["s", "{t}", "{x}"], False),
        ([sys.executable, "{study}/s.py"], ["python3", "{study}/s.py"], False),
        (["s", "{x}", "4"], ["s", "{x}", "{r}"], True),
        (["s", "{x}", "200"], ["s", "{x}", "{r}", "600"], True),
        (["s", "{x}", "--fine"], ["s", "{x}"], True),
        (["s", "{x}"], ["s", "{x}", "--fine"], True),
        (["/opt/v1/s"], ["/opt/v2/s"], True),
        (["s", "case01"], ["s", "case1"], True),
    ],
)
def test_a_new_variable_at_its_existing_value_is_no_difference(
    before, after, is_stale, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    variables = {
        "r": pb.Real(0, 9, existing=5),
        "steel": pb.Categorical(["S235", "S355"], existing="S235"),
        "t": pb.Real(0, 9, size=3, existing=7),
    }
    assert differs(before, after, variables, {"double": "2 * r"}) == is_stale


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(-3, 3), min_size=1, max_size=4), st.integers(-3, 3), st.data())
def test_any_number_may_become_a_variable_of_the_same_value(numbers, existing, data):
    place = data.draw(st.integers(0, len(numbers) - 1))
    spelling = data.draw(st.sampled_from(["{r}", "{r:.3f}", "{r:12.4E}", "{r:+g}"]))
    before = ["solver", "{x}", *map(str, numbers)]
    after = [*before[: place + 2], spelling, *before[place + 3 :]]
    is_stale = differs(before, after, {"r": pb.Real(-9, 9, existing=existing)})
    assert is_stale == (numbers[place] != existing)


def test_a_driver_that_gets_its_variables_in_another_order_is_noticed():
    command = pb.Command(["driver"], format="dakota", responses=["f"])
    design, problem = {"a": 1.0, "b": 2.0}, Formulation({"a": (0, 9), "b": (0, 9)}, "f")
    then = command._digests(design, None, 0, problem)
    wider = Formulation(problem.variables | {"c": (0, 9)}, "f")
    assert not command._difference(then, design | {"c": 3.0}, None, 0, wider, ["c"])
    assert command._difference(then, {"b": 2.0, "a": 1.0}, None, 0, problem)


def test_a_solve_that_was_left_uncollected_is_run_again_with_another_deck(tmp_path):
    study = study_in(tmp_path)
    ledger = StudyLedger(study._proposer, lambda: None)
    trial = ledger.claim(1)
    solve = solver(tmp_path).solve(trial.params, study.path / "trials/0000", 0, study._formulation)
    solve.prepare(collect=False)
    assert solve()["stress"] == 100
    ledger.release(trial)
    study.optimize(solver(tmp_path, "X {x}\nLOAD 600\n"), 1)
    assert stresses(study) == [300]


def test_a_refusal_takes_nothing_from_a_run_under_way(study, tmp_path):
    ledger = StudyLedger(study._proposer, lambda: None)
    ledger.claim(4)
    with pytest.raises(ValueError, match="may no longer hold"):
        study_in(tmp_path).optimize(solver(tmp_path, "X {x}\nLOAD 600\n"), 5)
    assert study.best.id == 0


def forget_digests(study):
    """Leave the trials as the first release stored them."""
    store = study._store
    store.revise([(e.record, replace(e.record, diagnostics={})) for e in store.current()])
    with sqlite3.connect(study.path / "study.sqlite") as connection:
        connection.execute("DELETE FROM study WHERE key = 'past'")
    connection.close()


def test_trials_without_digests_hold_until_the_next_change(study, tmp_path):
    forget_digests(study)
    study.optimize(solver(tmp_path, "X {x}\nLOAD 600\n"), 3)
    assert study.best.id == 0
    with pytest.raises(ValueError, match="may no longer hold"):
        study.optimize(solver(tmp_path, "X {x}\nLOAD 900\n"), 3)


@pytest.mark.parametrize("has_digests", [True, False])
def test_a_corrected_rule_reads_the_folders_again(has_digests, tmp_path):
    study = study_in(tmp_path)
    study.optimize(solver(tmp_path, column=1), 3)
    assert stresses(study) == [0.5, 0.25, 0.125]
    if not has_digests:
        forget_digests(study)
    study.optimize(solver(tmp_path), 3)
    assert stresses(pb.Study.open(study.path)) == [100, 50, 25]


def test_a_trial_without_digests_is_stale_if_its_files_agree_in_nothing(study, tmp_path):
    forget_digests(study)
    (study.path / "trials/0001/stdout.log").write_text("mass = 1\nTABLE\n1 1\n")
    with pytest.raises(ValueError, match="trial 1, today's rules find other values"):
        study.optimize(solver(tmp_path), 3)
    for stale in ("keep", None):
        study.optimize(solver(tmp_path), 3, stale=stale)
        assert stresses(study) == [100, 50, 25]


def test_a_trial_is_stale_if_a_corrected_rule_cannot_read_it(study, tmp_path):
    shutil.rmtree(study.path / "trials/0001")
    with pytest.raises(ValueError, match=r"1 trial .*trial 1, the rule for 'stress' has changed"):
        study.optimize(solver(tmp_path, column=1), 3)
    assert stresses(study) == [0.5, 50, 0.125]
    with pytest.raises(ValueError, match="3 trials"):
        study.optimize(solver(tmp_path, column=7), 3)
    study.optimize(solver(tmp_path), 3)
    assert stresses(study) == [100, 50, 25]
    assert all(trial.feasible for trial in study.trials)


def test_a_trial_that_a_rule_failed_is_recovered(tmp_path):
    def command(pattern):
        rules = {"mass": {"pattern": pattern}, "stress": {"pattern": pattern}}
        return pb.Command(["echo", "Total: {x}"], outputs=rules)

    study = study_in(tmp_path)
    study.optimize(command("Totl:"), 2)
    assert [trial.state for trial in study.trials] == ["failed", "failed"]
    study.optimize(command("Total:"), 2)
    assert stresses(study) == [2, 4]
    assert study.best.id == 0


@pytest.mark.parametrize("links", [["case"], []])
def test_a_file_behind_a_link_is_not_read_again(links, tmp_path):
    (tmp_path / "case").mkdir()
    link = "" if links else "ln -s {study}/case case; "  # the solver may make the link itself
    words = ["sh", "-c", link + "echo mass = {x}; echo stress = {x} > case/out"]
    rules = {"mass": {"pattern": "mass ="}}
    first = pb.Study(pb.Problem({"x": (1, 9)}, "mass"), tmp_path / "results", init=DESIGNS)
    first.optimize(pb.Command(words, links=links, outputs=rules, study=tmp_path), 2)
    rules["stress"] = {"file": "case/out", "pattern": "stress ="}
    with pytest.warns(UserWarning, match="missing"):
        study = study_in(tmp_path)
    study.optimize(pb.Command(words, links=links, outputs=rules, study=tmp_path), 3)
    assert stresses(study) == [None, None, 2]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "deck.inp").write_text("X {x}\nLOAD 200\n")
    file = tmp_path / "bar.toml"
    file.write_text(f"""
minimize = "mass"
constraints = ["stress <= 100"]
[variables]
x = [1, 9]
[simulator]
command = {json.dumps(["awk", AWK, "deck.inp"])}
templates = ["deck.inp"]
[simulator.outputs]
mass = {{ pattern = "mass =" }}
stress = {{ after = "TABLE", row = 1, column = 2 }}
[search]
budget = 2
init = [{{ x = 2 }}, {{ x = 8 }}]
""")
    pplsbo("run", file, "--no-report")
    return file


def test_commands_that_read_show_a_change_and_commit_nothing(file, tmp_path):
    results = tmp_path / "bar.results"
    before = (results / "study.sqlite").read_bytes()
    edit(file, "column = 2", "column = 1")
    assert status(file)["best"]["outputs"]["stress"] == 0.5
    edit(file, "x = [1, 9]", "x = [1, 9]\ny = { range = [0, 1], existing = 1 }")
    edit(file, "init = [{ x = 2 }, { x = 8 }]", "")
    edit(tmp_path / "deck.inp", "200", "600")
    shown = pplsbo("status", file)
    assert "2 of them stale\nNo feasible design" in shown.out
    assert "would be 'LOAD 600'" in shown.err
    assert pplsbo("export", file, "--front").rows == []
    assert "2 of them stale" in pplsbo("check", file, "--no-simulate").out
    assert (results / "study.sqlite").read_bytes() == before


def test_the_word_is_the_same_in_the_file_and_at_the_command_line(file, tmp_path):
    edit(tmp_path / "deck.inp", "200", "201")
    assert "--stale keep" in pplsbo("run", file, "--no-report", code=1).err
    assert "Kept 2 stale trials" in pplsbo("run", file, "--no-report", "--stale", "keep").err
    edit(tmp_path / "deck.inp", "201", "600")
    edit(file, "[search]", '[search]\nstale = "exclude"')
    assert "Excluded 2 stale trials" in pplsbo("run", file, "--no-report", code=3).err
    edit(file, '"exclude"', '"drop"')
    assert "search.stale must be" in pplsbo("status", file, code=1).err


def test_a_run_goes_on_when_a_number_in_the_deck_becomes_a_variable(file, tmp_path):
    edit(tmp_path / "deck.inp", "200", "{load:.1f}")
    edit(file, "x = [1, 9]", "x = [1, 9]\nload = { range = [100, 900], existing = 200 }")
    edit(file, "init = [{ x = 2 }, { x = 8 }]", "")
    pplsbo("run", file, "--no-report", "--budget", 3)
    assert [row["error"] for row in pplsbo("export", file).rows] == ["", "", ""]


def test_the_report_names_no_stale_trial_best(file, tmp_path):
    edit(tmp_path / "deck.inp", "200", "600")
    page = Path(pplsbo("report", file).out.strip()).read_text("utf-8")
    assert "The results of 2 trials may no longer hold" in page
    assert "Every digit" not in page
