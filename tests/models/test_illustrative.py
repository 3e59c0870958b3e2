import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from benchmarks.problems import illustrative
from models.illustrative.model import evaluate


def outputs(design):
    return evaluate({f"s{i}": value for i, value in enumerate(design, 1)})


def test_the_published_optimum_is_the_feasible_minimum():
    def objective(pair):
        return outputs([*pair, *[0] * 18])["J"]

    grid = np.linspace(0, 1, 41)
    start = min(((a, b) for a in grid for b in grid if a + b >= 0.75), key=objective)
    best = minimize(objective, start, bounds=[(0, 1)] * 2)
    assert best.x == pytest.approx([0.642, 0.858], abs=1e-3)
    assert best.fun == pytest.approx(-0.817, abs=5e-4)


@given(st.lists(st.floats(0, 1), min_size=20, max_size=20))
def test_it_agrees_with_the_benchmark_problem(design):
    found = outputs(design)
    assert [found["J"], found["H"]] == pytest.approx(illustrative(np.array(design)), abs=1e-12)
