"""A problem's title, units and baseline."""

import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import read_study_file

VARIABLES = {"a": (0, 1), "b": (0, 1), "fixed": 3}
BASELINE = {"a": 0.3, "b": 0.9}


def test_the_baseline_comes_first_and_once_and_displaces_no_initial_design(tmp_path):
    labels = {"title": "Boom", "units": {"f": "kg"}, "baseline": BASELINE}
    study = pb.Study(pb.Problem(VARIABLES, "f", **labels), tmp_path, seed=0)
    first, *rest = study.ask_batch(9)
    plain = pb.Study(pb.Problem(VARIABLES, "f"), seed=0).ask_batch(8)
    assert first.params == BASELINE | {"fixed": 3}
    assert [t.params for t in rest] == [t.params for t in plain]
    problem = pb.Study.open(tmp_path)._formulation
    assert (problem.title, problem.unit("f"), problem.baseline) == ("Boom", "kg", first.params)


def test_a_baseline_with_a_result_is_not_simulated_again():
    study = pb.Study(pb.Problem(VARIABLES, "f", baseline=BASELINE), seed=0)
    study.add(pd.DataFrame([{"a": 0.1 + 0.2, "b": 0.9, "f": 1.0}]))
    assert study.ask().params["b"] != 0.9
    assert study._snapshot().baseline.id == 0


def test_a_baseline_that_is_not_allowed_is_not_sent_out():
    with pytest.warns(UserWarning, match="will not be simulated, since it breaks"):
        study = pb.Study(pb.Problem(VARIABLES, "f", ["a >= b"], baseline=BASELINE))
    assert study.ask().eligible
    with pytest.raises(ValueError, match=r"baseline: .* no value for the variable 'b'"):
        pb.Problem(VARIABLES, "f", baseline={"a": 1})


def test_the_study_file_has_them_too(tmp_path):
    (file := tmp_path / "study.toml").write_text(
        'title = "Boom"\nminimize = "f"\n[variables]\na = [0, 1]\n'
        '[units]\na = "mm"\n[baseline]\na = 1'
    )
    problem = read_study_file(file).problem
    assert (problem.title, problem.units, problem.baseline) == ("Boom", {"a": "mm"}, {"a": 1.0})
