"""Vectors and formulas on their way to a solver and back."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.outcome import Mismatch
from pplsbo_ppl.run.results import parse_outputs
from tests.cli.support import pplsbo
from tests.run.support import script

DESIGN = {"t": [1.0, 2.5, 4.0], "ribs": 3}
FORMULAS = {
    "half": "t / 2",
    "bays": "ribs + 1",
    "peak": "max(stress)",
    "top": lambda p: max(p["t"]),
}


def problem(*constraints):
    variables = {"t": pb.Real(1, 8, size=3), "ribs": pb.Integer(1, 5)}
    return Formulation(variables, "f", constraints, formulas=FORMULAS)


def solve(folder, deck="", words=(), **options):
    (folder / "deck").write_text(deck)
    command = pb.Command(["solver", *words], templates=["deck"], study=folder, **options)
    return command.solve(DESIGN, folder, 0, problem()), command._warnings(problem())


@pytest.mark.parametrize(
    ("deck", "filled"),
    [
        ("{t[1]} {t[2]:6.2f}", "2.5   4.00"),
        ("{t}", "1.0 2.5 4.0"),
        ("[{t|, }]", "[1.0, 2.5, 4.0]"),
        ("{t:5.1f|}", "  1.0  2.5  4.0"),
        (r"{half:.2f|\n}", "0.50\n1.25\n2.00"),
        ("{half[1]} {bays:d} {top}", "1.25 4 4.0"),
        (r"\{t} ${t[0]} {other[0]|,}", "{t} ${t[0]} {other[0]|,}"),
    ],
)
def test_a_template_takes_entries_vectors_and_formulas(tmp_path, deck, filled):
    job, cautions = solve(tmp_path, deck)
    assert job.files["deck"].decode() == filled and not cautions
    assert json.loads(job.files["input.json"]) == DESIGN


def test_a_vector_alone_gives_an_argument_for_each_entry(tmp_path):
    job, _ = solve(tmp_path, words=["{t:g}", "--all={t:g|,}", "{t:g| }"])
    assert job.arguments[1:] == ("1", "2.5", "4", "--all=1,2.5,4", "1 2.5 4")


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{t[3]}", r"Did you mean \{t\[2\]\}\? Entries count from 0"),
        ("{peak}", "needs the simulator's outputs"),
        ("{hallf}", r"Did you mean \{half\}"),
        ("{t[1]:d}", "cannot be filled in"),
    ],
)
def test_what_cannot_be_filled_in_stops_the_run(tmp_path, deck, message):
    with pytest.raises(Mismatch, match=message):
        solve(tmp_path, deck)


@pytest.mark.parametrize("deck", ["{t[0]/2}", "{t[0:2]}", "{2 * bays}", "{ribs|,}"])
def test_arithmetic_in_braces_is_warned_of(tmp_path, deck):
    assert deck in solve(tmp_path, deck)[1][0]


@pytest.mark.parametrize(("format", "line"), [("dakota", "e+00 t[1]\n"), ("aprepro", "{ t_1 ")])
def test_dakotas_files_hold_each_entry(tmp_path, format, line):
    job, _ = solve(tmp_path, format=format, responses=["f", "stress[0:3]"])
    assert line in job.files["params.in"].decode()
    (tmp_path / "results.out").write_text("9 f\n1 s_1\n7 s_2\n3 s_3\n")
    study = pb.Study(problem("peak <= 8"))
    trial = study.tell(study.ask(), job.reader.read(tmp_path, job.needed))
    assert trial.outputs["stress"] == [1, 7, 3] and trial.outputs["peak"] == 7


@given(
    st.lists(st.floats(allow_nan=False), min_size=2, max_size=6),
    st.sampled_from([" ", ", ", "; ", "\t"]),
    st.sampled_from(["[{}]", "[ {} ] MPa", "({})", "{}", "{} MPa"]),
)
def test_a_line_gives_a_vector_exactly(numbers, divider, layout):
    line = "stress = " + layout.format(divider.join(map(repr, numbers)))
    assert parse_outputs(line, vectors={"stress"}) == {"stress": numbers}


@pytest.mark.parametrize(
    "text",
    [
        "[1,5 2,5]",
        "1,5; 2,5",
        "1,234.5",
        "[1. 2. ... 9.]",
        "1 2 x 4",
        "[1.5 2.5",
        "[]",
        "1.0 2.0 3.012345.6",
        "1.0 2.012345.6",
        "1.0 2.0 3.0*****",
        "1.0 2.0 n/a",
    ],
)
def test_a_doubtful_vector_stays_text(text):
    assert isinstance(parse_outputs(f"stress = {text}", vectors={"stress"})["stress"], str)


@pytest.mark.parametrize(
    ("limit", "stress"),
    [("max(abs(stress)) <= 5", [1, 7]), ("stress[1] <= 5", [1, 7])],
)
def test_a_bare_row_is_a_vector_if_the_problem_says_so(tmp_path, limit, stress):
    study = pb.Study(Formulation({"t": pb.Real(1, 2, size=2)}, "f", [limit]), tmp_path)
    study.optimize(pb.Command(["printf", "f = 1\nstress = 1.0 7.0"], output="stdout.log"), 2)
    assert study.trials[1].outputs["stress"] == stress


def test_fields_that_touch_at_a_sign_are_parted():
    outputs = parse_outputs("s = 1.0 2.0E+00-3.0E+00\nt = 1.5-2.5", vectors={"s", "t"})
    assert outputs == {"s": [1, 2, -3], "t": [1.5, -2.5]}


def test_the_commands_show_a_vector_as_one_thing(tmp_path):
    solver = script(
        tmp_path, "target.write_text(f\"stress = {[9 / t for t in p['t']]}\\nsag = 1\")"
    )
    (tmp_path / "study.toml").write_text(f"""
        minimize = "mass"
        constraints = ["stress <= 0.5", "sag <= 2"]
        variables = {{ t = {{ range = [1, 8], size = 3 }} }}
        formulas = {{ mass = "sum(t)" }}
        simulator = {{ command = {json.dumps(solver)} }}
    """)
    checked = pplsbo("check", tmp_path).out
    assert "minimise mass; exact" in checked and "3 values: each real from 1" in checked
    assert "stress  2, 2, 2" in checked and "mass  13.5" in checked
    ran = pplsbo("run", tmp_path, "--budget", 2, "--no-report", code=3)
    assert ran.err.count("infeasible: breaks stress <= 0.5\n") == 2
    assert ran.out.count("stress <= 0.5") == 1 and "met by 2 of 2" in ran.out
