import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import MAX_CONSTRAINTS, MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

VARIABLES = {
    "x": (0, 10),
    "y": (0, 10),
    "n": pb.Integer(0, 9),
    "alloy": pb.Categorical(["6061", "steel"]),
    "wall (mm)": (1, 5),
}
DESIGN = {"x": 2.0, "y": 3.0, "n": 4, "alloy": "steel", "wall (mm)": 1.5}


def problem(*constraints):
    return Formulation(VARIABLES, "mass", constraints)


def value(text):
    return problem(f"{text} + 0 * mass <= 0").measure(DESIGN, {"mass": 1.0})[1]


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [
        ("stress <= 250", -math.inf, 250),
        ("250 >= stress", -math.inf, 250),
        ("stress ≥ −2.5e1", -25, math.inf),
        ("stress < 1", -math.inf, math.nextafter(1, 0)),
        ("30 <= stress <= 2 * 20", 30, 40),
        ("40 >= stress >= 30", 30, 40),
        ("stress == 10 +- 0.5", 9.5, 10.5),
        ("stress = 10 ± 0.5", 9.5, 10.5),
        ("stress == -10 +/- 1 / 2", -10.5, -9.5),
    ],
)
def test_limits_bands_and_equalities(text, lower, upper):
    read = problem(text)
    assert read.outputs == ("mass", "stress")
    assert (read.lower[1:].tolist(), read.upper[1:].tolist()) == ([lower], [upper])


def test_limits_on_one_output_share_one_model():
    read = problem("stress <= 5", "stress >= 1", "stress <= 4")
    assert (read.lower[1:].tolist(), read.upper[1:].tolist()) == ([1], [4])


def test_a_constraint_is_known_if_it_names_only_variables():
    read = problem("x <= y", "stress <= 10 * x")
    assert [str(known) for known in read.region.known] == ["x <= y"]
    assert read.measure(DESIGN, {"mass": 1.0, "stress": 25.0}).tolist() == [1, 5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x + y * n", 14),
        ("n - y - x", -1),
        ("n / x / x", 1),
        ("-x ** 2", -4),
        ("x ^ y ^ 2", 512),
        ("x ** -1", 0.5),
        ("n % y", 1),
        ("max(x, y, n) + min(x, y) + hypot(y, n)", 11),
        ("sqrt(n) * cos(pi)", -2),
        ("1_000 * .5e-2 * `wall (mm)`", 7.5),
        ("7 * (alloy == 'steel') + 2 * (alloy != 'steel') + (x < y)", 8),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def _combined(inner):
    binary = st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " +-"]), inner).map("".join)
    return binary | inner.map("({})".format) | inner.map("-{}".format) | inner.map("abs({})".format)


@given(st.recursive(st.sampled_from(["x", "y", "n", "1.5", "x ** 2"]), _combined, max_leaves=12))
def test_expressions_agree_with_python(text):
    assert value(text) == pytest.approx(eval(text, {}, DESIGN))


@given(st.lists(st.sampled_from([*"xn1.e()+-*/^<=>!,'`[] ±", "alloy", "max", "<=", "=="])))
def test_any_text_is_read_or_refused_by_name(tokens):
    try:
        read = problem("".join(tokens))
    except ValueError as error:
        assert str(error).startswith("Constraint")
    else:
        assert read.modelled or read.region.known


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stress", "compares nothing"),
        ("", "Expected a number"),
        ("stress <=", "character 10, not the end"),
        ("stress <= 250 MPa", "'MPa'"),
        ("stress => 2", "Expected"),
        ("stress == 2", r"tolerance, as in 'stress == 2 \+- 0.01'"),
        ("stress == 2 +- -1", "positive tolerance"),
        ("stress == 2 +- x", "not a finite number"),
        ("stress <= 2 ± 1", "Only an equality"),
        ("stress <= 1 / 0", "not a finite number"),
        ("3 <= stress <= 2", "Nothing can satisfy"),
        ("1 <= 2", "names no variable"),
        ("x != y", "only discrete"),
        ("sqr(x) <= 2", "Did you mean 'sqrt'"),
        ("sqrt(x, y) <= 2", r"Expected '\)'"),
        ("max(x) <= 2", "second argument"),
        ("alloy <= 2", "not a number"),
        ("alloy == 'steal'", "Did you mean 'steel'"),
        ("x == 'steel'", "not a categorical"),
        ("(" * (MAX_EXPRESSION_DEPTH + 1) + "x", "levels of nesting"),
        ("-" * 5000 + "x <= 1", "levels of nesting"),
        ("x" + "^x" * 5000 + " <= 1", "levels of nesting"),
        ("x+" * MAX_EXPRESSION_LENGTH, "Too many characters"),
        ("9 ** 9 ** 9 ** 9 >= x", "not a finite number"),
    ],
    ids=lambda given: given[:30],
)
def test_a_bad_constraint_names_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        problem(text)


@pytest.mark.parametrize(
    "code", ["open({!r}, 'w') <= 1", "__import__('pathlib').Path({!r}).touch() <= 1"]
)
def test_text_is_never_run(code, tmp_path):
    with pytest.raises(ValueError, match="no function"):
        problem(code.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["x"] * 4000)) == 8000


def test_too_many_constraints():
    with pytest.raises(ValueError, match="Too many constraints"):
        problem(*["x <= 1"] * (MAX_CONSTRAINTS + 1))


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("x <= y", True),
        ("x < 2", False),
        ("n == 4", True),
        ("n != 4", False),
        ("alloy == 'steel'", True),
        ("alloy != 'steel'", False),
        ("sqrt(x - y) <= 5", False),
        ("x + y == 5.05 +- 0.1", True),
        (lambda p: p["x"] <= p["y"], True),
        (lambda p: p["y"] - p["x"], False),
        (lambda p: [p["x"] - 2, -1], True),
        (lambda p: [p["x"] < 3, p["x"] - 5], True),
        (lambda p: np.array([True, p["x"] > 2]), False),
        (lambda x, y: x < y, True),
        (lambda x: x > 3, False),
        (lambda x: x["x"] < 3, True),
        (lambda **p: p["n"] == 4, True),
        (lambda x, y: math.sqrt(x - y) < 5, False),
        (lambda x, y: (x - y) ** 0.5 - 5, False),
        (lambda x, y: 1 / (x - 2) < 5, False),
    ],
)
def test_known_constraints_judge_a_design(constraint, holds):
    assert (problem(constraint).objection(DESIGN) is None) == holds


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda p: p["aloy"] == "steel", "Did you mean 'alloy'"),
        (lambda x, aloy: True, "Did you mean 'alloy'"),
        (lambda p: None, "must return True or False"),
        (3, "must be text"),
    ],
)
def test_a_bad_function_is_refused_at_once(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem(constraint)
