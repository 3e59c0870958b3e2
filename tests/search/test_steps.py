"""Descents and global steps on a stub posterior. The optimum is a cost of 0.5, at (0.5, 0.5)."""

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.quantities.quantities import Quantities
from pplsbo_ppl.search.acquisition import Criterion
from pplsbo_ppl.search.plus.basins import Basins
from pplsbo_ppl.search.plus.descent import Descent, descend
from pplsbo_ppl.search.plus.exploration import global_step
from pplsbo_ppl.search.plus.view import View
from pplsbo_ppl.search.tuning import Tuning
from tests.stub import OUTPUTS, Stub

FAR, NONE = [(0.9, 0.9), (1.0, 0.6), (0.6, 1.0), (0.1, 0.1)], np.empty(0, int)


def view_of(designs, sd=1e-3):
    study = pb.Study(pb.Problem({"x": (0, 1), "y": (0, 1)}, "cost", ["strength >= 1"]))
    study.add([{"x": x, "y": y} | {n: f(x, y) for n, f in OUTPUTS.items()} for x, y in designs])
    data = study._for_models().data
    return View(Quantities(Stub(data.goals.outputs, sd), data), Tuning())


def step_from(designs, radius=0.5, sd=1e-3, optima=NONE, **fields):
    """The descent's centre is the last design."""
    ids = np.arange(len(designs))
    descent = Descent(ids[-1], radius, np.setdiff1d(ids, optima), **fields)
    return descend(descent, view_of(designs, sd), optima, False, np.random.default_rng(0))[0]


def test_a_step_keeps_a_margin_where_that_is_cheap():
    step = step_from([*FAR, (0.8, 0.7)])
    assert step.kind == "safe"
    assert step.design == pytest.approx([0.5005, 0.5005], abs=1e-4)


def test_a_step_keeps_no_margin_where_that_would_cost_most_of_the_gain():
    step = step_from([*FAR, (0.55, 0.55)], sd=0.08)
    assert step.kind == "advance"
    assert step.design == pytest.approx([0.5, 0.5], abs=1e-3)


def test_a_step_stays_in_its_trust_region():
    assert step_from(
        [*FAR, (0.9, 1.0), (1.0, 1.0), (0.8, 0.7)], radius=0.05
    ).design == pytest.approx([0.75, 0.65])


def test_a_design_that_just_breaks_a_limit_can_be_the_centre_and_is_then_made_feasible():
    designs = [*FAR, (0.4995, 0.4995)]
    view = view_of(designs)
    descent = Descent(0, 0.5, np.arange(4)).after(view.data.take([4]), view)
    assert descent.centre == 4
    assert 1 < step_from(designs).design.sum() < 1.01


def test_the_region_shrinks_after_misses_and_widens_after_a_long_success():
    view = view_of([(0.7, 0.7), (0.8, 0.7), (0.7, 0.8), (0.6, 0.6)])
    descent = Descent(0, 0.1, np.array([0]))
    missed = descent.after(view.data.take([1]), view).after(view.data.take([2]), view)
    assert missed.radius == pytest.approx(0.05)
    assert descent.after(view.data.take([3]), view).radius == pytest.approx(0.2)


def test_a_descent_ends_at_the_optimum():
    assert step_from([*FAR, (0.5 + 1e-7, 0.5)], sd=1e-9).kind == "converged"


def test_a_descent_that_leads_back_to_a_known_optimum_is_abandoned():
    step = step_from([(0.5, 0.5), *FAR, (0.8, 0.7)], optima=np.array([0]), apart=0.1)
    assert step.kind == "abandoned"


def test_a_global_step_is_new_and_trades_the_limit_against_its_target():
    view, criterion = view_of([*FAR, (0.5, 0.5)], sd=0.05), Criterion.of(pb.EI(), 2, 0)
    design = global_step(view, 3, criterion, np.random.default_rng(0))[0]
    assert not view.repeats(design[None])[0]
    assert 0.35 < (design**2).sum() < 0.5


def test_the_best_optimum_is_tested_once_and_then_a_far_row_starts_a_descent():
    view = view_of([(0.5, 0.5), *FAR])
    basins = Basins(optima=np.array([0]), tried=np.arange(1, 5))
    assert not basins._replace(tried=basins.tried[:3]).next_descent(view)[0].radius
    resumed, basins = basins.next_descent(view)
    assert (resumed.centre, resumed.probes) == (0, 3)
    assert basins._replace(tried=np.arange(1, 5)).next_descent(view)[0].centre in (2, 3)
