import itertools
import math
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation

TENTHS = [n / 10 for n in range(11)]


def allowed(text, catalogue, names="abc"):
    region = Formulation(dict.fromkeys(names, pb.Discrete(catalogue)), "y", [text]).region
    return [
        tuple(region.params(row).values()) for row in region.grid()[region.allows(region.grid())]
    ]


def holds_exactly(text, design):
    exact = re.sub(r"[\d.]+", r"Fraction('\g<0>')", text)
    names = {name: Fraction(str(value)) for name, value in zip("abc", design, strict=True)}
    return eval(exact, {"Fraction": Fraction, "floor": math.floor, "ceil": math.ceil}, names)


@pytest.mark.parametrize("catalogue", [TENTHS, 0.1 * np.arange(11), np.linspace(0, 1, 11)])
@pytest.mark.parametrize(
    ("names", "text", "count"),
    [
        ("abc", "a + b + c == 1", 66),
        ("abc", "a + b + c != 1", 11**3 - 66),
        ("abc", "a + b == c", 66),
        ("ab", "a + b <= 0.3", 10),
        ("ab", "a + b < 0.8", 36),
        ("ab", "a - b >= 0.2", 45),
        ("ab", "a + b == 0.7 +- 0.1", 7 + 8 + 9),
        ("ab", "0.1 * 3 <= a + b <= 0.3", 4),
        ("ab", "(a + b <= 0.3) >= 1", 10),
        ("ab", "sqrt(0.3 - a - b) >= 0", 10),
        ("ab", "acos(a + b - 0.3 + 1) >= 0", 10),
        ("ab", "hypot(a, b) == 0.5", 4),
        ("ab", "1 / (a + b - 0.3) <= 1e30", 121 - 4),
        ("a", "a % 0.1 == 0", 11),
        ("a", "floor(a / 0.1) == ceil(a * 10)", 11),
    ],
)
def test_the_designs_of_a_decimal_catalogue(names, text, count, catalogue):
    assert len(allowed(text, catalogue, names)) == count


def _combined(inner):
    binary = st.tuples(inner, st.sampled_from([" + ", " - ", " * "]), inner).map("".join)
    forms = st.sampled_from(["abs({})", "floor({})", "({} / 0.3)", "({} % 0.2)", "({} < c)"])
    return binary.map("({})".format) | st.builds(str.format, forms, inner)


SIDES = st.recursive(st.sampled_from(["a", "b", "c", "0.1", "0.7", "3"]), _combined, max_leaves=5)


@given(SIDES, st.sampled_from(["<", "<=", "==", "!=", ">=", ">"]), SIDES)
def test_verdicts_agree_with_exact_arithmetic(left, comparison, right):
    catalogue, text = [-0.3, 0, 0.1, 0.2, 0.3, 0.7, 100.1], f"a + {left} {comparison} {right}"
    expected = {d for d in itertools.product(catalogue, repeat=3) if holds_exactly(text, d)}
    assert set(allowed(text, catalogue)) == expected


def test_every_blend_is_proposed_and_a_measured_one_can_be_best():
    problem = Formulation(dict.fromkeys("abc", pb.Discrete(TENTHS)), "y", ["a + b + c == 1"])
    study = pb.Study(problem, seed=0)
    study.add({"a": 0.7, "b": 0.2, "c": 0.1, "y": 1.0})
    assert study.best.id == 0
    assert len(study.ask_batch(100)) == 65


@pytest.mark.parametrize(
    ("text", "a", "b", "holds"),
    [
        ("a + b <= 0.3", 0.1, 0.2, True),
        ("a + b < 0.8", 0.7, 0.1, False),
        ("a + b <= 3e-13", 1e-13, 2e-13, True),
        ("a + b <= 3e-13", 1e-13, 2.00000000001e-13, False),
        ("a + b <= 0.3", 0.1, math.nextafter(0.2, 1), False),
        ("a + 1e20 * (1 - b) <= 0.3", 0.300001, 1.0, False),
        ("a + (b + 0.1 <= 0.3) >= 1", 1 / 3, 0.2, True),
    ],
)
def test_real_values_are_decimals_unless_they_use_every_digit(text, a, b, holds):
    problem = Formulation({"a": (0, 1), "b": (0, 1)}, "y", [text])
    assert (problem.objection({"a": a, "b": b}) is None) == holds


def test_large_whole_numbers_stay_apart():
    problem = Formulation(dict.fromkeys("ab", pb.Integer(0, 10**15)), "y", ["5 * a + b == 5e15"])
    verdicts = [problem.objection({"a": 10**15 - 1, "b": b}) is None for b in (4, 5, 6)]
    assert verdicts == [False, True, False]


@pytest.mark.parametrize(
    ("text", "feasible"),
    [("sag <= 0.1 + web", True), ("sag > web + 0.1", False), ("sag == 0.7 +- 0.1", True)],
)
def test_a_reading_on_its_limit(text, feasible):
    study = pb.Study(Formulation({"web": (0, 1)}, "mass", [text]), seed=0)
    assert study.add({"web": 0.7, "mass": 1, "sag": 0.8})[0].feasible == feasible
