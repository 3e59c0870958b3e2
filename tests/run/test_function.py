"""What a user's function may return, in this process and in one of its own."""

import pandas as pd
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.function import Function
from tests.run.support import make_study


@pytest.fixture(params=["here", "apart"])
def trial_of(request, tmp_path):
    def run(returned):
        code = f"import collections, pandas as pd\ndef evaluate(p):\n    return {returned}\n"
        (tmp_path / "model.py").write_text(code)
        exec(code, names := {})
        apart = Function("model.py:evaluate", study=tmp_path)
        study = make_study(tmp_path / "results", ["g <= 0"])
        study.optimize(names["evaluate"] if request.param == "here" else apart, 1)
        return study.trials[0]

    return run


@pytest.mark.parametrize(
    "returned", ["pd.Series({'g': -1.0, 'f': 2.0})", "collections.namedtuple('R', 'g f')(-1, 2)"]
)
def test_a_row_is_read_by_its_labels(trial_of, returned):
    assert trial_of(returned).outputs == {"f": 2, "g": -1}


def test_a_series_inside_a_result_keeps_its_labels(trial_of):
    trial = trial_of("{'f': 2, 'g': -1, 'stress': pd.Series({'web': 3.0, 'top': 4.0})}")
    assert trial.outputs["stress"] == {"web": 3, "top": 4}


@pytest.mark.parametrize(
    "returned",
    ["{'f': pd.NA, 'g': 0}", "pd.Series({'f': 1, 'g': pd.NA}, dtype='Float64')", "pd.NA"],
)
def test_a_missing_value_fails_its_trial_as_nan_does(trial_of, returned):
    trial = trial_of(returned)
    assert trial.state == "failed"
    assert "NaN" in trial.error or "returned <NA>" in trial.error


def test_minimize_reads_a_series_by_its_labels_and_na_as_nan():
    answers = iter([pd.Series({"g1": -1.0, "f": 2.0}), pd.Series({"g1": -1.0, "f": pd.NA})])
    result = pb.minimize(lambda x: next(answers), [(0, 1)], 2, seed=0)
    assert result.Y[0].tolist() == [2, -1]
    assert [trial.state for trial in result.study.trials] == ["complete", "failed"]
