"""Statistics of vectors with more limits than a search follows.

Eight normal loads act with every choice of signs, which gives 256 entries that mostly fail apart.
The largest is the sum of the loads' sizes, whose distribution is a convolution of half-normals.
"""

from functools import reduce
from itertools import product
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import pplsbo_ppl as pb
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.quantities.remainder import Borrowed, Regression, Remainder, with_unexplained
from pplsbo_ppl.surrogate.base import Moments
from pplsbo_ppl.surrogate.prediction import NINETY, Standardisation

SIGNS = np.array([*product([-1, 1], repeat=8)])


def chance_of_exceeding(strength):
    step = 0.005
    masses = np.diff(stats.halfnorm.cdf(np.arange(0, 7, step)))
    total = reduce(np.convolve, [masses] * 8)
    return total[(np.arange(len(total)) + 8 / 2) * step > strength].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit", ["probability(stress <= 0) >= 0.99", "quantile(max(stress), 0.99) <= 0"]
)
def test_every_entry_of_a_long_vector_counts(limit):
    variables = {"strength": (6, 16), "load": pb.Uncertain(dist.Normal(0, 1), size=8)}
    study = pb.Study(pb.Problem(variables, "strength", [limit]), seed=0)
    rng = np.random.default_rng(0)
    study.add(
        [
            {"strength": strength, "load": load.tolist(), "stress": list(SIGNS @ load - strength)}
            for strength, load in zip(
                rng.uniform(6, 16, 48), rng.uniform(-3, 3, (48, 8)), strict=True
            )
        ]
    )
    best = study.best
    failing = chance_of_exceeding(best.params["strength"])
    assert 0.005 < failing < 0.0105
    if limit.startswith("probability"):
        assert 1 - best.outputs["probability(stress <= 0)"] == pytest.approx(failing, rel=0.25)


def rows_of(outputs):
    return Observations.of(np.zeros((len(outputs), 1)), outputs)


def test_only_entries_that_cannot_borrow_get_a_model():
    rng = np.random.default_rng(0)
    first, independent = rng.normal(size=(2, 40, 8))
    data = rows_of(np.hstack([first, first @ SIGNS[:20].T + 7, independent]))
    chosen = with_unexplained(data, [*range(8)], [*range(8, 36)])
    assert chosen == [*range(8), *range(28, 36)]


def test_more_regressors_than_rows_do_not_explain_an_independent_entry():
    data = rows_of(np.random.default_rng(0).normal(size=(30, 400)))
    assert Regression(data, range(64)).variances[64:].min() > 0.1
    assert len(with_unexplained(data, [*range(64)], [*range(64, 400)])) == 200


def test_the_largest_borrowed_entry_has_its_moments_and_their_gradients():
    def modelled(points, gradients):
        slopes = np.array([np.cos(points), 0.1 * np.exp(points)])[..., None] * np.eye(8)
        return Moments(np.sin(points), 0.1 * np.exp(points), slopes if gradients else None)

    rng = np.random.default_rng(0)
    first, points = rng.normal(size=(40, 8)), rng.random((5, 8))
    regression = Regression(rows_of(np.hstack([first, first @ SIGNS.T])), range(8))
    posterior = SimpleNamespace(moments=modelled, warps=[Standardisation(1.0, 2.0)] * 8)
    borrowed = Borrowed(posterior, regression, [*range(8, 264)])
    mean, variance, _ = borrowed.moments(points)
    centres, spreads = np.array(borrowed.warps).T
    assert centres + spreads * mean == pytest.approx((1 + 2 * np.sin(points)) @ SIGNS.T, abs=0.02)

    remainder = Remainder(SimpleNamespace(moments=borrowed.moments, formulas=SIGNS))
    found = remainder.moments(points, gradients=True)
    cautious = found.mean + NINETY * np.sqrt(found.variance)
    assert cautious[:, 0] == pytest.approx((mean + NINETY * np.sqrt(variance)).max(axis=1))
    for column, step in enumerate(1e-4 * np.eye(8)):
        above, below = (np.array(remainder.moments(points + s)[:2]) for s in (step, -step))
        assert found.gradients[..., column] == pytest.approx((above - below) / 2e-4, abs=1e-3)
