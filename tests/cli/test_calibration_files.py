"""A study file's `[observed]`, and a design study that names a calibration's folder."""

import shutil

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import StudyFileError, read_study_file
from tests.cli.support import edit, finish, pplsbo, spawn, status

PRIOR = "k = { uncertain = { Normal = [0, 1] } }"
SHOTS = "shot = { cases = { a = { temp = 900 }, b = { temp = 1100 } } }"


def observed(folder, line, variables="", **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text, "utf-8")
    path = folder / "fit.toml"
    path.write_text(f"[variables]\n{PRIOR}\n{variables}\n[observed]\noh = {line}\n")
    return read_study_file(path).problem.observed.measured["oh"]


@pytest.mark.parametrize(
    ("line", "table"),
    [
        ("{ values = [1.5, nan, 3], sd = 2 }", ""),
        ('{ table = "test.csv", sd = 2 }', "time,oh\n0,1.5\n1,\n2,3\n"),
        ('{ table = "test.csv", sd = 2 }', "\ufeffTime;OH [ppm]\r\n0;1,5\r\n1;n/a\r\n2;3\r\n"),
        ('{ table = "test.csv", sd = 2 }', "oh\n1.5\nNaN\n3\n\n"),
        ('{ table = "{study}/test.csv", column = "y", sd = 2 }', "t y\n0 1.5\n1 nan\n2 3\n"),
    ],
)
def test_values_come_from_a_list_or_a_table_with_their_gaps(tmp_path, line, table):
    assert observed(tmp_path, line, test=table) == pb.Measured([1.5, None, 3], sd=2)


@pytest.mark.parametrize(
    ("sd", "expected"),
    [
        ('"4%"', "4%"),
        ("[0.1, 0.2]", [0.1, 0.2]),
        ('{ column = "error" }', [0.1, 0.2]),
        ("{ HalfNormal = [10] }", {"HalfNormal": [10]}),
    ],
)
def test_each_form_of_the_noise(tmp_path, sd, expected):
    line, table = f'{{ table = "test.csv", sd = {sd} }}', "oh,error\n1,0.1\n2,0.2\n"
    assert observed(tmp_path, line, test=table) == pb.Measured([1, 2], sd=expected)


@pytest.mark.parametrize(
    "source",
    [
        "values = { a = [1, 2], b = [3, 4] }",
        'table = "named.csv"',
        'table = "by_value.csv"',
        'table = { a = "a.csv", b = "b.csv" }',
        'table = "wide.csv", column = { a = "first", b = "second" }',
    ],
)
def test_experiments_are_told_apart_in_any_layout(tmp_path, source):
    tables = {
        "named": "shot,oh\na,1\nb,3\na,2\nb,4\n",
        "by_value": "temp,oh\n900,1\n900,2\n1100,3\n1100,4\n",
        "a": "oh\n1\n2\n",
        "b": "oh\n3\n4\n",
        "wide": "first,second\n1,3\n2,4\n",
    }
    found = observed(tmp_path, f"{{ {source}, sd = 2 }}", SHOTS, **tables)
    assert found == pb.Measured({"a": [1, 2], "b": [3, 4]}, sd=2)


@pytest.mark.parametrize(
    ("line", "variables", "table", "message"),
    [
        ("[1, 2]", "", "", "observed.oh: Write it as"),
        ("{ values = [1, 2] }", "", "", "needs sd"),
        ("{ values = [1], sigma = 1 }", "", "", "Unknown key 'sigma'"),
        ('{ table = "tset.csv", sd = 1 }', "", "", "Did you mean 'test.csv'"),
        ('{ table = "test.csv", sd = 1 }', "", "t,ho2\n0,1\n", "no column 'oh'"),
        ('{ table = "test.csv", sd = 1 }', "", "oh\n1\n\n3\n", "row 2 is followed by a line"),
        ('{ table = "test.csv", sd = 1 }', "", "oh\n1\nlost\n3\n", "line with no number"),
        ('{ table = "test.csv", sd = 1 }', "", "t,oh\n0,1\n1,<5\n", "'<5' is not a number"),
        ('{ table = "test.csv", sd = 1 }', SHOTS, "t,oh\n0,1\n", "no column 'shot'"),
        ('{ table = "test.csv", sd = 1 }', SHOTS, "shot,temp,oh\na,950,1\n", "'a' has 900"),
    ],
)
def test_mistakes_in_the_data_are_named(tmp_path, line, variables, table, message):
    with pytest.raises(StudyFileError, match=message):
        observed(tmp_path, line, variables, test=table)


DESIGN = """
minimize = "x"
constraints = ["probability(x - y >= 0) >= 0.99"]
posterior = "fit/study.results"
[variables]
x = [0, 5]
"""


@pytest.fixture
def design(tmp_path):
    """Beside a calibration of y = k, whose posterior is a normal with the precision 1 + 2 * 25."""
    (home := tmp_path / "fit").mkdir()
    (home / "model.py").write_text("def evaluate(p): return {'y': [p['k'], p['k']]}")
    (home / "study.toml").write_text(
        f"[variables]\n{PRIOR}\n[observed]\ny = {{ values = [0.9, 1.1], sd = 0.2 }}\n"
        '[simulator]\nfunction = "model.py:evaluate"\n[search]\nbudget = 10\nseed = 0\n'
    )
    (tmp_path / "design.toml").write_text(DESIGN)
    return tmp_path / "design.toml"


def test_a_calibration_that_has_not_been_run_is_named(design):
    assert "Run the calibration first" in pplsbo("status", design, code=1).err
    edit(design.parent / "fit" / "study.toml", "seed = 0", "patience = 5")
    assert "cannot stop a calibration" in pplsbo("status", design.parent / "fit", code=1).err


@pytest.mark.slow
def test_a_posterior_goes_into_a_design_study_and_stays_as_it_was_taken(design):
    fit, quick = design.parent / "fit", ("-X", "importtime", "-m", "pplsbo_ppl")
    assert "2 values; sd 0.2" in pplsbo("check", fit).out
    assert "90% interval" in pplsbo("run", fit, "--no-report").out
    found = status(fit)["posterior"]["k"]
    assert found["mean"] == pytest.approx(50 / 51, abs=0.02)
    assert found["high"] - found["low"] == pytest.approx(3.29 / np.sqrt(51), rel=0.1)

    asked = finish(spawn("ask", design, python=quick))
    assert float(asked.rows[0]["k"]) == pytest.approx(50 / 51, abs=0.02)
    assert " jax\n" not in asked.err
    taken = read_study_file(design).problem

    edit(fit / "study.toml", "[0.9, 1.1]", "[0.4, 0.6]")
    pplsbo("run", fit, "--no-report")
    assert "--new-posterior" in pplsbo("ask", design).err
    assert read_study_file(design).problem == taken
    renewed = read_study_file(design, renew=True).problem.variables["k"]
    assert renewed.at(0) == pytest.approx(25 / 51, abs=0.02)

    edit(design, 'posterior = "fit/study.results"\n', "")
    edit(design, "x = [0, 5]", 'x = [0, 5]\nrate = { posterior = "fit/study.results" }')
    assert "no parameter 'rate'" in pplsbo("status", design, code=1).err
    edit(design, 'results" }', 'results", parameter = "k", formerly = "k" }')
    shutil.rmtree(fit)
    assert read_study_file(design).problem.variables["rate"] == taken.variables["k"]
    assert "rate" in pplsbo("export", design).rows[0]
