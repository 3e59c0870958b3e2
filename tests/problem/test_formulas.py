"""Formulas and vectors mean what NumPy makes of the same text."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.forms import Inputs, forms_of
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.shapes import list_shape

VARIABLES = {"t": pb.Real(1, 8, size=4), "w": (0.5, 2)}
NUMPY = {"max": np.max, "min": np.min, "sum": np.sum, "mean": np.mean, "norm": np.linalg.norm}
NUMPY |= {"abs": np.abs, "sqrt": np.sqrt}
TEXTS = [
    "max(s)",
    "max(abs(s)) / w",
    "-min(s * t) + w",
    "3 - 2 * min(s)",
    "max(s[:2]) + max(s[2:])",
    "max(s) - min(s)",
    "max(s / 110 - 1)",
    "abs(s[-1] - s[0]) * sqrt(w)",
    "sum((s - t) ** 2)",
    "norm(s[1:] - s[:-1]) / mean(t[::2])",
]


def vectors(low, high):
    return st.lists(st.floats(low, high), min_size=4, max_size=4)


def stated(*arguments, **options):
    return Formulation(VARIABLES, *arguments, **options).shaped({"s": list_shape(4)})


@pytest.mark.parametrize("text", TEXTS)
@given(vectors(1, 8), st.floats(0.5, 2), vectors(-300, 300))
def test_a_formula_and_its_pieces_agree_with_numpy(text, t, w, s):
    expected = eval(text, NUMPY | {"t": np.array(t), "w": w, "s": np.array(s)})
    problem = stated(text)
    assert problem.measure({"t": t, "w": w}, {"s": s})[0] == pytest.approx(expected, abs=1e-9)
    values = problem.coerce({"t": t, "w": w}) | problem.numbers({"s": s})
    largest = max(piece.evaluate(values) for piece in Goals.of(problem).pieces[0])
    assert largest == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("text", TEXTS)
def test_a_formula_s_derivatives_agree_with_finite_differences(text):
    problem = stated(text)
    inputs = Inputs(Relaxation(problem.region))
    (form,) = forms_of(problem.quantities, problem.outputs, inputs)
    exact, count = inputs(np.linspace(0.2, 0.7, 5)[None]), len(problem.outputs)
    moves = 1e-6 * np.vstack([np.zeros(count), np.eye(count)])
    outputs = np.array([3.0, -7, 5, 1])[:count] + moves
    values, trace = form.evaluate(outputs[:, None, None], exact)
    differences = (values[1:] - values[0]).ravel() / 1e-6
    assert form.pull_back(trace)[0][0, 0, 0] == pytest.approx(differences, abs=1e-4)


def test_each_entry_may_hold_a_whole_vector_of_another_length():
    problem = stated("f", ["s / max(t[:2]) <= 1"])
    values = problem.coerce({"t": [1, 2, 8, 8], "w": 1}) | problem.numbers({"s": [2, 4, 6, 8]})
    assert [limit.expression.evaluate(values) for limit in problem.modelled] == [1, 2, 3, 4]


def test_a_tree_thousands_of_levels_deep_needs_no_recursion():
    chain = "abs(s)" + "+w" * 3000
    problem = stated(f"max({chain})", [f"{chain} <= 1", f"{chain} >= 0"])
    assert len(problem.modelled) == 4
    assert copy.deepcopy(problem.quantities[0]) == problem.quantities[0]
    sent = pickle.loads(pickle.dumps(problem))
    values = sent.measure({"t": [1] * 4, "w": 2}, {"s": [1, -2, 3, -4]})
    assert values.tolist() == [6004, 6001, 6002, 6003, 6004]
    inputs = Inputs(Relaxation(problem.region))
    (form,) = forms_of(problem.quantities[1:], problem.outputs, inputs)
    trace = form.evaluate(-np.ones((1, 1, 4, 1)), inputs(np.zeros((1, 5))))[1]
    assert [slopes.ravel().tolist() for slopes in form.pull_back(trace)] == [[-1] * 4, [3000] * 4]


@pytest.mark.parametrize("limit", ["max(abs(s)) <= 110", "abs(s) / 110 - 1 <= 0", "peak <= 110"])
def test_a_limit_on_a_peak_is_searched_as_a_limit_on_each_entry(limit):
    found = Goals.of(stated("f", [limit], formulas={"peak": "max(max(s), -min(s))"})).smooth
    assert [quantity.name for quantity in found.quantities] == ["f", *(f"s[{i}]" for i in range(4))]
    assert np.allclose([found.lower[1:], found.upper[1:]], [[-110], [110]])


def test_what_needs_only_variables_is_known_and_never_an_output():
    formulas = {"mass": "0.5 * sum(t)", "steps": lambda t: np.diff(t)}
    problem = stated("mass", ["steps <= 0", "s[1] <= mass"], formulas=formulas)
    assert problem.outputs == ("s[1]",)
    assert problem.computed({"t": [4, 3, 3, 1], "w": 1}) == {"mass": 5.5, "steps": [-1, 0, -2]}
    assert problem.objection({"t": [4, 3, 3, 1], "w": 1}) is None
    assert "steps <= 0" in problem.objection({"t": [4, 3, 3.5, 1], "w": 1})


def test_each_entry_may_have_bounds_and_limits_of_its_own():
    problem = Formulation({"t": pb.Real([1, 2], 8)}, "f", ["g <= [2, 5]", "g >= [1, 3]"])
    problem = problem.shaped({"g": list_shape(2)})
    assert [(v.low, v.high) for v in problem.variables.values()] == [(1, 8), (2, 8)]
    assert [(c.lower, c.upper) for c in problem.modelled] == [(1, 2), (3, 5)]


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        ("sum(t)", {"constraints": "t <= 5"}, "nothing to simulate"),
        ("s * t", {}, "must be one number"),
        ("f", {"constraints": "t[4] <= s"}, r"no entry \[4\]"),
        ("f", {"constraints": "t[:3] <= s"}, "3 numbers with 4 numbers"),
        ("a", {"formulas": {"a": "b + f", "b": "2 * a"}}, "a → b → a"),
        ("f", {"formulas": {"w": "2 * f"}}, "is a variable"),
        ("f", {"formulas": {"a": lambda p: p["s"]}}, "sees no outputs"),
        ("summ(t) + f", {}, "Did you mean 'sum'"),
    ],
)
def test_a_mistake_is_named(objective, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stated(objective, **options)
