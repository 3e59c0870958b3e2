"""What formulas mean with cases and with uncertain inputs."""

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import list_shape

CORNERS = {"hot": {"temp": 125, "vdd": 1.62}, "cold": {"temp": -40, "vdd": 1.98}}
LOAD = pb.Uncertain({"Normal": [100, 10]})


def with_cases(minimize="w", constraints=(), cases=CORNERS, **options):
    variables = {"w": (1, 4), "t": pb.Real(1, 2, size=3), "corner": pb.Cases(cases)}
    return Formulation(variables, minimize, constraints, **options)


def values_of(problem, **outputs):
    design = {"w": 2.0, "t[0]": 1.0, "t[1]": 1.5, "t[2]": 2.0}
    return problem.designed.measure(design, outputs).tolist()


def test_a_trial_has_the_name_and_the_values_of_its_case():
    problem = with_cases("max(power)")
    design = {"w": 2, "t": [1, 1, 1]}
    by_name = problem.coerce(design | {"corner": "cold"})
    assert (by_name["temp"], by_name["vdd"]) == (-40, 1.98)
    assert type(by_name["temp"]) is int
    assert problem.coerce(design | {"temp": -40}) == by_name
    with pytest.raises(ValueError, match="does not say which case"):
        problem.coerce(design)
    with pytest.raises(ValueError, match=r"no case 'hott'.*'hot'"):
        problem.coerce(design | {"corner": "hott"})
    assert "the case 'cold' has -40" in problem.objection(by_name | {"temp": 125})


def test_a_limit_holds_in_every_case():
    problem = with_cases("max(power)", ["gain >= 70", "drag.cold / vdd.cold <= 3"])
    outputs = {"power": {"hot": 5, "cold": 7}, "gain": {"hot": 71, "cold": 69}}
    assert values_of(problem, **outputs, drag={"cold": 3.96}) == [7, 71, 69, 2]
    assert list(problem.in_case(0).needed) == ["gain", "power"]
    assert set(problem.in_case(1).needed) == {"gain", "power", "drag"}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sum([0.25, 0.75] * power)", 6.5),
        ("max(power / vdd)", 7 / 1.98),
        ("sum(power * (corner == 'hot'))", 5),
        ("max(stress * t)", 12),
        ("max(stress / power)", 6 / 7),
        ("sum(stress[1])", 7),
        ("sum(stress[-1])", 9),
        ("sum(stress[:2])", 12),
        ("stress.hot[2]", 3),
        ("norm(stress.cold)", np.sqrt(77)),
        ("ratio.cold[1]", 2.5),
        ("sum(ratio[0])", 2.5),
        ("sum(ratio.hot)", 3),
    ],
)
def test_vectors_combine_within_each_case(formula, expected):
    problem = with_cases(formula, formulas={"ratio": "stress / w"})
    problem = problem.shaped({"power": ("",), "stress": list_shape(3), "stress[1]": ("",)})
    outputs = {"power": {"hot": 5, "cold": 7}, "stress": {"hot": [1, 2, 3], "cold": [4, 5, 6]}}
    assert values_of(problem, **outputs) == pytest.approx([expected])


def test_a_list_of_limits_goes_with_the_entries_of_a_vector():
    problem = with_cases(constraints=["stress <= [1, 2, 3]"]).shaped({"stress": list_shape(3)})
    limits = {limit.expression.name: limit.upper for limit in problem.designed.modelled}
    assert limits == {f"stress.{case}[{at}]": at + 1 for case in CORNERS for at in range(3)}


def test_a_limit_on_variables_and_the_values_of_cases_is_known():
    problem = with_cases("max(power)", ["w * vdd <= 4"])
    design = problem.coerce({"w": 2.1, "t": [1, 1, 1], "corner": "hot"})
    assert "known constraint" in problem.objection(design)


def test_an_objective_must_say_what_it_takes_of_the_cases():
    with pytest.raises(TypeError, match="Take their sum, mean, max"):
        with_cases("power / vdd")


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ([], "is empty"),
        (["a", "a"], "twice"),
        ("hot", "must be a list"),
        ({"a": 3}, "needs a dict of values"),
        ({"a": {"x": 1}, "b": {}}, "'a' sets 'x', but 'b' does not"),
        ({"a": {"x": [1]}, "b": {"x": [1, 2]}}, "not equally long"),
        ({"a": {"x": float("nan")}}, "finite number"),
        ({"a": {"w": 1}}, "'w' is a variable, and the cases set it too"),
        ([f"c{n}" for n in range(201)], "Too many cases"),
    ],
)
def test_bad_cases_are_refused(cases, message):
    with pytest.raises((TypeError, ValueError), match=message):
        with_cases("max(power)", cases=cases)


def test_a_problem_shows_only_what_the_manual_lists():
    public = {name for name in dir(pb.Problem({"x": (0, 1)}, "f")) if not name.startswith("_")}
    assert public == {"variables", "objective", "maximize", "constraints", "formulas", "outputs"}


def test_a_problem_with_contexts_is_stored_whole():
    variables = {
        "w": pb.Real(1, 4, scatter={"Normal": [0, 0.02]}),
        "corner": pb.Cases({"a": {"f": [1, 0], "deck": "x"}, "b": {"f": [0, 2.5], "deck": "y"}}),
        "load": LOAD,
    }
    limits = ["gain >= 70", "probability(stress <= 110) >= 0.99"]
    problem = Formulation(variables, "max(expected(drag))", limits, baseline={"w": 2})
    assert Formulation.from_data(problem.to_data()) == problem
    assert problem.designed.baseline == {"w": 2.0}


def test_a_probability_is_that_of_all_entries_and_cases_together():
    variables = {"w": (1, 4), "corner": pb.Cases(["a", "b"]), "load": LOAD}
    text = "probability(10 <= stress <= load)"
    problem = Formulation(variables, "w", [f"{text} >= 0.99"]).shaped({"stress": list_shape(2)})
    assert problem.designed.outputs == (text,)
    stresses = {"stress.a[0]": 5, "stress.a[1]": 50, "stress.b[0]": 95, "stress.b[1]": 120}
    margins = problem.statistics[text].argument.evaluate(stresses | {"load": 100})
    assert margins.tolist() == [5, -40, -5, 20]


@pytest.mark.parametrize(
    ("minimize", "limits", "message"),
    [
        ("w", ["stress <= 110"], r"'stress' is uncertain.*probability\("),
        ("w", ["stress <= 110", "probability(stress <= 90) >= 0.9"], "'stress' is uncertain"),
        ("expected(drag)", ["w * load <= 300"], "'load' is uncertain"),
        ("drag * load", [], "reads the uncertain input 'load'"),
        ("w", ["probability(stress <= 110) >= 99"], "0.99 for 99%"),
        ("w", ["probability(stress <= 110) >= 1"], "must lie between"),
        ("w", ["probability(stress) >= 0.9"], "Expected a limit"),
        ("w", ["quantile(stress, 95) <= 110"], "such as 0.95"),
        ("w", ["expected(sd(stress)) <= 110"], "one statistic within another"),
        ("w", ["expected(load * w) <= 300"], "nothing to simulate"),
    ],
)
def test_what_is_uncertain_needs_a_statistic(minimize, limits, message):
    with pytest.raises(ValueError, match=message):
        Formulation({"w": (1, 4), "load": LOAD}, minimize, limits)


def test_a_chance_can_be_maximised_under_a_plain_limit():
    goal = "probability(stress <= 110)"
    problem = Formulation({"w": (1, 4), "load": LOAD}, None, ["mass <= 48"], maximize=goal)
    assert problem.designed.outputs == (goal, "mass")


def test_a_statistic_needs_an_uncertain_input():
    with pytest.raises(ValueError, match="Add an Uncertain variable"):
        Formulation({"w": (1, 4)}, "w", ["expected(stress) <= 110"])


def test_a_list_that_could_be_by_case_or_a_vector_is_refused():
    with pytest.raises(ValueError, match="'force' has a list as long as the cases"):
        with_cases("max(power)", formulas={"force": "[0.6, 0.8] * vdd"})
