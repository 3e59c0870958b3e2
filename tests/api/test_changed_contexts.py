"""A stored study follows changes to its cases, its uncertain inputs and its data."""

import pytest

import pplsbo_ppl as pb

CORNERS = {"hot": {"temp": 125}, "cold": {"temp": -40}}
NORMAL = {"Normal": [100, 10]}


def problem(**variables):
    return pb.Problem({"x": (0, 1), **variables}, "x", ["g <= 1"])


def uncertain(**variables):
    return pb.Problem({"x": (0, 1), **variables}, "x", ["probability(g <= 1) >= 0.9"])


def params(study):
    return [trial.params for trial in study.trials]


@pytest.fixture
def folder(tmp_path):
    study = pb.Study(problem(corner=pb.Cases(CORNERS)), tmp_path)
    study.add([{"x": x, "corner": case, "g": 0} for x in (0.25, 0.5) for case in CORNERS])
    return tmp_path


@pytest.fixture
def plain(tmp_path):
    pb.Study(problem(), tmp_path).add([{"x": 0.25, "g": 0}])
    return tmp_path


def test_a_new_case_must_be_simulated_before_a_design_is_best_again(folder):
    study = pb.Study(problem(corner=pb.Cases(CORNERS | {"warm": {"temp": 60}})), folder)
    assert study.best is None
    study.add([{"x": 0.5, "corner": "warm", "g": 0}])
    assert study.best.params == {"x": 0.5}


def test_a_lost_case_keeps_its_trials_and_gets_them_back(folder):
    before = params(pb.Study.open(folder))
    with pytest.warns(UserWarning, match=r"2 trials are left out.*'cold'"):
        study = pb.Study(problem(corner=pb.Cases({"hot": CORNERS["hot"]})), folder)
    assert params(study) == before and study.best.outputs["g"] == {"hot": 0}
    assert pb.Study(problem(corner=pb.Cases(CORNERS)), folder).best.outputs["g"].keys() == {
        *CORNERS
    }


def test_trials_do_not_count_for_a_case_whose_values_have_changed(folder):
    with pytest.warns(UserWarning, match="temp = 125, but the case 'hot' has 150"):
        study = pb.Study(problem(corner=pb.Cases(CORNERS | {"hot": {"temp": 150}})), folder)
    assert study.best is None and study.trials[0].params["temp"] == 125


def test_gaining_cases_needs_the_case_of_the_trials_and_lets_it_be_corrected(plain):
    with pytest.raises(ValueError, match=r"no case 'corner'.*existing='hot'"):
        pb.Study(problem(corner=pb.Cases(CORNERS)), plain)
    for case, temp in ("hot", 125), ("cold", -40):
        study = pb.Study(problem(corner=pb.Cases(CORNERS, existing=case)), plain)
        assert params(study) == [{"x": 0.25, "corner": case, "temp": temp}]


def test_a_fixed_variable_that_the_cases_take_over_keeps_its_value(tmp_path):
    pb.Study(problem(temp=27), tmp_path).add([{"x": 0.25, "g": 0}])
    with pytest.warns(UserWarning, match="temp = 27.0, but the case 'hot' has 125"):
        study = pb.Study(problem(corner=pb.Cases(CORNERS, existing="hot")), tmp_path)
    assert study.trials[0].params["temp"] == 27


def test_a_value_that_is_new_to_the_cases_is_never_guessed(folder):
    supplied = {"hot": {"temp": 125, "vdd": 1.6}, "cold": {"temp": -40, "vdd": 2.0}}
    with pytest.raises(ValueError, match=r"now set 'vdd'.*existing="):
        pb.Study(problem(corner=pb.Cases(supplied)), folder)
    study = pb.Study(problem(corner=pb.Cases(supplied, existing={"vdd": 1.8})), folder)
    assert {each["vdd"] for each in params(study)} == {1.8} and study.best is None
    by_case = {"vdd": {"hot": 1.6, "cold": 2.0}}
    study = pb.Study(problem(corner=pb.Cases(supplied, existing=by_case)), folder)
    assert study.best.params == {"x": 0.25}


def test_a_new_value_that_all_cases_share_is_not_guessed_either(folder):
    loaded = {case: values | {"force": [5, 7]} for case, values in CORNERS.items()}
    with pytest.raises(ValueError, match=r"now set 'force'.*existing="):
        pb.Study(problem(corner=pb.Cases(loaded)), folder)
    study = pb.Study(problem(corner=pb.Cases(loaded, existing={"force": [5, 7]})), folder)
    assert study.trials[0].params["force"] == [5, 7] and study.best


def test_the_cases_can_lose_a_value_and_take_it_back(folder):
    before = params(pb.Study.open(folder))
    assert pb.Study(problem(corner=pb.Cases(list(CORNERS))), folder).best.params == {"x": 0.25}
    assert params(pb.Study(problem(corner=pb.Cases(CORNERS)), folder)) == before


def test_cases_can_be_renamed_as_a_whole_but_not_removed(folder):
    with pytest.raises(ValueError, match="in several cases"):
        pb.Study(problem(), folder)
    study = pb.Study(problem(point=pb.Cases(CORNERS, formerly="corner")), folder)
    assert params(study)[1] == {"x": 0.25, "point": "cold", "temp": -40} and study.best


def test_an_uncertain_input_needs_its_past_value_and_may_change_its_distribution(plain):
    with pytest.raises(ValueError, match="no value for the variable 'load'"):
        pb.Study(uncertain(load=pb.Uncertain(NORMAL)), plain)
    pb.Study(uncertain(load=pb.Uncertain(NORMAL, existing=100)), plain)
    study = pb.Study(uncertain(load=pb.Uncertain({"Gumbel": [90, 5]})), plain)
    assert params(pb.Study.open(plain)) == [{"x": 0.25, "load": 100}] and study.trials[0].eligible


def test_new_data_judge_the_same_trials_again(tmp_path):
    def calibration(value):
        observed = {"y": pb.Measured(value, sd=0.1)}
        return pb.Problem({"k": pb.Uncertain({"Normal": [0, 1]})}, observed=observed)

    pb.Study(calibration(1.0), tmp_path).add([{"k": k, "y": k} for k in (1.0, 2.0)])
    assert pb.Study.open(tmp_path).best.params == {"k": 1.0}
    assert pb.Study(calibration(2.0), tmp_path).best.params == {"k": 2.0}
