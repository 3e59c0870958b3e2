"""The default method, through its interface. Whole studies are tested in tests/api."""

import jax
import numpy as np
import pytest

import pplsbo_ppl as pb
from benchmarks.problems import PROBLEMS
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search import noise
from pplsbo_ppl.search.methods import build
from pplsbo_ppl.search.settings import Settings

CUBE = Region.cube(3)


def limited(x):
    """The optimum is 0.04, at (0.5, 0.3, 0.3)."""
    return [((x - 0.3) ** 2).sum(), 0.5 - x[0]]


def observed(designs, outputs=None):
    outputs = np.array([*map(limited, designs)]) if outputs is None else outputs
    return Observations.of(designs, outputs)


DATA = observed(np.random.default_rng(0).random((14, 3)))


def test_a_damaged_or_foreign_state_counts_as_none():
    method = build(Settings())
    fresh = method.propose(DATA, CUBE, {}, key=0)
    for spoil in (lambda a: np.nan * a, lambda a: a[..., None], np.ravel):
        state = {name: spoil(values) for name, values in fresh.state.items()}
        np.testing.assert_array_equal(method.propose(DATA, CUBE, state, 0).design, fresh.design)


def test_a_short_search_nears_an_optimum_on_a_constraint():
    assert 0.04 <= pb.minimize(limited, [(0, 1)] * 3, 25, seed=0).fun < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"acquisition": "ucb"}, {"inference": "svi"}], ids=str)
def test_the_search_converges_on_a_constraint(options):
    found = [pb.minimize(limited, [(0, 1)] * 3, 30, seed=seed, **options).fun for seed in range(3)]
    assert np.median(found) == pytest.approx(0.04, abs=1e-3)


def test_a_growing_study_compiles_nothing_after_its_first_proposal(caplog):
    pb.minimize(limited, [(0, 1)] * 3, 9, seed=0)
    with jax.log_compiles(True):
        pb.minimize(limited, [(0, 1)] * 3, 70, seed=0)
        jax.jit(lambda: 1)()  # shows that a compilation would be seen
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 1


@pytest.mark.slow
def test_the_truss_ends_close_to_its_published_weight():
    truss = PROBLEMS["truss72"]
    found = [pb.minimize(truss.evaluate, truss.bounds, 70, seed=seed).fun for seed in range(3)]
    assert 379.6 < min(found) <= np.median(found) < 1.01 * 379.61


@pytest.mark.parametrize(("change", "shown"), [(0.0, False), (1e-6, False), (0.02, True)])
def test_noise_is_shown_by_a_replicate_that_disagrees(change, shown):
    rng, corner = np.random.default_rng(0), np.array([0.0, 1.0, 1.0])
    before = observed(np.vstack([DATA.designs, corner]))
    replicate = noise.replicate(corner, before, CUBE, rng)
    assert (
        0 < np.abs(replicate - corner).max() <= 1e-5
        and replicate.min() >= 0
        and replicate.max() <= 1
    )
    after = observed(np.vstack([before.designs, replicate]))
    after.outputs[-1, 0] += change
    assert not before.noisy_outputs.any()
    assert after.noisy_outputs.tolist() == [shown, False]
    assert noise.replicate(corner, after, CUBE, rng) is None
