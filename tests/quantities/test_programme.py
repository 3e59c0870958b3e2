"""The design problem on a posterior that is a formula, so that every solution is known."""

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.quantities.pieces import Pieces
from pplsbo_ppl.quantities.programme import BackOff, Programme
from pplsbo_ppl.quantities.quantities import Quantities
from tests.stub import OUTPUTS, SD, Stub

SQUARE = {"x": (0, 1), "y": (0, 1)}
BOX, START = np.array([[0.0, 0], [1, 1]]), np.array([0.9, 0.2])


def pieces_of(objective="cost", constraints=("strength >= 1",), variables=SQUARE, kind="of_goals"):
    problem = Formulation(variables, objective, constraints)
    study, region = pb.Study(problem), problem.region
    for design in region.sample(8, np.random.default_rng(0)):
        study.add(region.params(design) | {name: f(*design) for name, f in OUTPUTS.items()})
    data = study._for_models().data
    return getattr(Pieces, kind)(Quantities(Stub(data.goals.outputs), data))


def test_the_optimum_and_its_multiplier_are_lagranges():
    found = Programme(pieces_of()).solve(START, BOX, BackOff())
    assert found.holds
    assert found.design == pytest.approx([0.5, 0.5], abs=1e-3)
    assert found.level == pytest.approx(0.5, abs=1e-6)
    assert found.multipliers[1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", ["of_goals", "as_written"])
@pytest.mark.parametrize("deviations", [2.0, -1.0])
def test_a_back_off_moves_the_limit_by_standard_deviations(deviations, kind):
    found = Programme(pieces_of(kind=kind)).solve(START, BOX, BackOff(limits=deviations))
    assert found.design.sum() == pytest.approx(1 + deviations * SD, abs=1e-4)


def test_scatter_adds_to_the_variance():
    back_off = BackOff(limits=1.0, scatter=np.array([0, 0.03]))
    found = Programme(pieces_of()).solve(START, BOX, back_off)
    assert found.design.sum() == pytest.approx(1.2, abs=1e-4)


def test_a_known_constraint_needs_no_back_off():
    pieces = pieces_of(constraints=["strength >= 1", "x - y >= 0.4"])
    found = Programme(pieces).solve(START, BOX, BackOff(limits=2.0))
    assert found.design == pytest.approx([0.8, 0.4], abs=1e-4)


def test_the_box_holds_and_a_limit_out_of_reach_is_broken_least():
    found = Programme(pieces_of()).solve(START, 0.3 * BOX, BackOff())
    assert not found.holds
    assert [*found.design, found.excess] == pytest.approx([0.3, 0.3, 0.4], abs=1e-4)


def test_an_aim_goes_as_far_as_the_level_allows():
    found = Programme(pieces_of()).solve(START, BOX, BackOff(), (np.array([-1.0, 0]), 0.68))
    assert found.design == pytest.approx([0.8, 0.2], abs=1e-4)


@pytest.mark.parametrize("along", [0.25, 0.6])
def test_two_objectives_meet_the_front_where_their_ray_does(along):
    """The front lies on the diagonal."""
    point, ray = 2 * np.array([along, 1 - along]) ** 2, np.array([1.0, 3.0])
    programme = Programme(pieces_of(["cost", "loss"], []), point + 0.2 * ray, ray)
    found = programme.solve(START, BOX, BackOff())
    assert [*found.design, found.level] == pytest.approx([along, along, -0.2], abs=1e-3)


def test_an_integer_takes_its_best_value_or_the_next_if_that_is_taken():
    pieces = pieces_of(
        variables={"x": pb.Integer(0, 7), "y": (0, 1)}, constraints=["strength >= 1.2"]
    )
    values = pieces.region.encode([{"x": x, "y": 0} for x in range(8)])[:, 0]
    designs = np.c_[values, 1.2 - values]
    first, second = designs[np.argsort((designs**2).sum(axis=1))[:2]]
    programme, rng = Programme(pieces), np.random.default_rng(0)
    found = programme.optimum(START, BOX, BackOff(), rng, rounds=3)
    assert found.design == pytest.approx(first, abs=1e-4)
    other = programme.optimum(START, BOX, BackOff(), rng, found.design[None], rounds=3)
    assert other.design == pytest.approx(second, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The table, row 0")  # a coarse grid has few designs
@pytest.mark.parametrize("steps", [(0.1, 0.1), (0.05, 0.02), (0.25, 0.125), (0.01, 0.04), (1, 0.5)])
@pytest.mark.parametrize("limit", [0.63, 0.87, 1.21])
def test_the_best_grid_points_are_those_of_brute_force(steps, limit):
    variables = {name: pb.Real(0, 1, step=step) for name, step in zip("xy", steps, strict=True)}
    programme = Programme(pieces_of(constraints=[f"strength >= {limit}"], variables=variables))
    grid = programme.pieces.region.grid()
    costs = np.sort((grid[grid.sum(axis=1) >= limit + SD - 1e-9] ** 2).sum(axis=1))
    taken = np.empty((0, 2))
    for cost in costs[:3]:
        found = programme.optimum(START, BOX, BackOff(limits=1.0), np.random.default_rng(0), taken)
        assert found.holds
        assert found.level == pytest.approx(cost, rel=0.01 if len(taken) else 1e-9)
        assert programme.pieces.region.is_new(found.design[None], taken).all()
        taken = np.vstack([taken, found.design])


def test_a_variable_without_a_step_makes_up_for_the_rounding():
    programme = Programme(pieces_of(variables={"x": pb.Real(0, 1, step=0.2), "y": (0, 1)}))
    found = programme.optimum(START, BOX, BackOff(limits=-1.0), np.random.default_rng(0))
    assert found.design == pytest.approx([0.4, 0.5], abs=1e-4)


def test_a_ball_shortens_the_step_along_the_slope():
    found = Programme(pieces_of(constraints=()), ball=(START, 0.1)).solve(START, BOX, BackOff())
    assert found.design == pytest.approx(START * (1 - 0.1 / np.linalg.norm(START)), abs=1e-3)


def test_the_likeliest_design_needs_equal_luck_for_its_target_and_its_limit():
    """With x = y, a cost of 0.1 and a strength of 1 are equally far at 2 x² - 0.1 = 1 - 2 x."""
    found = Programme(pieces_of()).likeliest(START, BOX, 0.1, -0.5, np.ones(2, bool))
    assert found == pytest.approx([(3.2**0.5 - 1) / 2] * 2, abs=2e-3)
