import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.limits import MAX_CHOICES, MAX_VARIABLES

MIXED = {
    "flange": (20, 70),
    "fixed": (3, 3),
    "damping": pb.Real(1e-4, 1, log=True),
    "ribs": pb.Integer(2, 8),
    "cells": pb.Integer(1, 1000, log=True),
    "gauge": pb.Discrete([2.0, 1, 1.5]),
    "alloy": pb.Categorical(["6061", "7075", "steel"]),
    "finish": pb.Categorical(["bare"]),
}


def region(**variables):
    return Formulation(variables, "f").region


def test_fixed_variables_take_no_column_and_choices_one_each():
    assert region(**MIXED).labels == [
        *("flange", "damping", "ribs", "cells", "gauge"),
        *("alloy=6061", "alloy=7075", "alloy=steel"),
    ]


def test_the_corners_decode_to_the_bounds_exactly():
    cube = region(**MIXED)
    low, high = cube.params(np.zeros(8)), cube.params(np.array([1, 1, 1, 1, 1, 0, 0, 1.0]))
    assert list(low.values()) == [20, 3, 1e-4, 2, 1, 1, "6061", "bare"]
    assert list(high.values()) == [70, 3, 1, 8, 1000, 2.0, "steel", "bare"]
    assert [type(value) for value in low.values()] == [float] * 3 + [int] * 3 + [str] * 2


def test_the_middle_of_a_log_scale_is_the_geometric_mean():
    assert region(x=pb.Real(1e-4, 1, log=True)).params(np.array([0.5]))["x"] == pytest.approx(0.01)


def test_every_integer_gets_an_equal_share():
    values = region(n=pb.Integer(2, 8)).decode((np.arange(700)[:, None] + 0.5) / 700)["n"]
    assert np.bincount(values)[2:].tolist() == [100] * 7


@given(st.lists(st.floats(-0.5, 1.5), min_size=8, max_size=8))
def test_any_point_decodes_to_a_valid_design_that_encodes_back(point):
    problem = Formulation(MIXED, "f")
    params = problem.region.params(np.array(point))
    assert problem.objection(params) is None
    snapped = problem.region.snap(np.array([point]))
    np.testing.assert_allclose(problem.region.encode([params]), snapped, atol=1e-12)


@given(
    st.floats(1e-300, 1e300),
    st.floats(1e-15, 1e3),
    st.sampled_from([1e-17, 1e-16, 0.3, 1 - 1e-16, 1 - 2e-16]),
    st.booleans(),
)
def test_rounding_never_leaves_the_bounds(low, width, unit, log):
    high = low * (1 + width)
    cube = region(x=pb.Real(low, high, log))
    assert low <= cube.params(np.full(cube.dim, unit))["x"] <= high


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pb.Real(2, 1), "reversed"),
        (lambda: pb.Real(0, math.inf), "finite"),
        (lambda: pb.Real(math.nan, 1), "finite"),
        (lambda: pb.Real(-1e308, 1e308), "distance"),
        (lambda: pb.Real(0, 1, log=True), "positive"),
        (lambda: pb.Real("0", 1), "must be a number"),
        (lambda: pb.Real(1, 2, log="no"), "true or false"),
        (lambda: pb.Integer(0.5, 3), "whole"),
        (lambda: pb.Integer(0, 10**20), "use Real"),
        (lambda: pb.Discrete([]), "empty"),
        (lambda: pb.Discrete([1, 1.0]), "twice"),
        (lambda: pb.Discrete(["a"]), "Categorical"),
        (lambda: pb.Discrete(range(10**12)), f"{MAX_CHOICES:,}"),
        (lambda: pb.Categorical("abc"), "must be a list"),
        (lambda: pb.Categorical({"a", "b"}), "must be a list"),
        (lambda: pb.Categorical([1, "1"]), "written alike"),
        (lambda: pb.Categorical([None, 1]), "must be text"),
        (lambda: region(web=(30, 4)), "'web'.*reversed"),
        (lambda: region(web=[1, 2, 3]), "'web'.*Discrete"),
        (lambda: region(alloy=["a", "b"]), "Categorical"),
        (lambda: region(), "at least one"),
        (lambda: region(id=(0, 1)), "another name"),
        (lambda: region(f=(0, 1)), "is a variable"),
        (lambda: region(**{" x": (0, 1)}), "printable"),
        (lambda: region(**{f"x{n}": (0, 1) for n in range(MAX_VARIABLES + 1)}), "Too many"),
        (lambda: Formulation([(0, 1)], "f"), "dict"),
        (lambda: Formulation({"x": (0, 1)}), "one objective"),
        (lambda: Formulation({"x": (0, 1)}, minimize="f", maximize="f"), "named twice"),
    ],
)
def test_a_bad_definition_names_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_values_are_understood_as_spreadsheets_write_them():
    given = {"flange": np.int64(30), "damping": 0.1, "ribs": 4.0, "cells": 7, "alloy": 6061.0}
    params = Formulation(MIXED, "f").coerce(given | {"gauge": 1.5000000000000002})
    assert params == given | {"fixed": 3, "gauge": 1.5, "alloy": "6061", "finish": "bare"}
    assert type(params["ribs"]) is int


def test_a_problem_survives_as_plain_data():
    problem = Formulation(MIXED, maximize="f", constraints=["1 <= g <= 2", "ribs < flange"])
    assert Formulation.from_data(problem.to_data()) == problem
    assert problem != Formulation(MIXED, minimize="f", constraints=problem.constraints)


def test_bounds_that_share_a_logarithm_still_give_finite_designs():
    cube = region(x=pb.Real(1e300, math.nextafter(1e300, math.inf), log=True))
    assert np.isfinite(cube.encode([{"x": 1e300}])).all()
