"""Rows that differ in a way that no model can see are left out, and the user is told."""

import io

import numpy as np
import pytest

import pplsbo_ppl as pb

WIDE = {"a": (-1, 1), "T": (20, 80), "n": pb.Integer(1, 3), "alloy": pb.Categorical([*"xyz"])}
ROWS = [
    {"a": 0.25, "T": 80.0, "n": 1, "alloy": "x", "f": 3.0},
    {"a": -0.5, "T": 20.0, "n": 2, "alloy": "z", "f": 1.0},
    {"a": 0.75, "T": 80.0, "n": 1, "alloy": "x", "f": 2.0},
]
CHANGES = [
    ({"T": 80}, "T = 20.0, but it is fixed at 80"),
    ({"T": pb.Discrete([80])}, "T = 20.0, but it is fixed at 80"),
    ({"n": pb.Integer(1, 1)}, "n = 2, but it is fixed at 1"),
    ({"alloy": pb.Categorical(["x"])}, "alloy = 'z', but it is fixed at 'x'"),
    ({"alloy": pb.Categorical(["x", "y"])}, "alloy = 'z', but it is one of 'x', 'y'"),
    ({"a": pb.Real(0.1, 1, log=True)}, "a = -0.5 has no place on its scale"),
]


def study_of(path=None, **changes):
    return pb.Study(pb.Problem(WIDE | changes, "f"), path, seed=0)


def modelled(study):
    with study._store.reading():
        return study._store.entries.ids("informative", "complete").tolist()


@pytest.mark.parametrize(("change", "reason"), CHANGES)
def test_a_changed_problem_leaves_rows_out_until_it_is_changed_back(change, reason, tmp_path):
    study_of(tmp_path).add(ROWS)
    with pytest.warns(UserWarning, match=f"1 trial is left out.*trial 1, {reason}"):
        study = study_of(tmp_path, **change)
    assert (modelled(study), study.best.id, len(study.trials)) == ([0, 2], 2, 3)
    assert modelled(study_of(tmp_path)) == [0, 1, 2]


@pytest.mark.parametrize(("change", "reason"), CHANGES)
def test_an_export_brings_such_rows_with_a_note(change, reason):
    old, new = study_of(), study_of(**change)
    old.add(ROWS)
    with pytest.warns(UserWarning, match=f"row 3: .*left out of the models .{reason}"):
        new.add(io.StringIO(old.to_dataframe().to_csv(index=False)))
    assert modelled(new) == [0, 2]


def test_a_fixed_value_that_a_spreadsheet_rounded_is_still_modelled():
    study = study_of(T=1 / 3)
    with pytest.warns(UserWarning, match="of use to the models"):
        study.add([ROWS[0] | {"T": 0.333333333333333}])
    assert modelled(study) == [0]


def test_predictions_follow_the_rows_with_the_fixed_value():
    study, grid = pb.Study(pb.Problem({"a": (0, 1), "T": 80}, "y"), seed=0), np.linspace(0, 1, 9)
    with pytest.warns(UserWarning, match="left out of the models"):
        study.add([{"a": a, "T": T, "y": (a - T / 100) ** 2} for T in (20, 80) for a in grid])
    assert study.predict({"a": 0.8})["y_mean"][0] == pytest.approx(0, abs=0.01)
