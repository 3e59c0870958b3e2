import numpy as np
import pytest

from pplsbo_ppl.report.analysis import analyse
from tests.report.studies import frame


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    designs = rng.random((50, 6)) * [1e-3, 1e5, 1, 1, 1, 1]
    table = frame(designs, 4e3 * designs[:, 0] - 3e-5 * designs[:, 1])
    return table.assign(Run=rng.permutation(50), step=np.arange(50), who="me", blank=np.nan)


def test_the_findings_are_printed(table):
    text = " ".join(str(analyse(table, ["y0"])).split())
    assert text.startswith("50 rows; 6 inputs: x0, x1, x2, x3, x4 and x5; 1 output: y0.")
    assert "Not taken as inputs: Run, step, who and blank." in text
    assert "[good] 1 direction explains the output" in text
    words = text.partition("Direction 1: ")[2].split()
    assert words[1::2] == ["x0", "x1"]
    np.testing.assert_allclose(np.array(words[::2], float), [0.8, -0.6], atol=0.03)


def test_rows_with_gaps_are_left_out(table):
    table.loc[:3, "y0"], table.loc[9, "x2"] = np.nan, np.inf
    analysis = analyse(table.set_index(np.zeros(50)), ["y0"], ["x*"])
    assert analysis.notes == ("Left out: 5 rows without a value, most often 'y0'.",)
    assert len(analysis.diagnostics["scores"]) == 45


def test_a_text_input_is_a_choice_and_a_name_is_not_a_pattern(table):
    table["alloy"] = np.resize(["steel", "brass", "oak"], 50)
    table["cost[1]"] = 5.0 * (table["alloy"] == "brass") + table["x2"]
    importance = analyse(table, ["cost[1]"], ["x?", "alloy"]).diagnostics["importance"]
    assert importance.set_index("variable")["share"]["alloy"] > 0.9


def test_a_short_table_still_gets_a_page(table, tmp_path):
    page = analyse(table.head(4), ["y0"]).report(tmp_path / "new" / "a.html")
    assert "Too few rows" in page.read_text(encoding="utf-8")


def test_the_table_itself_is_never_overwritten(table, tmp_path):
    table.to_csv(path := tmp_path / "runs.csv")
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="left alone"):
        analyse(table.head(4), ["y0"]).report(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("outputs", "inputs", "message"),
    [
        (["Y0"], None, "Did you mean 'y0'"),
        (["y0"], ["z*"], "No column matches 'z"),
        (["who"], None, "holds text, such as 'me'"),
        (["y0"], ["y0"], "both an input and an output"),
        (["y0"], ["y*"], "No column is left"),
        (["y0"], ["x0", "blank"], "Every row lacks a value, most often 'blank'"),
        ([], None, "at least one output"),
    ],
)
def test_bad_columns_are_named(table, outputs, inputs, message):
    with pytest.raises(ValueError, match=message):
        analyse(table, outputs, inputs)
