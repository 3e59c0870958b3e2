import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from tests.tables.support import CLEAN, HEAD, ROWS, add, new_study, read, tell, values

MARKED = HEAD + "".join(f"{30 + i},1,6061,{m},{m}\n" for i, m in enumerate([2, -1, 3, "-1.0", 4]))


@pytest.fixture
def asked():
    study = new_study(pb.Problem({"x": (0, 10), "n": pb.Integer(1, 5)}, "f", ["g <= 0"]))
    return study, study.ask_batch(3)


def states(study):
    return [trial.state for trial in study.trials]


def test_importing_twice_adds_nothing_even_after_a_spreadsheet_cut_the_digits():
    study = new_study()
    add(study, CLEAN.replace("20.5", "20.123456789012345"))
    added, notes = add(study, CLEAN.replace("20.5", "20.1234567890123"))
    assert not added
    assert "row 2 and 2 more: skipped, as the study already holds" in notes[0]
    assert len(study.trials) == 3


def test_a_repeated_design_with_another_result_is_kept():
    assert len(read(CLEAN + "20.5,3,6061,1230,-0.25\n")[0]) == 4


def test_runs_that_differ_only_in_an_unused_column_are_both_kept():
    study, text = new_study(), "run," + HEAD + "1,30,1,6061,2,1\n2,30,1,6061,2,1\n"
    assert [len(add(study, text)[0]) for _ in range(2)] == [2, 0]


DOSING = pb.Problem({"dose": (0, 1)}, "score")


def readings(*scores):
    return {"dose": [0.5] * len(scores), "score": scores}


@pytest.mark.parametrize(
    ("scores", "kept", "note"),
    [
        ([5, 5, 5, 9], [5, 5, 5, 9], "row 1 and 1 more: the same as an earlier row, and taken"),
        ([5, 5, 5, 9] * 2, [5, 5, 5, 9], "row 4 and 3 more: skipped"),
        ([5, 5, 5], [5], "add a column that numbers the runs"),
        ([5, 5, None], [5, None], "row 1: skipped"),
    ],
)
def test_equal_rows_are_replicates_where_results_scatter(scores, kept, note):
    study = new_study(DOSING)
    added, notes = add(study, readings(*scores))
    assert [trial.outputs.get("score") for trial in added] == kept
    assert note in " ".join(notes)
    assert add(study, readings(*scores))[0] == []


@given(st.lists(st.sampled_from([5, 9, None]), min_size=1, max_size=8))
def test_a_growing_log_gives_each_reading_once(scores):
    study = new_study(DOSING)
    for count in range(1, len(scores) + 1):
        add(study, readings(*scores[:count]) | {"run": range(count)})
    assert [trial.outputs.get("score") for trial in study.trials] == scores


def test_a_likely_mark_is_pointed_out_and_naming_it_later_corrects_the_study():
    study = new_study()
    assert "exactly -1 in 2 of 5 rows" in add(study, MARKED)[1][0]
    assert add(study, MARKED, failed=-1)[0] == []
    assert states(study) == ["complete", "failed", "complete", "failed", "complete"]
    assert study.best.outputs["mass"] == 2
    assert add(study, MARKED, failed=-1)[0] == []


@pytest.mark.parametrize(("cell", "mark"), [("1E+30", 1e30), ("-999.0", "-999"), ("DNF", ["dnf"])])
def test_a_mark_in_any_output_fails_the_run(cell, mark):
    assert read(CLEAN.replace(",,", f",5,{cell}"), failed=mark) == (ROWS, "")


WITH_STATUS = HEAD.replace("\n", ",Status\n") + "30,1,6061,5,1,ok\n31,1,6061,2,{},{}\n"


@pytest.mark.parametrize("word", ["diverged", "CRASHED", "Not converged", "timed out", "error"])
@pytest.mark.parametrize("column", ["Status", "state"])
def test_a_status_that_can_only_mean_a_failed_run_fails_it(word, column):
    add(study := new_study(), WITH_STATUS.format(1, word).replace("Status", column))
    assert states(study) == ["complete", "failed"] and study.best.id == 0


@pytest.mark.parametrize(("name", "best"), [("state", 0), ("verdict", 1)])
def test_a_status_of_fail_must_be_explained(name, best):
    text, study = WITH_STATUS.format(1, "FAIL"), new_study()
    with pytest.raises(ValueError, match=r"row 3, column 'Status'.*'state'.*'verdict'"):
        add(study, text)
    assert not study.trials
    add(study, text, rename={"status": name})
    assert study.best.id == best


def test_a_broken_limit_explains_a_status_of_fail():
    text, study = WITH_STATUS.format(3, "Failed"), new_study()
    assert "row 3: the status tells of a failure" in add(study, text)[1][0]
    assert states(study) == ["complete", "complete"]
    add(study, text, rename={"status": "state"})
    assert states(study) == ["complete", "failed"]


IN_UNITS = pb.Problem({"t": (0, 30)}, "stress", units={"t": "mm", "stress": "MPa"})


@pytest.mark.parametrize(
    "head",
    [
        "t [in],stress",
        "t (m),stress",
        "t_cm,stress",
        "t in m,stress",
        "t,stress / ksi",
        "t,stress [N/m²]",
        "t,stress [N m^-2]",
        "t,stress [kN]",
        "t,Sigma [Pa]",
        "t,stress\nmm,GPa",
        "t stress\n[m] [MPa]",
    ],
)
def test_a_column_in_another_unit_than_the_problems_is_refused(head):
    row = "1,2" if "," in head else "1 2"
    rename = {"Sigma": "stress"} if "Sigma" in head else {}
    with pytest.raises(ValueError, match=r"its unit is .* never converted"):
        add(new_study(IN_UNITS), f"{head}\n{row}\n", rename=rename)


@pytest.mark.parametrize(
    "head",
    [
        "t [mm],stress [MPa]",
        "t [MM],stress [N/mm²]",
        "t (t),stress (von Mises)",
        "t [millimetres],stress [N mm^-2]",
        "t,stress_in",
        "t,stress\n-,MN/m2",
    ],
)
def test_the_same_unit_in_any_spelling_or_a_remark_is_taken(head):
    assert add(new_study(IN_UNITS), f"{head}\n1,2\n")[0][0].outputs == {"stress": 2}


def test_a_numeric_column_named_error_is_no_failure():
    assert read(HEAD.replace("\n", ",error\n") + "20.5,3,6061,1234.5,-0.25,0.01\n")[0] == ROWS[:1]


def test_rows_outside_the_bounds_are_kept_with_a_note():
    rows, notes = read(CLEAN.replace("20.5", "0.0205"))
    assert rows[0][0] == 0.0205
    assert "row 2: outside what the problem allows (flange_width = 0.0205" in notes


def test_other_columns_are_kept_only_if_renamed_or_known_to_the_study():
    study, head = new_study(), HEAD.replace("\n", ",Hz,time\n")
    add(study, head + "30,1,6061,2,1,41.5,9\n", rename={"Hz": "frequency"})
    add(study, head.replace("Hz", "Frequency") + "31,1,6061,2,1,42,9\n")
    assert [t.outputs for t in study.trials] == [
        {"mass": 2, "sag": 1, "frequency": frequency} for frequency in (41.5, 42)
    ]


def test_a_fixed_variable_needs_no_column():
    study = new_study(pb.Problem({"x": (0, 1), "length": 500}, "f"))
    assert add(study, "x,f\n0.5,1\n")[0][0].params == {"x": 0.5, "length": 500}


def test_study_add_warns_of_notes():
    with pytest.warns(UserWarning, match="outside"):
        trials = new_study().add(dict(flange_width=1, ribs=3, alloy=6061, mass=1, sag=1))  # noqa: C408
    assert values(trials) == [[1, 3, "6061", 1, 1]]


def test_tell_goes_by_id_and_twice_changes_nothing(asked):
    study, _ = asked
    text = "ID;f;g;time;who\n2;1,5;-1;30;me\n0;FAILED;;;\n1;;;;\n"
    told, notes = tell(study, text)
    assert [trial.id for trial in told] == [2, 0]
    assert told[0].outputs == {"f": 1.5, "g": -1, "time": 30}
    assert states(study) == ["failed", "pending", "complete"]
    assert "row 4: an output is empty" in notes[0]
    assert tell(study, text)[0] == []
    assert [trial.id for trial in tell(study, text, failed="")[0]] == [1]


@pytest.mark.parametrize("digits", [".17g", ".7g", ".2f", ".3e"])
def test_tell_accepts_rounded_variables_and_keeps_the_exact_ones(asked, digits):
    study, trials = asked
    rows = [f"{t.id},{t.params['x']:{digits}},{t.params['n']},1,0\n" for t in trials]
    told, _ = tell(study, "id,x,n,f,g\n" + "".join(rows))
    assert [t.params for t in told] == [t.params for t in trials]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7,,,1,1", "row 3, column 'id': '7' is not a trial of this study: ids run from 0 to 2"),
        ("1.5,,,1,1", "row 3, column 'id'"),
        (",,,1,1", "row 3, column 'id'"),
        ("1,{x},,1,1", "row 3, column 'x': .* is not trial 1's value"),
        ("1,{near},,1,1", "row 3, column 'x'"),
        ("1,,9,1,1", "row 3, column 'n'"),
        ("0,,,5,1", "row 3: trial 0 has another result in .* row 2"),
        ("2,,,5,1", "row 3: trial 2 already has a different result"),
    ],
)
def test_a_bad_row_stops_the_whole_telling(asked, row, message):
    study, trials = asked
    study.tell(2, {"f": 3, "g": 3})
    row = row.format(x=trials[0].params["x"], near=trials[1].params["x"] + 0.001)
    with pytest.raises(ValueError, match=message):
        tell(study, f"id,x,n,f,g\n0,,,1,1\n{row}\n")
    assert states(study) == ["pending", "pending", "complete"]


def test_adding_a_pending_design_points_to_tell(asked):
    study, trials = asked
    assert "with tell" in add(study, [trials[1].params | {"f": 1, "g": 1}])[1][0]


@pytest.mark.parametrize("name", ["error", "state", "feasible", "excluded", "id"])
def test_an_output_may_have_the_name_of_a_trials_own_column(name):
    problem = pb.Problem({"web": (0, 9)}, name)
    study = new_study(problem)
    add(study, f"web,{name}\n2,1\n3,0.5\n4,FAILED\n")
    assert [t.outputs.get(name) for t in study.trials] == [1, 0.5, None]
    assert [t.state for t in study.trials] == ["complete", "complete", "failed"]
    assert not any(trial.excluded for trial in study.trials)
    heading = "output.id" if name == "id" else name
    tell(study, f"id,{heading}\n{study.ask().id},0.25\n")
    assert study.best.outputs == {name: 0.25}

    export, copy = study.to_dataframe(), new_study(problem)
    assert export[f"output.{name}"].dropna().tolist() == [1, 0.5, 0.25]
    add(copy, export.to_csv(index=False))
    assert [(t.outputs, t.error) for t in copy.trials] == [
        (t.outputs, t.error) for t in study.trials
    ]
