"""Tables of results with cases and uncertain inputs."""

import io

import pytest

import pplsbo_ppl as pb

CORNERS = {"hot": {"temp": 125, "vdd": 5 / 3}, "cold": {"temp": -40, "vdd": 2}}


def study_with(cases=CORNERS, constraints=("gain >= 1",)):
    return pb.Study(pb.Problem({"x": (0, 1), "corner": pb.Cases(cases)}, "x", constraints))


def add(study, text, **options):
    return [trial.params for trial in study.add(io.StringIO(text), **options)]


@pytest.mark.parametrize(
    "text",
    [
        "x,corner,gain\n0.5,hot,2\n0.5,cold,3\n",
        "x,Corner,gain\n0.5,HOT ,2\n0.5,Cold,3\n",
        "x,temp,gain\n0.5,125,2\n0.5,-40,3\n",
        "x,corner,temp [C],vdd,gain\n0.5,hot,125,1.667,2\n0.5,,-40.0,2,3\n",
    ],
)
def test_a_case_is_found_by_its_name_or_its_values(text):
    study = study_with()
    assert add(study, text) == [{"x": 0.5, "corner": case, **CORNERS[case]} for case in CORNERS]
    assert study.best.outputs["gain"] == {"hot": 2, "cold": 3}


def test_a_table_of_one_case_may_be_told_which():
    study, text = study_with(), "x,gain\n0.5,2\n"
    with pytest.raises(ValueError, match=r"no column 'corner'.*case='hot'"):
        add(study, text)
    assert add(study, text, case="cold") == [{"x": 0.5, "corner": "cold", **CORNERS["cold"]}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,temp,gain\n0.5,27,2\n", "row 2: no case has temp = 27"),
        ("x,temp,gain\n0.5,125,2\n", "several cases have temp = 125"),
        ("x,corner,gain\n0.5,,2\n", "its case is missing"),
        ("x,corner,gain\n0.5,warm,2\n", "not one of the choices"),
    ],
)
def test_a_case_is_never_guessed(text, message):
    study = study_with(CORNERS | {"low": {"temp": 125, "vdd": 1}})
    with pytest.raises(ValueError, match=message):
        add(study, text)
    assert not study.trials


def test_a_row_that_contradicts_its_case_does_not_count_for_it():
    study = study_with()
    with pytest.warns(UserWarning, match="temp = 125.5, but"):
        add(study, "x,corner,temp,gain\n0.5,hot,125.5,2\n0.5,cold,-40,3\n")
    assert study.best is None and study.trials[0].params["temp"] == 125.5


def test_a_row_needs_only_the_outputs_of_its_own_case():
    study = study_with(constraints=["gain >= 1", "leak.hot <= 1"])
    add(study, "x,corner,gain\n0.5,cold,3\n")
    with pytest.raises(ValueError, match="the case 'hot' needs the output 'leak'"):
        add(study, "x,corner,gain\n0.5,hot,3\n")
    text = "x,corner,gain,leak\n0.5,hot,2,0.5\n0.25,cold,2,\n"
    add(study, text)
    assert [trial.state for trial in study.trials] == ["complete"] * 3
    assert study.best.params == {"x": 0.5}
    with pytest.warns(UserWarning, match="already holds"):
        assert not add(study, text)


def test_a_listing_comes_back_whole_and_marks_every_trial_of_the_front():
    problem = pb.Problem({"x": (0, 1), "corner": pb.Cases(CORNERS)}, ["x", "max(f)"])
    study, copy = pb.Study(problem), pb.Study(problem)
    study.add([{"x": x, "corner": c, "f": abs(x - 0.5)} for x in (0.25, 0.5, 1) for c in CORNERS])
    frame = study.to_dataframe()
    assert list(frame.on_front) == [True] * 4 + [False] * 2
    copy.add(frame)
    assert copy.to_dataframe().equals(frame)


def test_rows_give_uncertain_inputs_and_variables_as_built():
    variables = {
        "t": pb.Real(1, 2, step=0.5, scatter={"Normal": [0, 0.1]}),
        "load": pb.Uncertain({"Normal": [100, 10]}, size=2),
    }
    study = pb.Study(pb.Problem(variables, "t", ["probability(s <= 1) >= 0.9"]))
    with pytest.raises(ValueError, match=r"no column 'load\[0\]'"):
        add(study, "t,s\n1,0.5\n")
    assert add(study, "t,load[0],load[1],s\n0.93,90,170,0.5\n") == [{"t": 0.93, "load": [90, 170]}]
    assert study.trials[0].eligible and study.to_dataframe().feasible.isna().all()
