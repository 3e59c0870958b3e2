import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pplsbo_ppl as pb
from pplsbo_ppl.analysis.designs import read_designs
from pplsbo_ppl.problem.formulation import Formulation

PROBLEM = Formulation({"width": (1, 9), "depth": (1, 9)}, "mass", ["sag <= 2"])
OLD = pd.DataFrame({"depth": [4.0, 5.0], "width": [2.0, 3.0]})
DESIGNS = [{"width": 2, "depth": 4}, {"width": 3, "depth": 5}]
FORMS = {
    "Series": [row for _, row in OLD.iterrows()],
    "Series with outputs": [row for _, row in OLD.assign(mass=1.0).iterrows()],
    "Series in capitals": [row for _, row in OLD.rename(columns=str.upper).iterrows()],
    "named tuples": list(OLD.itertuples(index=False)),
    "named tuples with an index": list(OLD.itertuples()),
    "records": OLD.to_records(index=False),
    "DataArray": xr.DataArray(OLD),
}


def first_designs(init, count, problem=PROBLEM):
    return [trial.params for trial in pb.Study(problem, seed=0, init=init).ask_batch(count)]


@pytest.mark.parametrize("form", FORMS)
def test_initial_designs_go_by_label(form):
    assert first_designs(FORMS[form], 2) == DESIGNS
    assert first_designs(FORMS[form][0], 1) == DESIGNS[:1]


@pytest.mark.parametrize("form", FORMS)
def test_designs_to_predict_go_by_label(form):
    assert read_designs(PROBLEM, FORMS[form]) == DESIGNS
    assert read_designs(PROBLEM, FORMS[form][0]) == DESIGNS[:1]


def test_a_spare_label_does_not_stand_in_for_a_fixed_variable():
    problem = Formulation({"width": (1, 9), "depth": 4}, "mass")
    assert first_designs(pd.Series({"width": 2, "mass": 7}), 1, problem) == DESIGNS[:1]


def test_a_series_without_labels_goes_by_position():
    assert first_designs(pd.Series([2, 4]), 1) == DESIGNS[:1]


def test_with_one_variable_a_series_is_a_column_or_a_row():
    problem = Formulation({"width": (1, 9)}, "mass")
    column = OLD["width"].set_axis(["run", "run"])
    assert first_designs(column, 2, problem) == [{"width": 2}, {"width": 3}]
    assert first_designs(OLD.iloc[1], 1, problem) == [{"width": 3}]
    assert first_designs(OLD.iloc[1].rename(str.upper), 1, problem) == [{"width": 3}]


@pytest.mark.parametrize("labels", [["a", "b"], ["x0", "x1"]])
def test_labels_go_by_position_where_the_variables_have_no_names(labels):
    with pytest.warns(UserWarning, match="taken in order"):
        result = pb.minimize(sum, [(1, 9)] * 2, 1, init=pd.Series([2, 4], labels))
    assert result.x.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["depth", "wdth"], "no value for the variable 'width'"),
        (["depth"] * 2, "given twice"),
        (["d", "w"], "not the variables' names"),
        (["width", "mass"], "not the variables' names"),
    ],
)
def test_labels_that_do_not_name_the_variables_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        first_designs(pd.Series([4, 2], labels), 1)


def test_results_go_by_label():
    study, results = pb.Study(PROBLEM, seed=0), pd.DataFrame({"sag": [1.0], "mass": [7.0]})
    for row in (results.iloc[0], next(results.itertuples(False)), results.to_records(False)[0]):
        assert study.tell(study.ask(), row).outputs == {"mass": 7, "sag": 1}


def test_added_rows_go_by_label():
    table = OLD.assign(sag=[1.0, 1.5], mass=[7.0, 8.0])
    series = [row for _, row in table.iterrows()]
    for rows in (series, list(table.itertuples()), table.to_records()):
        for given, count in ((rows, 2), (rows[0], 1)):
            added = pb.Study(PROBLEM, seed=0).add(given)
            assert [trial.params for trial in added] == DESIGNS[:count]
            assert added[0].outputs == {"mass": 7, "sag": 1}


@pytest.mark.parametrize("outputs", [{"mass": pd.NA, "sag": 1}, {"mass": 1, "sag": [pd.NA]}, pd.NA])
def test_a_missing_value_of_pandas_fails_the_trial(outputs):
    study = pb.Study(PROBLEM, seed=0)
    assert "is NaN" in study.tell(study.ask(), outputs).error


def test_a_fit_transforms_rows_by_label():
    table = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=list("abc"))
    fit = pb.fit_ppls(table, table["a"] - table["c"], 1)
    turned = table[list("cab")]
    for rows in ([row for _, row in turned.iterrows()], list(turned.itertuples())):
        np.testing.assert_allclose(fit.transform(rows), fit.transform(table))
