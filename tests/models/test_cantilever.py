import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import PROBLEMS, timoshenko_tip

model = pytest.importorskip("models.cantilever.model")

STEP_OPTIMUM = (129, 200, 32.0, 32.1, 32.8)
PERIODIC_OPTIMUM = (133, 166, 31.6, 32.3, 29.6)


def params(design):
    return {f"s{i}": value for i, value in enumerate(design, 1)}


@pytest.mark.parametrize(
    ("evaluate", "design", "cost"),
    [(model.evaluate, STEP_OPTIMUM, 6.72), (model.evaluate_periodic, PERIODIC_OPTIMUM, 6.60)],
)
def test_the_published_optima_are_just_feasible(evaluate, design, cost):
    outputs = evaluate(params(design))
    assert outputs["cost"] == pytest.approx(cost, abs=0.01)
    assert 1.85 < outputs["deflection"] < 2


@pytest.mark.parametrize(
    ("design", "tolerance"),
    [
        ((150, 150, 20, 20, 20), 0.002),
        ((150, 150, 70, 70, 70), 0.005),
        (STEP_OPTIMUM, 0.002),
        ((150, 150, 40, 31, 22), 0.02),
        ((200, 200, 20, 70, 20), 0.02),
    ],
)
def test_it_agrees_with_timoshenko_beam_theory(design, tolerance):
    expected = timoshenko_tip(np.array(design, float))
    assert model.evaluate(params(design))["deflection"] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("design", [(150, 150, 40, 31, 22), (100, 100, 70, 20, 70)])
def test_it_converges_under_refinement(design):
    coarse, finer, finest = (
        model.deflection(*model.segments(params(design)), k) for k in (1, 2, 4)
    )
    assert abs(finest - finer) < abs(finer - coarse) / 3
    assert coarse == pytest.approx(finest, rel=0.01)


@pytest.mark.parametrize("evaluate", [model.evaluate, model.evaluate_periodic])
@pytest.mark.parametrize("load", [0, 40.0, 80.0, None])
def test_the_load_and_self_weight_give_the_textbook_deflection(evaluate, load):
    force, given = (120, {}) if load is None else (load, {"load": load})
    expected = ((7.7e-5 * 5 * 20) * 500**4 / 8 + force * 500**3 / 3) / (2e5 * 5 * 20**3 / 12)
    found = evaluate(params((150, 150, 20, 20, 20)) | given)["deflection"]
    assert found == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("load", [-40.0, np.nan, np.inf, "40", True])
def test_a_bad_load_is_refused(load):
    with pytest.raises(ValueError, match="load must be the downward force"):
        model.evaluate(params(STEP_OPTIMUM) | {"load": load})


@pytest.mark.parametrize("step", [1e-13, 1e-7, 1e-4, 2.1e-3])
def test_nearly_equal_depths_give_nearly_the_uniform_beam(step):
    uniform = model.evaluate(params((150, 150, 30, 30, 30)))["deflection"]
    stepped = model.evaluate(params((150, 150, 30, 30 + step, 30 + 2 * step)))["deflection"]
    assert stepped == pytest.approx(uniform, rel=3e-4)


@given(st.tuples(*[st.floats(100, 200)] * 2, *[st.floats(20, 70)] * 3))
def test_any_design_is_priced_as_in_the_benchmarks_and_bends_no_less_than_a_beam(design):
    for evaluate, name in ((model.evaluate, "step"), (model.evaluate_periodic, "periodic")):
        cost, excess = PROBLEMS[f"cantilever_{name}"].evaluate(np.array(design))
        outputs = evaluate(params(design))
        assert outputs["cost"] == pytest.approx(cost)
        # The corners of a step carry no stress, so a stepped plate is softer than a beam.
        assert 0.995 < outputs["deflection"] / (excess + 2) < 1.2


def test_segments_longer_than_the_beam_are_refused():
    with pytest.raises(ValueError, match="must be positive"):
        model.evaluate(params((300, 300, 30, 30, 30)))
