"""Real variables with a step, and catalogues on a log scale."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from tests.cli.support import edit, pplsbo, write_study

MANY = pb.LatinHypercube(40)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 25), st.integers(-25, 3), st.integers(-50, 50), st.integers(1, 900))
def test_values_are_the_decimal_multiples(digits, exponent, first, count):
    step = Decimal(digits).scaleb(exponent)
    grid = [float(step * k) for k in range(first, first + count + 1)]
    real = pb.Real(first * float(step), grid[-1], log=first > 0, step=float(step))
    problem = Formulation({"x": real}, "f")
    region = problem.region
    assert region.decode(region.grid())["x"].tolist() == grid
    assert all(map(real.contains, grid))
    snapped = region.snap(np.linspace(-0.1, 1.1, 9)[:, None])
    assert not region.is_new(snapped, region.encode([region.params(d) for d in snapped])).any()
    assert Formulation.from_data(problem.to_data()) == problem


@pytest.mark.parametrize(
    ("bounds", "step", "cause"),
    [
        ((0.25, 1), 0.1, "make the bound 0.3. For 0.25, 0.35"),
        ((0, 1), 0, "above zero"),
        ((0, 1), 2, "wider than"),
        ((0, 1), 1e-20, "too fine"),
        (([0, 0.25], 1), 0.1, "no multiple"),
    ],
)
def test_an_unclear_grid_is_refused(bounds, step, cause):
    with pytest.raises(ValueError, match=cause):
        pb.Real(*bounds, step=step)


def test_the_upper_bound_is_the_last_multiple():
    assert pb.Real(0, 0.79, step=0.1).high == 0.7
    assert pb.Real(0, 1, step=1 / 3).high == 1


def test_a_small_grid_is_exhausted_within_its_known_constraint():
    variables = {"t": pb.Real(0, 0.3, size=2, step=0.1), "n": pb.Integer(1, 2)}
    study = pb.Study(Formulation(variables, "f", ["sum(t) <= 0.3"]), seed=0, init=MANY)
    assert study.optimize(lambda p: p["n"], budget=30).reason == "exhausted"
    expected = [([a / 10, b / 10], n) for a in range(4) for b in range(4 - a) for n in (1, 2)]
    assert sorted((t.params["t"], t.params["n"]) for t in study.trials) == expected


@pytest.mark.parametrize("limit", ["sum(t) <= 2", "1.995 <= sum(t) <= 2.005"])
def test_a_repair_stays_on_the_grid_and_near(limit):
    region = Formulation({"t": pb.Real(0, 1, size=6, step=0.01)}, "f", [limit]).region
    designs = np.random.default_rng(0).uniform(0.4, 0.6, (10, 6))
    repaired = region.repair(designs)
    nearest = designs - (designs.sum(axis=1, keepdims=True) - 2) / 6
    assert region.allows(repaired).all()
    assert repaired == pytest.approx(repaired.round(2), abs=1e-12)
    assert repaired == pytest.approx(nearest, abs=0.04)


def test_a_new_step_keeps_the_trials_but_not_as_best(tmp_path):
    study = pb.Study(Formulation({"x": (0, 1)}, "f"), tmp_path)
    study.add([{"x": 0.123, "f": 1}, {"x": 0.1 + 0.2, "f": 2}])
    pb.Study(Formulation({"x": pb.Real(0, 1, step=0.1)}, "f"), tmp_path)
    study = pb.Study.open(tmp_path)
    assert study.best.params == {"x": 0.3}
    assert len(study._for_models().data.results) == 2


def test_a_catalogue_takes_a_log_scale():
    places = pb.Discrete([1, 2, 3, 4], log=True).encode([1, 2, 4])[:, 0]
    assert places[1] == pytest.approx(places[[0, 2]].mean())
    with pytest.raises(ValueError, match="positive"):
        pb.Discrete([0, 1], log=True)


def test_the_study_file_has_both(tmp_path):
    path = write_study(tmp_path)
    edit(path, "x = [0, 1]", "x = { range = [0, 1], step = 0.25 }")
    edit(path, "y = [0, 1]", "y = { values = [1, 2, 3], log = true }")
    rows = pplsbo("ask", path, "-n", 8).rows
    assert {float(row["x"]) for row in rows} <= {0, 0.25, 0.5, 0.75, 1}
    assert pb.Study.open(tmp_path / "wing.results").problem.variables["y"].log
