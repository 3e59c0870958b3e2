"""Outputs picked from a solver's own files."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.run.rules.files import apply_rules, search
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.text import NotFound, Text
from tests.cli.support import edit, pplsbo, status, write_study
from tests.run.support import make_study, script, states

LISTING = """\
 Iteration 1  residual = 1.0D-01
 Iteration 2  residual = 2.5D-04
 Total mass:   1.5 E+03 kg

 stresses for set PART1 and time  0.1000000E+01

   1   1  1.0E+01 -3.0E+01
   2   1  2.0E+01  5.0E+00

 stresses for set PART10 and time  0.1000000E+01

   3   1 -7.0E+01-8.0E+00

     E I G E N V A L U E   O U T P U T
 ****************************************
 MODE NO    FREQUENCY
            (CYCLES/TIME)

      1   0.6077204E+02
      2   0.9100000E+02
      3   *********
"""
MODES = {"after": "E I G E N V A L U E O U T P U T", "column": 2}


def pick(text, **rule):
    return search(Rule.of(rule, "log"), Text(text)).value


@pytest.mark.parametrize(
    ("rule", "value"),
    [
        ({"pattern": "Total mass"}, 1500),
        ({"pattern": "residual"}, 2.5e-4),
        ({"pattern": r"residual = (\S+)", "occurrence": 1}, 0.1),
        ({"pattern": "residual", "occurrence": "all"}, [0.1, 2.5e-4]),
        ({"pattern": "residual", "occurrence": "all", "reduce": "max"}, 0.1),
        ({"pattern": r"Iteration (\d+) +residual = (\S+)$"}, [2, 2.5e-4]),
        ({"pattern": r"^ +2 +(\S+)$", "after": MODES["after"]}, 91),
        ({**MODES, "row": 1}, 60.77204),
        ({**MODES, "rows": [1, -2]}, [60.77204, 91]),
        ({**MODES, "rows": [1, 1]}, [60.77204]),
        ({"after": "set PART1", "column": 3}, [10, 20]),
        ({"after": "set PART1", "row": -1, "columns": [3, 4]}, [20, 5]),
        ({"after": "set PART10", "row": 1, "column": -1}, -8),
        ({"after": "stresses", "column": 3, "occurrence": "all"}, [10, 20, -70]),
        ({"after": "stresses", "column": 4, "occurrence": "all", "reduce": "absmax"}, [30, 8]),
        ({"after": "stresses", "column": 3, "occurrence": 1, "reduce": "mean"}, 15),
        ({"after": "PART1", "column": 3, "names": ["a", "b"]}, {"a": 10, "b": 20}),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_rule_picks_its_numbers(rule, value, ending):
    assert pick(LISTING.replace("\n", ending), **rule) == value


def test_an_overflow_is_never_reduced_away():
    assert math.isnan(pick(LISTING, **MODES, reduce="min"))


def test_tables_without_a_heading():
    assert pick("# speed 20\n# t Cd\n1 0.5\n2 0.25\n", row=-1, column=2) == 0.25
    assert pick('t,Cd\n1,"0.5"\n2,0.25\n', column=2, separator=",") == [0.5, 0.25]
    assert pick("| part | s |\n|---|---|\n| web | 3.5 |\n", row=1, column=2) == 3.5
    assert pick("12.5000013.25000", pattern="(.{8})(.{8})") == [12.5, 13.25]


@pytest.mark.parametrize(
    ("text", "rule", "message"),
    [
        (LISTING, {"pattern": "volume"}, "no match for 'volume'"),
        (LISTING, {"after": "forces", "column": 1}, "no heading 'forces'"),
        (LISTING, {**MODES, "rows": [2, 4]}, "only 3 rows, which starts on line 19"),
        (LISTING, {**MODES, "column": 3}, "only 2 columns on line 19"),
        (LISTING, {**MODES, "occurrence": 2}, "only 1 time"),
        (LISTING, {**MODES, "names": ["f1"]}, "3 values for 1 names"),
        (LISTING, {"after": "PART10", "pattern": "residual"}, "after the heading on line 10"),
        ("A\n" + "\n" * 20 + "B\n1 2\n", {"after": "A", "column": 2}, "no row of numbers"),
        ("1 2\n2 n/a\n3 4\n", {"column": 2}, "'n/a', which is not one plain number"),
        ("1 2,5\n", {"column": 2}, "'2,5'"),
        ("1 2.5 E3\n", {"column": 2}, "'2.5 E3'"),
        ("1.5,2.5\n", {"column": 2}, "add separator"),
        ("s = 1 234.5 MPa", {"pattern": "s ="}, "not one plain number"),
        ("f1 = 5\nf12 = 7", {"pattern": "f1"}, "ends inside a word"),
        ("s = 1 234.5 MPa", {"pattern": r"s = (\S+)"}, "more to the number"),
        ("s = 1.5E+03 MPa", {"pattern": r"s = ([\d.]+).*MPa"}, "more to the number"),
        ("s = 1,5", {"pattern": r"s = (\d+)"}, "more to the number"),
        ("s = -1.5", {"pattern": r"s\D*([\d.]+)"}, "more to the number"),
        ("s = 21.5", {"pattern": r"s.*(\d\.\d+)"}, "more to the number"),
    ],
)
def test_a_doubtful_or_absent_number_is_refused(text, rule, message):
    with pytest.raises(NotFound, match=message):
        pick(text, **rule)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    st.lists(st.lists(st.floats(-1e90, 1e90), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from(["{:15.6E}", " {!r}", "\t{:.3f}"]),
)
def test_a_printed_table_is_read_back(rows, form):
    text = "TABLE\n a b c\n" + "\n".join("".join(map(form.format, row)) for row in rows)
    printed = [float(form.format(value)) for row in rows for value in row]
    assert pick(text, after="TABLE", columns=[1, 3]) == printed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_file_is_read_in_its_own_encoding(tmp_path, encoding):
    (tmp_path / "log").write_text("Température = 20.5 °C\n", encoding)
    assert (
        apply_rules({"t": Rule.of({"pattern": "Température"}, "log")}, tmp_path)["t"].value == 20.5
    )


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("mass", "must be a table"),
        ({"patern": "m"}, "Did you mean 'pattern'"),
        ({"after": "m"}, "needs a pattern or a column"),
        ({"pattern": "m ("}, "not a regular expression"),
        ({"pattern": "m", "row": 1}, "cannot be given with pattern"),
        ({"column": 0}, "counts from 1"),
        ({"column": 1, "rows": [3, 2]}, r"\[first, last\]"),
        ({"column": 1, "reduce": "maximum"}, "Did you mean 'max'"),
        ({"column": 1, "file": "../log"}, "inside the trial's folder"),
    ],
)
def test_a_wrong_rule_is_refused_by_name(rule, message):
    with pytest.raises((TypeError, ValueError), match=f"outputs.mass: .*{message}"):
        pb.Command(["solver"], outputs={"mass": rule})


SOLVER = """
open(here / "calls", "a").write("x")
print("Mass:", p["x"])
Path("modes.dat").write_text("MODES\\n1 0.5\\n2 0.75\\n" if trial != 1 else "diverged")
"""


def test_a_corrected_rule_costs_no_simulation_and_a_later_miss_fails_one_trial(tmp_path):
    def solver(heading):
        modes = {"file": "modes.dat", "after": heading, "column": 2}
        rules = {"f": {"pattern": "Mass"}, "modes": modes, "spare": {"pattern": "absent"}}
        return pb.Command(script(tmp_path, SOLVER), outputs=rules)

    study = make_study(tmp_path / "results", ["modes[1] <= 1"])
    with pytest.raises(ValueError, match=r"modes\.dat has no heading 'MODE'"):
        study.optimize(solver("MODE"), 3)
    study.optimize(solver("MODES"), 3)
    assert states(study) == ["complete", "failed", "complete"]
    assert (tmp_path / "calls").read_text() == "xxx"
    assert study.trials[0].outputs["f"] == study.trials[0].params["x"]
    assert study.trials[0].outputs["modes"] == [0.5, 0.75]
    assert "the rule for 'modes' found nothing: modes.dat" in study.trials[1].error


def test_check_shows_what_each_rule_found_and_tries_again_without_simulating(tmp_path):
    study = write_study(tmp_path, SOLVER + "target.write_text('{\"f\": 2}')")
    rules = 'g = { file = "modes.dat", after = "MODES", row = 3, column = 2 }\n'
    edit(study, "[search]", f'[simulator.outputs]\nm.pattern = "Mass"\n{rules}[search]')
    out = pplsbo("check", study, code=1).out
    assert "from 1 line of stdout.log" in out and "line 1: Mass: 0.5" in out
    assert "nothing: modes.dat has a table of only 2 rows" in out
    assert "Nothing was found for g" in pplsbo("check", study, "--no-simulate", code=1).err
    edit(study, "row = 3", "row = 2")
    assert "line 3: 2 0.75" in pplsbo("check", study, "--no-simulate").out
    assert (tmp_path / "calls").read_text() == "x"
    pplsbo("run", study, "--budget", 1, "--no-report")
    assert status(study)["best"]["outputs"].items() >= {"f": 2, "g": 0.75}.items()


def test_check_warns_of_braces_that_mention_a_variable(tmp_path):
    study = write_study(tmp_path)
    edit(study, "[simulator]", '[simulator]\ntemplates = ["deck"]')
    (tmp_path / "deck").write_text('{x} {y:.3f} ${x} \\{x} {"x": 1} { x 1; } {box/2}')
    assert "Warning" not in pplsbo("check", study, "--no-simulate").err
    (tmp_path / "deck").write_text("{x} {x/2} {sqrt(y):.3f}")
    assert "deck has {x/2}, {sqrt(y):.3f}, which" in pplsbo("check", study, "--no-simulate").err
