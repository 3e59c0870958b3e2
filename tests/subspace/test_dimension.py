import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.subspace.crossfit import assign_folds
from pplsbo_ppl.subspace.dimension import choose_latent_dim, count_parameters
from pplsbo_ppl.subspace.fit import fit_subspace
from tests.subspace import planted


@pytest.mark.parametrize("latent_dim", [1, 2, 3])
def test_every_criterion_finds_a_planted_dimension(latent_dim):
    S, Y, _ = planted.simulate(planted.parameters(0, k=latent_dim))
    scores = choose_latent_dim(S, Y, standardize=False)
    assert scores.choices == {"auto": latent_dim, "likelihood": latent_dim, "bic": latent_dim}
    alone = fit_subspace(S, Y, 2, standardize=False).log_likelihood
    bic = count_parameters(8, 3, 2, False) * np.log(len(S)) - 2 * alone
    assert scores.bic[1] == pytest.approx(bic, abs=2)


@pytest.mark.parametrize("scaled", [False, True])
def test_prediction_finds_the_directions_of_evenly_spread_designs(scaled):
    S = pb.LatinHypercube(100, orthogonal=True).generate(8, np.random.default_rng(0))
    Y = np.column_stack([S[:, 0] + S[:, 1], S[:, 2] - S[:, 3], S[:, :4] @ [1, 1, 2, -2]])
    scores = choose_latent_dim(S, Y, scaled=scaled)
    assert scores.best == 2
    assert scores.prediction_r2[1] > 0.9


@pytest.mark.parametrize("copies", [1, 10])
def test_noise_is_not_predicted_even_when_its_rows_repeat(copies):
    table = np.random.default_rng(0).normal(size=(100 // copies, 11)).repeat(copies, axis=0)
    assert choose_latent_dim(table[:, :8], table[:, 8:]).prediction_r2.max() < 0.05


def test_repeats_of_a_design_share_a_fold():
    folds = assign_folds(np.tile(np.arange(10.0), 3)[:, None], 5, key=0).reshape(3, 10)
    assert (folds == folds[0]).all()
    assert np.bincount(folds[0]).tolist() == [2] * 5


@pytest.mark.parametrize(("latent_dim", "scaled"), [(1, False), (2, False), (2, True), (4, False)])
def test_parameters_are_counted_as_the_rank_of_the_model(latent_dim, scaled):
    truth = planted.parameters(0, k=latent_dim, scaled=scaled)
    free = truth._fields if scaled else truth._fields[:4]
    slopes = []
    for name in free:
        values = getattr(truth, name)
        for step in 1e-7 * np.eye(values.size).reshape(-1, *values.shape):
            moved = values + step if values.ndim == 1 else planted.polar(values + step)[0]
            change = planted.dense(truth._replace(**{name: moved}))[1] - planted.dense(truth)[1]
            slopes.append(change.ravel() / 1e-7)
    assert count_parameters(8, 3, latent_dim, scaled) == np.linalg.matrix_rank(slopes, tol=1e-4)
