"""The cross-fitted subspace that the default surrogate leans on."""

import jax
import numpy as np
import pytest
from scipy import linalg

from pplsbo_ppl.subspace.crossfit import FOLDS
from pplsbo_ppl.subspace.directions import _by_em, find_directions
from pplsbo_ppl.subspace.em import cold_start, run_em
from pplsbo_ppl.subspace.rows import WeightedRows
from pplsbo_ppl.subspace.settings import EM, SVI

SEARCH_EM = EM(max_steps=20, tolerance=1e-3)


@pytest.mark.parametrize(
    ("inference", "most"), [(SEARCH_EM, 25), pytest.param(SVI(), 45, marks=pytest.mark.slow)]
)
def test_whitening_brings_the_subspace_nearer_among_bunched_designs(inference, most):
    rng = np.random.default_rng(0)
    planted = np.linalg.qr(rng.normal(size=(30, 2))).Q
    designs = rng.random((90, 30)) + 2 * rng.normal(size=(90, 1))
    basis = find_directions(designs, designs @ planted, 3, inference, key=0).basis
    plain = np.cov(designs.T) @ planted  # what the plain covariance with the outputs gives
    assert np.degrees(linalg.subspace_angles(plain, planted)).max() > 60
    assert np.degrees(linalg.subspace_angles(basis, planted)).max() < most


@pytest.mark.parametrize("count", [6, 50])
def test_em_on_the_triangular_factor_is_em_on_the_rows(count):
    rng = np.random.default_rng(0)
    S = rng.normal(size=(count, 8))
    rows = WeightedRows(S, np.tanh(S @ rng.normal(size=(8, 2))), np.ones(count))
    with jax.enable_x64(True):
        found = _by_em(rows, 2, SEARCH_EM)
        plain = run_em(rows, cold_start(rows, 2), SEARCH_EM.max_steps, SEARCH_EM.tolerance)
    assert linalg.subspace_angles(found, np.array(plain.parameters.W)).max() < 1e-6


def test_a_rows_score_comes_from_a_fit_that_ignores_its_outputs():
    rng = np.random.default_rng(0)
    designs, outputs = rng.random((40, 30)), rng.normal(size=(40, 2))
    changed = outputs.copy()
    changed[::FOLDS] *= -3
    before, after = (find_directions(designs, y, 3, SEARCH_EM, key=0) for y in (outputs, changed))
    assert linalg.subspace_angles(before.held_out[0], after.held_out[0]).max() < 1e-6
    assert linalg.subspace_angles(before.basis, after.basis).max() > 0.1
