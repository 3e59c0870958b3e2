"""The basis that the outputs' likelihoods refine."""

import numpy as np
from scipy.linalg import subspace_angles
from scipy.optimize import approx_fprime

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.refinement import JointLikelihood, fill_the_space
from pplsbo_ppl.surrogate.model import Model


def test_the_gradient_matches_differences():
    rng = np.random.default_rng(0)
    likelihood = JointLikelihood(rng.normal(size=(20, 5)), rng.normal(size=(20, 3)))
    vector = np.r_[0.3 * rng.normal(size=10), 0, -1, -1, -1]
    expected = approx_fprime(vector, lambda v: likelihood(v)[0], 1e-7)
    np.testing.assert_allclose(likelihood(vector)[1], expected, atol=1e-3)


def test_a_direction_along_which_the_outputs_only_curve_is_found_and_no_spare_one_is_kept():
    rng = np.random.default_rng(0)
    designs, planted = rng.random((120, 12)), np.linalg.qr(rng.normal(size=(12, 2))).Q
    sloped, curved = (3 * (designs - 0.5) @ planted).T
    outputs = np.c_[sloped + curved**2, np.sin(sloped) * np.cos(curved), curved**2 - sloped]
    basis = Model().fit(Observations.of(designs, outputs), {}, key=0)[0].subspace.basis
    assert basis.shape[1] == 2
    assert np.degrees(subspace_angles(basis, planted).max()) < 3


def test_rows_along_one_path_do_not_count_as_filling_the_space():
    rng = np.random.default_rng(0)
    assert fill_the_space(rng.random((60, 20)))
    assert not fill_the_space(np.cumsum(rng.normal(size=(60, 20)), axis=0))
