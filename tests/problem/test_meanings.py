"""What could be read in two ways is read rightly, or refused."""

import itertools
import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation

VARIABLES = {
    "ribs": pb.Integer(1, 4),
    "alloy": pb.Categorical(["al", "steel"]),
    "clad": pb.Categorical([False, True]),
    "plies": pb.Discrete([0, 45], size=2),
}
DESIGN = {"ribs": 3, "alloy": "steel", "clad": False, "plies": [0, 45]}


@pytest.mark.parametrize(
    "function",
    [
        lambda ribs: ribs != 3,
        lambda ribs: ribs not in (3, 4),
        lambda ribs, /: ribs != 3,
        lambda *, ribs: ribs != 3,
        lambda ribs, barred=3: ribs != barred,
        lambda ribs, *rest: ribs != 3,
        lambda ribs, /, alloy: (ribs, alloy) != (3, "steel"),
        lambda alloy: "st" not in alloy,
        lambda clad: bool(clad),
        lambda plies: 45 not in plies,
        lambda plies: len(set(plies)) != 2,
        lambda params: params["ribs"] != 3,
        lambda ribs: ribs["ribs"] != 3,
        lambda alloy: alloy.get("alloy") != "steel",
    ],
)
def test_a_function_gets_what_its_signature_names(function):
    other = {"ribs": 2, "alloy": "al", "clad": True, "plies": [0, 0]}
    problem = Formulation(VARIABLES, "y", [function])
    assert [problem.objection(design) is None for design in (DESIGN, other)] == [False, True]
    problem = Formulation(VARIABLES, "y", formulas={"holds": function})
    assert [problem.computed(design)["holds"] for design in (DESIGN, other)] == [0, 1]


@pytest.mark.parametrize("function", [lambda rib: rib != 3, lambda n: n in (1, 2)])
def test_a_function_that_takes_the_dict_for_one_variable_is_refused(function):
    with pytest.raises(ValueError, match=r"name the argument after it: \['ribs'"):
        Formulation(VARIABLES, "y", [function])


def test_a_function_s_own_error_is_the_one_shown():
    with pytest.raises(TypeError, match="'int' and 'str'"):
        Formulation(VARIABLES, "y", [lambda ribs: ribs + "1"])


@pytest.mark.parametrize(
    "statement",
    [
        {"minimize": "y", "constraints": "pi * eta >= 3"},
        {"maximize": "pi", "constraints": "pi * eta >= 3"},
        {"minimize": "y / pi"},
        {"minimize": "y", "constraints": "eta <= top", "formulas": {"top": "pi"}},
    ],
)
def test_an_output_called_pi_is_not_taken_for_the_constant(statement):
    study = pb.Study(Formulation({"x": (0, 1)}, **statement), seed=0)
    outputs = {"y": 1, "pi": 1.5, "eta": 1.0}
    with pytest.raises(ValueError, match="`pi` in backticks"):
        study.tell(study.ask(), outputs)
    assert study.tell(study.ask(), outputs | {"pi": 3.14159}).state == "complete"


def test_results_with_an_output_called_pi_count_once_the_text_is_settled(tmp_path):
    def stated(text):
        return pb.Study(Formulation({"x": (0, 1)}, "y", [text]), tmp_path, seed=0)

    def simulate(params):
        return {"y": 1, "pi": 1.5, "eta": 1.0}

    with pytest.raises(ValueError, match="`pi` in backticks"):
        stated("pi * eta >= 3").optimize(simulate, 1)
    study = stated("`pi` * eta >= 3")
    study.optimize(simulate, 1)
    assert [(trial.state, trial.feasible) for trial in study.trials] == [("complete", False)]
    assert "`pi` in backticks" in stated("pi * eta >= 3").trials[0].error
    assert stated(f"{math.pi} * eta >= 3").trials[0].feasible


@pytest.mark.parametrize("name", ["pi", "max", "sum", "abs", "norm", "e", "inf", "nan"])
def test_a_variable_or_an_output_may_have_a_built_in_name(name):
    problem = Formulation({name: (0, 9)}, f"max({name}, 1) * y")
    assert problem.measure({name: 2}, {"y": 3}).tolist() == [6]
    problem = Formulation({"x": (0, 9)}, name, [f"abs(`{name}`) <= 1"])
    assert problem.measure({"x": 2}, {name: -3}).tolist() == [-3, 3]


@pytest.mark.parametrize(
    "text",
    [
        "(sqrt(k) > 2) <= 0",
        "(sqrt(k) != 2) >= 0",
        "(0 < log(k + 1)) <= 1",
        "(1 / (k + 1) > 2) <= 1",
        "sum(sqrt(k * [1, -1]) > 2) <= 2",
        "sqrt(k) ** 0 <= 1",
        "1 ** sqrt(k) <= 1",
        "1 / (k + 1) >= 0",
    ],
)
def test_what_is_undefined_stays_undefined(text):
    study = pb.Study(Formulation({"x": (0, 1)}, "y", [text]), seed=0)
    trial = study.tell(study.ask(), {"y": 1, "k": -1})
    assert trial.state == "failed" and "undefined" in trial.error
    assert Formulation({"k": (-1, 1)}, "y", [text]).objection({"k": -1.0})


def test_an_undefined_value_is_not_unequal():
    assert Formulation({"k": pb.Integer(-1, 9)}, "y", ["sqrt(k) != 2"]).objection({"k": -1})


TENTHS = st.integers(0, 4).map(lambda n: Fraction(n, 10))


@pytest.mark.parametrize("text", ["a + b", "(a + 1000) + b - 1000", "a / 7 + b / 7", "cost"])
@given(st.dictionaries(st.tuples(TENTHS, TENTHS), st.integers(0, 3), min_size=1, max_size=8))
def test_the_front_is_that_of_exact_arithmetic(text, results):
    variables = dict.fromkeys("ab", pb.Discrete([0, 0.1, 0.2, 0.3, 0.4]))
    study = pb.Study(Formulation(variables, [text, "y"]), seed=0)
    designs = [(float(a), float(b), y) for (a, b), y in results.items()]
    study.add([{"a": a, "b": b, "y": y, "cost": a + b} for a, b, y in designs])
    exact = [(a + b, y) for (a, b), y in results.items()]
    beaten = {p for p, q in itertools.permutations(set(exact), 2) if q[0] <= p[0] and q[1] <= p[1]}
    assert {t.id for t in study.front} == {n for n, p in enumerate(exact) if p not in beaten}


def test_an_objective_on_its_own_limit_is_shown_and_judged_in_decimals():
    study = pb.Study(Formulation({"a": (0, 1)}, "a + y", ["a + y <= 0.3"]), seed=0)
    study.add({"a": 0.1, "y": 0.2})
    assert study.best.outputs["a + y"] == 0.3
