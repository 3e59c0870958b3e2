import csv
import io
import math
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.listing import listing
from pplsbo_ppl.tables.formulas import guard, unguard
from pplsbo_ppl.tables.writing import write_csv, write_table
from tests.tables.support import add, new_study

CHOICES = ["=1+1", "-45", "007", "a,b", " a", "a", "A", 'say "x"', "#3", "nan", True, 2.5]
PROBLEM = Formulation({"x": (-1e300, 1e300), "@kind": pb.Categorical(CHOICES)}, "f", ["g <= 0"])
AWKWARD = st.lists(st.sampled_from([*"=+-@'\";,\t\r\n #aé\x07", "_x0041_"]), min_size=1).map(
    "".join
)
TEXT = AWKWARD.filter(str.strip)
FINITE = st.floats(-1e300, 1e300)
EXTRA = st.one_of(
    TEXT, st.booleans(), st.integers(), st.floats(), st.lists(FINITE, max_size=3),
    st.dictionaries(TEXT, FINITE, max_size=2),
)  # fmt: skip
TRIALS = st.lists(
    st.tuples(FINITE, st.sampled_from(CHOICES), st.floats(), FINITE, EXTRA, st.none() | TEXT),
    min_size=1,
    max_size=5,
    unique_by=lambda trial: trial[0],
)


def study_of(trials):
    first = [{"x": x, "@kind": kind} for x, kind, *_ in trials]
    study = pb.Study(PROBLEM, seed=0, method="bo", init=first)
    for *_, f, g, extra, error in trials:
        trial = study.ask()
        if error:
            study.fail(trial, error)
        else:
            study.tell(trial, {"f": f, "g": g, "extra": extra, "x": g, "state": "ok"})
    study.exclude(0)
    return study


def summary(study):
    return [
        repr((t.id, t.state, t.params, sorted(t.outputs.items()), t.error, t.excluded))
        for t in study.trials
    ]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@settings(max_examples=40)
@given(trials=TRIALS)
def test_an_export_reads_back_exactly(tmp_path_factory, suffix, trials):
    if suffix == ".xlsx":
        pytest.importorskip("openpyxl")
    path = tmp_path_factory.getbasetemp() / f"trials{suffix}"
    study, copy = study_of(trials), new_study(PROBLEM)
    write_table(path, *listing(PROBLEM, study.trials))
    assert add(copy, path)[1] == ()
    assert summary(copy) == summary(study)
    assert add(study, path)[0] == []


def test_a_dataframe_reads_back_and_its_pending_rows_are_skipped():
    study = study_of([(0.1, "007", 1.0, 2.0, [1.0], None), (0.2, True, 0, 0, 0, "=no mesh")])
    expected, copy = summary(study), new_study(PROBLEM)
    frame = study.to_dataframe()
    frame.loc[2] = frame.loc[1].to_dict() | {"id": 2, "state": "pending", "error": math.nan}
    assert "row 2: still pending" in add(copy, frame)[1][0]
    assert summary(copy) == expected


def test_a_long_cell_reads_back(tmp_path):
    study, copy = study_of([(0.1, "a", 1.0, 2.0, [math.pi] * 20_000, None)]), new_study(PROBLEM)
    write_table(tmp_path / "trials.csv", *listing(PROBLEM, study.trials))
    add(copy, tmp_path / "trials.csv")
    assert summary(copy) == summary(study)


@settings(max_examples=200)
@given(AWKWARD)
def test_no_cell_is_a_formula_whichever_separator_a_spreadsheet_expects(text):
    assert unguard(guard(text)) == text
    stream = io.StringIO(newline="")
    write_csv(stream, ["id", text], [{"id": 1, text: text}])
    for separator in ",;\t":
        for row in csv.reader(io.StringIO(stream.getvalue(), newline=""), delimiter=separator):
            for cell in row:
                assert cell.lstrip()[:1] not in tuple("=+-@")


def test_a_workbook_holds_text_as_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_table(tmp_path / "t.xlsx", ["=a", "b"], [{"=a": "=1+1", "b": 0.1 + 0.2}])
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
    assert [cell.value for cell in cells] == ["=a", "b", "=1+1", 0.30000000000000004]
    assert [cell.data_type for cell in cells] == ["s", "s", "s", "n"]


def test_a_failed_export_leaves_the_old_file(tmp_path):
    def rows():
        yield {"a": 1}
        raise OSError("disk full")

    (path := tmp_path / "trials.csv").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_table(path, ["a"], rows())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(ValueError, match=r"\.csv, \.tsv or \.xlsx"):
        write_table(tmp_path / "trials.ods", ["a"], [])


def test_tables_need_neither_jax_nor_pandas():
    script = (
        "import sys, pplsbo_ppl.api.importing, pplsbo_ppl.tables.writing\n"
        "assert not {'jax', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("text", ["1.50", "12", "1e3", "true"])
def test_text_that_spells_a_number_stays_text_in_a_workbook(tmp_path, text):
    pytest.importorskip("openpyxl")
    study = study_of([(0.1, "a", 1.0, 2.0, text, None)])
    write_table(tmp_path / "trials.xlsx", *listing(PROBLEM, study.trials))
    assert add(new_study(PROBLEM), tmp_path / "trials.xlsx")[0][0].outputs["extra"] == text
