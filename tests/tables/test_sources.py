import datetime
import io

import numpy as np
import pandas as pd
import pytest

from pplsbo_ppl.tables.frame import read_frame
from pplsbo_ppl.tables.options import Reading
from tests.tables.support import CLEAN, NAMES, ROWS, new_study, read, source, values

FRAME = pd.DataFrame(ROWS, columns=NAMES)


def workbook(**sheets):
    book, file = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.set_index("alloy"),
        FRAME.astype({"alloy": "category"}),
        FRAME.set_axis(pd.MultiIndex.from_product([["run"], NAMES]), axis=1),
        FRAME.set_axis(pd.MultiIndex.from_product([NAMES, ["mm"]]), axis=1),
        FRAME.to_dict("records"),
        FRAME.to_dict("list"),
        FRAME.to_string().encode(),
        io.StringIO(CLEAN),
    ],
)
def test_tables_in_memory(table):
    assert read(table) == (ROWS, "")


def test_a_path(tmp_path):
    (tmp_path / "runs.csv").write_text(CLEAN, encoding="utf-8")
    assert values(new_study().add(tmp_path / "runs.csv")) == ROWS
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'runs\.csv'"):
        new_study().add(tmp_path / "run.csv")
    with pytest.raises(TypeError, match="named columns"):
        new_study().add(np.ones((2, 5)))


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"encoding": "utf-9"}, {"failed": [None]}, {"rename": ["a"]}]
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Reading(**options)


def test_a_workbook_with_notes_margins_and_numbers_as_text():
    rows = [[20.5, 3, 6061, "1234,5", -0.25, None, "see mail"], *ROWS[1:]]
    table = [["Trials"], [], *([None, *row] for row in (NAMES, *rows)), *[[None] * 6] * 300]
    assert read(workbook(notes=[["mass in kg"]], runs=table)) == (ROWS, "")


def test_one_of_several_sheets_must_be_chosen():
    book = workbook(old=[NAMES, ROWS[0]], new=[NAMES, *ROWS])
    with pytest.raises(ValueError, match=r"'old' and .*'new'"):
        read(book)
    assert read(book, sheet="New")[0] == ROWS
    with pytest.raises(ValueError, match="Did you mean 'new'"):
        read(book, sheet="news")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("=A2*2", "without its value"), (datetime.date(2024, 5, 1), "the date"), (True, "True")],
)
def test_a_sheet_cell_that_is_no_number_is_refused(cell, cause):
    with pytest.raises(ValueError, match=f"sheet 'runs', row 2, column 'mass': .*{cause}"):
        read(workbook(runs=[NAMES, [20.5, 3, 6061, cell, 1]]))


def test_a_damaged_workbook_is_refused():
    with pytest.raises(ValueError, match="cannot be read as an xlsx workbook"):
        read(workbook(runs=[NAMES, *ROWS])[:-200])


@pytest.mark.parametrize("separator", [",", ";", "\t", "  ", " "])
@pytest.mark.parametrize("outputs", [(), ["lift"], ["L*"]])
def test_a_frame_needs_no_problem(separator, outputs):
    text = "Tunnel 3\n\n%id,who,x,lift\n-,-,mm,N\n1,ab,0.5,2.5\n2,cd,-1.5,FAILED\n3,ef,2,4\n"
    text = text.replace(",", separator).replace(".", "," if separator == ";" else ".")
    frame, notes = read_frame(source(text), Reading(), outputs)
    expected = {"id": [1.0, 2, 3], "who": ["ab", "cd", "ef"], "x": [0.5, -1.5, 2]}
    expected = pd.DataFrame(expected | {"lift": [2.5, np.nan, 4]}, index=[5, 6, 7])
    pd.testing.assert_frame_equal(frame, expected)
    assert notes == ()


def test_marks_apply_to_the_outputs_of_a_frame_only():
    text = "x,Lift [N]\n-1,-1\n-1,2\n1,3\n1,-1\n0,5\n"
    assert "exactly -1 in 2 of 5 rows" in read_frame(source(text), Reading(), ["lift"])[1][0]
    frame, notes = read_frame(source(text), Reading(failed="-1"), ["lift"])
    assert (frame.isna().sum().to_dict(), notes) == ({"x": 0, "lift": 2}, ())


def test_a_stray_word_in_a_frame_is_located():
    text = "x,y\n1,2\n2,oops\n3,4\n"
    assert "row 3: column 'y' has 'oops'" in read_frame(source(text), Reading(), ["x"])[1][0]
    with pytest.raises(ValueError, match="row 3, column 'y'"):
        read_frame(source(text), Reading(), ["y"])
